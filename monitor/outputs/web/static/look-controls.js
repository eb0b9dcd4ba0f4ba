// The buttons and the keys of a view.

import { capital, dialog, h, menu, number, setChildren, setText, show, span, toggle } from "./dom.js";
import { elapsed } from "./look-file.js";
import { readings } from "./look-trends.js";

export const GAINS = ["auto", 2.5, 5, 10, 20, 40, "own"];
const LABELS = { N: "normal", S: "supraventricular", V: "ventricular", F: "fusion", Q: "unclear" };
const TOOLS = { move: "Move", calipers: "Calipers", select: "Select" };
const HELP = [
  ["← →, Page Up, Page Down, Home, End", "Move the paper; so do dragging and the wheel"],
  ["↑ ↓", "Previous and next entry of the list"],
  ["A, Shift+A", "Next and previous alarm"],
  ["B, Shift+B", "Next and previous beat that is not normal"],
  ["+ −", "Paper speed; also Ctrl and the wheel. The wheel alone zooms the overview"],
  ["M, C, X", "Move, calipers, select a stretch; Shift and dragging selects too"],
  [". ,", "Pick the next and the previous beat"],
  ["N, S, V, F, Q", "Label the picked beat, or add one at the picked spot; Alt and a click picks a spot exactly"],
  ["Delete", "Remove the picked beat, or leave the selection out"],
  ["Ctrl+Z, Ctrl+Y", "Undo and redo"],
];

export const button = (label, onclick, more = {}) => h("button", { onclick, ...more }, label);

/** Does what a key asks for, and gives whether it asked for anything. */
export function pressed(view, { key, ctrlKey, metaKey, altKey, shiftKey }) {
  const { paper, selected, file } = view;
  const [letter, sign] = [key.toUpperCase(), shiftKey ? -1 : 1];
  const plain = {
    ARROWLEFT: () => view.pan(-paper.rowS / 5),
    ARROWRIGHT: () => view.pan(paper.rowS / 5),
    PAGEUP: () => view.pan(-paper.seconds),
    PAGEDOWN: () => view.pan(paper.seconds),
    HOME: () => view.jump(0),
    END: () => view.jump(file.end),
    ARROWUP: () => view.step(view.panel.listed, -1),
    ARROWDOWN: () => view.step(view.panel.listed, 1),
    A: () => view.stepAlarm(sign),
    B: () => view.stepOddBeat(sign),
    "+": () => view.zoom(-1),
    "=": () => view.zoom(-1),
    "-": () => view.zoom(1),
    M: () => view.use("move"),
    C: () => view.use(view.tool === "calipers" ? "move" : "calipers"),
    X: () => view.use(view.tool === "select" ? "move" : "select"),
    ".": () => view.stepBeat(1),
    ",": () => view.stepBeat(-1),
    ESCAPE: () => (view.select(null), view.use("move")),
    "?": () => help(view),
  };
  const correcting = view.correcting && {
    ...(selected &&
      !selected.stretch &&
      letter in LABELS && {
        [letter]: () => view.correct({ action: selected.beat ? "relabel" : "add", t: selected.t, label: letter }),
      }),
    ...(selected?.beat && { DELETE: () => view.correct({ action: "remove", t: selected.t }) }),
    ...(selected?.stretch && {
      DELETE: () => view.correct({ action: "leave_out", t: selected.stretch[0], end: selected.stretch[1] }),
    }),
  };
  const undoing = view.correcting && {
    Z: () => view.correct(shiftKey ? "redo" : "undo"),
    Y: () => view.correct("redo"),
  };
  const action = (ctrlKey || metaKey ? undoing : !altKey && { ...plain, ...correcting })[
    letter === "BACKSPACE" ? "DELETE" : letter
  ];
  action?.();
  return Boolean(action);
}

function help(view) {
  const rows = view.correcting ? HELP : HELP.slice(0, -3);
  dialog(
    "look-help",
    "Keys",
    h(
      "dl",
      rows.map(([keys, text]) => h("div", h("dt", keys), h("dd", text))),
    ),
  );
}

export class Controls {
  constructor(view) {
    const { file } = view;
    const pair = (name, step, ...middle) =>
      h(
        "div.look-group.look-pair",
        button("‹", () => step(-1), { "aria-label": `Previous ${name}`, title: `Previous ${name}` }),
        ...middle,
        button("›", () => step(1), { "aria-label": `Next ${name}`, title: `Next ${name}` }),
      );
    this.time = h("input", {
      "aria-label": "Go to",
      size: 8,
      onchange: () => view.attempt(() => view.jump(file.moment(this.time.value, view.at))).then(() => view.focus()),
    });
    this.tools = Object.entries(TOOLS).map(([tool, name]) => button(name, () => view.use(tool), { "data-tool": tool }));
    this.undoing = ["undo", "redo"].map((step) => button(capital(step), () => view.correct(step)));
    Object.assign(this, {
      view,
      trend: h("div.look-group"),
      menus: h("div.look-group.look-menus"),
      context: h("div.look-context"),
      caption: h("span.look-caption"),
    });
    this.zooms = [
      button("−", () => view.zoomOverview(3, view.at), {
        "aria-label": "Zoom the overview out",
        title: "Zoom the overview out",
      }),
      button("+", () => view.zoomOverview(1 / 3, view.at), {
        "aria-label": "Zoom the overview in",
        title: "Zoom the overview in",
      }),
    ];
    this.overviewTools = h("div.look-group.look-pair.look-zooms", this.zooms);
    this.above = h(
      "div.look-bar",
      !view.correcting && h("b.look-past", "Not live"),
      pair("page", (sign) => view.pan(sign * view.paper.seconds), this.time),
      pair("alarm", (sign) => view.stepAlarm(sign), h("span", "Alarm")),
      h("div.look-group.look-pair", this.tools),
      view.correcting && h("div.look-group.look-pair", this.undoing),
      this.overviewTools,
      button("?", () => help(view), { class: "look-keys", "aria-label": "Keys", title: "Keys" }),
    );
    this.below = h("div.look-bar", this.menus, this.trend, this.caption);
  }

  update() {
    const { view } = this;
    const { file, paper, overview, choices } = view;
    const { locked, corrections } = file.about;
    if (document.activeElement !== this.time) this.time.value = file.clock(view.at);
    for (const tool of this.tools) tool.setAttribute("aria-pressed", tool.dataset.tool === view.tool);
    this.undoing.forEach(
      (each, k) => (each.disabled = Boolean(locked) || !(k ? corrections.undone : corrections.edits.length)),
    );
    this.zooms[0].disabled = !overview.zoomed;
    for (const each of [this.overviewTools, this.trend]) show(each, !overview.element.hidden);
    setText(this.caption, paper.caption);

    const extra = overview.trends.filter(({ main }) => !main).map(({ name }) => [name, name]);
    const shown = overview.shown.find(({ main }) => !main)?.name ?? "";
    setChildren(this.trend, [extra, shown].join(), () =>
      extra.length
        ? [
            menu(
              "Trend",
              [["", "No other"], ...extra],
              shown,
              (name) => ((overview.extra = name), view.redraw(), view.focus()),
            ),
          ]
        : [],
    );
    const pick = (label, name, options) =>
      options.length > 1 && menu(label, options, choices[name], (value) => (view.set({ [name]: value }), view.focus()));
    const ecg = !paper.fetal && file.channels("ecg").length > 0;
    const gains = GAINS.filter((gain) => gain !== "own" || choices.view === "waves");
    setChildren(this.menus, JSON.stringify(choices), () =>
      [
        pick(
          "View",
          "view",
          Object.entries(view.views).map(([name, { title }]) => [name, title]),
        ),
        pick(
          "Speed",
          "speed",
          paper.speeds.map((speed) => [speed, `${speed} ${paper.fetal ? "cm/min" : "mm/s"}`]),
        ),
        ecg &&
          pick(
            "Gain",
            "gain",
            gains.map((gain) => [gain, { auto: "Auto", own: "Each its own" }[gain] ?? `${gain} mm/mV`]),
          ),
        ecg && toggle("Filter drift", choices.level, (level) => (view.set({ level }), view.focus())),
        paper.fetal &&
          pick(
            "Analysis of",
            "fetus",
            file.channels("fhr").map((name, k) => [k, name]),
          ),
      ].filter(Boolean),
    );
    const { selected, data, pointer } = view;
    const key = JSON.stringify([
      selected,
      view.at,
      pointer.measured,
      locked,
      file.revision,
      data.begin,
      data.end,
      data.revision,
      view.tool,
      overview.extra,
    ]);
    if (!this.context.contains(document.activeElement) || document.activeElement.tagName !== "INPUT")
      setChildren(this.context, key, () => this.describe().flat().filter(Boolean));
  }

  /** What is picked or selected, with what can be done to it; or else the values at the place. */
  describe() {
    const { view } = this;
    const { file, selected, data, pointer } = view;
    const open = view.correcting && !file.about.locked;
    const act = (label, edit, more) => open && button(label, () => (view.correct(edit), view.focus()), more);
    if (view.tool === "calipers") return [h("output", pointer.measured || "Drag across what you want to measure")];
    if (selected?.stretch) {
      const [t, end] = selected.stretch;
      const edge = (k, name) => {
        const onchange = ({ target }) => {
          view.focus();
          view.attempt(() =>
            view.select({
              stretch: selected.stretch.with(k, file.moment(target.value, selected.stretch[k])).sort((a, b) => a - b),
            }),
          );
        };
        return h("input", { "aria-label": name, size: 8, value: file.clock(selected.stretch[k]), onchange });
      };
      const overlaps = file.about.corrections.left_out.some(([a, b]) => a < end && t < b);
      return [
        h("span", edge(0, "From"), " to ", edge(1, "To"), ` (${span(end - t)})`),
        act("Leave out", { action: "leave_out", t, end }),
        overlaps && act("Take back", { action: "take_back", t, end }),
        act("Make it the span", { action: "span", t, end }),
        button("Clear", () => view.select(null)),
      ];
    }
    if (view.tool === "select") return [h("output", "Drag across the paper or the overview")];
    const t = selected?.t ?? view.at;
    const beat = selected?.beat && data.beats.find((each) => each.t === t);
    const since = file.origin === null ? "" : ` (+${elapsed(t)})`;
    const labels = selected && !view.paper.fetal && file.channels("ecg", "beats").length ? Object.entries(LABELS) : [];
    return [
      h("b", `${file.clock(t)}${since}`),
      beat &&
        h(
          "output",
          `${capital(LABELS[beat.label])} beat${beat.paced ? ", paced" : ""}${beat.rr_ms ? `, RR ${number(beat.rr_ms)} ms` : ""}`,
        ),
      selected && view.correcting && !open && h("span", `${file.about.locked}.`),
      open &&
        labels.length > 0 &&
        h(
          "div.look-group",
          h("span", selected.beat ? "Label" : "Add a beat"),
          labels.map(([label, title]) =>
            act(
              label,
              { action: selected.beat ? "relabel" : "add", t, label },
              { title, "aria-pressed": String(beat?.label === label) },
            ),
          ),
          selected.beat && act("Remove", { action: "remove", t }),
        ),
      h(
        "span.look-readings",
        (t >= data.begin && t <= data.end ? readings(data.trends, t, view.overview.extra) : []).map(([name, text]) =>
          h("span", h("small", name), ` ${text}`),
        ),
      ),
    ];
  }
}

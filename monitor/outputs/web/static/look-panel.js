// Beside the paper: the list of events, heart rate variability, and the corrections.

import { COLOURS, Surface, capital, h, menu, nameAndUnit, number, setChildren, show, span } from "./dom.js";
import { coalesced } from "./look-file.js";
import { RANK } from "./model.js";

const LISTED = 30; // entries on either side of the place
const HRV = [
  ["mean_nn_ms", "Mean NN", "ms"],
  ["sdnn_ms", "SDNN", "ms", 1],
  ["rmssd_ms", "RMSSD", "ms", 1],
  ["pnn50_pct", "pNN50", "%", 1],
  ["sdann_ms", "SDANN", "ms", 1],
  ["sdnn_index_ms", "SDNN index", "ms", 1],
  ["triangular_index", "Triangular index", "", 1],
  ["vlf_ms2", "VLF", "ms²"],
  ["lf_ms2", "LF", "ms²"],
  ["hf_ms2", "HF", "ms²"],
  ["lf_hf", "LF/HF", "", 2],
  ["sd1_ms", "SD1", "ms", 1],
  ["sd2_ms", "SD2", "ms", 1],
  ["sample_entropy", "Sample entropy", "", 2],
  ["dfa_alpha1", "DFA α1", "", 2],
  ["dfa_alpha2", "DFA α2", "", 2],
  ["usable_pct", "Usable time", "%", 1],
  ["corrected_pct", "Intervals corrected", "%", 1],
];
const EDITS = {
  add: "Added",
  remove: "Removed a beat",
  relabel: "Relabelled as",
  leave_out: "Left out",
  take_back: "Took back",
  span: "Chose a span",
  whole: "Chose the whole",
};

/** Dots, or a line, from 0 or from the least value. */
class Plot extends Surface {
  constructor(title, points, dots) {
    super("look-plot");
    this.onresize = () => {
      if (!this.begin("")) return;
      const [xs, ys] = [0, 1].map((k) => points.map((point) => point[k]));
      // The slowest waves can dwarf the rest of a spectrum, and are cut off if they do.
      const top = Math.min(Math.max(...ys), 3 * Math.max(...ys.filter((_, k) => xs[k] >= 0.04)));
      const ms = [Math.floor(Math.min(...xs, ...ys) / 100) * 100, Math.ceil(Math.max(...xs, ...ys) / 100 + 0.01) * 100];
      const [across, up] = dots
        ? [ms, ms]
        : [
            [0, 0.5],
            [0, top || 1],
          ];
      const side = Math.min(this.width, this.height - 32) - 2;
      const x = (value) => 1 + (side * (value - across[0])) / (across[1] - across[0]);
      const y = (value) => 17 + side * Math.max(0, (up[1] - value) / (up[1] - up[0]));
      this.box(1, 17, side, side, "#080b0f");
      this.text(title, 1, 8, COLOURS.dim, { size: 11 });
      across.forEach((value, k) =>
        this.text(String(value), x(value), side + 26, COLOURS.dim, { size: 10, align: k ? "right" : "left" }),
      );
      if (dots) return points.forEach(([a, b]) => this.box(x(a) - 0.75, y(b) - 0.75, 1.5, 1.5, "#8fd3ffaa"));
      this.box(x(0.04), 17, x(0.15) - x(0.04), side, "#8fd3ff22");
      this.box(x(0.15), 17, x(0.4) - x(0.15), side, "#4fd58518");
      this.line("#8fd3ff", 1.2, (pen) => points.forEach(([a, b]) => pen(x(a), y(b))));
    };
  }
}

function outcome({ type, t, at, end, acknowledged, escalated }) {
  const lasted =
    end === null ? "not over at the end" : end > at && `lasted ${end - at < 1 ? "under 1 s" : span(end - at)}`;
  const facts = [
    lasted,
    type === "alarm" && at - t >= 1 && `onset ${span(at - t)} before`,
    escalated > at && `escalated after ${span(escalated - at)}`,
    acknowledged != null && "acknowledged",
  ];
  return facts.filter(Boolean).join(", ");
}

function evidence({ priority, category, channel, evidence: values }) {
  const facts = Object.entries(values).map(([key, value]) => {
    const [name, unit] = nameAndUnit(key);
    const text =
      typeof value === "number" ? Number(value.toFixed(2)) : typeof value === "string" ? value : JSON.stringify(value);
    return value === null ? "" : `${name} ${text} ${unit}`.trim();
  });
  return [`${capital(priority)} priority, ${category}`, channel, ...facts].filter(Boolean).join(" · ");
}

export class Panel {
  constructor(view, { correcting }) {
    const { file } = view;
    const hasBeats = file.channels("ecg", "beats").length > 0;
    Object.assign(this, { view, file, filter: null, tab: "Events", filters: h("div"), list: h("div.look-list") });
    this.pages = {
      Events: h("div.look-events", this.filters, this.list),
      ...(hasBeats && { HRV: h("div.look-hrv") }),
      ...(correcting && { Corrections: h("div.look-edits") }),
    };
    this.tabs = Object.keys(this.pages).map((tab) =>
      h("button", { role: "tab", onclick: () => ((this.tab = tab), this.update()) }, tab),
    );
    this.element = h(
      "div.look-panel",
      h("div.look-tabs", { role: "tablist" }, this.tabs),
      ...Object.values(this.pages),
    );
    this.loadHrv = coalesced(() => this.hrv());
  }

  /** The entries that are listed, and that the arrow keys step through. */
  get listed() {
    const { entries } = this.file;
    const filter = this.filter ?? (entries.some(({ type }) => type === "alarm") ? "alarm" : "");
    return entries.filter(
      ({ type, group }) =>
        `${type}/${group}`.startsWith(filter) && (!filter.includes("/") || filter === `${type}/${group}`),
    );
  }

  update() {
    for (const tab of this.tabs) {
      tab.setAttribute("aria-selected", tab.textContent === this.tab);
      show(this.pages[tab.textContent], tab.textContent === this.tab);
    }
    if (this.tab === "Events") this.events();
    else if (this.tab === "HRV") this.loadHrv();
    else this.edits();
  }

  events() {
    const { file, view, listed } = this;
    const counts = new Map([
      ["alarm", 0],
      ["", file.entries.length],
    ]);
    for (const { type, group } of file.entries.toSorted(
      (a, b) => a.type.localeCompare(b.type) || a.group.localeCompare(b.group),
    )) {
      for (const key of type === "alarm" ? [type, `${type}/${group}`] : [`${type}/${group}`])
        counts.set(key, (counts.get(key) ?? 0) + 1);
    }
    const name = (key) =>
      ({ alarm: "All alarms", "": "Everything" })[key] ??
      key.replace(/^(alarm|episode)\/|^\w+\//, (_, type) => (type ? `${capital(type)}: ` : ""));
    const choices = [...counts].map(([key, count]) => [key, `${name(key)} (${count})`]);
    const choose = (filter) => ((this.filter = filter), this.update(), view.focus());
    setChildren(this.filters, choices.join(), () => [
      menu("Show", choices, this.filter ?? (counts.get("alarm") ? "alarm" : ""), choose),
    ]);

    const next = listed.findIndex(({ at }) => at >= view.at - 1e-3);
    const near = next < 0 ? listed.length - 1 : next;
    const first = Math.max(0, Math.floor(near / LISTED - 1) * LISTED);
    const rows = listed.slice(first, first + 3 * LISTED);
    const more = (entry, text) => entry && h("button.entry", { onclick: () => view.choose(entry) }, text);
    const key = [
      first,
      file.about.progress === null,
      view.chosen?.key,
      listed.length,
      ...rows.map((x) => [x.key, x.end, x.acknowledged, x.priority]),
    ].join();
    if (this.list.madeFor !== key && this.list.contains(document.activeElement)) view.focus();
    setChildren(this.list, key, () =>
      [
        more(listed[first - 1], `${first} earlier…`),
        ...rows.map((entry) => this.row(entry)),
        more(listed[first + rows.length], `${listed.length - first - rows.length} later…`),
        !rows.length && h("p.empty", file.about.progress === null ? "None" : "None so far"),
      ].filter(Boolean),
    );
    const current = this.list.querySelector("[aria-current=true]") ?? this.list.children[near - first + Boolean(first)];
    const moved = this.scrolledTo !== (this.scrolledTo = `${view.chosen?.key}/${listed[near]?.key}`);
    const above = current?.offsetTop - this.list.scrollTop;
    if (moved && (above < 0 || above + current?.offsetHeight > this.list.clientHeight))
      this.list.scrollTop = current.offsetTop - this.list.clientHeight / 3;
  }

  row(entry) {
    const chosen = entry.key === this.view.chosen?.key;
    return h(
      "button.entry",
      { onclick: () => this.view.choose(entry), "aria-current": String(chosen) },
      h("time", this.file.clock(entry.at)),
      h("span", entry.text, h("small", outcome(entry)), chosen && entry.evidence && h("small", evidence(entry))),
      entry.priority &&
        h(
          "span.stars",
          { "data-priority": entry.priority, "aria-label": `${entry.priority} priority` },
          "*".repeat(RANK[entry.priority]),
        ),
    );
  }

  async hrv() {
    const { file, view } = this;
    const page = this.pages.HRV;
    const { stretch } = view.selected ?? {};
    const { progress, corrections } = file.about;
    // A recording that is still growing is measured again each minute.
    const key = JSON.stringify([stretch, corrections.edits, progress === null, Math.floor(file.end / 60)]);
    if (key === this.hrvKey) return;
    this.hrvKey = key;
    if (progress !== null) return page.replaceChildren(h("p.empty", "HRV waits for the analysis"));
    page.setAttribute("aria-busy", "true");
    if (!page.children.length) page.append(h("p.empty", "Measuring…"));
    try {
      const { index, pairs, spectrum } = await file.ask("hrv", stretch ? { begin: stretch[0], end: stretch[1] } : {});
      const [from, to] = index.details.span_s;
      const what = stretch ? "The selection" : corrections.span ? "The chosen span" : "The whole recording";
      const less = index.values.left_out_s ? `, less ${span(index.values.left_out_s)} left out` : "";
      const rows = HRV.filter(([key]) => index.values[key] != null);
      page.replaceChildren(
        h("p", h("b", what), h("br"), `${file.clock(from)} to ${file.clock(to)} (${span(to - from)})${less}`),
        h("p.why", index.reason ? `${capital(index.validity)}: ${index.reason}` : ""),
        h(
          "dl",
          rows.map(([key, name, unit, digits]) =>
            h("div", h("dt", name), h("dd", `${number(index.values[key], digits)} ${unit}`.trim())),
          ),
        ),
        h(
          "div.look-plots",
          pairs.length > 1 && new Plot("Poincaré plot, ms", pairs, true).element,
          spectrum && new Plot("Spectrum, Hz", spectrum, false).element,
        ),
      );
    } catch (error) {
      page.replaceChildren(
        h("p.empty", capital(error.message)),
        h("button", { onclick: () => ((this.hrvKey = null), this.update()) }, "Try again"),
      );
    }
    page.removeAttribute("aria-busy");
  }

  edits() {
    const { file, view } = this;
    const { corrections, locked } = file.about;
    const { edits, summary } = corrections;
    setChildren(this.pages.Corrections, JSON.stringify([edits, locked]), () => [
      h(
        "p",
        locked
          ? `${locked}.`
          : edits.length
            ? `${capital(summary)}.`
            : "Click a beat to relabel or remove it, or where one is missing to add it. Select a stretch to leave it out, or to make it the span.",
      ),
      ...(corrections.span && !locked
        ? [h("button", { onclick: () => view.correct({ action: "whole" }) }, "Count the whole again")]
        : []),
      h(
        "div.look-list",
        edits
          .slice(-200)
          .reverse()
          .map(({ action, t = 0, end, label }) =>
            h(
              "button.entry",
              { onclick: () => view.jump(t) },
              h("time", file.clock(t)),
              h("span", EDITS[action], label && ` ${label}`, end && h("small", `until ${file.clock(end)}`)),
            ),
          ),
      ),
    ]);
  }
}

// Looking through one recording: the overview above the paper, beside the panel. `bedside review` and a live bed share it.

import { capital, clamp, h, number, setChildren, setData, setText, show } from "./dom.js";
import { Controls, GAINS, pressed } from "./look-controls.js";
import { Loader, NOTHING } from "./look-loader.js";
import { Overview } from "./look-overview.js";
import { Panel } from "./look-panel.js";
import { Pointer, listenToOverview } from "./look-pointer.js";
import { Ctg, Sheet, hasTwelveLeads, measurements } from "./look-sheets.js";
import { Strips } from "./look-strips.js";
import { FETAL } from "./model.js";

const TOLD_MS = 8000;
const RESTING_S = 30; // a twelve-lead ECG up to this long opens as a sheet

export class View {
  /** `file` has been refreshed. `moved(jumped)` is called when the place or the way it is shown has changed. */
  constructor(file, { correcting = false, moved = () => {} } = {}) {
    const [twelve, fetal] = [hasTwelveLeads(file), file.channels("fhr", "mhr", "toco").length > 0];
    this.views = {
      ...(fetal && { ctg: { title: "CTG", Paper: Ctg } }),
      ...((file.waves.length || file.channels("beats").length || !fetal) && {
        waves: { title: "All channels", Paper: Strips },
      }),
      ...(twelve && { sheet: { title: "Twelve leads", Paper: Sheet } }),
    };
    this.usual = {
      view: twelve && file.end <= RESTING_S ? "sheet" : Object.keys(this.views)[0],
      gain: "auto",
      level: false,
      fetus: 0,
    };
    Object.assign(this, {
      file,
      correcting,
      moved,
      at: 0,
      tool: "move",
      selected: null,
      chosen: null,
      choices: {},
      data: NOTHING,
      told: "",
    });
    Object.assign(this, {
      overview: new Overview(file),
      pointer: new Pointer(this),
      here: h("div.look-here"),
      heading: h("div.look-heading"),
    });
    Object.assign(this, {
      controls: new Controls(this),
      panel: new Panel(this, { correcting }),
      stack: h("div.look-stack"),
    });
    Object.assign(this, {
      status: h("span"),
      progress: h("progress", { max: 1 }),
      scroller: h("div.look-paper", this.heading, this.stack),
    });
    this.notice = h("div.look-notice", { role: "status" }, this.status, this.progress);
    const { above, below, context } = this.controls;
    const middle = h("div.look-middle", this.notice, this.overview.element, above, this.scroller, context, below);
    this.element = h("div.look", { tabindex: -1 }, middle, this.panel.element);

    this.loader = new Loader(this);
    this.overview.onresize = this.pointer.onresize = () => this.redraw();
    listenToOverview(this);
    this.listening = new AbortController();
    addEventListener("keydown", (event) => this.key(event), { signal: this.listening.signal });
    this.set({});
  }

  close() {
    this.listening.abort();
  }

  get closed() {
    return this.listening.signal.aborted;
  }

  focus() {
    this.element.focus({ preventScroll: true });
  }

  key(event) {
    if (event.target.closest?.("input, select") || document.querySelector("dialog[open]")) return;
    if (pressed(this, event)) event.preventDefault();
  }

  /** How long after the paper's start the place is: in the middle of the middle row. */
  get lead() {
    const { seconds, rowS } = this.paper;
    return (Math.floor((Math.round(seconds / rowS) - 1) / 2) + 0.5) * rowS || 0;
  }

  get start() {
    return clamp(this.at - this.lead, 0, Math.max(0, this.file.end - this.paper.seconds || 0));
  }

  get scrollsDown() {
    return [this.scroller, this.element].some((each) => each.scrollHeight > each.clientHeight + 1);
  }

  /** Change how it is shown. What is not among the choices, as from an old link, gives way to the usual. */
  set(changes) {
    const asked = { ...this.choices, ...changes };
    const one = (name, allowed, usual = this.usual[name]) => (allowed.includes(asked[name]) ? asked[name] : usual);
    const view = one("view", Object.keys(this.views));
    if (view !== this.choices.view) {
      this.paper = Object.assign(new this.views[view].Paper(this.file), { onresize: () => this.redraw() });
      this.stack.replaceChildren(this.paper.element, this.pointer.element, this.here);
      this.heading.replaceChildren(...(this.paper.legend ? [this.paper.legend()] : []));
      this.heading.madeFor = this.pointer.calipers = null;
      [this.data, this.loader.wanted, asked.speed] = [NOTHING, null, changes.speed];
      setData(this.element, "view", view);
    }
    const speed = one("speed", this.paper.speeds, this.paper.usualSpeed);
    this.choices = {
      view,
      speed,
      gain: one("gain", GAINS),
      level: one("level", [true]),
      fetus: one("fetus", [...this.file.channels("fhr").keys()]),
    };
    this.go(this.at);
  }

  go(t, jumped = false) {
    // Some files tell their length only when they have been read.
    this.at = clamp(t, 0, this.file.about.progress === 0 ? 1e9 : this.file.end);
    this.overview.reach(this.at);
    this.moved(jumped);
    this.redraw();
  }

  jump(t) {
    this.go(t, true);
  }

  pan(seconds) {
    const last = Math.max(0, this.file.end - this.paper.seconds);
    const start = this.start + seconds;
    this.go(
      start < 0 && this.start === 0
        ? 0
        : start > last && this.start === last
          ? this.file.end
          : clamp(start, 0, last) + this.lead,
    );
  }

  /** One step slower, or with -1 faster. */
  zoom(sign, t = this.at) {
    const { speeds } = this.paper;
    this.at = t;
    this.set({ speed: speeds[clamp(speeds.indexOf(this.choices.speed) + sign, 0, speeds.length - 1)] });
  }

  zoomOverview(factor, t) {
    this.overview.zoom(factor, t);
    this.redraw();
  }

  use(tool) {
    this.tool = tool;
    if (tool !== "calipers") this.pointer.calipers = null;
    this.redraw();
  }

  /** `{stretch: [from, to]}`, `{t, beat: true}`, `{t}` for a spot between beats, or null. */
  select(selected) {
    this.selected = selected?.stretch && selected.stretch[1] - selected.stretch[0] < 0.01 ? null : selected;
    this.redraw();
  }

  /** Go to an entry, on the paper that shows its cause. */
  choose(entry) {
    this.chosen = entry;
    if (this.views.ctg && this.views.waves && entry.type === "alarm" && entry.category !== "technical")
      this.set({ view: FETAL.test(entry.code) ? "ctg" : "waves" });
    if (this.paper.fetal && entry.channel) this.set({ fetus: this.file.channels("fhr").indexOf(entry.channel) });
    this.jump(entry.at);
  }

  /** Entries of one moment are visited one by one. */
  step(entries, sign, what = "entry") {
    const k = entries.findIndex(({ key, at }) => key === this.chosen?.key && Math.abs(at - this.at) < 1e-3);
    const next =
      k >= 0
        ? entries[k + sign]
        : sign > 0
          ? entries.find(({ at }) => at >= this.at)
          : entries.findLast(({ at }) => at < this.at);
    if (next) this.choose(next);
    else this.tell(`there is no ${sign > 0 ? "later" : "earlier"} ${what}`);
  }

  stepAlarm(sign) {
    this.step(
      this.file.entries.filter(({ type }) => type === "alarm"),
      sign,
      "alarm",
    );
  }

  stepOddBeat(sign) {
    this.attempt(async () => {
      const t = await this.file.ask("odd", { t: this.at, back: sign < 0 });
      if (t === null) throw new Error(`there is no ${sign > 0 ? "later" : "earlier"} beat that is not normal`);
      this.select({ t, beat: true });
      this.jump(t);
    });
  }

  stepBeat(sign) {
    const [start, t] = [this.start, this.selected?.t];
    const seen = (time) => time >= start && time < start + this.paper.seconds;
    const from = seen(t) ? t : this.at - sign * 1e-3;
    const beat = sign > 0 ? this.data.beats.find((x) => x.t > from) : this.data.beats.findLast((x) => x.t < from);
    if (!beat) return;
    this.select({ t: beat.t, beat: true });
    if (!seen(beat.t)) this.go(beat.t);
  }

  /** `change` is an edit, "undo" or "redo". Changes are sent one after another, in the order of the keys. */
  correct(change) {
    const { action, t } = change;
    if (action)
      this.select(["add", "relabel"].includes(action) ? { t, beat: true } : action === "remove" ? { t } : null);
    const send = async () => {
      await this.file.ask("correct", {}, change).catch((error) => {
        this.select(null);
        throw error;
      });
      if (!action) this.select(null);
      await this.file.refresh();
    };
    this.saving = Promise.resolve(this.saving).then(() => this.attempt(send));
  }

  async attempt(work) {
    try {
      this.tell("");
      await work();
    } catch (error) {
      this.tell(error.message);
    }
    this.redraw();
  }

  tell(text) {
    clearTimeout(this.telling);
    this.told = text;
    if (text) this.telling = setTimeout(() => this.tell(""), TOLD_MS);
    this.redraw();
  }

  redraw() {
    this.frame ||= requestAnimationFrame(() => {
      this.frame = 0;
      if (!this.closed) this.draw();
    });
  }

  draw() {
    const { file, paper, overview, pointer, data, choices, loader } = this;
    const { progress, problem, stored } = file.about;
    const said = [...new Set([...Object.values(loader.problems), this.told, problem].filter(Boolean))].map(
      (text) => `${capital(text)}.`,
    );
    if (progress !== null) said.push(`${stored ? "Reading" : "Analysing"}: ${number(100 * progress)} %`);
    setText(this.status, said.join(" "));
    show(this.notice, said.length);
    show(this.progress, progress !== null);
    this.progress.value = progress ?? 1;
    setData(this.element, "tool", this.tool);
    show(overview.element, choices.view !== "sheet" || file.end > 1.2 * paper.seconds);
    overview.arrange(0.3 * Math.min(this.element.clientHeight, 900));
    loader.overview();
    if (!paper.width || !paper.height) return;

    paper.arrange(choices);
    paper.arranged = choices;
    this.stack.style.minHeight = `${Math.round(paper.leastHeight)}px`;
    const [start, end] = [this.start, this.start + paper.seconds];
    loader.place();
    // After a jump, the last place that has arrived stays until the next one does.
    const shown = start < data.end && end > data.begin ? start : (data.start ?? start);
    const key = [shown, JSON.stringify(choices), file.revision].join();
    if (paper.dirty || key !== this.painted?.key || data !== this.painted.data) paper.paint(shown, data);
    this.painted = { key, data };
    overview.paint([start, Math.min(end, file.end)], this.selected?.stretch);
    pointer.paint();
    const here = pointer.position({ t: Math.min(this.at, end - 1e-3) });
    if (here) Object.assign(this.here.style, { left: `${here.x}px`, top: `${here.y}px` });
    const onSheet = () =>
      measurements(
        data.measured,
        data.beats.filter(({ t }) => t >= start && t < end),
      );
    if (data.measured) setChildren(this.heading, data, onSheet);
    this.controls.update();
    this.panel.update();
    const complete = data.key === loader.wanted?.key && data.begin <= start && end <= data.end;
    this.scroller.setAttribute("aria-busy", !complete);
    setData(
      this.element,
      "ready",
      complete && progress === null && Boolean(overview.element.hidden || overview.data?.whole),
    );
    if (complete) this.element.dispatchEvent(new Event("drawn", { bubbles: true }));
  }
}

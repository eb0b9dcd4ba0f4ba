// Keeps a view supplied: with the signal of its place, with its overview, and with what is new in its file.

import { clamp } from "./dom.js";
import { coalesced } from "./look-file.js";

const [BUSY_MS, GROWING_MS] = [200, 2000];
const COLUMNS_PER_MM = 6;
const UNSETTLED_S = 120; // further from its end, a recording that has grown is the same as before
export const NOTHING = { begin: 0, end: 0, traces: new Map(), beats: [], trends: [] };

export class Loader {
  constructor(view) {
    Object.assign(this, { view, file: view.file, problems: {}, wanted: null, overviewKey: null });
    this.place = coalesced(() => this.load("place", () => this.fetchPlace()));
    this.overview = coalesced(() => this.load("overview", () => this.fetchOverview()));
    this.poll();
  }

  /** Follow an analysis that runs, and a recording that may grow. It is also the time to try again what failed. */
  poll() {
    const { view, file } = this;
    const { progress, stored } = file.about;
    const again = async () => {
      if (view.closed) return;
      const [troubled, end] = [Object.values(this.problems).some(Boolean), file.end];
      if (!document.hidden && (progress !== null || stored || troubled)) await this.load("about", () => file.refresh());
      // The paper stands still while the recording grows, but for showing what followed a fresh alarm.
      if (stored && file.end > end && !view.chosen && view.paper.seconds > 0)
        view.at = Math.min(view.at, Math.max(0, end - view.paper.seconds) + view.lead);
      if (troubled) {
        this.wanted = this.overviewKey = null;
        view.redraw();
      }
      this.poll();
    };
    setTimeout(again, progress === null || this.problems.about ? GROWING_MS : BUSY_MS);
  }

  /** `fetch` gives whether there is anything new, or nothing if it had no need to ask. */
  async load(what, fetch) {
    const before = this.problems[what];
    try {
      const fresh = await fetch();
      if (fresh === undefined) return;
      this.problems[what] = "";
      if (fresh || before) this.view.redraw();
    } catch (error) {
      this.problems[what] = error.message;
      if (error.message !== before) this.view.redraw();
    }
  }

  /** What the view's paper needs of a stretch. */
  stretch(from, to) {
    const { choices, paper } = this.view;
    const perS = paper.fetal ? 4 : COLUMNS_PER_MM * choices.speed;
    return this.file.place(Math.max(0, from), to, { fetal: paper.fetal, level: choices.level, perS });
  }

  async fetchPlace() {
    const { view, file, wanted } = this;
    const { start, paper, choices } = view;
    if (paper.arranged !== choices) return;
    const end = start + paper.seconds;
    const key = [choices.view, choices.speed, choices.level].join();
    const state = JSON.stringify([
      file.about.corrections.edits,
      file.about.progress,
      end > file.end - UNSETTLED_S && file.end,
    ]);
    if (wanted?.key === key && wanted.state === state && wanted.begin <= start && end <= wanted.end) return;
    const margin = paper.fetal ? paper.seconds / 4 : clamp(paper.seconds, 5, 30);
    const sheet = choices.view === "sheet"; // whose measurements belong to one place
    this.wanted = { key, state, begin: sheet ? start : start - margin, end: sheet ? end : end + margin };
    const [data, measured] = await Promise.all([
      this.stretch(start - margin, end + margin),
      sheet && file.ask("measured", { t: end }),
    ]);
    if (paper === view.paper) view.data = { ...data, start, key, measured, revision: file.revision };
    return true;
  }

  async fetchOverview() {
    const { file } = this;
    const { overview } = this.view;
    const [[begin, end], { columns }] = [overview.range, overview];
    const key = [begin, end, columns, file.revision].join();
    if (!overview.width || key === this.overviewKey) return;
    this.overviewKey = key;
    const whole = file.about.progress === null;
    overview.take({ ...(await file.ask("overview", { begin, end, columns })), whole });
    return true;
  }
}

// The two special papers: the twelve-lead sheet, and CTG paper as the live screen draws it. See look-strips.js.

import { BLANK, PX_PER_MM, Surface, capital, h, number, percent } from "./dom.js";
import { PAPER, centred, drawPulse, drawWave, within } from "./draw.js";
import { named } from "./look-file.js";
import {
  GUTTER_MM,
  LABELS_PX,
  NAME,
  drawMarks,
  fitting,
  grid,
  labelBeats,
  penWidth,
  tag,
  usual,
} from "./look-strips.js";
import { eachPoint } from "./look-trends.js";
import { Paper } from "./paper.js";

const LAYOUT = [
  ["I", "aVR", "V1", "V4"],
  ["II", "aVL", "V2", "V5"],
  ["III", "aVF", "V3", "V6"],
];
// Each limb lead as a sum of I and II.
const LIMBS = { I: [1, 0], II: [0, 1], III: [-1, 1], aVR: [-0.5, -0.5], aVL: [1, -0.5], aVF: [-0.5, 1] };
const SHEET_MM = 250;
const RHYTHMS = {
  sinus: "Sinus rhythm",
  afib: "Atrial fibrillation",
  svt: "SVT",
  vtach: "VT",
  vfib: "VF",
  other: "Other rhythm",
  unclear: "Rhythm unclear",
};

export const hasTwelveLeads = (file) => file.channels("ecg").filter((name) => LAYOUT.flat().includes(name)).length >= 8;

/** A lead as it was recorded, or a missing limb lead from two others. */
function lead(traces, name) {
  const [p, q] = Object.keys(LIMBS)
    .filter((each) => traces.get(each)?.unit === "mV")
    .map((each) => traces.get(each));
  if (traces.has(name) || !(name in LIMBS) || !q || p.rate !== q.rate) return traces.get(name);
  const [[a, b], [c, d], [e, f]] = [LIMBS[p.name], LIMBS[q.name], LIMBS[name]];
  const [ofP, ofQ] = [(e * d - f * c) / (a * d - b * c), (a * f - b * e) / (a * d - b * c)];
  const each = (from, to, visit) =>
    p.each(from, to, (t, value) => visit(t, ofP * value + ofQ * q.at(Math.round(t * q.rate))));
  return { each, range: p.range, rate: p.rate, unit: "mV", derived: true };
}

export class Sheet extends Surface {
  constructor(file) {
    super("look-strips");
    Object.assign(this, { file, rows: [], fetal: false, speeds: [50, 25], usualSpeed: 25, used: 10 });
  }

  /** On a screen its millimetre follows the window, equally in both directions. */
  arrange({ speed, gain, level }) {
    const mm = this.width / (SHEET_MM + GUTTER_MM);
    Object.assign(this, {
      mm,
      speed,
      gain,
      level,
      pxPerS: speed * mm,
      rowS: SHEET_MM / speed,
      seconds: SHEET_MM / speed,
    });
    this.leastHeight = Math.max(88 * mm, 330) + LABELS_PX;
  }

  get caption() {
    const gain = this.calibrated ? `${this.used} mm/mV` : "no voltage scale";
    return `${this.speed} mm/s · ${gain} · ${this.level ? "0.3 Hz high-pass" : "unfiltered"}${this.derived ? " · * derived" : ""}`;
  }

  paint(start, data) {
    this.dirty = true;
    if (!this.begin("")) return;
    const { file, mm, pxPerS, seconds, height } = this;
    const [left, tall] = [GUTTER_MM * mm, (height - LABELS_PX) / 4];
    const x = (t) => left + (t - start) * pxPerS;
    const whole = (name) =>
      data.traces.get(name)?.seen > start + 0.9 * seconds &&
      usual(data.traces.get(name), start, start + seconds / 5).swing > 0;
    const rhythm = ["II", ...file.channels("ecg")].find(whole) ?? "II";
    const cells = [...LAYOUT, [rhythm]].flatMap((names, k) =>
      names.map((name, j) => {
        const [from, to] = [j, j + 1].map((n) => start + (n * seconds) / names.length);
        const trace = lead(data.traces, name);
        return { name, trace, from, to, j, top: k * tall + (k === 3 ? LABELS_PX : 8), ...usual(trace, from, to) };
      }),
    );
    const widest = Math.max(...cells.map(({ swing }) => swing));
    this.calibrated = cells.every(({ trace }) => !trace || trace.unit === "mV");
    this.derived = cells.some(({ trace }) => trace?.derived);
    this.used = typeof this.gain === "number" ? this.gain : fitting(widest, 45); // as on a cart, tall leads overlap
    const perUnit = this.calibrated ? this.used * mm : tall / (widest || 1);
    grid(this);
    for (const { name, trace, from, to, j, top, middle } of cells) {
      // The leads of a line share a baseline. The rhythm strip is centred, as it has the edge of the sheet below it.
      const values = [];
      trace?.each(from, to, (_, value) => Number.isFinite(value) && values.push(value));
      const baseline = values.sort((a, b) => a - b)[values.length >> 1] ?? 0;
      const y = centred(
        [baseline, to - from > seconds / 2 ? 2 * middle - baseline : baseline],
        top + 0.05 * tall,
        tall,
        perUnit,
      );
      if (trace)
        drawWave(
          this,
          trace,
          from + (j && 0.5 / this.speed),
          to,
          x,
          within(y, 1, height - 1),
          PAPER.wave,
          penWidth(this),
        );
      if (j) this.box(Math.round(x(from)), y(baseline) - 3 * mm, 1, 6 * mm, PAPER.wave);
      else if (this.calibrated) drawPulse(this, 1.5 * mm, y(baseline), perUnit, 25 * mm);
      tag(
        this,
        values.length ? `${name}${trace.derived ? "*" : ""}` : `${name}: no signal`,
        x(from) + 2,
        top + 0.15 * tall,
        "#12305e",
        NAME,
      );
    }
    labelBeats(this, data.beats, start, start + seconds, x, 3 * tall + 23);
    tag(this, file.clock(start), this.width, 8, PAPER.text);
    const lanes = cells.map(({ trace, top, from, to }) => ({
      trace,
      top,
      from,
      to,
      height: tall,
      perUnit,
      unit: this.calibrated ? "mV" : "",
    }));
    this.rows = [{ from: start, to: start + seconds, left, top: 0, height, lanes }];
    drawMarks(
      this,
      this.rows[0],
      file.entries.filter(({ kind }) => kind !== "lvh"),
    );
  }
}

/** The figures above a sheet. The rate is that of the beats on it, so it follows corrections. */
export function measurements({ intervals, lvh, rhythm }, beats) {
  const valuesOf = (index) => (index && index.validity !== "unavailable" ? index.values : {});
  const [v, big, { name }] = [intervals, lvh, rhythm].map(valuesOf);
  const rr = beats.map(({ rr_ms }) => rr_ms).filter(Boolean);
  const figures = (unit, values, digits) => `${values.map((value) => number(value, digits)).join(" / ")} ${unit}`;
  const rows = [
    ["Rate", figures("bpm", [(60000 * rr.length) / rr.reduce((a, b) => a + b, 0)])],
    ["PR", figures("ms", [v.pr_ms])],
    ["QRS", figures("ms", [v.qrs_ms])],
    ["QT / QTc", figures("ms", [v.qt_ms, v.qtc_ms])],
    ["QTc Bazett / Fridericia", figures("ms", [v.qtc_bazett_ms, v.qtc_fridericia_ms])],
    ["P / QRS / T axis", figures("°", [v.p_axis_deg, v.qrs_axis_deg, v.t_axis_deg])],
    ["Sokolow-Lyon / Cornell", figures("mV", [big.sokolow_lyon_mv, big.cornell_mv], 2)],
    ["LVH", `${percent(big.probability)} % likely`],
    ["Rhythm", name ? (named(RHYTHMS, name) ?? capital(name)) : BLANK],
  ];
  const doubts = new Set(
    [intervals, lvh].filter((index) => index?.reason).map(({ validity, reason }) => `${capital(validity)}: ${reason}.`),
  );
  const note = ["Automatic, and not confirmed.", ...(intervals ? doubts : ["Nothing was measured here."])].join(" ");
  return [
    h(
      "dl",
      rows.map(([term, text]) => h("div", h("dt", term), h("dd", text))),
    ),
    h("p", note),
  ];
}

export class Ctg extends Paper {
  constructor(file) {
    super(null);
    Object.assign(this, { file, rows: [], fetal: true, speeds: [3, 2, 1, 0.5, 0.25], usualSpeed: 1, leastHeight: 260 });
  }

  arrange({ speed, fetus }) {
    Object.assign(this, { speed, fetus });
    this.rowS = this.seconds;
  }

  get caption() {
    return `${this.speed} cm/min · 20 bpm/cm`;
  }

  paint(start, data, until = Infinity) {
    const { file, height } = this;
    const baselines = data.trends
      .filter(({ key }) => key === "baseline_bpm")
      .map((trend) => [trend.channel ?? "", { each: (from, to, visit) => eachPoint(trend, "mean", visit) }]);
    this.bed = {
      now: file.end,
      origin: file.origin,
      traces: data.traces,
      baselines: new Map(baselines),
      episodes: file.about.episodes,
      notes: [],
      channels: (...kinds) => file.channels(...kinds),
      clock: (t) => file.clock(t),
    };
    Object.assign(this, { end: start + this.seconds, dirty: true });
    this.frame();
    if (!this.bpm) return;
    const lane = (y, low, high, unit) => ({
      top: y(high),
      height: y(low) - y(high),
      perUnit: y(low) - y(low + 1),
      unit,
    });
    const lanes = [lane(this.bpm, 50, 210, "bpm"), lane(this.toco, 0, 100, "toco units")];
    this.rows = [{ from: start, to: this.end, left: 0, top: 0, height, lanes }];
    drawMarks(
      this,
      this.rows[0],
      file.entries.filter(({ type }) => type !== "episode"),
      this.toco(100) + 52,
      3,
    );
    if (until < Math.min(this.end, file.end)) this.box(this.x(until), 0, this.width, height, "#fff");
  }

  legend() {
    const key = (name, text) => h(`span.key.${name}`, text);
    return h(
      "div.legend",
      this.file.channels("fhr").map((name, k) => key(`fetus-${k % 3}`, name)),
      this.file.channels("mhr").length > 0 && key("mother", "Mother"),
      ["baseline", "filled", "acceleration", "deceleration", "contraction"].map((name) => key(name, capital(name))),
    );
  }
}

export const CTG_HEIGHT_PX = 132 * PX_PER_MM; // at which its centimetre is one

// Full disclosure: every channel in its lane on ECG paper, in as many rows as there is room for.
//
// Every paper has `arrange(choices)`, which sets `seconds`, `rowS` and `pxPerS`; `paint(start, data, until)`, which sets
// `rows`; and `caption`. A row is `{from, to, left, top, height, lanes}`, and a lane `{top, height, trace, perUnit}`.

import { PX_PER_MM, Surface, clamp, number } from "./dom.js";
import {
  PAPER,
  PAPER_GAINS,
  centred,
  colourOf,
  drawBeats,
  drawGrid,
  drawPulse,
  drawWave,
  usualRange,
  within,
} from "./draw.js";
import { ticks } from "./look-overview.js";
import { RANK } from "./model.js";

export const [GUTTER_MM, LABELS_PX, FOOT_PX] = [10, 32, 19];
export const NAME = { size: 12, bold: true };
const PRINTED = { ...PAPER, paper: "#fff", fine: "#eeb09e", bold: "#d9745a" };
const MARKS = {
  high: "#d01018",
  medium: "#a66a00",
  low: "#087f8c",
  episode: "#6d3fc4",
  note: "#1c64c8",
  gap: "#5b6570",
};
const [PIECE_S, LEAST_LANE_PX, LONGEST_S] = [3, 40, 800];

const quantile = (values, share) => values.sort((a, b) => a - b)[Math.floor(share * (values.length - 1))];

/** The usual middle and swing of a stretch, which one artefact or a wandering baseline leaves alone. */
export function usual(trace, from, to) {
  const pieces = [];
  for (let t = Math.floor(from / PIECE_S) * PIECE_S; trace && t < to; t += PIECE_S)
    pieces.push(trace.range(Math.max(t, from), Math.min(t + PIECE_S, to)));
  const known = pieces.filter(([low, high]) => high >= low);
  const middle =
    quantile(
      known.map(([low, high]) => (low + high) / 2),
      0.5,
    ) ?? 0;
  return {
    middle,
    swing:
      quantile(
        known.map(([low, high]) => high - low),
        0.8,
      ) ?? 0,
  };
}

/** The largest of the usual gains at which a swing stays in its lane. Nothing is enlarged unasked. */
export const fitting = (swingMv, laneMm) =>
  PAPER_GAINS.find((gain) => gain * swingMv <= 1.1 * laneMm) ?? PAPER_GAINS.at(-1);

/** A line of one pixel is several times quicker to paint than any wider one. */
export const penWidth = ({ ratio, speed }) => (ratio === 1 || speed < 10 ? 1 : 1.2);

function clipped({ context }, left, top, width, height, paint) {
  context.save();
  context.beginPath();
  context.rect(left, top, width, height);
  context.clip();
  paint();
  context.restore();
}

/** Lines fall on the display's own pixels, or a printed grid would be uneven. */
export function grid(paper) {
  const { context, ratio, width, height, mm, printed } = paper;
  context.save();
  context.scale(1 / ratio, 1 / ratio);
  drawGrid(paper, mm * ratio, { width: width * ratio, height: height * ratio, ink: printed ? PRINTED : PAPER });
  context.restore();
}

/** Text that stays legible over the grid and the waves. */
export function tag(paper, text, x, y, colour, style = { size: 11 }) {
  paper.text("", 0, 0, colour, style);
  const wide = paper.context.measureText(text).width;
  x = Math.max(0, Math.min(x, paper.width - wide - 6));
  paper.box(x, y - 7, wide + 6, 14, "#fdfbf5dd");
  paper.text(text, x + 3, y, colour, style);
  return [x, x + wide + 6];
}

/** The alarms, episodes, notes, gaps and exclusions of a row. Their names take `lines` lines above `footY`, the gravest first. */
export function drawMarks(paper, { from, to, left, top, height }, entries, footY = top + height, lines = 1) {
  const { file, pxPerS } = paper;
  const x = (t) => left + (clamp(t, from, to) - from) * pxPerS;
  const shade = (a, b, colour, text) => {
    if (b <= from || a >= to) return;
    paper.box(x(a), top, x(b) - x(a), height, colour);
    if (x(b) - x(a) > 90) tag(paper, text, x(a) + 6, top + height / 2, MARKS.gap, NAME);
  };
  for (const [a, b] of file.excluded) shade(a, b, "#59636e38", "Not counted");
  shade(file.end, Infinity, "#8a8f9440", "End of the recording");
  const [bars, names] = [[[], [], []], Array.from({ length: lines }, () => [])];
  const free = (taken, a, b) => taken.every(([c, d]) => b <= c || d <= a);
  const shown = entries.filter((entry) => entry.at < to && (entry.end ?? file.end) >= from);
  for (const entry of shown.sort((a, b) => (RANK[b.priority] ?? 0) - (RANK[a.priority] ?? 0))) {
    const { at, type, priority } = entry;
    const [end, colour] = [entry.end ?? file.end, MARKS[priority ?? type]];
    if (type === "gap") {
      shade(at, end, "#8a8f9440", entry.text);
      continue;
    }
    if (at >= from && type !== "episode") paper.box(Math.round(x(at)), top + 14, 1.5, height - 14, colour);
    const bar = bars.findIndex((taken) => free(taken, x(at), x(end)));
    bars[bar]?.push([x(at), x(end)]);
    if (bar >= 0) paper.box(x(at), footY - 2 - 2 * bar, Math.max(x(end) - x(at), 2), 2, colour);
    // A name that is in the way of another moves along its bar, and is left out if that has no room.
    const text = `${"*".repeat(RANK[priority] ?? 0)} ${entry.text.slice(0, 60)}`.trim();
    const wide = 7 * text.length + 10;
    const places = names.flatMap((taken) =>
      [
        Math.min(x(at) + 2, paper.width - wide),
        ...taken.map(([, d]) => d + 6).filter((d) => d > x(at) && d < x(end) + 2),
      ].map((a) => [a, taken]),
    );
    const [a, taken] =
      places.find(([a, taken]) => (a + wide <= paper.width || !taken.length) && free(taken, a, a + wide)) ?? [];
    taken?.push(
      tag(paper, text, a, footY - 13 - 15 * names.indexOf(taken), colour, { size: 11, bold: type === "alarm" }),
    );
  }
}

/** Labels, and between them the intervals in ms where they fit. A corrected beat is underlined. */
export function labelBeats(paper, beats, from, to, x, labelY) {
  const { pxPerS } = paper;
  const { changed, removed } = paper.file.about.corrections;
  if (pxPerS >= 14) drawBeats(paper, beats, from, to, x, { labelY, ink: PAPER, size: 12 });
  else
    for (const { t, label } of beats)
      if (label !== "N" && t >= from && t <= to) paper.box(x(t) - 1, labelY - 5, 2, 10, PAPER.beats[label]);
  for (const { t, rr_ms } of beats) {
    const middle = t - rr_ms / 2000;
    if ((rr_ms * pxPerS) / 1000 > 44 && middle > from && middle < to - 12 / pxPerS)
      paper.text(number(rr_ms), x(middle), labelY, "#8a7468", { size: 10, align: "center" });
  }
  for (const t of changed) if (t >= from && t <= to) paper.box(x(t) - 6, labelY + 7, 12, 2, MARKS.note);
  for (const t of removed)
    if (t >= from && t <= to) paper.text("×", x(t), labelY + 11, MARKS.note, { size: 15, align: "center" });
}

export class Strips extends Surface {
  constructor(file) {
    super("look-strips");
    Object.assign(this, { file, rows: [], fetal: false });
    this.speeds = file.waves.length ? [100, 50, 25, 12.5, 6.25, 3, 1.5] : [25, 12.5, 6.25, 3, 1.5, 0.5, 0.25, 0.1];
    this.usualSpeed = file.waves.length ? 25 : 1.5;
  }

  /** `gain` is in mm/mV, or "auto" for one that suits all leads, or "own" for one each. */
  arrange({ speed, gain, level }) {
    const { waves } = this.file;
    const mm = PX_PER_MM * (this.width < 600 ? 0.7 : 1);
    const pxPerS = speed * mm;
    const rowS = Math.max(this.width - GUTTER_MM * mm, 1) / pxPerS;
    const ecgMm = Math.max(clamp(4.8 * Math.sqrt(speed), 10, 24), 2 * gain || 0);
    const weights = waves.length
      ? waves.map(({ kind }) => (kind === "ecg" ? ecgMm : Math.min(0.7 * ecgMm, 17)))
      : [1000];
    const total = weights.reduce((a, b) => a + b);
    const count = clamp(
      Math.floor(this.height / (total * mm + LABELS_PX + FOOT_PX) + 0.25),
      1,
      Math.ceil(Math.min(LONGEST_S, this.file.end + 0.01) / rowS),
    );
    const rowHeight = Math.min(this.height / count, waves.length ? 2 * total * mm + LABELS_PX + FOOT_PX : Infinity);
    const heights = weights.map((weight) => ((rowHeight - LABELS_PX - FOOT_PX) * weight) / total);
    Object.assign(this, { mm, speed, gain, level, pxPerS, rowS, rowHeight, heights, seconds: count * rowS });
    this.leastHeight = LABELS_PX + FOOT_PX + LEAST_LANE_PX * waves.length;
  }

  /** The scales hold for all that was fetched at once, so that they stand still while the paper moves. */
  scale(data) {
    const { file, gain, mm, heights } = this;
    const key = [gain, mm, heights].join();
    if (this.scaled?.data === data && this.scaled.key === key) return;
    const leads = file.waves.filter(({ unit }) => unit === "mV").map(({ name }) => name);
    const swing = (name) => usual(data.traces.get(name), data.begin, data.end).swing;
    const laneMm = heights[file.waves.findIndex(({ unit }) => unit === "mV")] / mm;
    const swings = leads.map(swing);
    const common = gain === "auto" ? fitting(quantile([...swings], leads.length > 3 ? 0.75 : 1), laneMm) : gain;
    const own = (mv) => [40, 20].find((each) => mv > 0.25 && each * mv <= laneMm) ?? fitting(mv, laneMm);
    const gains = new Map(leads.map((name, k) => [name, gain === "own" ? own(swings[k]) : common]));
    this.scaled = { data, key, gains, common: leads.length ? common : null };
  }

  get caption() {
    const common = this.scaled?.common;
    const gain = common === "own" ? "each lead has its own gain" : common && `${common} mm/mV`;
    const filter = this.file.channels("ecg").length && (this.level ? "0.3 Hz high-pass" : "unfiltered");
    return [`${this.speed} mm/s`, gain, filter].filter(Boolean).join(" · ");
  }

  paint(start, data, until = Infinity) {
    this.dirty = true;
    if (!this.begin("")) return;
    const { file, pxPerS, rowS, rowHeight: height } = this;
    const left = GUTTER_MM * this.mm;
    if (file.waves.length) grid(this);
    else this.box(0, 0, this.width, this.height, PAPER.paper);
    this.scale(data);
    this.rows = Array.from({ length: Math.round(this.seconds / rowS) }, (_, k) => {
      const from = start + k * rowS;
      const row = { from, to: Math.min(from + rowS, until), left, top: k * height, height, lanes: [] };
      const x = (t) => left + (t - from) * pxPerS;
      if (k) this.box(0, row.top, this.width, 1, "#b9978a");
      let top = row.top + LABELS_PX;
      file.waves.forEach((channel, j) => {
        row.lanes.push(this.lane(channel, data, row, x, top, this.heights[j], [start, start + this.seconds]));
        top += this.heights[j];
      });
      if (!file.waves.length && file.channels("beats").length)
        row.lanes.push(this.tachogram(data.beats, row, x, top, this.heights[0]));
      if (!file.about.channels.length)
        this.text("The device sent no waves", this.width / 2, height / 2, PAPER.text, { size: 15, align: "center" });
      for (const t of ticks(file, from, Math.min(row.to, file.end), 110 / pxPerS)[0]) {
        this.box(Math.round(x(t)), row.top, 1, 12, PAPER.text);
        this.text(file.clock(t), x(t) + 4, row.top + 8, PAPER.text, { size: 11 });
      }
      labelBeats(this, data.beats, from, row.to, x, row.top + 23);
      drawMarks(this, row, file.entries);
      return row;
    });
  }

  lane({ name, kind, unit }, data, row, x, top, height, seen) {
    const trace = data.traces.get(name);
    const [colour, gain] = [colourOf(kind, PAPER), this.scaled.gains.get(name)];
    // In a narrow lane a name above the trace could be taken for its neighbour's, so it takes the place of the pulse.
    const crowded = height < 60 && row.lanes.length > 0 && this.gain !== "own";
    let [y, remark] = [null, ""];
    if (gain) {
      const { middle } = usual(trace, row.from, row.to);
      y = centred([middle, middle], top, height, gain * this.mm);
      const pulsePx = gain * this.mm;
      if (!crowded)
        drawPulse(
          this,
          1.5 * this.mm,
          top + (height + pulsePx) / 2 + 4,
          pulsePx,
          clamp(this.speed, 12.5, 25) * this.mm,
        );
      remark = this.gain === "own" ? `${gain} mm/mV` : "";
    } else {
      const range = trace?.range(...seen) ?? [Infinity, -Infinity];
      const axis = usualRange({ kind, unit }, range);
      if (axis === range) {
        // Never drawn larger than it usually is, so that a line which has gone flat looks flat.
        const { middle, swing } = usual(trace, row.from, row.to);
        const extent = Math.max(kind === "ecg" ? swing : range[1] - range[0], this.file.about.sizes[name] || 0) || 1;
        y = centred(kind === "ecg" ? [middle, middle] : range, top, height, (0.8 * height) / extent);
        remark = kind === "ecg" ? "no scale" : "";
      } else {
        y = centred(axis, top, height, (height - 14) / (axis[1] - axis[0]));
        for (const value of height > 70 ? [...axis, (axis[0] + axis[1]) / 2] : axis) {
          this.box(row.left, Math.round(y(value)), this.width, 1, `${colour}38`);
          this.text(number(value), row.left - 4, y(value), colour, { size: 10, align: "right" });
        }
        remark = unit;
      }
    }
    // As on paper, a tall beat may reach into the next lane.
    const kept = within(
      y,
      Math.max(top - height / 2, row.top + 1),
      Math.min(top + 1.5 * height, row.top + row.height - 1),
    );
    // One sample more at either end takes a slow channel to the edges.
    clipped(this, row.left, row.top, x(row.to) - row.left, row.height, () => {
      if (trace)
        drawWave(this, trace, row.from - 1 / trace.rate, row.to + 1 / trace.rate, x, kept, colour, penWidth(this));
    });
    tag(
      this,
      `${name} ${remark}`.trim(),
      gain && !remark && name.length < 5 ? 0 : row.left,
      gain && crowded ? top + height / 2 : top + 5,
      kind === "ecg" ? "#12305e" : colour,
      NAME,
    );
    return { top, height, trace, perUnit: y(0) - y(1), unit: gain || remark === unit ? unit : "" };
  }

  /** For a file that has only beats: each interval at the beat that ends it. */
  tachogram(beats, row, x, top, height) {
    const known = beats.map(({ rr_ms }) => rr_ms).filter(Boolean);
    const low = Math.max(0, Math.floor((quantile(known, 0) ?? 600) / 200 - 0.25) * 200);
    const high = Math.ceil(Math.min(quantile(known, 1) ?? 1000, 3 * (quantile(known, 0.5) ?? 1000)) / 200 + 0.25) * 200;
    const y = within(centred([low, high], top, height - 30, (height - 50) / (high - low)), top, top + height);
    for (let ms = low; ms <= high; ms += high - low > 1200 ? 200 : 100) {
      this.box(row.left, Math.round(y(ms)), this.width, 1, "#ecd9d0");
      this.text(String(ms), row.left - 3, y(ms), PAPER.text, { size: 10, align: "right" });
    }
    const seen = beats.filter(({ t }) => t >= row.from && t <= row.to);
    this.line("#12305e", 1, (pen) => seen.forEach(({ t, rr_ms }) => pen(x(t), y(rr_ms ?? NaN))));
    for (const { t, rr_ms, label } of seen) {
      const size = label === "N" ? clamp(this.pxPerS / 2, 0, 4) : 6;
      if (rr_ms && size > 1.5)
        this.box(x(t) - size / 2, y(rr_ms) - size / 2, size, size, label === "N" ? "#12305e" : PAPER.beats[label]);
    }
    if (this.pxPerS > 14) drawBeats(this, seen, row.from, row.to, x, { stroke: [top + height - 22, 18], ink: PAPER });
    tag(this, "RR, ms", row.left, top + 5, "#12305e", NAME);
    return { top, height, perUnit: (height - 50) / (high - low), unit: "ms" };
  }
}

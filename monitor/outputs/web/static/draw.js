// How signals are drawn, live and in review. Each function paints on a Surface, in CSS pixels: `x` turns seconds into
// pixels, `y` does so for values, and `mm` is the length of a millimetre.

import { COLOURS, clamp } from "./dom.js";

export const MM_PER_S = 25;
export const GAINS = [30, 20, 15, 10, 7.5, 5, 2.5, 1.25]; // mm/mV
export const PAPER_GAINS = [10, 5, 2.5, 1.25];
const FLAT_MV = 0.25;
const WILD_MV = 6;
const PRESSURE_TOPS = [60, 120, 160, 200, 300];
const BARS_MV = [5, 2, 1, 0.5, 0.2];

/** The inks of the dark screen and of paper. */
export const SCREEN = {
  paper: "#000",
  fine: "#0c1116",
  bold: "#1c252e",
  text: COLOURS.dim,
  wave: "#d5dde5",
  kinds: { ecg: COLOURS.ecg, pleth: COLOURS.pleth, spo2: COLOURS.pleth, abp: COLOURS.abp, resp: COLOURS.resp },
  beats: { N: COLOURS.N, S: COLOURS.S, V: COLOURS.V, F: COLOURS.F, Q: COLOURS.Q },
};
export const PAPER = {
  paper: "#fdfbf5",
  fine: "#f6e6df",
  bold: "#e6bfb0",
  text: "#7d5a4c",
  wave: "#15181c",
  kinds: { pleth: "#0a6f85", spo2: "#0a6f85", abp: "#b3261e", resp: "#7a6500" },
  beats: { N: "#7d5a4c", S: "#0b62b8", V: "#c2410c", F: "#8b2bb8", Q: "#7d5a4c" },
};

export const colourOf = (kind, ink = SCREEN) => (Object.hasOwn(ink.kinds, kind) ? ink.kinds[kind] : ink.wave);

/**
 * One gain in mm/mV for all of these leads: the largest at which each `[low, high]` fits in `roomMm`.
 * Flat lines are never enlarged, since their noise would look like a rhythm.
 */
export function chooseGain(ranges, roomMm, gains = GAINS) {
  const widest = Math.max(0, ...ranges.map(([low, high]) => high - low).filter(Number.isFinite));
  const extent = Math.max(widest, widest < FLAT_MV ? 1.5 : 0.6);
  return gains.find((gain) => gain * extent <= roomMm && (widest >= FLAT_MV || gain <= 10)) ?? gains.at(-1);
}

/** The ranges that may set a common gain. One lead that swings wildly must not flatten the others. */
export function sound(ranges) {
  const tame = ranges.filter(([low, high]) => high >= low && high - low <= WILD_MV);
  return tame.some(([low, high]) => high - low >= FLAT_MV) ? tame : ranges;
}

/** The axis for a range of a pressure or of SpO2, on which a flat or low line looks so. Other ranges stay as they are. */
export function usualRange({ kind, unit }, range) {
  const [low, high] = range;
  if (kind === "spo2") return [Math.min(80, low), 100];
  if (kind !== "abp" || unit.toLowerCase() !== "mmhg") return range;
  return [0, PRESSURE_TOPS.find((top) => top >= high) ?? PRESSURE_TOPS.at(-1)];
}

/** The `y` that puts the middle of a range in the middle of a lane. Without `pxPerUnit`, the range fills 80 % of it. */
export function centred([low, high], top, height, pxPerUnit = (0.8 * height) / (high - low || 1)) {
  return (value) => top + height / 2 - (value - (high + low) / 2) * pxPerUnit;
}

/** ECG paper over a box, which is the whole surface unless given. A bold line passes through `originX`. */
export function drawGrid(surface, mm, { ink = PAPER, left = 0, top = 0, originX = left, ...box } = {}) {
  const { width = surface.width - left, height = surface.height - top } = box;
  surface.box(left, top, width, height, ink.paper);
  for (const [step, colour] of [
    [mm, ink.fine],
    [5 * mm, ink.bold],
  ]) {
    if (!(step >= 2.5)) continue; // finer lines would merge
    for (let at = (((originX - left) % step) + step) % step; at < width; at += step)
      surface.box(Math.round(left + at), top, 1, height, colour);
    for (let at = 0; at < height; at += step) surface.box(left, Math.round(top + at), width, 1, colour);
  }
}

/**
 * A stretch of a Trace, or of anything with `each(from, to, visit)`. Each column of pixels keeps its least and its
 * greatest sample, so no peak is lost however many it holds. A missing sample lifts the pen.
 */
export function drawWave(surface, trace, from, to, x, y, colour, width = 1.2) {
  const ratio = surface.ratio ?? 1;
  surface.line(colour, width, (pen) => {
    let [column, least, most, run] = [NaN, null, null, 0];
    const flush = (last) => {
      if (!least) return;
      const [first, second] = least[0] <= most[0] ? [least, most] : [most, least];
      pen(first[0], y(first[1]));
      if (second !== first) pen(second[0], y(second[1]));
      else if (last && run === 1) pen(first[0] + 1, y(first[1])); // a lone sample is a dot
      least = most = null;
    };
    trace.each(from, to, (t, value) => {
      if (!Number.isFinite(value)) {
        flush(true);
        run = 0;
        return pen(0, NaN);
      }
      const at = x(t);
      if (Math.floor(at * ratio) !== column) flush(false);
      column = Math.floor(at * ratio);
      run++;
      if (!least) least = most = [at, value];
      else if (value < least[1]) least = [at, value];
      else if (value > most[1]) most = [at, value];
    });
    flush(true);
  });
}

/** A wave that is already cut down to the least and greatest value of each `stepS`, the first of them at `startS`. */
export function drawEnvelope(surface, lows, highs, startS, stepS, x, y, colour, width = 1.2) {
  const each = (from, to, visit) =>
    lows.forEach((low, k) => {
      const falling = k > 0 && low + highs[k] < lows[k - 1] + highs[k - 1];
      visit(startS + k * stepS, falling ? highs[k] : low);
      visit(startS + (k + 0.5) * stepS, falling ? low : highs[k]);
    });
  drawWave(surface, { each }, -Infinity, Infinity, x, y, colour, width);
}

/** The calibration mark of paper: a step of 1 mV and 0.2 s that stands on `baseY`. */
export function drawPulse(surface, left, baseY, pxPerMv, pxPerS, colour = PAPER.wave) {
  const [rise, fall, top] = [left + 0.04 * pxPerS, left + 0.24 * pxPerS, baseY - pxPerMv];
  const points = [left, baseY, rise, baseY, rise, top, fall, top, fall, baseY, left + 0.28 * pxPerS, baseY];
  surface.line(colour, 1.2, (pen) => points.forEach((value, k) => k % 2 && pen(points[k - 1], value)));
}

/** The calibration mark of a screen: an upright bar in the middle of `room`. One without a label is 1 mV or absent. */
export function drawBar(surface, left, top, room, pxPerMv, { labelled = true, colour = SCREEN.text } = {}) {
  const mv = BARS_MV.find((each) => (each <= 1 || each * pxPerMv < 20) && each * pxPerMv <= room);
  if (!mv || (!labelled && mv !== 1)) return;
  const height = mv * pxPerMv;
  const y = Math.round(top + (room - height) / 2);
  surface.box(left, y, 2, height, colour);
  if (!labelled) return;
  for (const end of [y, y + height - 1]) surface.box(left - 2, end, 6, 1, colour);
  surface.text(`${mv} mV`, left + 7, y + height / 2, colour, { size: 11 });
}

/**
 * The beats from one moment to another: their labels at the height `labelY`, and with `stroke: [top, height]` a stroke
 * for each, which stands in for a wave. A paced beat is P, and a label that the next beat settled is the settled one.
 */
export function drawBeats(surface, beats, from, to, x, { labelY = null, stroke = null, ink = SCREEN, size = 13 }) {
  beats.forEach(({ t, label: first, paced }, k) => {
    if (t < from || t > to) return;
    const label = beats[k + 1]?.previous_label ?? first;
    if (stroke) surface.box(x(t) - 1, stroke[0], 2, stroke[1], colourOf("ecg", ink));
    if (labelY === null) return;
    const style = { size, align: "center", bold: paced || label !== "N" };
    surface.text(paced ? "P" : label, x(t), labelY, ink.beats[paced ? "N" : label] ?? ink.text, style);
  });
}

/** `y`, kept inside a lane, so that a wave that is too large is cut flat and does not cross its neighbours. */
export const within = (y, top, bottom) => (value) => clamp(y(value), top, bottom);

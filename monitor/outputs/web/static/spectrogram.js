// The spectrogram of a fetal heart rate, on the time axis of the paper above it.

import { Surface, clamp } from "./dom.js";

const WINDOW_S = 64;
const HOP_S = 4;
const [TOP_HZ, BINS] = [1, 64];
const [LEAST_DB, MOST_DB] = [-20, 35]; // of bpm²/Hz; fixed, so that a colour means the same throughout
const RAMP = [
  [0, 0, 4],
  [66, 10, 104],
  [147, 38, 103],
  [221, 81, 58],
  [252, 165, 10],
  [252, 255, 164],
];
const BANDS = [
  ["LF", 0.03, 0.15],
  ["MF", 0.15, 0.5],
  ["HF", 0.5, 1],
];

/** Power density in dB, a value for each bin, under a Hann window; null if a fifth of the samples are missing. */
export function spectrum(samples, rate) {
  const present = samples.filter(Number.isFinite);
  if (present.length < 0.8 * samples.length) return null;
  const mean = present.reduce((sum, value) => sum + value, 0) / present.length;
  let held = present[0];
  const tapered = samples.map((value, k) => {
    if (Number.isFinite(value)) held = value;
    return (held - mean) * Math.sin((Math.PI * k) / samples.length) ** 2;
  });
  return Array.from({ length: BINS }, (_, bin) => {
    const factor = 2 * Math.cos((2 * Math.PI * (bin + 1) * TOP_HZ) / BINS / rate); // Goertzel's recurrence
    let [a, b] = [0, 0];
    for (const value of tapered) {
      const next = value + factor * a - b;
      b = a;
      a = next;
    }
    return 10 * Math.log10((2 * (a * a + b * b - factor * a * b)) / (rate * 0.375 * samples.length) + 1e-12);
  });
}

function colour(db) {
  const place = clamp((db - LEAST_DB) / (MOST_DB - LEAST_DB), 0, 0.999) * (RAMP.length - 1);
  const [from, to] = RAMP.slice(Math.floor(place));
  return [...from.map((value, k) => value + (to[k] - value) * (place % 1)), 255];
}

export class Spectrogram extends Surface {
  constructor(paper) {
    super("spectrogram");
    Object.assign(this, { paper, columns: new Map() });
  }

  column(trace, hop) {
    if (trace !== this.trace || this.columns.size > 5000) this.columns.clear();
    this.trace = trace;
    const size = Math.round(WINDOW_S * trace.rate);
    const start = Math.round(hop * HOP_S * trace.rate - size / 2);
    if (start + size > trace.end) return null;
    if (!this.columns.has(hop)) {
      const levels = spectrum(
        Array.from({ length: size }, (_, k) => trace.at(start + k)),
        trace.rate,
      );
      this.columns.set(
        hop,
        levels?.map((db, bin) => (((bin + 1) * TOP_HZ) / BINS > trace.rate / 2 ? [0, 0, 0, 0] : colour(db))),
      );
    }
    return this.columns.get(hop);
  }

  draw() {
    const { paper } = this;
    const trace = paper.bed.traces.get(paper.bed.channels("fhr")[paper.fetus]);
    if (!paper.x || !this.begin([paper.key, paper.pxPerS].join()) || !trace || (paper.bed.fault && paper.end === null))
      return;
    const first = Math.floor(paper.left / HOP_S);
    const count = Math.ceil(paper.seconds / HOP_S) + 2;
    const image = new ImageData(count, BINS);
    for (let k = 0; k < count; k++) {
      this.column(trace, first + k)?.forEach((pixel, bin) => image.data.set(pixel, 4 * ((BINS - 1 - bin) * count + k)));
    }
    const picture = new OffscreenCanvas(count, BINS);
    picture.getContext("2d").putImageData(image, 0, 0);
    this.context.drawImage(picture, paper.x((first - 0.5) * HOP_S), 0, count * HOP_S * paper.pxPerS, this.height);
    const y = (hertz) => this.height * (1 - hertz / TOP_HZ);
    for (const [name, low, high] of BANDS) {
      this.box(0, Math.round(y(high)), this.width, 1, "#ffffff55");
      this.box(2, y((low + high) / 2) - 7, 96, 14, "#000000aa");
      this.text(`${name} ${low}–${high} Hz`, 6, y((low + high) / 2), "#fff", { size: 10 });
    }
    this.text(`${trace.name}: ${LEAST_DB} dB (dark) to ${MOST_DB} dB (light)`, this.width - 8, 11, "#fff", {
      size: 10,
      align: "right",
    });
  }
}

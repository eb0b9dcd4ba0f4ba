// A wave that is written from left to right over its own past. Each frame paints only the columns that changed.

import { COLOURS, PX_PER_MM, Surface, clamp } from "./dom.js";

const GAP_PX = 14;
const SIZES = [3, 2, 1.5, 1, 0.75, 0.5, 0.25, 0.125]; // times 10 mm/mV
const BARS_MV = [5, 2, 1, 0.5, 0.2];

export class Sweep extends Surface {
  /** `channel` is a name, or null for the bed's main lead. Without a wave, beats are drawn as strokes. */
  constructor(bed, channel, { labels = false, small = false } = {}) {
    super("sweep");
    Object.assign(this, { bed, channel, labels, small, size: 0 });
    this.left = small ? 26 : 58;
    this.top = labels ? 24 : 3;
  }

  frame() {
    const bed = this.bed;
    const trace = bed.traces.get(this.channel ?? bed.lead);
    const now = bed.playhead;
    this.pxPerS = this.small ? clamp(this.width / 5, 40, 25 * PX_PER_MM) : 25 * PX_PER_MM;
    this.columns = Math.floor((this.width - this.left) * this.ratio);
    this.period = this.columns / this.ratio / this.pxPerS;
    if (!(this.period > 0.5)) return;
    if (trace !== this.trace || !(Math.abs(now - this.drawn) < this.period / 2)) this.dirty = true;
    this.trace = trace;
    if (this.dirty || Math.floor(now) !== Math.floor(this.drawn)) this.fit(now);
    let from = this.drawn;
    if (this.begin([bed.epoch, bed.fault, this.scale, this.zero].join())) {
      this.legend();
      from = -Infinity;
    } else if (now === this.drawn) return;
    this.drawn = now;
    if (bed.fault) return;
    this.paint(from, now);
    // A beat is labelled a moment after the sweep has passed it.
    if (this.labels || !trace) {
      const fresh = bed.beats.filter((beat) => !(beat.t <= this.labelled));
      const changed = fresh.some((beat) => beat.previous_label) ? (this.labelled ?? fresh[0].t) : fresh[0]?.t;
      if (changed - 0.15 < from) this.paint(changed - 0.15, now);
      this.labelled = bed.beats.at(-1)?.t;
    }
  }

  /** Choose the scale. It holds until the wave leaves its lane or has become small in it. */
  fit(now) {
    const trace = this.trace;
    const [low, high] = trace?.range(now - Math.max(this.period, 8), this.bed.now) ?? [];
    const room = this.height - this.top - 4;
    if (!(high >= low)) return;
    const fits = this.zero - high * this.scale >= this.top && this.zero - low * this.scale <= this.height - 1;
    const calibrated = trace.unit === "mV";
    // A flat line is never enlarged: its noise would look like a rhythm.
    const flat = calibrated ? high - low < 0.25 : high - low < 0.1 * this.extent;
    if (!this.dirty && (this.size || (fits && (flat || (high - low) * this.scale > 0.25 * room)))) return;
    this.extent = calibrated ? Math.max(high - low, flat ? 1.5 : 0.6) : high - low || 1;
    const wanted = (0.8 * room) / this.extent;
    const size = this.size || (SIZES.find((each) => each * 10 * PX_PER_MM <= wanted) ?? SIZES.at(-1));
    this.scale = calibrated ? size * 10 * PX_PER_MM : wanted;
    this.zero = Math.round(this.top + room / 2 + (this.scale * (high + low)) / 2);
  }

  legend() {
    const trace = this.trace;
    const name = this.channel ?? this.bed.lead ?? "RR";
    const colour = COLOURS[trace?.kind ?? "ecg"];
    this.text(this.small ? name.slice(0, 4) : name, this.small ? 3 : 8, this.small ? 9 : 14, colour, {
      size: this.small ? 10 : 15,
      bold: true,
    });
    if (!trace || !this.scale || this.bed.fault) return;
    if (trace.unit !== "mV") {
      if (trace.kind === "ecg" && !this.small) this.text("no scale", 8, 32, COLOURS.dim, { size: 11 });
      return;
    }
    const room = this.height - (this.small ? 22 : 30);
    const bar = BARS_MV.find((mv) => (mv <= 1 || mv * this.scale < 20) && mv * this.scale <= room);
    if (!bar || (this.small && bar !== 1)) return;
    const [x, height] = [this.small ? 8 : 10, bar * this.scale];
    const y = Math.round(this.height - 4 - (room + height) / 2);
    this.box(x, y, 2, height, COLOURS.dim);
    if (this.small) return;
    for (const end of [y, y + height - 1]) this.box(x - 2, end, 6, 1, COLOURS.dim);
    this.text(`${bar} mV`, x + 7, y + height / 2, COLOURS.dim, { size: 11 });
  }

  paint(from, to) {
    const { context, period, pxPerS, ratio, trace } = this;
    from = Math.max(from - 3 / pxPerS, to - period + (GAP_PX + 2) / pxPerS);
    const until = to + GAP_PX / pxPerS;
    for (let turn = Math.floor(from / period); turn * period < until; turn++) {
      const origin = turn * period;
      const x = (t) => this.left + (t - origin) * pxPerS;
      // Whole device pixels, or the seams between frames would show.
      const x0 = Math.floor(x(Math.max(from, origin)) * ratio) / ratio;
      const x1 = Math.ceil(x(Math.min(until, origin + period)) * ratio) / ratio;
      context.save();
      context.beginPath();
      context.rect(x0, 0, x1 - x0, this.height);
      context.clip();
      context.clearRect(x0, 0, x1 - x0, this.height);
      const start = Math.max(from, origin) - 4 / pxPerS;
      const end = Math.min(to, origin + period + 4 / pxPerS);
      if (trace && this.scale) {
        const y = (value) => clamp(this.zero - value * this.scale, 1, this.height - 1);
        this.line(COLOURS[trace.kind], this.small ? 1.4 : 1.8, (pen) => {
          trace.each(start - 1 / trace.rate, end, (t, value) => pen(x(t), y(value)));
        });
      }
      if (this.labels || !trace) this.beats(start - 0.15, end, x);
      context.restore();
    }
  }

  beats(from, to, x) {
    const bare = !this.bed.lead;
    const middle = (this.top + this.height) / 2;
    if (bare) this.box(x(from), middle, x(to) - x(from), 1, COLOURS.ecg);
    for (const [k, { t, label: first, paced }] of this.bed.beats.entries()) {
      if (t < from || t > to) continue;
      const label = this.bed.beats[k + 1]?.previous_label ?? first;
      if (bare) this.box(x(t) - 1, middle - this.height / 4, 2, this.height / 4, COLOURS.ecg);
      const style = { size: 13, align: "center", bold: paced || label !== "N" };
      if (this.labels) this.text(paced ? "P" : label, x(t), 13, COLOURS[paced ? "N" : label], style);
    }
  }
}

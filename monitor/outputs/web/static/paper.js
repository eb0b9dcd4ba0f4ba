// CTG paper: 20 bpm and 25 toco units to the centimetre. A centimetre is as long across as it is upwards, so that
// slopes look as they do on a printed trace, whatever the size of the screen.

import { Surface, clamp } from "./dom.js";

const [LOW, HIGH] = [50, 210];
const MAX_FILLED_S = 15;
const LIGHT = {
  paper: "#fdfbf5",
  normal: "#edf5e6",
  fine: "#efdcd2",
  bold: "#dcb4a2",
  text: "#7d5a4c",
  fetus: ["#12305e", "#b4500a", "#0b7a6b"],
  mother: "#a3299b",
  toco: "#20262c",
  baseline: "#0a8f4d",
  filled: "#e01b24",
  note: "#1c64c8",
};
const DARK = {
  paper: "#000",
  normal: "#0b1a12",
  fine: null,
  bold: "#1f2933",
  text: "#8d9aa8",
  fetus: ["#8fc7ff", "#ffb070", "#6fe0cf"],
  mother: "#f08ce8",
  toco: "#d5dde5",
};
const SHADES = {
  acceleration: ["#2fa84f38", "#17692e"],
  deceleration: ["#e5484d33", "#a31820"],
  contraction: ["#5b7fa62e", "#3c5875"],
  fhr_coincidence: ["#a3299b22", "#a3299b"],
};

export class Paper extends Surface {
  /** `small` is the ward's version: dark, a fixed stretch of time, and no annotations. */
  constructor(bed, { small = false, speed = 1 } = {}) {
    super("paper");
    Object.assign(this, { bed, small, speed, end: null, fetus: 0, mark: null, ink: small ? DARK : LIGHT });
  }

  get cm() {
    return this.height / (this.small ? 11 : 13.2);
  }

  get pxPerS() {
    return this.small ? this.width / 1200 : (this.cm * this.speed) / 60;
  }

  get seconds() {
    return this.width / this.pxPerS;
  }

  /** The moment at the right edge: `end` when scrolled back, and otherwise just after the newest sample. */
  get right() {
    return this.end ?? this.bed.now + (this.small ? 0 : 10 / this.pxPerS);
  }

  frame() {
    const { bed, cm, pxPerS, right, ink } = this;
    const key = [
      bed.epoch,
      bed.fault,
      bed.changes,
      Math.floor(right * pxPerS * 2),
      Math.floor(bed.now / 5),
      this.speed,
      this.fetus,
    ];
    if (!this.begin(key.join())) return;
    const left = right - this.seconds;
    const top = this.small ? 0 : 0.35 * cm;
    const tocoCm = this.small ? 2.7 : 4;
    const x = (t) => (t - left) * pxPerS;
    const bpm = (value) => top + ((HIGH - clamp(value, LOW - 6, HIGH + 6)) * cm) / 20;
    const toco = (value) => this.height - 0.15 * cm - (clamp(value, 0, 104) * tocoCm * cm) / 100;
    Object.assign(this, { left, x, bpm, toco });
    this.grid();
    // What is past stays true, but a live trace that has stopped would look like the present.
    if (bed.fault && this.end === null) return;
    const fetuses = bed.channels("fhr");
    if (!this.small) this.shade(fetuses);
    for (const name of bed.channels("toco")) this.plot(bed.traces.get(name), toco, ink.toco, 1.3);
    for (const name of bed.channels("mhr")) this.plot(bed.traces.get(name), bpm, ink.mother, 1);
    fetuses.forEach((name, k) => this.plot(bed.traces.get(name), bpm, ink.fetus[k % 3], this.small ? 1.1 : 1.3));
    if (this.small) return;
    for (const name of fetuses) this.bridge(bed.traces.get(name));
    const baseline = bed.baselines.get(fetuses[this.fetus]) ?? (this.fetus === 0 ? bed.baselines.get("") : null);
    this.plot(baseline, bpm, ink.baseline, 1.5, [7, 4]);
    this.annotate();
  }

  grid() {
    const { bed, bpm, toco, x, ink, width, small } = this;
    this.box(0, 0, width, this.height, ink.paper);
    this.box(0, bpm(160), width, bpm(110) - bpm(160), ink.normal);
    const across = (y, colour) => colour && this.box(0, Math.round(y), width, 1, colour);
    for (let value = LOW; value <= HIGH; value += 10)
      across(bpm(value), value % 20 || (small && value % 40) ? ink.fine : ink.bold);
    for (let value = 0; value <= 100; value += 12.5)
      across(toco(value), value % (small ? 100 : 25) ? ink.fine : ink.bold);
    // Lines fall on the minutes of the clock.
    const shift = ((bed.origin ?? 0) / 1000) % 600;
    const step = small ? 300 : 30 / this.speed;
    const every = [60, 120, 300, 600].find((seconds) => seconds * this.pxPerS > 150) ?? 600;
    const labels = [];
    for (let tick = Math.floor((this.left + shift - 60) / step) * step; tick - shift < this.right + 60; tick += step) {
      const at = Math.round(x(tick - shift));
      for (const [from, to] of [
        [bpm(HIGH), bpm(LOW)],
        [toco(100), toco(0)],
      ]) {
        this.box(at, from, 1, to - from, tick % 60 ? ink.fine : ink.bold);
      }
      if (tick % every === 0) labels.push([at, tick - shift, tick % (2 * every) === 0]);
    }
    const size = small ? 9 : clamp(0.27 * this.cm, 10, 13);
    const scale = (text, at, y) => {
      this.box(at - size, y - size / 2, 2 * size, size, ink.paper);
      this.text(String(text), at, y, ink.text, { size, align: "center" });
    };
    if (small) {
      if (this.height > 90) for (const value of [80, 120, 160, 200]) scale(value, 10, bpm(value));
      return;
    }
    for (const [at, t] of labels) {
      this.text(bed.clock(t + 0.5).slice(0, 5), at, (bpm(LOW) + toco(100)) / 2, ink.text, {
        size,
        align: "center",
        bold: true,
      });
    }
    for (const at of [size + 4, ...labels.filter(([at, , major]) => major && at > 80).map(([at]) => at)]) {
      for (let value = 60; value <= 200; value += 20) scale(value, at, bpm(value));
      for (const value of [25, 50, 75]) scale(value, at, toco(value));
    }
  }

  plot(trace, y, colour, width, dash) {
    if (!trace) return;
    this.line(
      colour,
      width,
      (pen) => trace.each(this.left - 2, this.right, (t, value) => pen(this.x(t), y(value))),
      dash,
    );
  }

  /** Short gaps, which the analysis fills in, are joined in another ink and ticked at the foot of the grid. */
  bridge(trace) {
    let last = null;
    trace?.each(this.left - MAX_FILLED_S, this.right, (t, value) => {
      if (Number.isNaN(value)) return;
      if (last && t - last[0] > 1.5 / trace.rate && t - last[0] <= MAX_FILLED_S + 1 / trace.rate) {
        const [x0, x1] = [this.x(last[0]), this.x(t)];
        this.line(this.ink.filled, 1.3, (pen) => (pen(x0, this.bpm(last[1])), pen(x1, this.bpm(value))), [2, 2]);
        this.tick(x0, x1);
      }
      last = [t, value];
    });
  }

  tick(x0, x1) {
    this.box(x0, this.bpm(LOW) - 5, Math.max(2, x1 - x0), 5, this.ink.filled);
  }

  shade(fetuses) {
    const before = {}; // the last label of each kind
    for (const episode of this.bed.episodes.values()) {
      const end = episode.end ?? this.bed.now;
      const contraction = episode.kind === "contraction";
      if (end < this.left || episode.t > this.right) continue;
      if (!contraction && (episode.channel ?? fetuses[0]) !== fetuses[this.fetus]) continue;
      const [x0, x1] = [this.x(episode.t), this.x(end)];
      if (episode.kind === "fhr_filled") this.tick(x0, x1);
      if (!Object.hasOwn(SHADES, episode.kind)) continue;
      const [fill, colour] = SHADES[episode.kind];
      const [top, bottom] = contraction ? [this.toco(100), this.toco(0)] : [this.bpm(HIGH), this.bpm(LOW)];
      this.box(x0, top, x1 - x0, bottom - top, fill);
      if (contraction) continue;
      const label = { acceleration: "acc", fhr_coincidence: "mother?" }[episode.kind] ?? episode.shape ?? "dec";
      const middle = (Math.max(x0, 0) + Math.min(x1, this.width)) / 2;
      const last = before[episode.kind];
      const row = last?.row === 0 && Math.abs(middle - last.middle) < 56 ? 1 : 0;
      before[episode.kind] = { middle, row };
      const y = episode.kind === "deceleration" ? this.bpm(70) - 14 * row : top + 10 + 14 * row;
      this.text(label, middle, y, colour, { align: "center", bold: true });
    }
  }

  annotate() {
    const marks = this.bed.notes.filter((note) => note.kind === "marker" || note.values?.action === "mark");
    for (const { t, text } of this.mark ? [...marks, this.mark] : marks) {
      if (t < this.left || t > this.right) continue;
      const at = Math.round(this.x(t));
      const flip = at > this.width - 200;
      this.box(at, 0, 1.5, this.height, this.ink.note);
      const label = text.length > 30 ? `${text.slice(0, 29)}…` : text;
      this.text(label, at + (flip ? -5 : 5), this.toco(92), this.ink.note, {
        bold: true,
        align: flip ? "right" : "left",
      });
    }
  }
}

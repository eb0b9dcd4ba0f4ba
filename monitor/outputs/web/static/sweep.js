// A wave that is written from left to right over its own past. Each frame paints only the columns that changed.

import { COLOURS, PX_PER_MM, Surface, clamp } from "./dom.js";
import { GAINS, MM_PER_S, PAPER_GAINS, chooseGain, colourOf, sound, usualRange } from "./draw.js";
import { drawBar, drawBeats, drawWave } from "./draw.js";

const GAP_PX = 14;
const SLOWER = { resp: 4 }; // breaths are swept at 6.25 mm/s
const QUIET_SHARE = 0.12; // of its lane, for a wave in which the analysis finds no pulse or breath

/** Give these leads one gain. */
export function shareGain(sweeps) {
  for (const sweep of sweeps) sweep.peers = sweeps;
}

export class Sweep extends Surface {
  /** `channel` is a name, or null for the bed's main lead. Without a wave, beats are drawn as strokes. */
  constructor(bed, channel, { labels = false, small = false } = {}) {
    super("sweep");
    Object.assign(this, { bed, channel, labels, small, size: 0, speed: MM_PER_S, peers: [this] });
    this.left = small ? 38 : 58;
    this.top = labels ? 24 : 3;
  }

  get trace() {
    return this.bed.traces.get(this.channel ?? this.bed.lead);
  }

  get room() {
    return this.height - this.top - 4;
  }

  get calibrated() {
    return this.trace?.kind === "ecg" && this.trace.unit === "mV";
  }

  frame() {
    const { bed, trace } = this;
    const now = bed.playhead;
    const pxPerS = this.small ? clamp(this.width / 5, 40, MM_PER_S * PX_PER_MM) : this.speed * PX_PER_MM;
    this.pxPerS = pxPerS / (SLOWER[trace?.kind] ?? 1);
    this.period = Math.floor((this.width - this.left) * this.ratio) / this.ratio / this.pxPerS;
    if (!(this.period > 0.5)) return;
    if (trace !== this.painted || !(Math.abs(now - this.drawn) < this.period / 2)) this.dirty = true;
    this.painted = trace;
    if (this.dirty || Math.floor(now) !== Math.floor(this.drawn)) this.calibrated ? this.fitLeads(now) : this.fit(now);
    let from = this.drawn;
    if (this.begin([bed.epoch, bed.fault, bed.over && now, this.scale, this.zero].join())) {
      this.legend();
      from = -Infinity;
    } else if (now === this.drawn) return;
    this.drawn = now;
    if (bed.fault) return;
    if (bed.over) return this.paintTurn(Math.max(0, now - this.period), 0, Infinity, now); // in order, as on paper
    this.paint(from, now);
    // A beat is labelled a moment after the sweep has passed it.
    if (this.labels || !trace) {
      const fresh = bed.beats.filter((beat) => !(beat.t <= this.labelled));
      const changed = fresh.some((beat) => beat.previous_label) ? (this.labelled ?? fresh[0].t) : fresh[0]?.t;
      if (changed - 0.15 < from) this.paint(changed - 0.15, now);
      this.labelled = bed.beats.at(-1)?.t;
    }
  }

  range(now, seconds = 8) {
    return this.trace?.range(now - Math.max(this.period || 0, seconds), this.bed.now) ?? [Infinity, -Infinity];
  }

  holds([low, high]) {
    return this.zero - high * this.scale >= this.top && this.zero - low * this.scale <= this.height - 1;
  }

  centre([low, high], scale) {
    if (high >= low)
      Object.assign(this, { scale, zero: Math.round(this.top + this.room / 2 + (scale * (high + low)) / 2) });
  }

  /** One gain for all peers. It holds until a lead no longer fits its lane, or the largest has become small in it. */
  fitLeads(now) {
    const peers = this.peers.filter((peer) => peer.calibrated && peer.room > 0);
    if (peers[0] !== this && !this.dirty) return;
    const ranges = peers.map((peer) => peer.range(now));
    const counted = sound(ranges);
    const room = Math.min(...peers.map((peer) => peer.room));
    const widest = Math.max(0, ...counted.map(([low, high]) => high - low));
    const held = peers[0]?.scale;
    const flat = widest < 0.25 || this.bed.alarming(["asystole"]); // enlarged, its noise would look like a rhythm
    const settled = !this.dirty && widest * held <= room && (flat || widest * held > 0.25 * room);
    const gain = this.size
      ? 10 * this.size
      : chooseGain(counted, (0.85 * room) / PX_PER_MM, flat ? PAPER_GAINS : GAINS);
    const scale = settled ? held : gain * PX_PER_MM;
    peers.forEach((peer, k) => {
      const movable = (ranges[k][1] - ranges[k][0]) * scale <= peer.room;
      if (peer.dirty || peer.scale !== scale || (movable && !peer.holds(ranges[k]))) peer.centre(ranges[k], scale);
      if (peer.scale) peer.scale = scale;
    });
  }

  /** Whether the analysis finds nothing in this wave. Enlarged, its ripples would look like a pulse or like breaths. */
  get quiet() {
    const { bed, trace } = this;
    if (trace.kind === "resp") return Boolean(bed.alarming(["no_breath"]));
    return (
      trace.kind !== "other" && (bed.arrested || (trace.kind !== "ecg" && bed.index("pulse")?.reason === "no pulse"))
    );
  }

  /** The scale of any other wave. It holds until the wave leaves its lane or has become small in it. */
  fit(now) {
    const { trace, room } = this;
    const range = this.range(now, trace?.kind === "resp" ? 60 : 12);
    const [low, high] = range;
    if (!(high >= low)) return;
    const axis = usualRange(trace, range);
    if (axis !== range) {
      // A pressure that falls must be seen to fall, so its axis only grows.
      this.axis = [0, Math.max(axis[1], this.axis?.[1] ?? 160)];
      return this.centre(this.axis, room / this.axis[1]);
    }
    const flat = this.quiet || high - low < 0.1 * this.extent;
    if (!this.dirty && this.holds(range) && (flat || (high - low) * this.scale > 0.25 * room)) return;
    const [least, most] = trace.range(this.bed.now - 3, this.bed.now);
    const unknown = this.quiet && most > least ? (0.8 * (most - least)) / QUIET_SHARE : 0;
    this.extent = Math.max(high - low, flat ? (this.extent ?? unknown) : 0) || 1;
    this.centre(range, (0.8 * room) / this.extent);
  }

  legend() {
    const { trace, small, bed } = this;
    const name = this.channel ?? bed.lead ?? "RR";
    const colour = colourOf(trace?.kind ?? "ecg");
    const size = small ? 9 : name.length > 4 ? 11 : 15;
    this.text(name.slice(0, small ? 5 : 7), small ? 2 : 8, small ? 8 : 12, colour, { size, bold: true });
    if (!trace || !this.scale || bed.fault) return;
    if (this.calibrated) {
      drawBar(this, small ? 8 : 10, small ? 16 : 22, this.height - (small ? 18 : 26), this.scale, { labelled: !small });
    } else if (this.axis && !small && 50 * this.scale > 10) {
      for (const value of [0, 50, 100, 150, 200, 250].filter((each) => (this.axis[1] - each) * this.scale > 20)) {
        const y = Math.round(this.zero - value * this.scale);
        this.box(this.left - 6, y, 4, 1, COLOURS.dim);
        this.text(String(value), this.left - 9, Math.min(y, this.height - 6), COLOURS.dim, {
          size: 10,
          align: "right",
        });
      }
    } else if (trace.kind === "ecg" && !small) this.text("no scale", 8, 32, COLOURS.dim, { size: 11 });
  }

  paint(from, to) {
    const { period, pxPerS } = this;
    from = Math.max(from - 3 / pxPerS - 1 / (this.trace?.rate ?? Infinity), to - period + (GAP_PX + 2) / pxPerS);
    const until = to + GAP_PX / pxPerS;
    for (let turn = Math.floor(from / period); turn * period < until; turn++)
      this.paintTurn(turn * period, from, until, to);
  }

  /** Of the pass that begins at `origin`: wipe from one moment until another, and draw as far as `to`. */
  paintTurn(origin, from, until, to) {
    const { context, period, pxPerS, ratio, trace } = this;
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
      drawWave(this, trace, start - 1 / trace.rate, end, x, y, colourOf(trace.kind), this.small ? 1.4 : 1.8);
    }
    const bare = !this.channel && !this.bed.lead;
    const middle = (this.top + this.height) / 2;
    const stroke = bare ? [middle - this.height / 4, this.height / 4] : null;
    if (bare) this.box(x(start), middle, x(end) - x(start), 1, COLOURS.ecg);
    if (this.labels || bare)
      drawBeats(this, this.bed.beats, start - 0.15, end, x, { labelY: this.labels ? 13 : null, stroke });
    context.restore();
  }
}

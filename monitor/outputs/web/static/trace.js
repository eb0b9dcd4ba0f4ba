// The recent samples of one channel, by sample number.

const DRIFT_HZ = 0.3;

export function decode(base64) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let k = 0; k < text.length; k++) bytes[k] = text.charCodeAt(k);
  return new Float32Array(bytes.buffer);
}

export class Trace {
  /** With `level`, drift is taken out, which keeps a live ECG in its lane. */
  constructor({ channel, kind, unit, rate_hz }, seconds, level = false) {
    Object.assign(this, { name: channel, kind, unit, rate: rate_hz, first: 0, end: 0, drift: NaN });
    this.ring = new Float32Array(Math.max(1, Math.ceil(seconds * rate_hz)));
    this.pull = level ? 1 - Math.exp((-2 * Math.PI * DRIFT_HZ) / rate_hz) : 0;
    this.isRate = kind === "fhr" || kind === "mhr";
    this.seen = -Infinity; // the time of the last sample that was not missing
  }

  write(t, samples) {
    const start = Math.round(t * this.rate);
    const size = this.ring.length;
    if (this.first === this.end || start - this.end >= size) this.first = this.end = start;
    while (this.end < start) this.ring[this.end++ % size] = this.drift = NaN;
    for (let k = this.end - start; k < samples.length; k++) {
      let value = samples[k] ?? NaN;
      if (this.isRate && value <= 0) value = NaN; // how fetal monitors say that they hear nothing
      if (!Number.isNaN(value)) this.seen = this.end / this.rate;
      if (this.pull) {
        this.drift = Number.isFinite(this.drift) ? this.drift + this.pull * (value - this.drift) : value;
        value -= this.drift;
      }
      this.ring[this.end++ % size] = value;
    }
    this.first = Math.max(this.first, this.end - size);
  }

  at(k) {
    return k >= this.first && k < this.end ? this.ring[k % this.ring.length] : NaN;
  }

  /** Call `visit(t, value)` for each sample from one moment to another. */
  each(from, to, visit) {
    const last = Math.min(this.end - 1, Math.floor(to * this.rate));
    for (let k = Math.max(this.first, Math.ceil(from * this.rate)); k <= last; k++) {
      visit(k / this.rate, this.ring[k % this.ring.length]);
    }
  }

  /** The least and the greatest value; the first is the larger if there is none. */
  range(from, to) {
    let [low, high] = [Infinity, -Infinity];
    this.each(from, to, (_, value) => {
      if (value < low) low = value;
      if (value > high) high = value;
    });
    return [low, high];
  }

  /** The newest value, unless it is older than `since`. */
  latest(since) {
    return this.seen >= since ? this.at(Math.round(this.seen * this.rate)) : NaN;
  }
}

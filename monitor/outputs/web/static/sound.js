// Alarm tones, modelled on IEC 60601-1-8: when each pulse of a burst starts, its length, and the time between bursts.

import { RANK } from "./model.js";

const FIVE = [0, 0.2, 0.4, 0.8, 1.0];
const BURSTS = {
  high: { starts: [...FIVE, ...FIVE.map((s) => s + 1.8)], pulse: 0.12, every: 7, hertz: 880, volume: 0.5 },
  medium: { starts: [0, 0.34, 0.68], pulse: 0.18, every: 15, hertz: 660, volume: 0.35 },
  low: { starts: [0], pulse: 0.22, every: 30, hertz: 520, volume: 0.25 },
};
const HARMONICS = [0, 1, 0.5, 0.4, 0.3, 0.25]; // a pure tone is hard to locate in a room

export class Sound {
  constructor() {
    this.context = window.AudioContext ? new AudioContext() : null;
    this.priority = null;
    this.known = new Set();
    for (const type of ["click", "keydown"]) addEventListener(type, () => this.context?.resume(), true);
  }

  get blocked() {
    return this.context?.state !== "running";
  }

  /** Sound the highest priority among these alarms. A new one is heard at once, or after the burst under way. */
  play(alarms) {
    if (this.blocked) return;
    const priority = alarms.reduce(
      (top, alarm) => (RANK[alarm.priority] > (RANK[top] ?? 0) ? alarm.priority : top),
      null,
    );
    const keys = alarms.filter((alarm) => alarm.priority === priority).map((alarm) => `${alarm.bed}/${alarm.id}`);
    const now = this.context.currentTime;
    if (priority !== this.priority) {
      this.output?.disconnect();
      this.due = now;
    } else if (keys.some((key) => !this.known.has(key))) this.due = Math.min(this.due, this.over + 1);
    this.priority = priority;
    this.known = new Set(keys);
    if (priority && now >= this.due) this.burst(BURSTS[priority], now + 0.02);
  }

  burst({ starts, pulse, every, hertz, volume }, at) {
    const context = this.context;
    const periodicWave = new PeriodicWave(context, { imag: HARMONICS });
    this.output?.disconnect();
    this.output = new GainNode(context, { gain: 0 });
    this.output.connect(context.destination);
    for (const start of starts.map((s) => at + s)) {
      const tone = new OscillatorNode(context, { frequency: hertz, periodicWave });
      tone.connect(this.output);
      this.output.gain.setValueAtTime(0, start).linearRampToValueAtTime(volume, start + 0.02);
      this.output.gain.setValueAtTime(volume, start + pulse - 0.02).linearRampToValueAtTime(0, start + pulse);
      tone.start(start);
      tone.stop(start + pulse);
    }
    this.over = at + starts.at(-1) + pulse;
    this.due = at + every;
  }
}

// What the page knows of one recording. Times are seconds from its start.

import { timeOfDay, words } from "./dom.js";
import { Trace, decode } from "./trace.js";

const EPISODES = {
  afib: "Atrial fibrillation",
  vtach: "Ventricular tachycardia",
  vfib: "Ventricular fibrillation",
  lvh: "Hypertrophy",
  fhr_coincidence: "Mother's rate",
};
const LANES = ["ecg", "pleth", "abp", "resp", "spo2", "other"];
const two = (value) => String(Math.floor(value)).padStart(2, "0");
export const elapsed = (t) =>
  `${two(Math.max(t, 0) / 3600)}:${two((Math.max(t, 0) / 60) % 60)}:${two(Math.max(t, 0) % 60)}`;
export const named = (table, key) => (Object.hasOwn(table, key) ? table[key] : undefined);

/** Gives the response, or throws what the server has to say. With `change`, it is a POST. */
export async function request(what, query, change) {
  const post = change && {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify(change),
  };
  const response = await fetch(`/past/${what}?${new URLSearchParams(query)}`, post).catch(() => {
    throw new Error("no connection to Bedside");
  });
  if (response.ok) return response;
  const said = await response.json().catch(() => ({}));
  throw new Error(
    said.error ?? (response.status === 401 ? "reload the page, and give its token" : response.statusText),
  );
}

/** Runs `work`, and once more afterwards if it was called meanwhile. So dragging never piles requests up. */
export function coalesced(work) {
  let [running, again] = [false, false];
  return async () => {
    again = true;
    if (running) return;
    try {
      for (running = true; again; await work()) again = false;
    } finally {
      running = false;
    }
  };
}

export class PastFile {
  /** `query` names it to the server. */
  constructor(query) {
    Object.assign(this, { query, about: null, text: "", revision: 0 });
  }

  async ask(what, query = {}, change = undefined) {
    return (await request(what, { ...this.query, ...query }, change)).json();
  }

  /** Gives whether anything has changed. */
  async refresh() {
    const text = await (await request("about", this.query)).text();
    if (text === this.text) return false;
    const about = JSON.parse(text);
    Object.assign(this, { text, about, end: about.end, origin: about.start_ms, revision: this.revision + 1 });
    // An entry begins at `t` and is looked at at `at`. Entries of one `group` can be stepped through alone.
    const entry = (type, group, text, { t, at = t, end = t, ...rest }) => {
      return { ...rest, type, group, text, t: Math.max(t, 0), at: Math.max(at, 0), end, key: `${text}/${at}` };
    };
    const episodes = about.episodes.filter(({ kind }) => kind !== "fhr_filled");
    this.entries = [
      ...about.alarms.map((x) =>
        entry("alarm", x.code === "device_alert" ? "The device's alerts" : x.message, x.message, x),
      ),
      ...episodes.map((x) => {
        const name = named(EPISODES, x.kind) ?? words(x.kind);
        return entry("episode", name, [name, x.shape?.replaceAll("_", " "), x.channel].filter(Boolean).join(", "), x);
      }),
      ...about.notes.map((x) => entry("note", "Notes and marks", x.text, x)),
      ...about.gaps.map(([t, end]) => entry("gap", "Gaps", "No signal", { t, end })),
    ].sort((a, b) => a.at - b.at);
    return true;
  }

  channels(...kinds) {
    return this.about.channels.filter(({ kind }) => kinds.includes(kind)).map(({ name }) => name);
  }

  /** The channels that are drawn in lanes: all but those of CTG paper. */
  get waves() {
    return LANES.flatMap((kind) => this.about.channels.filter((channel) => channel.kind === kind));
  }

  /** What does not count: stretches that are left out, and all but the chosen span. */
  get excluded() {
    const { left_out, span } = this.about.corrections;
    return span ? [[0, span[0]], ...left_out, [span[1], this.end]].filter(([a, b]) => b > a) : left_out;
  }

  /** The signal, beats and values of a stretch. With `level`, the ECG's drift is taken out. */
  async place(begin, end, { perS, fetal, level }) {
    const found = await this.ask("place", { begin, end, per_s: perS, fetal });
    const traces = new Map();
    for (const wave of found.waves) {
      const samples = decode(wave.data);
      traces.set(wave.channel, new Trace(wave, samples.length / wave.rate_hz + 1, level && wave.kind === "ecg"));
      traces.get(wave.channel).write(wave.t, samples);
    }
    const beats = found.beats.map(([t, label, rr_ms, paced]) => ({ t, label, rr_ms, paced }));
    return { begin, end, traces, beats, trends: found.trends };
  }

  /** A monitor's recording is shown in the browser's time. Other files give their device's, in no known zone. */
  date(t) {
    const date = new Date(this.origin + 1000 * t);
    return this.about.utc ? date : new Date(date.toISOString().slice(0, -1));
  }

  /** Seconds to add to a moment to get the time of day, but for whole days. */
  get shift() {
    return this.origin === null
      ? 0
      : (this.origin / 1000 - 60 * this.about.utc * this.date(0).getTimezoneOffset()) % 86400;
  }

  clock(t) {
    return this.origin === null ? elapsed(t + 1e-3) : timeOfDay(this.date(t + 1e-3));
  }

  /** The moment that a user means by `H:MM` or `H:MM:SS`: a time of day, or with a plus the time from the start. */
  moment(text, near) {
    const [, plus, hours, minutes, seconds = 0] =
      text.trim().match(/^(\+?)(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?$/) ?? [];
    let t = 3600 * hours + 60 * minutes + Number(seconds);
    if (!plus && this.origin !== null) {
      const days = [-1, 0, 1].map((k) => t - this.shift + 86400 * (k + Math.round((near - t + this.shift) / 86400)));
      t = days.filter((x) => x > -1 && x <= this.end + 1).sort((a, b) => Math.abs(a - near) - Math.abs(b - near))[0];
    }
    if (t <= this.end + 1) return Math.min(Math.max(t, 0), this.end);
    throw new Error(
      `give a time from ${this.clock(0)} to ${this.clock(this.end)}, or one from the start such as +0:05`,
    );
  }

  /** Who and when, for a heading. */
  describe() {
    const { patient, synthetic, stored, utc } = this.about;
    const style = { dateStyle: "medium", timeStyle: "long", hourCycle: "h23", ...(utc ? {} : { timeStyle: "medium" }) };
    const facts = [
      this.origin !== null && this.date(0).toLocaleString(undefined, style),
      `${elapsed(this.end + 0.5)} long`,
      [patient.sex, patient.age_years != null && `${Math.floor(patient.age_years)} y`, patient.paced && "paced"]
        .filter(Boolean)
        .join(", "),
      patient.weeks != null && `${patient.weeks} weeks`,
      synthetic && "synthetic patient",
      stored ? "events as given live" : "analysed from the file",
    ];
    return facts.filter(Boolean).join(" · ");
  }
}

// What the page knows of a bed. Times are seconds of signal, except `heard` and `sent`, which are on the server's clock.

import { clamp, timeOfDay } from "./dom.js";
import { Trace, decode } from "./trace.js";

export const STALE_S = 3.5;
export const RANK = { low: 1, medium: 2, high: 3 };
export const FETAL = /^(fhr_|ctg_|prolonged_|tachysystole|toco_)/; // alarm codes
const LABOUR = ["fhr", "mhr", "toco"];
const LABOUR_S = 12 * 3600;
const UNWATCHED = { standby: "Standby: not watched", discharged: "No patient: not watched" };
const ARRESTS = ["asystole", "vfib"];
const PUMPED = ["hr", "pulse", "pressure"]; // indices that an arrest makes void at once
const KEPT = { beats: 300, notes: 200, alarms: 200, episodes: 5000 };

/** Gravest first, by the urgency that the server gives each alarm; of equals, the newest. */
export const byGravity = (a, b) => b.urgency - a.urgency || b.at - a.at;

function trim(map, size) {
  if (map.size > size) map.delete(map.keys().next().value);
}

export class Bed {
  constructor(name, trendRules, silence) {
    Object.assign(this, { name, trendRules, silence, epoch: 0, changes: 0, fault: null, faultSeen: false });
  }

  load(snapshot, sent) {
    this.epoch++;
    this.full = "alarms" in snapshot;
    for (const name of ["traces", "baselines", "indices", "trends", "episodes", "alarms"]) this[name] = new Map();
    Object.assign(this, {
      now: snapshot.now,
      heard: snapshot.heard,
      beats: snapshot.beats,
      notes: snapshot.notes ?? [],
      numbers: snapshot.numbers,
      leads: snapshot.leads,
      empty: snapshot.empty,
      onTile: snapshot.tile,
    });
    Object.assign(this, { arrivals: [], speed: 1, step: 0.2, playhead: snapshot.now - 0.3 });
    for (const record of snapshot.alarms ?? []) this.alarms.set(record.alarm.id, record);
    this.standing = snapshot.standing;
    this.take({ ...snapshot.status, alarms: snapshot.standing }, sent);
    for (const wave of snapshot.waves) this.trace(wave).write(wave.t, decode(wave.data));
    for (const wave of snapshot.baselines ?? []) this.baseline(wave.channel).write(wave.t, decode(wave.data));
    for (const [name, channel, points] of snapshot.trends ?? []) this.trends.set(`${name}/${channel ?? ""}`, points);
    for (const event of [...snapshot.indices, ...(snapshot.episodes ?? [])]) this.take(event, sent);
  }

  take(event, sent) {
    if (event.at > this.now) this.advance(event.at, sent);
    if (event.type === "wave") this.trace(event).write(event.t, event.samples);
    else if (event.type === "beat") this.beats.push(event) > KEPT.beats && this.beats.shift();
    else if (event.type === "index") this.takeIndex(event);
    else if (event.type === "alarm") this.takeAlarm(event);
    else if (event.type === "status") {
      this.status = event;
      this.origin = event.time ? Date.parse(event.time) - 1000 * event.t : null;
      for (const alarm of event.alarms) this.takeAlarm(alarm);
    } else if (event.type === "stay") {
      this.indices.clear();
      this.numbers = [];
    } else if (event.type === "episode") {
      if (event.end === event.t) this.episodes.delete(event.id);
      else trim(this.episodes.set(event.id, event), KEPT.episodes);
    } else if (event.type === "note") {
      if (this.notes.push(event) > KEPT.notes) this.notes.shift();
      this.changes++;
    }
  }

  takeIndex(index) {
    const key = `${index.name}/${index.name === "pressure" ? "" : (index.channel ?? "")}`; // from the line in use
    const { values, points: most, step_s } = this.trendRules;
    this.indices.set(key, index);
    if (index.name === "fhr" && this.full)
      this.baseline(index.channel ?? "").write(index.t, [index.values.baseline_bpm]);
    if (!Object.hasOwn(values, index.name)) return;
    const points = this.trends.get(key) ?? this.trends.set(key, []).get(key);
    if (points.length && index.t < points.at(-1)[0] + step_s - 0.5) return;
    const keys = values[index.name];
    const value = Array.isArray(keys) ? keys.map((each) => index.values[each]) : index.values[keys];
    const point = [index.t, index.validity === "unavailable" ? null : value, index.validity === "questionable"];
    if (points.push(point) > most) points.shift();
  }

  takeAlarm(alarm) {
    const record = this.alarms.get(alarm.id) ?? { began: alarm.phase === "start" ? alarm.at : alarm.t, ended: null };
    if (["at", "phase", "state", "acknowledged"].some((key) => record.alarm?.[key] !== alarm[key])) this.changes++;
    record.alarm = alarm;
    if (alarm.state !== "active") record.ended ??= alarm.at;
    trim(this.alarms.set(alarm.id, record), KEPT.alarms);
  }

  trace(wave) {
    if (this.traces.get(wave.channel)?.rate !== wave.rate_hz) {
      const seconds = LABOUR.includes(wave.kind) ? (this.full ? LABOUR_S : 1800) : 60;
      this.traces.set(wave.channel, new Trace(wave, seconds, wave.kind === "ecg"));
    }
    return this.traces.get(wave.channel);
  }

  baseline(channel) {
    if (!this.baselines.has(channel)) this.baselines.set(channel, new Trace({ channel, rate_hz: 1 }, LABOUR_S));
    return this.baselines.get(channel);
  }

  /** Signal comes in blocks, at any speed. Their pace and size tell how far behind a smooth sweep has to stay. */
  advance(now, sent) {
    this.now = now;
    this.heard = sent;
    const arrivals = this.arrivals;
    if (arrivals.at(-1)?.[0] === sent) arrivals.pop();
    arrivals.push([sent, now]);
    while (arrivals.length > 3 && arrivals[0][0] < sent - 4) arrivals.shift();
    const [firstSent, firstNow] = arrivals[0];
    if (sent - firstSent < 0.8) return;
    this.speed = (now - firstNow) / (sent - firstSent);
    this.step = Math.max(...arrivals.slice(1).map(([, t], k) => t - arrivals[k][1]));
  }

  /** Move the sweep on by a frame, easing it towards its place behind the newest sample. */
  play(seconds) {
    if (this.over) return void (this.playhead = this.now);
    const error = this.now - this.playhead - (0.75 * this.step + 0.1 * this.speed);
    if (error > 2 * this.speed + this.step) this.playhead += error;
    else this.playhead += seconds * clamp(this.speed + 0.6 * error, 0.5 * this.speed, 2 * this.speed);
    this.playhead = Math.min(this.playhead, this.now);
  }

  /** Decide whether the bed's values may be shown: `fault` says why not. */
  check(serverNow, connected) {
    const state = this.status.state;
    let fault = null;
    if (this.over) fault = UNWATCHED[this.status.stay] ?? null;
    else if (state === "ended") fault = "Monitoring ended";
    else if (!connected) fault = "No connection";
    else if (state === "lost") fault = "Monitor lost";
    else if (!this.admitted) fault = UNWATCHED[this.status.stay];
    else if (state === "starting") fault = "Waiting for signal";
    else if (serverNow - this.heard > STALE_S) fault = "No data";
    if (fault !== this.fault || this.over !== this.wasOver) this.faultSeen = false;
    Object.assign(this, { fault, wasOver: this.over });
  }

  /** The standing alarms, gravest first. A bed that has gone quiet cannot say so itself, so the page does. */
  get shown() {
    const ended = this.status.state === "ended";
    const since = ended ? "at the end" : ["No connection", "Monitor lost"].includes(this.fault) && "last known";
    // Only the alarms that say why nothing more is known are sure to go on.
    const sure = ended ? ["monitor_stopped", "device_lost"] : ["link_lost"];
    const dated = (alarm) => ({
      ...alarm,
      since: !sure.includes(alarm.code) && since,
      acknowledged: alarm.acknowledged || (ended && this.faultSeen),
    });
    const alarms = since ? this.standing.map(dated) : [...this.standing];
    if (this.fault === "No data" && !alarms.some((alarm) => alarm.code === "device_lost")) {
      alarms.push({ ...this.silence[Number(this.faultSeen)], bed: this.name, local: true });
    }
    return alarms.sort(byGravity);
  }

  /** Those that sound and can be acknowledged. A lost bed's own alarms are out of reach, so its loss stands for them. */
  get waiting() {
    const lost = this.status.state === "lost";
    return this.shown.filter((alarm) => !alarm.acknowledged && (!lost || alarm.code === "link_lost"));
  }

  /** Whether this is a replay that has ended. No patient is behind it, so its last picture may stay. */
  get over() {
    return Boolean(this.status.replay) && this.status.state === "ended";
  }

  /** Whether an alarm says that the heart does not pump. A flat line beside a sound pulse is only the line's. */
  get arrested() {
    const flat = this.alarming(["pressure_flat"]) && this.index("pulse")?.validity !== "valid";
    return Boolean(flat || this.alarming(ARRESTS)) || this.alarming(["pulse_lost"]) === "high";
  }

  /** When the newest alarm of an arrest that goes on was raised. */
  get arrestBegan() {
    const arrests = this.standing.filter(({ state, code }) => state === "active" && ARRESTS.includes(code));
    return Math.max(...arrests.map(({ id }) => this.alarms.get(id)?.began ?? -Infinity));
  }

  get admitted() {
    return this.status.stay === "admitted";
  }

  /** Whether its monitor can still be asked anything. */
  get reachable() {
    return !["ended", "lost"].includes(this.status.state);
  }

  get pausedFor() {
    return this.fault || this.over ? 0 : this.status.audio_paused_s;
  }

  channels(...kinds) {
    return this.status.channels.filter((channel) => kinds.includes(channel.kind)).map((channel) => channel.name);
  }

  /** The channels of these kinds that are in use. If none of the bed's has had a sample, all keep their place. */
  used(...kinds) {
    const idle = this.status.channels.every(({ name }) => this.empty.includes(name));
    return this.channels(...kinds).filter((name) => idle || !this.empty.includes(name));
  }

  get labour() {
    return this.channels("fhr").length > 0;
  }

  get lead() {
    return this.leads[0];
  }

  /** The newest index of a name. One without a channel is about the first fetus. */
  index(name, channel) {
    return this.lookUp(this.indices, name, channel);
  }

  trend(name, channel) {
    return this.lookUp(this.trends, name, channel) ?? [];
  }

  lookUp(table, name, channel) {
    const first = !channel || channel === this.channels("fhr")[0];
    return table.get(`${name}/${channel ?? ""}`) ?? (first ? table.get(`${name}/`) : undefined);
  }

  /** An index's values, if they are recent and usable. */
  values(name, maxAge, channel) {
    const index = this.index(name, channel);
    const usable = index && !this.fault && index.validity !== "unavailable" && this.now - index.at <= maxAge;
    return usable && !(PUMPED.includes(name) && index.at < this.arrestBegan) ? index.values : {};
  }

  /** The values of a slow index. In an arrest they tell of the time before it, and would reassure. */
  figures(name, maxAge, channel) {
    return this.arrested && !this.labour ? {} : this.values(name, maxAge, channel);
  }

  /** A channel's newest sample, if it is recent. */
  sample(channel) {
    return this.fault ? NaN : (this.traces.get(channel)?.latest(this.now - STALE_S) ?? NaN);
  }

  /** A heart rate to show: the index's, blank once the signal behind it is gone. */
  rate(name, channel) {
    const traces = (channel ? [channel] : this.channels("ecg")).map((each) => this.traces.get(each)).filter(Boolean);
    // A tile gets one lead only, and the others may be sound.
    const all = channel || traces.length === this.channels("ecg").length;
    const gone =
      all && traces.length && traces.every((x) => x.end / x.rate > this.now - 1 && x.seen < this.now - STALE_S);
    return gone ? NaN : this.values(name, STALE_S + 1, channel).bpm;
  }

  /** The priority of the gravest active alarm out of some codes. */
  alarming(codes, channel) {
    const here = (alarm) => !channel || !alarm.channel || alarm.channel === channel;
    const meant = (alarm) => alarm.state === "active" && codes.includes(alarm.code) && here(alarm);
    return this.standing.find(meant)?.priority ?? "";
  }

  limit(code, key = "bpm") {
    return this.status.alarms_off.includes(code) ? "off" : String(this.status.limits[code]?.[key] ?? "");
  }

  clock(t) {
    return timeOfDay(new Date(1000 * t + (this.origin ?? new Date(2000, 0).getTime())));
  }
}

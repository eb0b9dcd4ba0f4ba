// The alarm history, with the strip and the evidence of each alarm, and the log of what people did.

import { paintAlarm, stars } from "./alarms.js";
import { PX_PER_MM, Surface, capital, dialog, h, setChildren, span, words } from "./dom.js";
import { fetchStrip } from "./link.js";
import { FETAL } from "./model.js";
import { Paper } from "./paper.js";
import { Trace, decode } from "./trace.js";

const UNITS = { s: "s", ms: "ms", bpm: "bpm", mv: "mV", pct: "%", hz: "Hz", min: "min" };
const LABELS = { N: "#7d5a4c", Q: "#7d5a4c", S: "#0b62b8", V: "#c2410c", F: "#8b2bb8" };
const MM = PX_PER_MM * 0.8;

/** A stretch of unfiltered signal on ECG paper: a large square is 0.2 s by 0.5 mV, unless the lead's label says otherwise. */
class Strip extends Surface {
  constructor(bed, record, strip) {
    super("strip");
    Object.assign(this, { bed, record, strip, onresize: () => this.draw() });
    this.element.style.width = `${(strip.end - strip.start) * 25 * MM}px`;
  }

  draw() {
    const { strip, record, width, height } = this;
    if (!this.begin("")) return;
    const x = (t) => (t - strip.start) * 25 * MM;
    this.box(0, 0, width, height, "#fdfbf5");
    for (const [step, colour] of [
      [MM, "#f6e6df"],
      [5 * MM, "#e6bfb0"],
    ]) {
      for (let at = 0; at < width; at += step) this.box(Math.round(at), 0, 1, height, colour);
      for (let at = 0; at < height; at += step) this.box(0, Math.round(at), width, 1, colour);
    }
    const lane = (height - 50) / strip.waves.length;
    strip.waves.forEach((wave, k) => {
      const samples = decode(wave.data);
      const trace = new Trace(wave, samples.length / wave.rate_hz + 1);
      trace.write(wave.t, samples);
      const [low, high] = trace.range(strip.start, strip.end);
      const gain = [10, 5, 2.5].find((mm) => mm * MM * (high - low) < 1.15 * lane) ?? 1.25;
      const scale = wave.unit === "mV" ? gain * MM : (0.8 * lane) / (high - low || 1);
      const y = (value) => 30 + lane * (k + 0.5) - (value - (high + low) / 2) * scale;
      this.line("#15181c", 1.2, (pen) => trace.each(strip.start, strip.end, (t, value) => pen(x(t), y(value))));
      const label = `${wave.channel} · ${wave.unit === "mV" ? `${gain} mm/mV` : "no scale"}`;
      for (let at = 6; at < width - 80; at += 600)
        this.text(label, at, 38 + lane * k, "#12305e", { size: 11, bold: true });
    });
    for (const { t, label } of strip.beats) {
      this.text(label, x(t), 22, LABELS[label], { align: "center", bold: true });
      if (!strip.waves.length) this.box(x(t), height / 3, 1.5, height / 3, "#15181c");
    }
    for (let t = Math.ceil(strip.start / 2) * 2; t < strip.end; t += 2) {
      this.text(this.bed.clock(t), x(t), height - 9, "#7d5a4c", { size: 11, align: "center" });
    }
    for (const [t, label, align, colour] of [
      [record.alarm.t, "onset ", "right", "#1c64c8"],
      [record.began, " alarm", "left", "#d01018"],
    ]) {
      this.box(Math.round(x(t)), 0, 1.5, height - 18, colour);
      this.text(label, x(t), 8, colour, { size: 11, align, bold: true });
    }
    const frame = this.element.parentElement;
    frame.scrollLeft = x(record.began) - 0.6 * frame.clientWidth;
  }
}

function evidence(values) {
  const text = (value) => {
    if (Array.isArray(value)) return value.map(text).join("; ");
    if (typeof value === "number") return String(Number(value.toFixed(2)));
    if (typeof value === "boolean") return value ? "yes" : "no";
    return value === null ? "none" : typeof value === "object" ? JSON.stringify(value) : value;
  };
  return Object.entries(values).map(([key, value]) => {
    const [, name, suffix] = key.match(/^(.+)_(\w+?)$/) ?? (key === "bpm" ? [key, "rate", key] : []);
    const unit = Object.hasOwn(UNITS, suffix) && value !== null ? UNITS[suffix] : "";
    return h("div", h("dt", words(unit ? name : key)), h("dd", `${text(value)} ${unit}`.trim()));
  });
}

function outcome({ alarm, began, ended }) {
  const lasted = ended === null ? "active" : `lasted ${span(ended - began)}`;
  return alarm.acknowledged
    ? `${lasted}, acknowledged`
    : alarm.state === "latched"
      ? `${lasted}, not acknowledged`
      : lasted;
}

export class Review {
  constructor(bed) {
    Object.assign(this, {
      bed,
      list: h("div.list"),
      detail: h("div.detail", h("p.empty", "No alarms so far")),
      chosen: null,
    });
    this.box = dialog("review", `Alarm history · ${bed.name}`, h("div.panes", this.list, this.detail));
    this.update();
  }

  update() {
    const { bed } = this;
    if (!this.chosen && bed.alarms.size)
      return this.choose(bed.alarms.get(bed.shown[0]?.id) ?? [...bed.alarms.values()].at(-1));
    setChildren(this.list, [bed.epoch, bed.changes, this.chosen?.alarm.id].join(), () => {
      const entries = [
        ...[...bed.alarms.values()].map((record) => [record.began, this.row(record)]),
        ...bed.notes.map((note) => [
          note.t,
          h("div.entry.note", h("time", bed.clock(note.t)), h("span", note.text, h("small", note.values?.by ?? ""))),
        ]),
      ];
      return entries
        .reverse()
        .sort(([a], [b]) => b - a)
        .map(([, element]) => element);
    });
    this.paper?.frame();
    // The seconds after a fresh alarm are still to come.
    if (this.again && bed.now > this.again) this.choose(this.chosen);
  }

  row(record) {
    const { alarm } = record;
    const mark = h("span.stars", stars(alarm));
    paintAlarm(mark, alarm, false);
    const attributes = {
      onclick: () => this.choose(record),
      "aria-current": String(alarm.id === this.chosen?.alarm.id),
    };
    return h(
      "button.entry",
      attributes,
      h("time", this.bed.clock(record.began)),
      h("span", alarm.message, h("small", outcome(record))),
      mark,
    );
  }

  async choose(record) {
    const { bed } = this;
    const { alarm } = record;
    const picture = h("div.picture");
    Object.assign(this, { chosen: record, paper: null, again: null });
    const about = `${capital(alarm.priority)} priority, ${alarm.category} · onset ${bed.clock(alarm.t)} · alarm ${bed.clock(record.began)}`;
    this.detail.replaceChildren(
      h("h3", alarm.message),
      h("p", about),
      picture,
      h("dl.evidence", evidence(alarm.evidence)),
    );
    this.update();
    if (bed.labour && (!bed.lead || FETAL.test(alarm.code))) {
      const fetus = Math.max(0, bed.channels("fhr").indexOf(alarm.channel));
      this.paper = Object.assign(new Paper(bed), {
        end: record.began + 300,
        fetus,
        mark: { t: record.began, text: "alarm" },
      });
      return picture.append(this.paper.element);
    }
    try {
      const strip = await fetchStrip(bed, alarm);
      const empty = !strip.beats.length && !strip.waves.some((wave) => wave.data);
      picture.append(
        empty ? h("p.empty", "The signal of this alarm is not kept") : new Strip(bed, record, strip).element,
      );
      if (this.chosen === record && bed.now < strip.end + 1) this.again = strip.end + 1.5;
    } catch (error) {
      picture.append(h("p.empty", `No strip: ${error.message}`));
    }
  }
}

// The alarm history, with the strip and the evidence of each alarm, and the log of what people did.

import { paintAlarm, stars } from "./alarms.js";
import { PX_PER_MM, Surface, capital, clamp, dialog, h, nameAndUnit, setChildren, span } from "./dom.js";
import { MM_PER_S, PAPER, PAPER_GAINS, centred, chooseGain, colourOf, sound, usualRange, within } from "./draw.js";
import { drawBeats, drawGrid, drawWave } from "./draw.js";
import { fetchStrip } from "./link.js";
import { FETAL } from "./model.js";
import { Paper } from "./paper.js";
import { Trace, decode } from "./trace.js";

const MM = PX_PER_MM * 0.8;

/** A stretch of unfiltered signal on ECG paper: a large square is 0.2 s by 0.5 mV, unless the lead's label says otherwise. */
class Strip extends Surface {
  constructor(bed, record, strip) {
    super("strip");
    Object.assign(this, { bed, record, strip, onresize: () => this.draw() });
    this.element.style.width = `${(strip.end - strip.start) * MM_PER_S * MM}px`;
  }

  draw() {
    const { strip, record, width, height } = this;
    if (!this.begin("")) return;
    const x = (t) => (t - strip.start) * MM_PER_S * MM;
    drawGrid(this, MM);
    const lane = (height - 50) / strip.waves.length;
    const frame = this.element.parentElement;
    const apart = clamp(frame.clientWidth - 130, 170, 600); // so that a label is always in view
    const lanes = strip.waves.map((wave) => {
      const samples = decode(wave.data);
      const trace = new Trace(wave, samples.length / wave.rate_hz + 1);
      trace.write(wave.t, samples);
      const lead = wave.kind === "ecg" && wave.unit === "mV";
      return { wave, trace, lead, range: trace.range(strip.start, strip.end) };
    });
    const leads = sound(lanes.filter(({ lead }) => lead).map(({ range }) => range));
    const gain = chooseGain(leads, (1.15 * lane) / MM, PAPER_GAINS);
    lanes.forEach(({ wave, trace, lead, range }, k) => {
      const [top, shown] = [30 + lane * k, usualRange(wave, range)];
      const y = within(centred(shown, top, lane, lead ? gain * MM : undefined), top - lane / 2, top + 1.5 * lane);
      drawWave(this, trace, strip.start, strip.end, x, y, colourOf(wave.kind, PAPER));
      const scaled = shown !== range && range[1] >= range[0] && `${range.map(Math.round).join("–")} ${wave.unit}`;
      const label = `${wave.channel} · ${lead ? `${gain} mm/mV` : scaled || "no scale"}`;
      for (let at = 6; at < width - 80; at += apart) this.text(label, at, top + 8, "#12305e", { size: 11, bold: true });
    });
    const stroke = strip.waves.length ? null : [height / 3, height / 3];
    drawBeats(this, strip.beats, strip.start, strip.end, x, { labelY: 22, stroke, ink: PAPER, size: 12 });
    for (let t = Math.ceil(strip.start / 2) * 2; t < strip.end; t += 2) {
      this.text(this.bed.clock(t), x(t), height - 9, PAPER.text, { size: 11, align: "center" });
    }
    for (const [t, label, align, colour] of [
      [record.alarm.t, "onset ", "right", "#1c64c8"],
      [record.began, " alarm", "left", "#d01018"],
    ]) {
      this.box(Math.round(x(t)), 0, 1.5, height - 18, colour);
      this.text(label, x(t), 8, colour, { size: 11, align, bold: true });
    }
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
    const [name, unit] = nameAndUnit(key);
    return h(
      "div",
      h("dt", name || { "%": "Value", s: "Duration", min: "Duration", ms: "Interval" }[unit] || "Rate"),
      h("dd", `${text(value)} ${value === null ? "" : unit}`.trim()),
    );
  });
}

function outcome({ alarm, began, ended }, bed) {
  const active = bed.status.state === "ended" ? "active at the end" : bed.fault ? "last known as active" : "active";
  const lasted = ended === null ? active : `lasted ${span(ended - began)}`;
  return alarm.acknowledged
    ? `${lasted}, acknowledged`
    : alarm.state === "latched"
      ? `${lasted}, not acknowledged`
      : lasted;
}

export class Review {
  /** `lookBack` is called with the moment of an alarm. */
  constructor(bed, lookBack = null) {
    Object.assign(this, {
      bed,
      lookBack,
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
    setChildren(this.list, [bed.epoch, bed.changes, bed.fault, bed.over, this.chosen?.alarm.id].join(), () => {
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
      h("span", alarm.message, h("small", outcome(record, this.bed))),
      mark,
    );
  }

  async choose(record) {
    const { bed } = this;
    const { alarm } = record;
    const picture = h("div.picture");
    Object.assign(this, { chosen: record, paper: null, again: null });
    const about = `${capital(alarm.priority)} priority, ${alarm.category} · onset ${bed.clock(alarm.t)} · alarm ${bed.clock(record.began)}`;
    const onclick = () => (this.box.close(), this.lookBack(record.began));
    this.detail.replaceChildren(
      h("div.head", h("h3", alarm.message), this.lookBack && h("button", { onclick }, "Look back")),
      h("p", about),
      picture,
      h("dl.evidence", evidence(alarm.evidence)),
    );
    this.update();
    if (bed.labour && (!(bed.lead || bed.onTile.length) || FETAL.test(alarm.code))) {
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
      if (this.chosen === record && !bed.over && bed.now < strip.end + 1) this.again = strip.end + 1.5;
    } catch (error) {
      picture.append(h("p.empty", `No strip: ${error.message}`));
    }
  }
}

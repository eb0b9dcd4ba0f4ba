// Numbers, and the tiles that show an index with its trend and say when it cannot be trusted.

import { BLANK, COLOURS, Surface, capital, h, number, setChildren, setData, setText, span } from "./dom.js";

export const HR_ALARMS = ["asystole", "vfib", "vtach", "extreme_tachy", "extreme_brady", "hr_high", "hr_low"];
const WARMING = /warming up|so far|not yet|waiting for|baseline needs/i;
const FHR_ALARMS = ["fhr_low", "fhr_high", "prolonged_deceleration"];

/**
 * A large number with its label and alarm limits. `read` gives {value, doubtful, priority, limits}, and may give `text`
 * and `small` in place of the value, another `label`, and `why` there is none. `ems` is the width of its usual digits.
 */
export class Numeric {
  constructor(name, label, unit, read, ems = 2.45) {
    Object.assign(this, { read, ems, label: h("b", label), limits: h("span.limits"), why: h("p.why") });
    Object.assign(this, { digits: h("span"), small: h("small") });
    this.value = h("output.value", this.digits, this.small);
    const head = h("div.label", this.label, h("span.unit", unit));
    const face = h("div.face", head, this.limits, h("div.digits", this.value), this.why);
    this.element = h(`div.numeric.${name}`, h("div.fitted", face));
  }

  update() {
    const { value, text = number(value), small = "", label, doubtful, priority = "", limits = [], why } = this.read();
    const ems = Math.max(this.ems, 0.68 * text.length + 0.3 * small.length + 0.3);
    if (ems !== this.fitted) this.value.style.setProperty("--ems", (this.fitted = ems));
    setText(this.digits, text);
    setText(this.small, small);
    if (label) setText(this.label, label);
    setData(this.value, "doubtful", Boolean(doubtful) && text !== BLANK);
    setData(this.element, "alarm", text === BLANK ? "" : priority);
    setText(this.limits, limits.join("\n"));
    setText(this.why, capital(why ?? ""));
  }
}

export const heartRate = (bed) =>
  new Numeric("hr", "HR", "bpm", () => ({
    value: bed.rate("hr"),
    doubtful: bed.index("hr")?.validity === "questionable",
    priority: bed.alarming(HR_ALARMS),
    limits: [bed.limit("hr_high"), bed.limit("hr_low")],
  }));

export const fetalRates = (bed) =>
  bed.channels("fhr").map(
    (channel, k) =>
      new Numeric(`fhr.fetus-${k % 3}`, channel, "bpm", () => ({
        value: bed.rate("fhr", channel),
        doubtful: bed.index("fhr", channel)?.validity === "questionable",
        priority: bed.alarming(FHR_ALARMS, channel),
        limits: [bed.limit("fhr_high"), bed.limit("fhr_low")],
      })),
  );

/**
 * Points over time: [t, value, doubtful]. A value that is a list is a line in the band between its other two.
 * `range` is the least span of the axis, `bars` draws columns, coloured by a function, and `sure` leaves out the doubtful.
 */
export class Trend extends Surface {
  constructor({ colour = COLOURS.ecg, digits = 0, factor = 1, step = 60, level = (value) => value, ...rest }) {
    super("trend");
    Object.assign(this, { colour, digits, factor, step, level, ...rest });
  }

  draw(given, blank, over = false) {
    if (!this.begin([given.length, given.at(-1)?.[0], blank, over].join()) || blank || !given.length) return;
    const points = given.map(([t, value, doubtful]) => {
      const levels = [doubtful && this.sure ? null : value].flat();
      return [t, ...levels.map((each) => (each == null ? NaN : this.level(each) * this.factor))];
    });
    const values = points.flatMap((point) => point.slice(1)).filter(Number.isFinite);
    if (!values.length || this.height < 30) return;
    const low = Math.min(this.range[0], ...values);
    const high = Math.max(this.range[1], ...values);
    const end = points.at(-1)[0];
    const seconds = Math.max(600, end - points[0][0] + (this.bars ? this.step : 0));
    const [right, bottom] = [this.width - (this.digits === null ? 0 : 28), this.height - 15];
    const x = (t) => right * (1 - (end - t) / seconds);
    const y = (value) => bottom - ((bottom - 6) * (value - low)) / (high - low);
    for (const edge of [low, high]) {
      this.box(0, Math.round(y(edge)), right, 1, COLOURS.line);
      if (this.digits !== null) this.text(number(edge, this.digits), right + 5, y(edge), COLOURS.dim, { size: 10 });
    }
    this.text(`${this.title ?? ""} −${span(seconds)}`.trim(), 0, this.height - 5, COLOURS.dim, { size: 10 });
    this.text(over ? "end" : "now", right, this.height - 5, COLOURS.dim, { size: 10, align: "right" });
    const width = (right * this.step) / seconds;
    if (this.bars) {
      for (const [t, value] of points.filter(([, value]) => Number.isFinite(value))) {
        const height = Math.max(2, bottom - y(value));
        this.box(x(t) - width, bottom - height, width > 3 ? width - 1 : width, height, this.bars(value));
      }
      return;
    }
    for (const [t, , least, most] of points)
      if (most > least) this.box(x(t) - width, y(most), width, y(least) - y(most), `${this.colour}50`);
    this.line(this.colour, 1.5, (pen) => {
      points.forEach(([t, value], k) => {
        if (k && t - points[k - 1][0] > 3 * this.step) pen(0, NaN);
        pen(x(t), y(value));
      });
    });
    if (Number.isFinite(points.at(-1)[1])) this.box(right - 2, y(points.at(-1)[1]) - 2, 4, 4, this.colour);
  }
}

function verdict(bed, index, { maxAge, needs }) {
  if (bed.fault) return ["unavailable", bed.fault];
  if (bed.arrested && !bed.labour) return ["unavailable", "Not shown in an arrest"];
  const early = bed.over ? "Too short" : "Warming up";
  if (!index) return ["warming", `${early}: ${needs}`];
  if (bed.now - index.at > maxAge) return ["unavailable", `Out of date: no result for ${span(bed.now - index.at)}`];
  if (index.validity === "valid") return ["valid", ""];
  const reason = index.reason ?? "no reason is given";
  if (index.validity === "unavailable" && WARMING.test(reason))
    return ["warming", `${early}: ${reason.replace(/^warming up\W*/i, "")}`];
  return [index.validity, `${index.validity === "unavailable" ? "Unavailable" : "Unreliable"}: ${reason}`];
}

/**
 * `spec` has the tile's `title`, its `index`, that index's `maxAge`, what it `needs` to warm up, its `trend`, and
 * `read(values, bed, index)`, which gives {value, unit, rows, lines, tone}.
 */
export class Tile {
  constructor(bed, spec, channel) {
    Object.assign(this, { bed, spec, channel, trend: new Trend(spec.trend) });
    Object.assign(this, {
      value: h("output.value"),
      unit: h("span.unit"),
      rows: h("dl"),
      lines: h("ul"),
      why: h("p.why"),
    });
    this.element = h(
      "section.tile",
      { "data-index": spec.index },
      h("h2", spec.title),
      h("div.reading", this.value, this.unit),
      this.rows,
      this.lines,
      this.why,
      this.trend.element,
    );
  }

  update() {
    const { bed, spec, channel } = this;
    const index = bed.index(spec.index, channel);
    const [validity, why] = verdict(bed, index, spec);
    const {
      value,
      unit = "",
      rows = [],
      lines = [],
      tone = "",
    } = spec.read(bed.figures(spec.index, spec.maxAge, channel), bed, index);
    setData(this.element, "validity", validity);
    setData(this.element, "tone", tone);
    setText(this.why, why);
    this.why.title = why;
    setText(this.value, value);
    setText(this.unit, unit);
    setChildren(this.rows, rows.join(), () => rows.map(([name, text]) => h("div", h("dt", name), h("dd", text))));
    setChildren(this.lines, lines.join(), () => lines.map((line) => h("li", capital(String(line)))));
    this.trend.draw(bed.trend(spec.trend.index ?? spec.index, channel), Boolean(bed.fault), bed.over);
  }
}

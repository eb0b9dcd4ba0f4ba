// Numbers, and the tiles that show an index with its trend and say when it cannot be trusted.

import { BLANK, COLOURS, Surface, capital, h, number, setChildren, setData, setText, span } from "./dom.js";

const HR_ALARMS = ["asystole", "vfib", "vtach", "extreme_tachy", "extreme_brady", "hr_high", "hr_low"];
const WARMING = /warming up|so far|not yet|waiting for|baseline needs/i;
const FHR_ALARMS = ["fhr_low", "fhr_high", "prolonged_deceleration"];

/** A large number with its label and alarm limits. `read` gives {value, doubtful, priority, limits}. */
export class Numeric {
  constructor(name, label, unit, read) {
    Object.assign(this, { read, value: h("output.value", BLANK), limits: h("span.limits") });
    const head = h("div.label", h("b", label), h("span.unit", unit));
    this.element = h(`div.numeric.${name}`, head, this.limits, this.value);
  }

  update() {
    const { value, doubtful, priority = "", limits = [] } = this.read();
    setText(this.value, number(value));
    setData(this.value, "doubtful", Boolean(doubtful) && Number.isFinite(value));
    setData(this.element, "alarm", Number.isFinite(value) ? priority : "");
    setText(this.limits, limits.join("\n"));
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

/** Points over time. `range` is the least span of the axis; `bars` draws columns, coloured by a function. */
export class Trend extends Surface {
  constructor({ range, bars, colour = COLOURS.ecg, digits = 0, factor = 1, step = 60, level = (value) => value }) {
    super("trend");
    Object.assign(this, { range, bars, colour, digits, factor, step, level });
  }

  draw(given, blank) {
    if (!this.begin([given.length, given.at(-1)?.[0], blank].join()) || blank || !given.length) return;
    const points = given.map(([t, value]) => [t, value == null ? NaN : this.level(value) * this.factor]);
    const values = points.map(([, value]) => value).filter(Number.isFinite);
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
    this.text(`−${span(seconds)}`, 0, this.height - 5, COLOURS.dim, { size: 10 });
    this.text("now", right, this.height - 5, COLOURS.dim, { size: 10, align: "right" });
    if (this.bars) {
      const width = (right * this.step) / seconds;
      for (const [t, value] of points.filter(([, value]) => Number.isFinite(value))) {
        const height = Math.max(2, bottom - y(value));
        this.box(x(t) - width, bottom - height, width > 3 ? width - 1 : width, height, this.bars(value));
      }
      return;
    }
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
  if (!index) return ["warming", `Warming up: ${needs}`];
  if (bed.now - index.at > maxAge) return ["unavailable", `Out of date: no result for ${span(bed.now - index.at)}`];
  if (index.validity === "valid") return ["valid", ""];
  const reason = index.reason ?? "no reason is given";
  if (index.validity === "unavailable" && WARMING.test(reason))
    return ["warming", `Warming up: ${reason.replace(/^warming up\W*/i, "")}`];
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
    } = spec.read(bed.values(spec.index, spec.maxAge, channel), bed, index);
    setData(this.element, "validity", validity);
    setData(this.element, "tone", tone);
    setText(this.why, why);
    this.why.title = why;
    setText(this.value, value);
    setText(this.unit, unit);
    setChildren(this.rows, rows.join(), () => rows.map(([name, text]) => h("div", h("dt", name), h("dd", text))));
    setChildren(this.lines, lines.join(), () => lines.map((line) => h("li", capital(String(line)))));
    this.trend.draw(bed.trend(spec.trend.index ?? spec.index, channel), Boolean(bed.fault));
  }
}

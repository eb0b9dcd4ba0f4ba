// The whole recording, or a zoomed part of it: trends above lanes of alarms, episodes and odd beats.

import { COLOURS, Surface, clamp, h, number } from "./dom.js";
import { named } from "./look-file.js";
import { described, eachPoint } from "./look-trends.js";
import { RANK } from "./model.js";

const [LEFT, RIGHT, AXIS, LANE] = [84, 8, 16, 12];
const PRIORITIES = { high: "#f0212f", medium: "#ffd400", low: "#19d3e6" };
const EPISODES = { acceleration: "#3fb970", deceleration: "#e5787c", contraction: "#7f9dbd" };
const STEPS_S = [
  1,
  2,
  5,
  10,
  30,
  60,
  120,
  300,
  600,
  1800,
  3600,
  7200,
  10800,
  21600,
  43200,
  86400,
  7 * 86400,
  30 * 86400,
];
const SHORT = {
  afib: "AF",
  vtach: "VT",
  vfib: "VF",
  ventricular_run: "V run",
  lvh: "LVH",
  fhr_coincidence: "Mother's",
};
const [MOST_KINDS, SHORTEST_S] = [4, 20];

/** The moments from one to another that are round times, at least `apartS` apart; and their step. */
export function ticks(file, from, to, apartS) {
  const step = STEPS_S.find((each) => each >= apartS) ?? STEPS_S.at(-1);
  const [shift, found] = [file.shift, []];
  for (let t = Math.ceil((from + shift) / step) * step - shift; t < to; t += step) found.push(t);
  return [found, step];
}

export class Overview extends Surface {
  constructor(file) {
    super("look-overview");
    Object.assign(this, {
      file,
      zoomed: null,
      data: null,
      trends: [],
      extra: null,
      lanes: [],
      seen: h("div.look-seen"),
    });
    this.element.append(this.seen);
  }

  get range() {
    return this.zoomed ?? [0, Math.max(this.file.end, 1)];
  }

  get columns() {
    return clamp(Math.round((this.width - LEFT - RIGHT) / 2), 1, 4000);
  }

  x(t) {
    const [from, to] = this.range;
    return LEFT + ((t - from) * (this.width - LEFT - RIGHT)) / (to - from);
  }

  timeAt(x) {
    const [from, to] = this.range;
    return clamp(from + ((x - LEFT) * (to - from)) / (this.width - LEFT - RIGHT), from, to);
  }

  /** Show `factor` times as long a time, with `t` staying where it is. */
  zoom(factor, t) {
    const [from, to] = this.range;
    const seconds = Math.max((to - from) * factor, SHORTEST_S);
    this.show(t - ((t - from) * seconds) / (to - from), seconds);
  }

  show(from, seconds) {
    from = clamp(from, 0, this.file.end - seconds);
    this.zoomed = seconds < this.file.end - 1 ? [from, from + seconds] : null;
  }

  /** Bring a moment into a zoomed view. */
  reach(t) {
    const [from, to] = this.range;
    if (t < from || t > to) this.show(t - (to - from) / 2, to - from);
  }

  take(data) {
    Object.assign(this, { data, trends: described(data.trends), dirty: true });
  }

  /** Decide what is shown, and take the height that it needs, up to `most`. */
  arrange(most) {
    const { entries } = this.file;
    const extra = this.trends.filter((trend) => !trend.main);
    const main = this.trends.filter((trend) => trend.main);
    this.shown = [
      ...main,
      ...extra.filter((trend, k) =>
        this.extra === null ? !k && main.length < 3 && !main.some(({ grades }) => grades) : trend.name === this.extra,
      ),
    ];
    const lane = (name, test) => ({ name, entries: entries.filter(test) });
    const isAlert = ({ code }) => code === "device_alert";
    const episodes = entries.filter(({ type }) => type === "episode");
    const kinds = [...new Map(episodes.map(({ kind, group }) => [kind, group]))];
    const apart =
      kinds.length > MOST_KINDS
        ? kinds.sort(([a], [b]) => (b in SHORT) - (a in SHORT)).slice(0, MOST_KINDS - 1)
        : kinds;
    this.lanes = [
      lane("Alarms", (entry) => entry.type === "alarm" && !isAlert(entry)),
      lane("Device", isAlert),
      ...apart.map(([kind, group]) =>
        lane(SHORT[kind] ?? group, (entry) => entry.type === "episode" && entry.kind === kind),
      ),
      lane("Other", (entry) => entry.type === "episode" && !apart.some(([kind]) => kind === entry.kind)),
      lane("Notes", ({ type }) => type === "note"),
      ...Object.entries(this.data?.odd ?? {}).map(([label, odd]) => ({
        name: `${label} beats`,
        label,
        odd,
        entries: [],
      })),
    ].filter((each, k) => !k || each.entries.length || each.odd?.length);
    const fixed = AXIS + LANE * this.lanes.length + 4;
    this.trendHeight = Math.floor(clamp((most - fixed) / (this.shown.length || 1), 25, 64));
    this.lanesTop = AXIS + this.trendHeight * this.shown.length + 2;
    this.element.style.height = `${fixed + this.trendHeight * this.shown.length}px`;
  }

  /** The entry under a point, of several the gravest. */
  entryAt(x, y) {
    const under = (entry) => this.x(entry.at) - 4 <= x && x <= this.x(entry.end ?? this.file.end) + 4;
    const found = this.lanes[Math.floor((y - this.lanesTop) / LANE)]?.entries.filter(under) ?? [];
    return found.sort((a, b) => (RANK[b.priority] ?? 0) - (RANK[a.priority] ?? 0))[0];
  }

  /** `seen` is the stretch that the paper shows, and `stretch` the one that is selected. */
  paint(seen, stretch) {
    const { file, width, height, context } = this;
    const [from, to] = this.range;
    const [left, right] = seen.map((t) => this.x(clamp(t, from, to)));
    Object.assign(this.seen.style, {
      left: `${left}px`,
      width: `${right - left}px`,
      opacity: seen[1] < from || seen[0] > to ? 0 : 1,
    });
    if (!this.begin([from, to, file.revision, this.extra, stretch].join())) return;
    const band = ([a, b], top, tall, colour, least = 1.5) =>
      this.box(this.x(a), top, Math.max(this.x(b) - this.x(a), least), tall, colour);
    context.save();
    context.beginPath();
    context.rect(LEFT, 0, width - LEFT - RIGHT + 2, height);
    context.clip();
    this.box(LEFT, AXIS, width, height, "#080b0f");
    const [moments, step] = ticks(file, from, to, (70 * (to - from)) / (width - LEFT));
    for (const t of moments) {
      const time = file.clock(t).replace(step < 60 ? "" : /:\d\d$/, "");
      const day =
        file.origin !== null &&
        time === "00:00" &&
        file.date(t + 1).toLocaleDateString(undefined, { day: "numeric", month: "short" });
      this.box(Math.round(this.x(t)), 3, 1, height, "#1c252e");
      this.text(day || time, this.x(t) + 4, 8, COLOURS.dim, { size: 11 });
    }
    for (const gap of file.about.gaps) band(gap, AXIS, height, "#59636e99");
    const axes = this.shown.map((trend, k) => this.trend(trend, AXIS + k * this.trendHeight));
    this.lanes.forEach(({ entries, odd = [], label }, k) => {
      const top = this.lanesTop + k * LANE;
      for (const entry of entries.toSorted((a, b) => (RANK[a.priority] ?? 0) - (RANK[b.priority] ?? 0))) {
        const colour =
          PRIORITIES[entry.priority] ?? named(EPISODES, entry.kind) ?? (entry.type === "note" ? "#7cc4ff" : "#b99cff");
        band([entry.at, entry.end ?? file.end], top + 1, LANE - 3, colour, 2);
      }
      const columnS = this.data && (this.data.end - this.data.begin) / this.data.columns;
      for (const [t, count] of odd) {
        const tall = clamp(3 + 1.5 * Math.log2(count), 3, LANE - 2);
        band([t, t + columnS], top + LANE - 1 - tall, tall, COLOURS[label]);
      }
    });
    for (const each of file.excluded) {
      band(each, AXIS, height, "#2b3642b0");
      band(each, AXIS, 3, "#8d9aa8");
    }
    if (file.about.progress !== null) band([file.about.progress * file.end, file.end], AXIS, height, "#ffffff14");
    if (stretch) band(stretch, AXIS, height, "#3d8bfd55");
    context.restore();

    this.shown.forEach(({ name, unit, colour }, k) => {
      const [top, tall] = [AXIS + k * this.trendHeight, this.trendHeight];
      this.label(name, top + tall / 2 - (tall > 34 ? 6 : 0), colour, 52);
      if (tall > 34) this.label(unit, top + tall / 2 + 7, COLOURS.dim, 52);
      axes[k].forEach((text, up) =>
        this.text(text, LEFT - 4, up ? top + 7 : top + tall - 6, COLOURS.dim, { size: 10, align: "right" }),
      );
    });
    this.lanes.forEach(({ name }, k) => this.label(name, this.lanesTop + (k + 0.5) * LANE, COLOURS.dim, LEFT - 8));
  }

  label(text, y, colour, room) {
    const most = Math.floor(room / 5.6);
    const short = text.replace("Device: ", "");
    this.text(short.length > most ? `${short.slice(0, most - 1)}…` : short, 4, y, colour, { size: 11 });
  }

  /** The mean as a line in the band from the least to the greatest. Gives the ends of its axis, in words. */
  trend(trend, top) {
    const { colour, least, band } = trend;
    const [lows, highs] = band ? [band[0].low, band[1].high] : [trend.low, trend.high];
    const sorted = (values) => values.filter((value) => value !== null).sort((a, b) => a - b);
    const tall = Math.min(sorted(highs).at(-1) ?? -Infinity, trend.most ?? Infinity);
    const [smallest, largest] = [Math.min(sorted(lows)[0] ?? Infinity, ...least), Math.max(tall, ...least)];
    const unit = 10 ** Math.floor(Math.log10((largest - smallest) / 3 || 1));
    const [low, high] = [Math.floor(smallest / unit) * unit, Math.ceil(largest / unit) * unit];
    const y = (value) => top + 3 + (this.trendHeight - 6) * clamp((high - value) / (high - low || 1), 0, 1);
    const wide = Math.max(1, this.x(trend.step_s) - this.x(0));
    this.box(LEFT, top + this.trendHeight - 1, this.width, 1, "#1c252e");
    if (trend.grades) {
      trend.high.forEach(
        (grade, k) =>
          grade && this.box(this.x(trend.t[k]), y(grade), wide + 0.5, y(0) - y(grade), trend.grades[grade][1]),
      );
      return [];
    }
    trend.t.forEach((t, k) => {
      if (lows[k] != null && highs[k] != null)
        this.box(this.x(t) - wide / 2, y(highs[k]), wide, Math.max(1, y(lows[k]) - y(highs[k])), `${colour}50`);
    });
    this.line(colour, 1.1, (pen) => eachPoint(trend, "mean", (t, value) => pen(this.x(t), y(value))));
    return [low, high].map((value) => number(value, unit < 1 ? 1 : 0));
  }
}

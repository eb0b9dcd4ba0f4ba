// The view of an adult's bed: a row for each vital sign, with its waves, its trend and its number.

import { BLANK, COLOURS, Surface, capital, h, menu, number, percent, setText, show, span, toggle } from "./dom.js";
import { MM_PER_S } from "./draw.js";
import { Sweep, shareGain } from "./sweep.js";
import { Tile, Trend, heartRate } from "./tiles.js";
import { DevicePanel, hasHeart, vitalSigns } from "./vitals.js";

const SEVERITY = { normal: "Normal", mild: "Mild", moderate_severe: "Moderate or severe" };
const SIZES = [
  [0, "Auto"],
  [null, "Each lead"],
  [0.5, "×½"],
  [1, "×1"],
  [2, "×2"],
  [4, "×4"],
];
const SPEEDS = [12.5, 25, 50].map((speed) => [speed, `${speed} mm/s`]);
const RHYTHMS = {
  sinus: "Sinus rhythm",
  afib: "Atrial fibrillation",
  svt: "SVT",
  bigeminy: "Bigeminy",
  paced: "Paced",
  vtach: "VT",
  vfib: "VF",
  asystole: "Asystole",
  other: "Other rhythm",
  unclear: "Rhythm unclear",
};
/** The index is up to 10 s old, so an alarm that names the rhythm comes first. */
const rhythmName = (bed) =>
  RHYTHMS[["vfib", "asystole", "vtach", "svt"].find((code) => bed.alarming([code])) ?? bed.values("rhythm", 12).name] ??
  "";
const withUnit = (text, unit) => (text === BLANK ? text : `${text} ${unit}`);

const TILES = [
  {
    title: "HRV",
    brief: ["RMSSD", "ms"],
    analysis: "hrv",
    index: "hrv",
    maxAge: 120,
    needs: "it takes 5 min of beats",
    trend: { range: [0, 50], colour: "#8fd3ff", step: 30 },
    read: (v) => ({
      value: number(v.rmssd_ms),
      unit: "ms RMSSD",
      rows: [
        ["SDNN", withUnit(number(v.sdnn_ms), "ms")],
        ["LF/HF", number(v.lf_hf, 1)],
      ],
    }),
  },
  {
    title: "Atrial fibrillation",
    brief: ["AF", "%"],
    analysis: "rhythm",
    index: "afib_burden",
    maxAge: 180,
    needs: "it takes a minute of beats",
    trend: { range: [0, 10], colour: "#d7a6ff" },
    read(v, bed) {
      const open = [...bed.episodes.values()].find((episode) => episode.kind === "afib" && episode.end === null);
      const now = open ? `AF for ${span(bed.now - open.t)}` : "No AF";
      const known = Number.isFinite(v.last_1h_percent) || (open && !bed.fault);
      return {
        value: number(v.last_1h_percent),
        unit: "% of last hour",
        rows: [
          ["Now", known ? now : BLANK],
          ["24 h", withUnit(number(v.last_24h_percent), "%")],
        ],
        tone: open && known ? "warn" : "",
      };
    },
  },
  {
    title: "Sleep apnea",
    brief: ["Apnea", "%"],
    analysis: "apnea",
    index: "apnea_minute",
    maxAge: 600,
    needs: "it takes several minutes of beats",
    trend: { range: [0, 100], factor: 100, bars: (value) => (value >= 50 ? "#ffb454" : "#4b7fa6") },
    read(v, bed) {
      const night = SEVERITY[bed.values("apnea_night", Infinity).severity];
      const provisional = bed.index("apnea_night")?.validity === "questionable";
      return {
        value: percent(v.probability),
        unit: "% likely",
        tone: v.apnea ? "warn" : "",
        rows: [
          ["Last scored", v.apnea == null ? BLANK : v.apnea ? "Apnea" : "No apnea"],
          [provisional ? "Night so far" : "Night", night ?? (v.apnea == null ? BLANK : "too early")],
        ],
      };
    },
  },
  {
    title: "Intervals",
    brief: ["QTc", "ms"],
    analysis: "twelve-lead",
    index: "intervals",
    maxAge: 60,
    needs: "it takes 10 s of clean ECG",
    trend: { range: [380, 480], colour: "#7fe3c4", step: 10 },
    read: (v) => ({
      value: number(v.qtc_ms),
      unit: "ms QTc",
      rows: [
        ["PR", number(v.pr_ms)],
        ["QRS", number(v.qrs_ms)],
        ["QT", number(v.qt_ms)],
      ],
    }),
  },
  {
    title: "LV hypertrophy",
    brief: ["LVH", "%"],
    analysis: "twelve-lead",
    index: "lvh",
    maxAge: 60,
    needs: "it takes 10 s of clean ECG",
    leads: 3,
    trend: { range: [0, 100], factor: 100, colour: "#ffa8c5", step: 10 },
    read: (v) => ({
      value: percent(v.probability),
      unit: "% likely",
      tone: v.likely ? "warn" : "",
      rows: [
        ["Sokolow-Lyon", withUnit(number(v.sokolow_lyon_mv, 1), "mV")],
        ["Cornell", withUnit(number(v.cornell_mv, 1), "mV")],
      ],
    }),
  },
  {
    title: "Desaturations",
    brief: ["ODI", "/h"],
    analysis: "vitals",
    index: "oximetry",
    maxAge: 180,
    needs: "it takes a minute of SpO₂",
    kind: "spo2",
    trend: { range: [0, 15], colour: COLOURS.pleth },
    read: (v, bed) => ({
      value: number(v.odi3_per_h, 1),
      unit: "/h of 3 %",
      rows: [
        ["Lowest", withUnit(number(Math.min(v.lowest_pct ?? NaN, bed.values("spo2", 5).percent ?? 100)), "%")],
        ["Under 90", withUnit(number(v.below_90_pct, 1), "%")],
      ],
    }),
  },
];

export const adultTiles = (bed) =>
  TILES.filter(({ analysis, kind, leads = 0 }) => {
    const fed = kind ? bed.used(kind).length > 0 : hasHeart(bed) && bed.leads.length >= leads;
    return fed && bed.status.analyses.includes(analysis);
  });

/** The median beat of the main lead, with the boundaries that the intervals were measured between. */
class MedianBeat extends Surface {
  draw(bed) {
    const values = bed.values("median_beat", 180);
    const { at, details } = bed.index("median_beat") ?? {};
    const samples = "qrs_onset_ms" in values && details?.leads[bed.lead];
    if (!this.begin([at, Boolean(samples)].join()) || !samples || this.height < 70) return;
    const [low, high] = [Math.min(...samples), Math.max(...samples)];
    const x = (ms) => (this.width * (ms - details.start_ms) * details.rate_hz) / 1000 / samples.length;
    const y = (value) => this.height - 22 - ((this.height - 44) * (value - low)) / (high - low || 1);
    this.text(`Median beat, ${bed.lead}`, 0, 8, COLOURS.dim, { size: 11 });
    for (const [name, from, to] of [
      ["P", "p_onset_ms", "p_end_ms"],
      ["QRS", "qrs_onset_ms", "qrs_end_ms"],
      ["T", "t_onset_ms", "t_end_ms"],
    ]) {
      if (values[from] == null || values[to] == null) continue;
      this.box(x(values[from]), 18, x(values[to]) - x(values[from]), this.height - 34, "#ffffff12");
      this.text(name, x((values[from] + values[to]) / 2), this.height - 7, COLOURS.dim, { size: 10, align: "center" });
    }
    this.line(COLOURS.ecg, 1.6, (pen) =>
      samples.forEach((value, k) => pen((this.width * k) / samples.length, y(value ?? NaN))),
    );
  }
}

/** The rows under the heart's: the kinds of their waves, and their signs. The pulse goes beside its first wave. */
function rowsOf(bed, { pulse, spo2, pressure, respiration }) {
  const finger = bed.used("pleth").length > 0;
  const rows = [
    ["pleth", hasHeart(bed) ? [spo2, finger && pulse] : [finger && pulse, spo2]],
    ["abp", [pressure, !finger && pulse]],
    ["resp", [respiration]],
    ["other", []],
  ];
  return rows
    .map(([kind, signs]) => ({ kind, names: bed.used(kind), signs: signs.filter(Boolean) }))
    .filter(({ names, signs }) => names.length || signs.length);
}

const elements = (parts) => parts.map((part) => part.element);

export class AdultView {
  constructor(bed) {
    const rows = rowsOf(bed, vitalSigns(bed));
    const heart = hasHeart(bed);
    const speed = innerWidth > 700 ? MM_PER_S : MM_PER_S / 2; // a phone would show only two beats
    Object.assign(this, { bed, size: 0, speed, all: false, waves: h("div.waves"), others: [] });
    Object.assign(this, { why: h("p.why"), rhythm: h("p.rhythm"), ectopy: h("output"), device: new DevicePanel(bed) });
    this.usual = rows.filter(({ names }) => names.length).length > 2 ? 2 : 3; // leads
    this.signs = rows.flatMap(({ signs }) => signs);
    this.tiles = adultTiles(bed).map((spec) => new Tile(bed, spec));
    this.rate = heartRate(bed);
    this.trend = new Trend({ range: [50, 100], step: 10, title: "HR" });
    this.median = new MedianBeat("median");
    const ectopy = bed.lead && h("div.ectopy", h("span", "PVC/min"), this.ectopy);
    const median = bed.status.analyses.includes("twelve-lead") && this.median.element;
    const aside = h("aside", this.rate.element, this.rhythm, this.why, ectopy, median);
    this.element = h(
      rows.length ? "div.adult.vitals" : "div.adult",
      heart && h("div.row.heart", this.waves, h("div.trends", this.trend.element), aside),
      rows.map((row) => this.row(row)),
      this.device.element,
      this.tiles.length > 0 && h("div.tiles", elements(this.tiles)),
    );
    this.bare = !heart && !rows.length;
    this.element.classList.toggle("bare", this.bare);
    if (this.bare) this.element.append((this.nothing = h("p.empty", "No waves or numbers have come yet")));
    const swept = heart || this.others.length > 0;
    this.tools = [
      bed.lead && menu("Size", SIZES, 0, (size) => this.arrange({ size })),
      swept && menu("Speed", SPEEDS, speed, (speed) => this.arrange({ speed })),
      bed.leads.length > this.usual && toggle("All leads", false, (all) => this.arrange({ all })),
      swept && toggle("Trends", false, (shown) => this.element.classList.toggle("trending", shown)),
    ];
    this.arrange();
  }

  row({ kind, names, signs }) {
    const sweeps = names.map((name) => new Sweep(this.bed, name));
    this.others.push(...sweeps);
    const row = h(
      `div.row.${kind}`,
      { "data-signs": signs.length },
      sweeps.length > 0 && h("div.waves", elements(sweeps)),
      h("div.trends", elements(signs.map(({ trend }) => trend))),
      h("aside", elements(signs.map(({ numeric }) => numeric))),
    );
    row.style.setProperty("--rows", Math.max(1, sweeps.length));
    return row;
  }

  arrange(changes) {
    const { bed, all, size, speed } = Object.assign(this, changes);
    const names = all ? bed.used("ecg") : bed.lead ? bed.leads.slice(0, this.usual) : [null];
    const leads = names.map((name, k) => Object.assign(new Sweep(bed, name, { labels: k === 0 }), { size }));
    if (size !== null) shareGain(leads);
    this.sweeps = [...leads, ...this.others];
    for (const sweep of this.sweeps) Object.assign(sweep, { speed, dirty: true });
    this.element.classList.toggle("all", all);
    this.element.style.setProperty("--leads", names.length);
    this.waves.replaceChildren(...elements(leads));
  }

  update() {
    const bed = this.bed;
    const index = bed.index("hr");
    for (const part of [this.rate, this.device, ...this.tiles, ...this.signs]) part.update();
    setText(this.why, bed.fault ? "" : capital(index?.reason ?? ""));
    setText(this.rhythm, bed.fault || index?.reason ? "" : rhythmName(bed));
    const ventricular = bed.beats.filter(({ t, label }) => label === "V" && t > bed.now - 60).length;
    setText(this.ectopy, Number.isFinite(bed.rate("hr")) ? String(ventricular) : BLANK);
    this.trend.draw(bed.trend("hr"), Boolean(bed.fault), bed.over);
    this.median.draw(bed);
    this.element.classList.toggle("brief", bed.over && bed.now < 60); // too short for a trend
    if (this.bare) show(this.nothing, !bed.numbers.length);
  }

  frame() {
    for (const sweep of this.sweeps) sweep.frame();
  }
}

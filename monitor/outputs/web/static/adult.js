// The view of a bed with an ECG.

import { BLANK, COLOURS, Surface, capital, h, menu, number, percent, setText, span, toggle } from "./dom.js";
import { Sweep } from "./sweep.js";
import { Tile, Trend, heartRate } from "./tiles.js";

const SEVERITY = { normal: "Normal", mild: "Mild", moderate_severe: "Moderate or severe" };
const SIZES = [
  [0, "Auto"],
  [0.5, "×½"],
  [1, "×1"],
  [2, "×2"],
  [4, "×4"],
];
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
  RHYTHMS[["vfib", "asystole", "vtach", "svt"].find((code) => bed.alarming([code])) ?? bed.values("rhythm", 12).name] ?? "";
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
];

export const adultTiles = (bed) =>
  TILES.filter((spec) => bed.status.analyses.includes(spec.analysis) && bed.leads.length >= (spec.leads ?? 0));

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

export class AdultView {
  constructor(bed) {
    const leads = bed.channels("ecg");
    Object.assign(this, { bed, size: 0, all: false, waves: h("div.waves"), why: h("p.why"), ectopy: h("output") });
    this.tiles = adultTiles(bed).map((spec) => new Tile(bed, spec));
    this.rate = heartRate(bed);
    this.rhythm = h("p.rhythm");
    this.trend = new Trend({ range: [50, 100], step: 10 });
    this.median = new MedianBeat("median");
    const ectopy = h("div.ectopy", h("span", "PVC/min"), this.ectopy);
    const median = bed.status.analyses.includes("twelve-lead") && this.median.element;
    this.element = h(
      "div.adult",
      this.waves,
      h("aside", this.rate.element, this.rhythm, this.why, this.trend.element, leads.length > 0 && ectopy, median),
      this.tiles.length > 0 &&
        h(
          "div.tiles",
          this.tiles.map((tile) => tile.element),
        ),
    );
    this.tools = [
      leads.length > 0 && menu("Size", SIZES, 0, (size) => this.arrange({ size })),
      leads.length > 3 && toggle("All leads", false, (all) => this.arrange({ all })),
    ];
    this.arrange();
  }

  arrange(changes) {
    const { bed, all, size } = Object.assign(this, changes);
    const leads = bed.channels("ecg");
    const names = all ? leads : [...bed.leads.slice(0, 3), ...bed.channels("pleth", "abp", "resp")];
    if (!leads.length) names.unshift(null);
    this.sweeps = names.map((name, k) => Object.assign(new Sweep(bed, name, { labels: k === 0 }), { size }));
    this.waves.classList.toggle("all", all);
    this.waves.style.setProperty("--rows", all ? Math.ceil(names.length / 2) : names.length);
    this.waves.replaceChildren(...this.sweeps.map((sweep) => sweep.element));
  }

  update() {
    const bed = this.bed;
    const index = bed.index("hr");
    this.rate.update();
    setText(this.why, bed.fault ? "" : capital(index?.reason ?? ""));
    setText(this.rhythm, bed.fault || index?.reason ? "" : rhythmName(bed));
    const ventricular = bed.beats.filter(({ t, label }) => label === "V" && t > bed.now - 60).length;
    setText(this.ectopy, Number.isFinite(bed.rate("hr")) ? String(ventricular) : BLANK);
    this.trend.draw(bed.trend("hr"), Boolean(bed.fault));
    this.median.draw(bed);
    for (const tile of this.tiles) tile.update();
  }

  frame() {
    for (const sweep of this.sweeps) sweep.frame();
  }
}

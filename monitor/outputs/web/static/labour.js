// The view of a bed with a fetal monitor.

import { BLANK, clamp, h, menu, number, percent, setText, show, span, toggle, words } from "./dom.js";
import { Paper } from "./paper.js";
import { Spectrogram } from "./spectrogram.js";
import { Sweep } from "./sweep.js";
import { Numeric, Tile, fetalRates, heartRate } from "./tiles.js";
import { DevicePanel, vitalSigns } from "./vitals.js";

export const TONES = ["", "good", "warn", "bad"];
/** From 1 to 3, for the classes of FIGO and NICE and for NICHD's categories; 0 if there is none. */
export const grade = (name) =>
  1 + [/^normal$|\bI$/, /^suspicious$|\bII$/, /^pathological$|\bIII$/].findIndex((x) => x.test(name));

const CLASS = {
  title: "Trace class",
  brief: ["Trace", ""],
  analysis: "ctg",
  index: "ctg_class",
  maxAge: 180,
  needs: "it takes 10 min of trace",
  trend: { range: [0, 3], digits: null, level: grade, bars: (level) => ["#3fb970", "#ffb454", "#ff5d5d"][level - 1] },
  read: (v, bed, index) => ({
    value: v.class ? words(v.class) : BLANK,
    unit: v.guideline?.toUpperCase().replace(/[-_]/, " "),
    tone: TONES[grade(v.class)],
    rows: [
      ["Contractions", v.contractions_per_10min == null ? BLANK : `${v.contractions_per_10min} in 10 min`],
      ["STV", v.stv_ms == null ? BLANK : `${number(v.stv_ms, 1)} ms`],
      ["Reactive", v.reactive == null ? BLANK : v.reactive ? "Yes" : "No"],
    ],
    lines: v.class ? index.details?.reasons : [],
  }),
};
const RISK = {
  title: "Acidemia risk (research)",
  brief: ["Acidemia risk (research)", "%"],
  analysis: "ctg-risk",
  index: "acidemia_risk",
  maxAge: 180,
  needs: "it takes 10 min of trace",
  trend: { range: [0, 25], factor: 100, colour: "#ffa8c5" },
  read: (v, bed, index) => ({
    value: percent(v.probability),
    unit: "%",
    lines:
      v.probability == null
        ? []
        : index.details?.drivers
            ?.filter((x) => x.log_odds > 0)
            .slice(0, 1)
            .map((x) => `Raised most by ${x.text}`),
  }),
};
const READING = {
  title: "Learned reading (research)",
  analysis: "ctg-risk",
  index: "ctg_reading",
  maxAge: 420,
  needs: "it takes 30 min of trace",
  trend: { range: [0, 100], factor: 100, step: 300, colour: "#c3a6ff" },
  read: (v) => ({ value: percent(v.probability), unit: "% pathological" }),
};
const CONTRACTIONS = {
  ...CLASS,
  brief: ["Contractions", "in 10 min"],
  shared: true,
  read: (v) => ({ value: number(v.contractions_per_10min) }),
};

const running = (bed, specs) => specs.filter((spec) => bed.status.analyses.includes(spec.analysis));
/** What the ward shows of one fetus. The contractions are the mother's, so they go with the first only. */
export const labourBriefs = (bed, first) => running(bed, first ? [CLASS, CONTRACTIONS, RISK] : [CLASS, RISK]);
const labourTiles = (bed) => running(bed, [CLASS, RISK, READING]);

export const motherAndToco = (bed) => [
  ...bed.channels("mhr").map((name) => new Numeric("mhr", "Mother", "bpm", () => ({ value: bed.sample(name) }))),
  ...bed.channels("toco").map((name) => new Numeric("toco", "Toco", "", () => ({ value: bed.sample(name) }))),
];

export class LabourView {
  constructor(bed) {
    const fetuses = bed.channels("fhr");
    const paper = new Paper(bed);
    Object.assign(this, {
      bed,
      paper,
      spectrogram: new Spectrogram(paper),
      tileBox: h("div.tiles"),
      baseline: h("output"),
    });
    this.numerics = [...fetalRates(bed), ...motherAndToco(bed), ...(bed.lead ? [heartRate(bed)] : [])];
    const signs = Object.values(vitalSigns(bed)).filter(({ name }) => name !== "pulse" || !bed.lead);
    this.numerics.push(...signs.map(({ numeric }) => numeric));
    this.device = new DevicePanel(bed);
    this.sweep = bed.lead ? new Sweep(bed, null, { labels: true }) : null;
    this.slider = h("input", {
      type: "range",
      "aria-label": "Scroll back",
      oninput: () => this.scrollTo(Number(this.slider.value)),
    });
    this.live = h("button.live", { onclick: () => this.scrollTo(Infinity) }, "Back to live");
    this.past = h("span.past");
    this.spectrogram.element.hidden = true;
    const key = (name, text) => h(`span.key.${name}`, text);
    const legend = h(
      "div.legend",
      fetuses.map((name, k) => key(`fetus-${k % 3}`, name)),
      bed.channels("mhr").length > 0 && key("mother", "Mother"),
      key("baseline", "Baseline"),
      key("filled", "Filled or corrected"),
      key("acceleration", "Acceleration"),
      key("deceleration", "Deceleration"),
      key("contraction", "Contraction"),
    );
    this.element = h(
      "div.labour",
      h(
        "div.waves",
        this.sweep?.element,
        legend,
        h("div.sheet", paper.element, this.past),
        this.spectrogram.element,
        h("div.scroll", this.slider, this.live),
        this.device.element,
      ),
      h(
        "aside",
        h(
          fetuses.length > 1 ? "div.numerics.twins" : "div.numerics",
          this.numerics.map((x) => x.element),
        ),
        h("div.ectopy", h("span", "Baseline"), this.baseline),
        this.tileBox,
      ),
    );
    this.tools = [
      menu(
        "Paper",
        [1, 2, 3].map((speed) => [speed, `${speed} cm/min`]),
        1,
        (speed) => (paper.speed = speed),
      ),
      fetuses.length > 1 &&
        menu(
          "Analysis of",
          fetuses.map((name, k) => [k, name]),
          0,
          (k) => this.choose(k),
        ),
      toggle("Spectrogram", false, (shown) => show(this.spectrogram.element, shown)),
    ];
    this.choose(0);
    this.listen(paper.element);
  }

  choose(fetus) {
    const { bed } = this;
    const fetuses = bed.channels("fhr");
    const named = (spec) => (fetuses.length > 1 ? { ...spec, title: `${spec.title} · ${fetuses[fetus]}` } : spec);
    this.paper.fetus = fetus;
    this.tiles = labourTiles(bed).map((spec) => new Tile(bed, named(spec), fetuses[fetus]));
    this.tileBox.replaceChildren(...this.tiles.map((tile) => tile.element));
  }

  listen(element) {
    const pull = (pixels) => this.scrollTo(this.paper.right + pixels / this.paper.pxPerS);
    let held = null;
    element.addEventListener("wheel", (event) => pull(event.deltaX + event.deltaY), { passive: true });
    element.onpointerdown = (event) => {
      element.setPointerCapture(event.pointerId);
      held = event.clientX;
    };
    element.onpointermove = (event) => {
      if (held === null || Math.abs(held - event.clientX) < 12) return;
      pull(held - event.clientX);
      held = event.clientX;
    };
    element.onlostpointercapture = () => (held = null);
  }

  get earliest() {
    const trace = this.bed.traces.get(this.bed.channels("fhr")[0]);
    return Math.min(this.bed.now - 1, (trace ? trace.first / trace.rate : 0) + 0.8 * (this.paper.seconds || 0));
  }

  scrollTo(t) {
    this.paper.end = t >= Math.floor(this.bed.now) - 1 ? null : clamp(t, this.earliest, this.bed.now);
    this.update();
  }

  update() {
    const { bed, paper } = this;
    for (const part of [...this.numerics, ...this.tiles, this.device]) part.update();
    setText(this.baseline, number(bed.values("fhr", 10, bed.channels("fhr")[paper.fetus]).baseline_bpm));
    Object.assign(this.slider, {
      min: Math.floor(this.earliest),
      max: Math.floor(bed.now),
      value: paper.end ?? bed.now,
    });
    this.live.disabled = paper.end === null;
    show(this.past, paper.end !== null);
    if (paper.end !== null) setText(this.past, `Not live: ${span(bed.now - paper.end)} ago`);
  }

  frame() {
    this.sweep?.frame();
    this.paper.frame();
    this.spectrogram.draw();
  }
}

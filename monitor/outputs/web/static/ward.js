// The ward: a tile for each bed.

import { adultTiles } from "./adult.js";
import { acknowledge, alarmKey, alarmText, distinct, paintAlarm } from "./alarms.js";
import { BLANK, capital, h, minutes, setChildren, setData, setText, show, words } from "./dom.js";
import { TONES, grade, labourBriefs, motherAndToco } from "./labour.js";
import { Paper } from "./paper.js";
import { Sweep, shareGain } from "./sweep.js";
import { fetalRates } from "./tiles.js";
import { DevicePanel, MainNumbers, hasHeart, vitalSigns } from "./vitals.js";

const LEAST = { width: 290, height: 112, alone: 150 }; // in a single column, a ward scrolls anyway
const BEST_SHAPE = 2.4;
const FEW_BEDS = 12; // up to this many, the server sends more than one wave

export const bedLink = (bed) => `#bed=${encodeURIComponent(bed.name)}`;

const named = (index) => (text) => (index.channel ? `${index.channel}: ${text}` : text);

/** Why a bed has this class, for each fetus that has it. */
const reasons = (bed, name) =>
  bed
    .channels("fhr")
    .map((channel) => bed.index("ctg_class", channel))
    .flatMap((index) => (name && index?.values.class === name ? (index.details?.reasons ?? []).map(named(index)) : []));

/** A bed at a glance: its main waves, and the numbers beside them. */
export class Glance {
  constructor(bed) {
    const names = hasHeart(bed) && !bed.lead ? [null, ...bed.onTile.slice(0, 2)] : bed.onTile;
    const sweeps = bed.labour ? [] : names.map((name) => new Sweep(bed, name, { small: true }));
    shareGain(sweeps.filter(({ channel }) => bed.leads.includes(channel)));
    Object.assign(this, { bed, fault: h("div.fault") });
    this.pictures = bed.labour ? [new Paper(bed, { small: true })] : sweeps;
    this.numbers = new MainNumbers(bed, bed.labour ? [...fetalRates(bed), ...motherAndToco(bed)] : null);
    this.sign = this.pictures.length ? null : vitalSigns(bed).spo2;
    this.device = this.pictures.length ? null : new DevicePanel(bed);
    const shown = [...this.pictures, this.device, this.sign?.trend].filter(Boolean);
    const pictures = h("div.pictures", ...shown.map(({ element }) => element), this.fault);
    this.element = h("div.glance", { "data-count": this.numbers.count }, pictures, this.numbers.element);
  }

  update() {
    setText(this.fault, this.bed.fault ?? "");
    this.numbers.update();
    this.device?.update();
    if (!this.sign) return;
    show(this.sign.trend.element, !this.bed.numbers.length);
    this.sign.update();
  }

  frame() {
    for (const picture of this.pictures) picture.frame();
  }
}

class BedTile {
  constructor(bed, attempt, few) {
    Object.assign(this, {
      bed,
      visible: true,
      alarm: h("div.alarm"),
      glance: new Glance(bed),
      replay: h("span.replay"),
      note: h("span.note"),
      grade: h("span.grade"),
    });
    this.summary = few ? h("div.summary") : null;
    this.reason = few && bed.labour ? h("p.reason") : null;
    const onclick = () => attempt(acknowledge(bed));
    this.button = h(
      "button.acknowledge",
      { onclick, "aria-label": `Acknowledge ${bed.name}`, title: "Acknowledge" },
      "✓",
    );
    this.element = h(
      "article.bed",
      { "data-bed": bed.name },
      h(
        "div.head",
        h("div.words", h("a.name", { href: bedLink(bed) }, bed.name), this.replay, this.note, this.grade, this.alarm),
        this.button,
      ),
      this.glance.element,
      this.summary,
      this.reason,
    );
  }

  update() {
    const { bed } = this;
    const alarms = distinct(bed.shown);
    paintAlarm(this.element, alarms[0]);
    setChildren(this.alarm, alarmKey(alarms[0]), () => (alarms.length ? alarmText(alarms[0]) : []));
    show(this.button, bed.waiting.length);
    const off = bed.status.alarms_off.length;
    const notes = [
      alarms.length > 1 && `+${alarms.length - 1}`,
      bed.pausedFor > 0 && `Audio paused ${minutes(bed.pausedFor)}`,
      off && `${off} off`,
    ];
    setText(this.note, notes.filter(Boolean).join(" · "));
    const classes = bed.channels("fhr").map((channel) => bed.values("ctg_class", 180, channel).class);
    const [worst] = classes.sort((a, b) => grade(b) - grade(a));
    setText(this.grade, worst && !alarms.length ? words(worst) : "");
    if (bed.labour) this.grade.title = reasons(bed, worst).join("\n");
    setData(this.grade, "tone", TONES[grade(worst)]);
    setText(this.replay, bed.over ? "Replay ended" : bed.status.replay ? "Replay" : "");
    setData(this.element, "over", bed.over);
    this.glance.update();
    if (this.summary) this.summarise();
    if (this.reason) setText(this.reason, grade(worst) > 1 ? capital(reasons(bed, worst).join("; ")) : "");
  }

  summarise() {
    const { bed } = this;
    const fetuses = bed.labour ? bed.channels("fhr") : [undefined];
    const items = fetuses.flatMap((channel, k) =>
      (bed.labour ? labourBriefs(bed, !k) : adultTiles(bed)).map(({ brief, shared, index, maxAge, read }) => {
        const [name, unit] = brief;
        const newest = bed.index(index, channel);
        const { value, tone = "" } = read(bed.figures(index, maxAge, channel), bed, newest);
        const doubt = newest?.validity === "questionable" && !shared ? "?" : "";
        return [
          fetuses.length > 1 && !shared ? `${name} ${channel}` : name,
          ...(value === BLANK ? [value, ""] : [value + doubt, unit]),
          tone,
        ];
      }),
    );
    // The row leaves out what does not fit, so each twin's class comes before anything else.
    if (fetuses.length > 1) items.sort((a, b) => b[0].startsWith("Trace") - a[0].startsWith("Trace"));
    const own = this.glance.device || bed.fault ? [] : bed.numbers.filter(([, text]) => text);
    for (const [label, text, unit, note, doubtful] of own)
      items.push([`Device ${label}`, text + (doubtful ? "?" : ""), `${unit} ${note}`.trim(), ""]);
    setChildren(this.summary, items.join(), () =>
      items.map(([name, value, unit, tone]) => h("span", { "data-tone": tone }, name, h("b", value), unit)),
    );
  }
}

export class WardView {
  constructor(beds, attempt) {
    this.tiles = beds.map((bed) => new BedTile(bed, attempt, beds.length <= FEW_BEDS));
    this.element = h(
      "div.ward",
      beds.length ? this.tiles.map((tile) => tile.element) : h("p.empty", "Waiting for beds…"),
    );
    this.tools = [];
    this.watcher = new IntersectionObserver((entries) => {
      for (const { target, isIntersecting } of entries)
        this.tiles.find((tile) => tile.element === target).visible = isIntersecting;
    });
    for (const tile of this.tiles) this.watcher.observe(tile.element);
    this.sizer = new ResizeObserver(([{ contentRect }]) => this.arrange(contentRect));
    this.sizer.observe(this.element);
  }

  /** The number of columns that gives the largest tiles. The ward scrolls only when the smallest do not fit. */
  arrange({ width, height }) {
    const count = Math.max(1, this.tiles.length);
    const size = (columns) => Math.min(width / columns / BEST_SHAPE, height / Math.ceil(count / columns));
    let best = 1;
    for (let columns = 2; columns <= Math.min(count, width / LEAST.width); columns++)
      if (size(columns) > size(best)) best = columns;
    this.element.style.gridTemplateColumns = `repeat(${best}, minmax(0, 1fr))`;
    this.element.style.gridAutoRows = `minmax(${width < 2 * LEAST.width ? LEAST.alone : LEAST.height}px, 1fr)`;
  }

  update() {
    for (const tile of this.tiles) tile.update();
  }

  frame() {
    for (const { visible, glance } of this.tiles) if (visible) glance.frame();
  }

  close() {
    this.watcher.disconnect();
    this.sizer.disconnect();
  }
}

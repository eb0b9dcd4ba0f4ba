// The ward: a tile for each bed.

import { acknowledge, alarmKey, alarmText, distinct, paintAlarm } from "./alarms.js";
import { h, minutes, setChildren, setData, setText, show, words } from "./dom.js";
import { TONES, motherAndToco } from "./labour.js";
import { Paper } from "./paper.js";
import { Sweep } from "./sweep.js";
import { fetalRates, heartRate } from "./tiles.js";

const LEAST = { width: 290, height: 104 };
const BEST_SHAPE = 2.4;

export const bedLink = (bed) => `#bed=${encodeURIComponent(bed.name)}`;

class BedTile {
  constructor(bed, attempt) {
    Object.assign(this, { bed, visible: true, alarm: h("div.alarm"), fault: h("div.fault"), note: h("span.note"), grade: h("span.grade") });
    this.picture = bed.labour ? new Paper(bed, { small: true }) : new Sweep(bed, null, { small: true });
    this.numerics = bed.labour ? [...fetalRates(bed), ...motherAndToco(bed)] : [heartRate(bed)];
    const onclick = () => attempt(acknowledge(bed));
    this.button = h("button.acknowledge", { onclick, "aria-label": `Acknowledge ${bed.name}`, title: "Acknowledge" }, "✓");
    this.element = h(
      "article.bed",
      { "data-bed": bed.name },
      h("div.head", h("a.name", { href: bedLink(bed) }, bed.name), this.alarm, this.grade, this.note, this.button),
      h("div.body", this.picture.element, h("div.numerics", { "data-count": this.numerics.length }, this.numerics.map((x) => x.element)), this.fault),
    );
  }

  update() {
    const { bed } = this;
    const alarms = distinct(bed.shown);
    paintAlarm(this.element, alarms[0]);
    setChildren(this.alarm, alarmKey(alarms[0]), () => (alarms.length ? alarmText(alarms[0]) : []));
    show(this.button, bed.waiting.length);
    const off = bed.status.alarms_off.length;
    const notes = [alarms.length > 1 && `+${alarms.length - 1}`, bed.pausedFor > 0 && `Audio paused ${minutes(bed.pausedFor)}`, off && `${off} off`];
    setText(this.note, notes.filter(Boolean).join(" · "));
    const grades = bed.channels("fhr").map((channel) => bed.values("ctg_class", 180, channel).figo);
    const grade = Object.keys(TONES).findLast((name) => grades.includes(name));
    setText(this.grade, grade && !alarms.length ? words(grade) : "");
    setData(this.grade, "tone", TONES[grade] ?? "");
    setText(this.fault, bed.fault ?? "");
    for (const numeric of this.numerics) numeric.update();
  }
}

export class WardView {
  constructor(beds, attempt) {
    this.tiles = beds.map((bed) => new BedTile(bed, attempt));
    this.element = h("div.ward", beds.length ? this.tiles.map((tile) => tile.element) : h("p.empty", "Waiting for beds"));
    this.tools = [];
    this.watcher = new IntersectionObserver((entries) => {
      for (const { target, isIntersecting } of entries) this.tiles.find((tile) => tile.element === target).visible = isIntersecting;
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
    for (let columns = 2; columns <= Math.min(count, width / LEAST.width); columns++) if (size(columns) > size(best)) best = columns;
    this.element.style.gridTemplateColumns = `repeat(${best}, minmax(0, 1fr))`;
    this.element.style.gridAutoRows = `minmax(${LEAST.height}px, 1fr)`;
  }

  update() {
    for (const tile of this.tiles) tile.update();
  }

  frame() {
    for (const { visible, picture } of this.tiles) if (visible) picture instanceof Paper ? picture.draw() : picture.frame();
  }

  close() {
    this.watcher.disconnect();
    this.sizer.disconnect();
  }
}

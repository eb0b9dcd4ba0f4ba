// What a pointer does on the paper and on the overview, and the layer over the paper that shows it.

import { Surface, clamp, minutes, number } from "./dom.js";
import { tag } from "./look-strips.js";

const INK = "#0b57d0";
const [DRAG_PX, REACH_PX, PEAK_S] = [4, 10, 0.06];

/** `begin(point, event)` gives `{move, click}`, of which `click` is called if the pointer never moved. */
function onGesture(element, begin) {
  const point = (event) => {
    const { left, top } = element.getBoundingClientRect();
    return { x: event.clientX - left, y: event.clientY - top };
  };
  let held = null;
  element.onpointerdown = (event) => {
    if (event.button || !event.isPrimary) return;
    element.setPointerCapture(event.pointerId);
    held = { from: point(event), moved: false, ...begin(point(event), event) };
  };
  element.onpointermove = (event) => {
    if (!held || !event.isPrimary) return;
    const now = point(event);
    held.moved ||= Math.hypot(now.x - held.from.x, now.y - held.from.y) > DRAG_PX;
    if (held.moved) held.move?.(now);
  };
  element.onpointerup = () => held && !held.moved && held.click?.();
  element.onlostpointercapture = () => (held = null);
}

/** Calls `step(+1 or -1)` for each notch of a wheel, or as much of a touchpad. */
function notches(step) {
  let total = 0;
  return (event) => {
    total += event.deltaY * (event.deltaMode ? 40 : event.ctrlKey ? 4 : 1);
    if (Math.abs(total) < 60) return;
    step(Math.sign(total), event);
    total = 0;
  };
}

const ordered = (a, b) => [Math.min(a, b), Math.max(a, b)];

export function listenToOverview(view) {
  const { overview } = view;
  const { element } = overview;
  onGesture(element, ({ x, y }, event) => {
    const t = overview.timeAt(x);
    const entry = overview.entryAt(x, y);
    const selects = view.tool === "select" || event.shiftKey;
    return {
      click: () => (entry ? view.choose(entry) : view.jump(t)),
      move: (to) =>
        selects ? view.select({ stretch: ordered(t, overview.timeAt(to.x)) }) : view.go(overview.timeAt(to.x)),
    };
  });
  const zoom = notches((sign, event) => view.zoomOverview(1.6 ** sign, overview.timeAt(event.offsetX)));
  element.addEventListener("wheel", (event) => (event.preventDefault(), zoom(event)), { passive: false });
  element.addEventListener("mousemove", ({ offsetX, offsetY }) => {
    const entry = overview.entryAt(offsetX, offsetY);
    element.title = entry ? `${view.file.clock(entry.at)} ${entry.text}` : view.file.clock(overview.timeAt(offsetX));
  });
}

export class Pointer extends Surface {
  constructor(view) {
    super("look-pointer");
    Object.assign(this, { view, calipers: null });
    onGesture(this.element, (point, event) => this.begun(point, event));
    const zoom = notches((sign, event) => view.zoom(sign, this.locate({ x: event.offsetX, y: event.offsetY })?.t));
    const wheel = (event) => {
      const upright = Math.abs(event.deltaY) > Math.abs(event.deltaX);
      if (upright && !event.ctrlKey && view.scrollsDown) return;
      event.preventDefault();
      if (event.ctrlKey) zoom(event);
      else view.pan(((event.deltaX + event.deltaY) * (event.deltaMode ? 40 : 1)) / view.paper.pxPerS);
    };
    this.element.addEventListener("wheel", wheel, { passive: false });
  }

  /** The moment under a point, and how far down its row the point is, from 0 to 1. */
  locate({ x, y }) {
    const { rows, pxPerS } = this.view.paper;
    const row = rows.findLast(({ top }) => top <= y) ?? rows[0];
    if (!row) return null;
    const t = clamp(row.from + (x - row.left) / pxPerS, row.from, Math.min(row.to - 1e-6, this.view.file.end));
    return { t, down: clamp((y - row.top) / row.height, 0, 1) };
  }

  /** The reverse, with the row and the lane; null for a moment that is not on the paper. */
  position({ t, down = 0 }) {
    const { rows, pxPerS } = this.view.paper;
    const row = rows.find(({ from, to }) => from <= t && t < to);
    if (!row) return null;
    const y = row.top + down * row.height;
    const lanes = row.lanes.filter(({ from = -Infinity, to = Infinity }) => from <= t && t < to);
    return { x: row.left + (t - row.from) * pxPerS, y, row, lane: lanes.findLast(({ top }) => top <= y) ?? lanes[0] };
  }

  begun(point, event) {
    const { view } = this;
    const here = this.locate(point);
    if (!here) return {};
    if (view.tool === "select" || event.shiftKey) {
      return {
        move: (to) => view.select({ stretch: ordered(here.t, this.locate(to).t) }),
        click: () => view.select(null),
      };
    }
    if (view.tool === "calipers") return this.measure(point, here);
    const start = view.start;
    return {
      move: (to) => view.pan(start - view.start - (to.x - point.x) / view.paper.pxPerS),
      click: () => view.select(this.picked(here, event.altKey)),
    };
  }

  /** The beat that was meant, or else the spot, drawn to the nearest peak unless `exactly`. */
  picked(here, exactly) {
    const { data, paper } = this.view;
    const reach = Math.max(REACH_PX / paper.pxPerS, PEAK_S);
    const beatNear = (t, reach) =>
      data.beats.filter((x) => Math.abs(x.t - t) <= reach).sort((a, b) => Math.abs(a.t - t) - Math.abs(b.t - t))[0];
    const { trace } = this.position(here)?.lane ?? {};
    let t = here.t;
    if (trace?.kind === "ecg" && !exactly) {
      const around = [];
      trace.each(t - 0.3, t + 0.3, (_, value) => Number.isFinite(value) && around.push(value));
      const level = around.sort((a, b) => a - b)[around.length >> 1];
      let most = 0;
      trace.each(here.t - PEAK_S, here.t + PEAK_S, (at, value) => {
        if (Math.abs(value - level) > most) [most, t] = [Math.abs(value - level), at];
      });
    }
    const beat = (!exactly && beatNear(here.t, reach)) || beatNear(t, 0.04);
    return beat ? { t: beat.t, beat: true } : { t };
  }

  /** A drag makes new calipers, unless it begins on a leg, which it moves, or on the bar, which carries both. */
  measure(point, here) {
    const old = this.calipers;
    const legs = old?.map((leg) => this.position(leg)) ?? [];
    const inRow = (leg) => leg && point.y >= leg.row.top && point.y <= leg.row.top + leg.row.height;
    const held = legs.findIndex((leg) => inRow(leg) && Math.abs(leg.x - point.x) < REACH_PX);
    const onBar =
      inRow(legs[0]) && Math.abs(legs[0].y - point.y) < REACH_PX && (here.t - old[0].t) * (here.t - old[1].t) < 0;
    const set = (calipers) => ((this.calipers = calipers), this.view.redraw());
    const move = (to) => {
      const now = this.locate(to);
      if (held >= 0) set(old.with(held, now));
      else if (onBar)
        set(old.map(({ t, down }) => ({ t: t + now.t - here.t, down: clamp(down + now.down - here.down, 0, 1) })));
      else set([here, now]);
    };
    return { move, click: () => set(null) };
  }

  /** What the calipers span, in words. A height is given only within one lane. */
  get measured() {
    if (!this.calipers) return "";
    const [a, b] = this.calipers.map((leg) => this.position(leg));
    const seconds = Math.abs(this.calipers[1].t - this.calipers[0].t);
    const time =
      seconds < 10
        ? `${number(1000 * seconds)} ms`
        : seconds < 120
          ? `${number(seconds, 1)} s`
          : `${minutes(seconds)} min`;
    const rate =
      !this.view.paper.fetal && seconds >= 0.15 && seconds <= 30 && `${number(60 / seconds, seconds > 3 ? 1 : 0)} /min`;
    const { unit, perUnit } =
      a?.lane && a.row === b?.row && (a.lane === b.lane || Math.abs(a.y - b.y) < a.lane.height) ? a.lane : {};
    return [time, rate, unit && `${number(Math.abs(a.y - b.y) / perUnit, unit === "mV" ? 2 : 0)} ${unit}`]
      .filter(Boolean)
      .join(" · ");
  }

  paint() {
    this.dirty = true;
    if (!this.begin("")) return;
    const { paper, selected } = this.view;
    for (const row of selected?.stretch ? paper.rows : []) {
      const [a, b] = selected.stretch.map((t) => row.left + (clamp(t, row.from, row.to) - row.from) * paper.pxPerS);
      this.box(a, row.top, b - a, row.height, "#3d8bfd38");
    }
    const spot = selected && !selected.stretch && this.position(selected);
    if (spot)
      this.box(
        spot.x - (selected.beat ? 9 : 0.5),
        spot.row.top,
        selected.beat ? 18 : 1,
        spot.row.height,
        selected.beat ? "#3d8bfd40" : INK,
      );
    if (!this.calipers) return;
    const legs = this.calipers.map((leg) => this.position(leg));
    for (const { x, y, row } of legs.filter(Boolean)) {
      this.box(x - 0.5, row.top, 1, row.height, INK);
      this.box(x - 6, y - 0.5, 12, 1.5, INK);
    }
    const [a, b] = legs;
    if (a && a.row === b?.row) {
      this.line(INK, 1, (pen) => (pen(a.x, a.y), pen(b.x, a.y)), [4, 3]);
      // Marching the interval out shows whether a rhythm is regular.
      const step = Math.abs(b.x - a.x);
      for (let x = a.x % step; step > 12 && x < this.width; x += step) this.box(x - 0.5, a.y - 7, 1, 14, `${INK}aa`);
    }
    const last = b ?? a;
    if (last)
      tag(
        this,
        this.measured,
        Math.max(...legs.map((leg) => (leg?.row === last.row ? leg.x : 0))) + 8,
        Math.max(last.y - 16, 8),
        INK,
        { size: 13, bold: true },
      );
  }
}

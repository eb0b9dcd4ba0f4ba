// Building and updating the page. Strings only ever become text nodes, never markup.

export const BLANK = "– –";
export const FONT = '"Segoe UI", Roboto, "Helvetica Neue", Arial, sans-serif';
export const PX_PER_MM = 96 / 25.4;
export const COLOURS = {
  ecg: "#35f07a",
  pleth: "#3fd8f5",
  abp: "#ff6b6b",
  resp: "#f5e663",
  dim: "#8d9aa8",
  line: "#26303b",
  N: "#7f8c99",
  S: "#5cc8ff",
  V: "#ff9f43",
  F: "#e08cff",
  Q: "#7f8c99",
};

/** `h("div.a.b", {attributes}, ...children)`. An attribute named on... is a listener. */
export function h(spec, ...children) {
  const [tag, ...classes] = spec.split(".");
  const element = document.createElement(tag);
  if (classes.length) element.className = classes.join(" ");
  if (children[0]?.constructor === Object) {
    for (const [name, value] of Object.entries(children.shift())) {
      if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
      else if (value !== false && value != null) element.setAttribute(name, value === true ? "" : value);
    }
  }
  element.append(...children.flat().filter((child) => child != null && child !== false));
  return element;
}

// These write only on a change, since most of the page is refreshed several times a second.
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

export function setData(element, name, value) {
  if (element.dataset[name] !== String(value)) element.dataset[name] = value;
}

export function show(element, shown) {
  if (element.hidden === Boolean(shown)) element.hidden = !shown;
}

export function setChildren(element, key, make) {
  if (element.madeFor !== key) element.replaceChildren(...make());
  element.madeFor = key;
}

export const number = (value, digits = 0) => (Number.isFinite(value) ? value.toFixed(digits) : BLANK);
export const percent = (chance) =>
  chance == null ? BLANK : chance > 0.99 ? ">99" : chance < 0.01 ? "<1" : number(100 * chance);
export const clamp = (value, least, most) => Math.min(Math.max(value, least), most);
export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const words = (name) => capital(String(name).replaceAll("_", " "));
const UNITS = { per_min: "/min", per_10min: "in 10 min", seconds: "s", minutes: "min", percent: "%", pct: "%" };
Object.assign(UNITS, { s: "s", ms: "ms", min: "min", bpm: "bpm", mv: "mV", mmhg: "mmHg", hz: "Hz" });
const ENDING = new RegExp(`^(.*?)(?:^|_)(${Object.keys(UNITS).join("|")})$`);
/** A key such as `limit_per_min` in words, and the unit that it ends in. */
export function nameAndUnit(key) {
  const [, name = key, ending] = key.match(ENDING) ?? [];
  return [words(name), UNITS[ending] ?? ""];
}
const two = (value) => String(Math.floor(value)).padStart(2, "0");
export const minutes = (seconds) => `${Math.floor(Math.round(seconds) / 60)}:${two(Math.round(seconds) % 60)}`;
export const timeOfDay = (date) => `${two(date.getHours())}:${two(date.getMinutes())}:${two(date.getSeconds())}`;

export function span(seconds) {
  if (seconds < 90) return `${Math.round(seconds)} s`;
  return seconds < 5400 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
}

/** A labelled menu; `choices` is a list of [value, text]. */
export function menu(label, choices, chosen, changed) {
  const options = choices.map(([value, text]) => h("option", { value, selected: value === chosen }, text));
  const onchange = (event) => changed(choices[event.target.selectedIndex][0]);
  return h("label.menu", label, h("select", { onchange, "aria-label": label }, options));
}

export function toggle(label, pressed, changed) {
  const button = h("button", { "aria-pressed": String(pressed) }, label);
  button.onclick = () => {
    button.setAttribute("aria-pressed", (pressed = !pressed));
    changed(pressed);
  };
  return button;
}

/** A modal dialog that removes itself. It leaves the alarm bar in view, whose height is `--bar`. */
export function dialog(name, title, ...content) {
  const close = h("button", { onclick: () => box.close() }, "Close");
  const box = h(`dialog.${name}`, { onclose: () => box.remove() }, h("div.head", h("h2", title), close), ...content);
  document.body.append(box);
  box.showModal();
  return box;
}

const surfaces = new WeakMap();
const sizes = new ResizeObserver((entries) => {
  for (const { target, contentRect } of entries) surfaces.get(target).resize(contentRect);
});

/** A canvas that fills its box at the display's resolution. `dirty` is set whenever it has to be painted afresh. */
export class Surface {
  constructor(name) {
    this.canvas = h("canvas");
    this.element = h(`div.surface.${name}`, this.canvas);
    this.context = this.canvas.getContext("2d");
    this.width = this.height = 0;
    surfaces.set(this.element, this);
    sizes.observe(this.element);
  }

  resize({ width, height }) {
    if (!this.element.isConnected) return sizes.unobserve(this.element);
    this.ratio = devicePixelRatio;
    this.canvas.width = Math.round(width * this.ratio);
    this.canvas.height = Math.round(height * this.ratio);
    this.width = this.canvas.width / this.ratio;
    this.height = this.canvas.height / this.ratio;
    this.context.scale(this.ratio, this.ratio);
    this.dirty = true;
    this.onresize?.();
  }

  /** Whether to paint: if so, the canvas has been cleared. `key` stands for all that the picture depends on. */
  begin(key) {
    if (!this.width || !this.height || (!this.dirty && key === this.key)) return false;
    this.key = key;
    this.dirty = false;
    this.context.clearRect(0, 0, this.width, this.height);
    return true;
  }

  text(text, x, y, colour, { size = 12, align = "left", bold = false } = {}) {
    Object.assign(this.context, { font: `${bold ? 700 : 400} ${size}px ${FONT}`, fillStyle: colour, textAlign: align });
    this.context.textBaseline = "middle";
    this.context.fillText(text, x, y);
  }

  box(x, y, width, height, colour) {
    this.context.fillStyle = colour;
    this.context.fillRect(x, y, width, height);
  }

  /** A line through the points that `trace` gives to its argument; a y that is no number lifts the pen. */
  line(colour, width, trace, dash = []) {
    const context = this.context;
    let down = false;
    context.beginPath();
    trace((x, y) => {
      if (Number.isFinite(y)) down ? context.lineTo(x, y) : context.moveTo(x, y);
      down = Number.isFinite(y);
    });
    Object.assign(context, { strokeStyle: colour, lineWidth: width, lineJoin: "bevel" });
    context.setLineDash(dash);
    context.stroke();
  }
}

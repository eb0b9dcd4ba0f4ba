"""What the tests of the screen share: a device that sends numbers, and a search for text that cannot be read."""

import asyncio

from msgspec import structs

from devices.numerics import Alert, Alerts, Numeric, numerics
from devices.source import Feed
from dsp.blocks import Batch

BLANK = "\N{EN DASH} \N{EN DASH}"
MARKUP = "<img src=x onerror=window.ran=1> #/+ \x1b[2J"
NUMERICS = [
    Numeric(999_001, 12.345, "l/min", label=MARKUP),
    Numeric(147842, 72, 264864),
    Numeric(150456, 97, 262688),
    Numeric(150344, 36.84, 268192, questionable=True),
    *(Numeric(150021 + k, mmhg, 266016, measured="2020-01-02T03:04:00") for k, mmhg in enumerate((121, 78, 92))),
]
ALERTS = {
    "a/#": Alert(f"Leads off {MARKUP}", "low", "technical"),
    "b+": Alert("Ventilator disconnected: check the circuit, the cuff and the patient at once", "high", "technical"),
    "c": Alert("NBPs high", "medium", "physiological"),
}
HEAR = """{
  window.tones = [];
  const start = OscillatorNode.prototype.start;
  OscillatorNode.prototype.start = function (at) { tones.push([this.frequency.value, at]); start.call(this, at); };
}"""


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


class Device(Feed):
    """Sends `numerics` and `alerts` as they stand, beside the signal of `played` if there is one."""

    def __init__(self, played=None, alerts=None):
        super().__init__("device", played.channels if played else ())
        self.numerics, self.alerts, self.conditions, self._played = NUMERICS, alerts or {}, [], played

    async def stream(self):
        standing = Alerts()
        async for batch in self._played.stream() if self._played else self._nothing():
            found = [*standing.replace(self.alerts), *self.conditions]
            found += [structs.replace(numerics(self.numerics), t=batch.end_s - 1e-3)] if self.numerics else []
            self.conditions = []
            yield Batch(batch.blocks, batch.end_s, [structs.replace(each, at=batch.end_s - 1e-3) for each in found])

    async def _nothing(self):
        for k in range(1, 10**6):
            yield Batch((), k / 4)
            await asyncio.sleep(0.25)


# Each piece of text that is cut off by a box around it, or that lies over another. What a box can scroll to is not
# cut off, nor is what is wholly out of it; and names, a tile's reasons and a device's words on a tile may end in "…".
UNREADABLE = """() => {
  const shortened = "#title, .name, .reason, dialog h2, .glance .device dt";
  const root = [...document.querySelectorAll("dialog[open]")].at(-1) ?? document.body;
  const [walker, pieces, faults] = [document.createTreeWalker(root, NodeFilter.SHOW_TEXT), [], []];
  for (let node; (node = walker.nextNode()); ) {
    const [element, text, range] = [node.parentElement, node.data.trim(), document.createRange()];
    if (!text || !element.checkVisibility() || element.closest("option, .recording > :not(p)")) continue;
    const loose = element.closest(shortened) || (element.closest(".bed .message") && text.startsWith("Device:"));
    range.selectNode(node);
    for (const rect of range.getClientRects()) {
      const slack = rect.height * 0.2; // glyphs do not fill their line
      const box = { left: rect.left, right: rect.right, top: rect.top + slack, bottom: rect.bottom - slack };
      const seen = () => box.right > box.left && box.bottom > box.top;
      for (let around = element; around && seen(); around = around.parentElement) {
        const [style, edge] = [getComputedStyle(around), around.getBoundingClientRect()];
        const walled = around.matches(".numeric, .banner, .tile, button");
        for (const [overflow, from, to] of [[style.overflowX, "left", "right"], [style.overflowY, "top", "bottom"]]) {
          if (overflow === "visible" && !walled) continue;
          const out = box[from] < edge[from] - 1 || box[to] > edge[to] + 1;
          const gone = box[to] <= edge[from] || box[from] >= edge[to];
          const scrolls = overflow === "auto" && (from === "top" || around.matches(".calm, #tools"));
          const spare = gone && around.matches(".summary, .glance .device dl");
          if (out && !scrolls && !loose && !spare) faults.push(`${text}: cut by ${around.className || around.tagName}`);
          [box[from], box[to]] = [Math.max(box[from], edge[from]), Math.min(box[to], edge[to])];
        }
        if (around === root) break;
      }
      if (seen()) pieces.push({ ...box, text, node });
    }
  }
  const over = (a, b, from, to) => Math.min(a[to], b[to]) - Math.max(a[from], b[from]) > 1;
  pieces.forEach((a, k) => pieces.slice(k + 1).forEach((b) => {
    if (a.node !== b.node && over(a, b, "left", "right") && over(a, b, "top", "bottom"))
      faults.push(`${a.text}: over ${b.text}`);
  }));
  return [...new Set(faults)];
}"""

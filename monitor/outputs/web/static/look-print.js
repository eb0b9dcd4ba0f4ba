// Pages that are true to scale when they are printed at 100 %. Their width fits A4 and Letter, both across.

import { PX_PER_MM, h } from "./dom.js";
import { CTG_HEIGHT_PX, Ctg, Sheet, measurements } from "./look-sheets.js";
import { Strips } from "./look-strips.js";

const [WIDTH_MM, HEIGHT_MM, SHEET_MM] = [260, 170, 150];
const [RATIO, MOST_PAGES] = [3, 20]; // 288 dots an inch

/** A paper that paints off the page, at a size of its own. */
function sized(paper, height) {
  const width = WIDTH_MM * PX_PER_MM;
  const context = new OffscreenCanvas(Math.round(width * RATIO), Math.round(height * RATIO)).getContext("2d");
  context.scale(RATIO, RATIO);
  return Object.assign(paper, { context, width, height, ratio: RATIO, printed: true });
}

/** Its pixels. Of a canvas that was painted on, Chromium prints the strokes again, and 1.6 % too small. */
function picture({ context }) {
  const { width, height } = context.canvas;
  const canvas = h("canvas", { width, height });
  Object.assign(canvas.style, { width: `${width / RATIO}px`, height: `${height / RATIO}px` });
  canvas.getContext("bitmaprenderer").transferFromImageBitmap(context.canvas.transferToImageBitmap());
  return canvas;
}

/** The pages of a stretch, on the view's paper and at its speed and gain. */
export function pages(view, title, from, to, data) {
  const { file, choices } = view;
  const [Paper, height] = {
    ctg: [Ctg, CTG_HEIGHT_PX],
    sheet: [Sheet, SHEET_MM * PX_PER_MM],
    waves: [Strips, HEIGHT_MM * PX_PER_MM],
  }[choices.view];
  const make = () => {
    const paper = sized(new Paper(file), height);
    paper.arrange(choices);
    return paper;
  };
  const { seconds, rowS } = make();
  const count = Math.max(1, Math.ceil((to - from) / seconds - 1e-6));
  if (count > MOST_PAGES) throw new Error(`that would be ${count} pages; select less, or choose a slower paper`);
  return Array.from({ length: count }, (_, k) => {
    const [paper, start] = [make(), from + k * seconds];
    const end = Math.min(to, start + seconds);
    if (Paper === Strips) paper.seconds = Math.ceil((end - start) / rowS - 1e-6) * rowS;
    paper.paint(start, data, to);
    const onSheet =
      data.measured &&
      measurements(
        data.measured,
        data.beats.filter(({ t }) => t >= start && t < end),
      );
    const corrected = file.about.corrections.summary !== "none" && `corrections: ${file.about.corrections.summary}`;
    return h(
      "section",
      h("p", h("b", title), ` · ${file.describe()}`),
      h("div.look-heading", paper.legend?.() ?? onSheet),
      picture(paper),
      h(
        "p",
        [
          `${file.clock(start)} to ${file.clock(end)}`,
          paper.caption,
          corrected,
          "true to scale at 100 %",
          `page ${k + 1} of ${count}`,
          "Bedside is not a medical device",
        ]
          .filter(Boolean)
          .join(" · "),
      ),
    );
  });
}

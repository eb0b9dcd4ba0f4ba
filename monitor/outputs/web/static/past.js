// Looking back through a live bed's recording, under a strip that keeps the present in sight.

import { h, setData } from "./dom.js";
import { Glance } from "./ward.js";

export class Past {
  /** It takes the place of the view in `parent`. `changed` is called when it opens or closes. */
  constructor(parent, changed) {
    Object.assign(this, { parent, changed, shown: null, failures: 0 });
    const escape = ({ key }) => key === "Escape" && !document.querySelector("dialog[open]") && this.back();
    addEventListener("keydown", escape, true);
  }

  /** `atSeconds` is a moment of the signal, or null for the newest. */
  async open(bed, atSeconds) {
    this.close();
    const back = h("button.primary", { onclick: () => this.back() }, "Back to live");
    const [now, box] = [h("div.now"), h("div.recording", h("p.empty", "Opening the recording…"))];
    const shown = (this.shown = { bed, now, element: h("div.looking", h("div.present", now, back), box) });
    this.parent.append(shown.element);
    this.changed();
    try {
      // A browser remembers an import that failed, so another try needs another address.
      const { LookBack } = await import(`./lookback.js${this.failures ? `?try=${this.failures}` : ""}`);
      if (this.shown !== shown) return;
      shown.view = new LookBack(bed.name, atSeconds);
      box.replaceChildren(shown.view.element);
    } catch (error) {
      this.failures++;
      box.replaceChildren(h("p.empty", { role: "alert" }, `The recording cannot be shown: ${error.message}`));
    }
  }

  back() {
    if (!this.shown) return;
    this.close();
    this.changed();
  }

  close() {
    const { shown } = this;
    this.shown = null;
    shown?.element.remove();
    try {
      shown?.view?.close();
    } catch (error) {
      reportError(error); // and the way back to the patient stays open
    }
  }

  update() {
    const { shown } = this;
    if (!shown) return;
    const { bed } = shown;
    const key = JSON.stringify([bed.status.channels, bed.empty, bed.onTile]);
    if (key !== shown.key) shown.now.replaceChildren((shown.glance = new Glance(bed)).element);
    shown.key = key;
    setData(shown.now, "over", bed.over);
    shown.glance.update();
  }

  frame() {
    this.shown.glance?.frame();
  }
}

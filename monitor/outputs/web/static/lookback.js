// A live bed's recording, in the view of `bedside review`. It offers no printing, whose dialog would halt the page's alarms.

import { capital, h, menu } from "./dom.js";
import { PastFile, elapsed, request } from "./look-file.js";
import { View } from "./look-view.js";

const [AGAIN_MS, NEW_DAY_MS] = [1500, 10_000];

export class LookBack {
  /** `atSeconds` is a moment of the stay, or null for the newest. */
  constructor(bedName, atSeconds) {
    if (!document.querySelector("link[href$='/look.css']"))
      document.head.append(h("link", { rel: "stylesheet", href: "/static/look.css" }));
    Object.assign(this, {
      bed: bedName,
      at: atSeconds,
      name: null,
      view: null,
      closed: false,
      days: h("div.look-days"),
      box: h("div.look-box"),
    });
    this.element = h("div.look-box", this.days, this.box);
    this.say("Opening the recording…");
    this.check();
  }

  close() {
    this.closed = true;
    clearTimeout(this.timer);
    this.view?.close();
  }

  say(text) {
    this.view?.close();
    this.view = null;
    this.box.replaceChildren(h("p.empty", { role: "status" }, text));
  }

  /** A stay has a file for each day. Until the first is written, and after any trouble, it is asked for again. */
  async check() {
    clearTimeout(this.timer);
    const turn = (this.turn = Symbol());
    const outdated = () => this.closed || turn !== this.turn;
    try {
      const { files, why } = await (await request("files", { bed: this.bed })).json();
      if (outdated()) return;
      const day =
        files.find(({ name }) => name === this.name) ??
        files.findLast(({ offset }) => offset <= (this.at ?? Infinity)) ??
        files[0];
      if (!day) this.say(why);
      else if (day.name !== this.name || !this.view) {
        const file = new PastFile({ bed: this.bed, file: day.name });
        await file.refresh();
        if (outdated()) return;
        this.show(file, this.at === null ? file.end : this.at - day.offset);
        this.name = day.name;
      }
      const choose = (other) => (
        Object.assign(this, { name: null, at: files.find(({ name }) => name === other).offset }),
        this.check()
      );
      const choices = files.map(({ name, offset }, k) => [
        name,
        `${k + 1} of ${files.length}, from ${elapsed(offset)} into the stay`,
      ]);
      if (files.length !== this.count)
        this.days.replaceChildren(...(files.length > 1 ? [menu("Recording", choices, this.name, choose)] : []));
      this.count = files.length;
    } catch (error) {
      if (outdated()) return;
      if (!this.view)
        this.say(
          /holds no signal/.test(error.message) ? "Nothing has been recorded yet." : `${capital(error.message)}.`,
        );
    }
    this.timer = setTimeout(() => this.check(), this.view ? NEW_DAY_MS : AGAIN_MS);
  }

  show(file, t) {
    this.view?.close();
    this.view = new View(file);
    this.box.replaceChildren(this.view.element);
    const alarm = file.entries.find(({ type, at }) => type === "alarm" && Math.abs(at - t) < 0.01);
    if (alarm) this.view.choose(alarm);
    else this.view.go(t);
    this.view.focus();
  }
}

// The page of `bedside review`: the choice of file, the address that leads to each place, printing and downloads.

import { capital, dialog, h, menu, setText } from "./dom.js";
import { button } from "./look-controls.js";
import { PastFile, request } from "./look-file.js";
import { pages } from "./look-print.js";
import { View } from "./look-view.js";

const SETTLED_MS = 150; // browsers limit how often an address may change
const part = Object.fromEntries([...document.querySelectorAll("[id]")].map((element) => [element.id, element]));
let [names, name, view, following, settling, prepared] = [[], null, null, false, 0, null];

function address() {
  const usual = { ...view.usual, speed: view.paper.usualSpeed };
  const chosen = Object.entries(view.choices).filter(([key, value]) => value !== usual[key]);
  return `#${new URLSearchParams([["file", name], ["t", Number(view.at.toFixed(3))], ...chosen])}`;
}

/** A jump can be undone with the browser's Back button. */
function moved(jumped) {
  clearTimeout(settling);
  if (following || !view) return;
  if (jumped && address() !== location.hash) history.pushState(null, "", address());
  else settling = setTimeout(() => view && history.replaceState(null, "", address()), SETTLED_MS);
}

async function open(wanted) {
  view?.close();
  [name, view] = [wanted, null];
  document.title = `${name} · Bedside review`;
  const choose = (other) => (location.hash = new URLSearchParams({ file: other }));
  part.name.replaceChildren(
    names.length > 1
      ? menu(
          "File",
          names.map((each) => [each, each]),
          name,
          choose,
        )
      : name,
  );
  setText(part.about, "");
  part.stage.replaceChildren(h("p.empty", "Opening…"));
  const file = new PastFile({ file: name });
  await file.refresh();
  if (name !== wanted || view) return;
  view = new View(file, { correcting: true, moved });
  part.stage.replaceChildren(view.element);
  view.focus();
  view.element.addEventListener("drawn", () => setText(part.about, `${file.describe()} · not a medical device`));
  const remarks = file.about.remarks.map((text) => h("p", `${capital(text)}.`));
  part.actions.replaceChildren(
    ...(remarks.length
      ? [
          button(`Remarks (${remarks.length})`, () =>
            dialog("look-help", "What was assumed or passed over", h("div", remarks)),
          ),
        ]
      : []),
    button("Copy link", copyLink),
    button("Print", () => view.attempt(printChosen)),
    button("Report", (event) => download(event.target, "report", ".html")),
    ...(file.channels("ecg", "beats").length
      ? [
          button("WFDB", (event) => download(event.target, "annotations", ".corrected"), {
            title: "Save the beats and events as WFDB annotations",
          }),
        ]
      : []),
  );
}

async function follow() {
  const asked = Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
  try {
    clearTimeout(settling);
    if (!names.length) names = (await (await request("files", {})).json()).files.map((file) => file.name);
    const wanted = asked.file ?? name ?? names[0];
    if (wanted !== name || !view) await open(wanted);
    if (!view || name !== wanted) return;
    const { view: shown, speed, gain, level, fetus, t } = asked;
    following = true;
    view.set({
      view: shown,
      speed: Number(speed),
      gain: Number(gain) || gain,
      level: level === "true",
      fetus: Number(fetus),
    });
    view.chosen = view.file.entries.find(({ at }) => Math.abs(at - t) < 1e-3);
    view.go(view.chosen?.at ?? (Number(t) || 0));
  } catch (error) {
    const first =
      names.length > 0 &&
      !names.includes(name) &&
      h("a", { href: `#${new URLSearchParams({ file: names[0] })}` }, ` Open ${names[0]}`);
    part.actions.replaceChildren();
    part.stage.replaceChildren(h("p.empty", { role: "alert" }, `${capital(error.message)}.`, first));
  }
  following = false;
}

async function copyLink() {
  history.replaceState(null, "", address());
  try {
    await navigator.clipboard.writeText(location.href);
    view.tell("the link to this place is copied");
  } catch {
    view.tell("the browser allows no copying here; the link to this place is in its address bar");
  }
}

/** The selection, if there is one. The browser's own command, which cannot wait for signal, prints what is in view. */
async function printChosen() {
  const { stretch } = view.selected ?? {};
  if (stretch && view.choices.view !== "sheet")
    prepared = pages(view, name, ...stretch, await view.loader.stretch(stretch[0] - 5, stretch[1] + 1));
  print();
}

async function download(pressed, what, ending) {
  const [label, stem, shown] = [
    pressed.textContent,
    name
      .split("/")
      .at(-1)
      .replace(/\.[^.]*$/, ""),
    view,
  ];
  Object.assign(pressed, { disabled: true, textContent: `${label}…` });
  await shown.attempt(async () => {
    await shown.saving;
    const href = URL.createObjectURL(await (await request(what, shown.file.query)).blob());
    h("a", { href, download: stem + ending }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
  });
  Object.assign(pressed, { disabled: false, textContent: label });
}

addEventListener("beforeprint", () => {
  if (view)
    part.printed.replaceChildren(
      ...(prepared ??
        pages(view, name, view.start, Math.min(view.start + view.paper.seconds, view.file.end), view.data)),
    );
});
addEventListener("afterprint", () => {
  prepared = null;
  part.printed.replaceChildren();
});
addEventListener("hashchange", follow);
follow();

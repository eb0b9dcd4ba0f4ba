// The frame around the views: alarm bar, warnings, sound, buttons, and the page's own clock.

import { AdultView } from "./adult.js";
import { acknowledge, alarmKey, alarmText, distinct, paintAlarm, remark, shortName, stars } from "./alarms.js";
import { capital, dialog, h, minutes, setChildren, setData, setText, show, span, timeOfDay } from "./dom.js";
import { admit, changeStay, editLimits, markEvent, removeBed } from "./forms.js";
import { LabourView } from "./labour.js";
import { Link, command } from "./link.js";
import { STALE_S, byGravity } from "./model.js";
import { Past } from "./past.js";
import { Review } from "./review.js";
import { Sound } from "./sound.js";
import { WardView, bedLink } from "./ward.js";

const TICK_MS = 250;
const SLOW_FRAME_MS = 250;
const SILENCE_MS = 120_000;
const BLIND_S = 20; // as in the alarm engine

const part = Object.fromEntries([...document.querySelectorAll("[id]")].map((element) => [element.id, element]));
const main = document.querySelector("main");
const sound = new Sound();
// Messages drive the page as well as its timer, which a browser slows down in a hidden tab.
const link = new Link((urgent) => (urgent || performance.now() - updated > 2 * TICK_MS) && update());
const names = new Intl.Collator(undefined, { numeric: true });
const [fault, stage] = main.children;
const past = new Past(main, () => update());
let [view, viewKey, stayKey, buttons, review, list] = [null, null, null, null, null, null];
let [updated, silencedUntil, toastUntil, lastFrame] = [0, 0, 0, 0];

function toast(text) {
  setText(part.toast, text);
  toastUntil = performance.now() + 10_000;
}

async function attempt(work) {
  await work.catch((error) => toast(`Not done: ${error.message}`));
  update();
}

function bedButtons(bed) {
  const button = (label, onclick) => h("button", { onclick }, label);
  return {
    acknowledge: h("button.primary", { onclick: () => attempt(acknowledge(bed)) }, "Acknowledge"),
    pause: button("Pause audio", () =>
      attempt(command(bed, { action: bed.pausedFor > 0 ? "resume_audio" : "pause_audio" })),
    ),
    limits: button("Limits", () => editLimits(bed, link.rules)),
    mark: button("Mark event", () => markEvent(bed)),
    history: button("History", () => (review = new Review(bed, link.finished ? null : (t) => past.open(bed, t)))),
    lookBack: button("Look back", () => past.open(bed, null)),
    resume: h("button.primary", { onclick: () => attempt(command(bed, { action: "resume" })) }, "Resume"),
    patient: button("Patient", () => changeStay(bed, attempt)),
    admit: button("Admit", () => admit(bed)),
    remove: button("Remove bed", () => removeBed(bed)),
  };
}

function showButtons({ reachable, status: { stay } }) {
  for (const name of ["pause", "limits", "mark"]) show(buttons[name], !link.finished);
  show(buttons.lookBack, !link.finished && !past.shown);
  show(part.options, !past.shown);
  show(buttons.resume, reachable && stay === "standby");
  show(buttons.patient, reachable && stay !== "discharged");
  show(buttons.admit, reachable && stay === "discharged");
  show(buttons.remove, !link.finished && (!reachable || stay === "discharged"));
}

function describe({ sex, age_years, paced, weeks }) {
  const facts = [sex, age_years != null && `${age_years} y`, paced && "paced", weeks != null && `${weeks} weeks`];
  return capital(facts.filter(Boolean).join(", "));
}

/** Build the view anew when what it shows has changed. A ward of one bed opens on that bed. */
function route(beds) {
  const asked = new URLSearchParams(location.hash.slice(1)).get("bed");
  const bed = link.beds.get(asked) ?? (beds.length === 1 ? beds[0] : null);
  const watched = bed?.name ?? (link.greeted ? null : asked);
  if (watched !== link.watched) link.watch(watched);
  const stay = JSON.stringify(bed && [bed.name, bed.status.run ?? bed.status.monitor, bed.status.admission]);
  if (stay !== stayKey) {
    stayKey = stay;
    past.close();
    for (const open of document.querySelectorAll("dialog")) open.close();
  }
  const layout = (x) => [x.name, x.status.admission, x.status.channels, x.status.analyses, x.leads, x.empty, x.onTile];
  const key = stay + JSON.stringify((bed ? [bed] : beds).map(layout));
  if (key !== viewKey) {
    viewKey = key;
    view?.close?.();
    view = bed ? new (bed.labour ? LabourView : AdultView)(bed) : new WardView(beds, attempt);
    buttons = bed && bedButtons(bed);
    stage.replaceChildren(view.element);
    part.options = h("div.options", view.tools.filter(Boolean));
    part.tools.replaceChildren(...Object.values(buttons ?? {}), part.options);
  }
  return bed;
}

const inWords = (alarm) =>
  [stars(alarm), remark(alarm) && `(${remark(alarm)})`, alarm.message].filter(Boolean).join(" ");

function banner(alarm, named, flashing) {
  const onclick = () => (past.close(), list?.box.close());
  const element = h("a.banner", { href: bedLink({ name: alarm.bed }), onclick }, alarmText(alarm, named && alarm.bed));
  paintAlarm(element, alarm, flashing);
  return element;
}

function listAlarms() {
  const element = h("div.rows");
  list = { element, box: dialog("standing", "Standing alarms", element) };
  update();
}

/** The alarms that there is room for. Those that were acknowledged or have ended never push out the gravest that goes on. */
function foremost(alarms, most) {
  const shown = alarms.slice(0, most);
  const waiting = alarms.filter((alarm) => !alarm.acknowledged);
  const due = waiting.find((alarm) => alarm.state === "active" && !alarm.since) ?? waiting[0];
  if (due && !shown.includes(due)) shown[Math.max(1, most - 1)] = due;
  return shown;
}

function showBanners(alarms, named) {
  const shown = foremost(alarms, innerWidth > 1500 ? 3 : innerWidth > 700 ? 2 : 1);
  const more = alarms.length - shown.length;
  setChildren(part.banners, [named, more, ...shown.map(alarmKey)].join(), () => [
    ...shown.map((alarm) => banner(alarm, named)),
    ...(more ? [h("button.more", { onclick: listAlarms, "aria-label": `${more} more alarms` }, `+${more}`)] : []),
  ]);
  if (list?.box.open)
    setChildren(list.element, alarms.map(alarmKey).join(), () => alarms.map((alarm) => banner(alarm, named, false)));
}

/** Beside one bed's view, the gravest alarms of the others stay in sight, and the beds without one are a click away. */
function showOthers(beds, bed) {
  show(part.others, bed && beds.length > 1);
  if (part.others.hidden) return;
  const tops = beds.map((each) => each !== bed && each.shown[0]);
  const alarms = tops.filter(Boolean).sort(byGravity);
  const shown = foremost(alarms, Math.max(1, Math.floor(innerWidth / 450)));
  const rest = alarms.filter((alarm) => !shown.includes(alarm));
  const state = (each) => (each.over ? "replay ended" : each.admitted ? "" : "not watched");
  const calm = beds.filter((_, k) => !tops[k]).map((each) => [each.name, state(each)]);
  const chip = (name, text, alarm) => {
    const attributes = { href: bedLink({ name }), "aria-current": String(name === bed.name) };
    const element = h("a", attributes, h("b", shortName(name)), text ? h("span", text) : null);
    paintAlarm(element, alarm);
    return element;
  };
  const key = JSON.stringify([bed.name, shown.map(alarmKey), rest.length, alarmKey(rest[0]), calm]);
  setChildren(part.others, key, () => {
    const more = h("a.more", { href: "#", "aria-label": `${rest.length} more beds with alarms` }, `+${rest.length}`);
    paintAlarm(more, rest[0]);
    const chips = shown.map((alarm) => chip(alarm.bed, inWords(alarm), alarm));
    return [...chips, ...(rest.length ? [more] : []), h("div.calm", ...calm.map((each) => chip(...each)))];
  });
}

function update() {
  updated = performance.now();
  link.check();
  const beds = [...link.beds.values()].sort((a, b) => names.compare(a.name, b.name));
  const cut = !link.finished && (link.greeted ? !link.connected : link.silentFor > STALE_S);
  const broken = cut || (link.problem !== null && !link.finished);
  show(part.stale, broken);
  setText(part.stale.firstElementChild, cut ? "No connection to the monitor" : "No connection to the MQTT broker");
  setText(
    part["stale-why"],
    `New alarms are not shown. Reconnecting… (${cut ? `nothing for ${span(link.silentFor)}` : link.problem})`,
  );
  if (!broken) silencedUntil = 0;
  part.silence.disabled = updated < silencedUntil;
  setText(
    part.silence,
    part.silence.disabled ? `Silenced ${minutes((silencedUntil - updated) / 1000)}` : "Silence for 2 min",
  );

  const heard = beds.filter((each) => !(each.pausedFor > 0));
  const sounding = heard.flatMap((each) => each.waiting);
  const blind = cut && link.silentFor > BLIND_S && beds.some((each) => each.admitted && each.reachable);
  const noLink = { bed: "", id: "link", priority: blind ? "high" : "medium" };
  sound.play(updated < silencedUntil ? [] : broken ? [...sounding, noLink] : sounding);
  show(part.sound, sound.blocked && updated > 500);

  const bed = route(beds);
  const alarms = distinct((bed ? [bed] : beds).flatMap((each) => each.shown).sort(byGravity));
  showBanners(alarms, !bed);
  showOthers(beds, bed);
  show(part.home, bed && beds.length > 1);
  setText(part.title, bed?.name ?? "Ward");
  const synthetic = (bed ? [bed] : beds).filter((each) => each.status.synthetic).length;
  const off = bed?.status.alarms_off.map((code) => link.rules[code]?.message ?? code) ?? [];
  if (off.length > 3) off.splice(2, Infinity, `${off.length - 2} more`);
  const unwatched = beds.filter((each) => !each.admitted).length;
  const about = bed
    ? [
        describe(bed.status.patient ?? {}),
        synthetic && "Synthetic patient",
        off.length && `Alarms off: ${off.join(", ")}`,
      ]
    : [
        `${beds.length} beds`,
        unwatched && `${unwatched} not watched`,
        synthetic && `${synthetic === beds.length ? "all" : synthetic} synthetic`,
      ];
  setText(part.subtitle, about.filter(Boolean).join(" · "));
  setData(part.subtitle, "tone", off.length ? "warn" : "");
  setText(part.clock, timeOfDay(new Date()));
  show(part.paused, bed?.pausedFor > 0);
  show(part.replay, bed?.status.replay);
  const exited = link.finished ? " The monitor has exited." : "";
  const ended = bed
    ? bed.over && `Replay ended at ${bed.clock(bed.now)}. This is its last picture.`
    : exited && "All replays have ended.";
  setText(fault, bed?.fault ?? (ended ? ended + exited : ""));
  setData(main, "over", Boolean(ended) && !bed?.fault);
  if (bed) {
    setText(part.paused, `Audio paused ${minutes(bed.pausedFor)}`);
    setText(buttons.pause, bed.pausedFor > 0 ? "Resume audio" : "Pause audio");
    buttons.acknowledge.disabled = !bed.waiting.length;
    showButtons(bed);
  }
  if (updated > toastUntil) setText(part.toast, "");
  const title = `${cut ? "No connection · " : alarms.length ? `${inWords(alarms[0])} · ` : ""}${bed?.name ?? "Ward"} · Bedside`;
  if (document.title !== title) document.title = title;
  view.update();
  past.update();
  if (review?.box.open) review.update();
}

function frame(now) {
  requestAnimationFrame(frame);
  // On a machine that cannot keep up, drawing gives way to the messages, which may hold an alarm.
  if (link.behind && now - lastFrame < SLOW_FRAME_MS) return;
  for (const bed of link.beds.values()) bed.play((now - lastFrame) / 1000);
  lastFrame = now;
  (past.shown ? past : view).frame();
}

part.silence.onclick = () => (silencedUntil = performance.now() + SILENCE_MS);
addEventListener(
  "error",
  (event) => event.error && toast(`The screen has a fault and may be out of date: ${event.message}`),
);
// Dialogs open under the bars, which grow with what they have to say.
new ResizeObserver(() => document.body.style.setProperty("--bar", `${main.offsetTop}px`)).observe(main);
addEventListener("hashchange", update);
document.addEventListener("visibilitychange", update);
setInterval(update, TICK_MS);
update();
requestAnimationFrame(frame);

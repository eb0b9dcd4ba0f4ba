// The frame around the views: alarm bar, warnings, sound, buttons, and the page's own clock.

import { AdultView } from "./adult.js";
import { acknowledge, alarmKey, alarmText, distinct, paintAlarm, stars } from "./alarms.js";
import { capital, h, minutes, setChildren, setData, setText, show, span, timeOfDay } from "./dom.js";
import { admit, changeStay, editLimits, markEvent, removeBed } from "./forms.js";
import { LabourView } from "./labour.js";
import { Link, command } from "./link.js";
import { STALE_S, byGravity } from "./model.js";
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
let [view, viewKey, buttons, review] = [null, null, null, null];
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
    history: button("History", () => (review = new Review(bed))),
    resume: h("button.primary", { onclick: () => attempt(command(bed, { action: "resume" })) }, "Resume"),
    patient: button("Patient", () => changeStay(bed, attempt)),
    admit: button("Admit", () => admit(bed)),
    remove: button("Remove bed", () => removeBed(bed)),
  };
}

function showStayButtons({ reachable, status: { stay } }) {
  show(buttons.resume, reachable && stay === "standby");
  show(buttons.patient, reachable && stay !== "discharged");
  show(buttons.admit, reachable && stay === "discharged");
  show(buttons.remove, !reachable || stay === "discharged");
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
  const key = JSON.stringify([
    Boolean(bed),
    (bed ? [bed] : beds).map((x) => [x.name, x.status.admission, x.status.channels, x.status.analyses]),
  ]);
  if (key !== viewKey) {
    viewKey = key;
    view?.close?.();
    for (const open of document.querySelectorAll("dialog")) open.close();
    view = bed ? new (bed.labour ? LabourView : AdultView)(bed) : new WardView(beds, attempt);
    buttons = bed && bedButtons(bed);
    main.replaceChildren(view.element, h("div.fault"));
    part.tools.replaceChildren(...Object.values(buttons ?? {}), ...view.tools.filter(Boolean));
  }
  return bed;
}

function showBanners(alarms, named) {
  const most = innerWidth > 1500 ? 3 : innerWidth > 900 ? 2 : 1;
  const shown = alarms.slice(0, most);
  // One that still sounds is never pushed out of view by acknowledged ones.
  const waiting = alarms.find((alarm) => !alarm.acknowledged);
  if (waiting && !shown.includes(waiting)) shown[most - 1] = waiting;
  setChildren(part.banners, [named, alarms.length, ...shown.map(alarmKey)].join(), () => [
    ...shown.map((alarm) => {
      const banner = h("a.banner", { href: bedLink({ name: alarm.bed }) }, alarmText(alarm, named && alarm.bed));
      paintAlarm(banner, alarm);
      return banner;
    }),
    ...(alarms.length > most ? [h("span.more", `+${alarms.length - most}`)] : []),
  ]);
}

/** Beside one bed's view, the others stay in sight, alarming ones first if there are many. */
function showOthers(beds, bed) {
  show(part.others, bed && beds.length > 1);
  if (part.others.hidden) return;
  const tops = beds.map((each) => [each, each.shown[0]]);
  if (beds.length > 6) tops.sort(([, a], [, b]) => (a && b ? byGravity(a, b) : Boolean(b) - Boolean(a)));
  const key = tops.map(([each, top]) => [each.name, each.admitted, alarmKey(top)]);
  setChildren(part.others, JSON.stringify([bed.name, key]), () =>
    tops.map(([each, top]) => {
      const alarm = each === bed ? null : top;
      const attributes = { href: bedLink(each), "aria-current": String(each === bed) };
      const text = alarm ? `${stars(alarm)} ${alarm.message}` : !each.admitted && "not watched";
      const chip = h("a", attributes, h("b", each.name), text);
      paintAlarm(chip, alarm);
      return chip;
    }),
  );
}

function update() {
  updated = performance.now();
  link.check();
  const beds = [...link.beds.values()].sort((a, b) => names.compare(a.name, b.name));
  const cut = link.greeted ? !link.connected : link.silentFor > STALE_S;
  const broken = cut || link.problem !== null;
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
  const unwatched = beds.filter((each) => !each.admitted).length;
  const about = bed
    ? [describe(bed.status.patient ?? {}), synthetic && "Synthetic patient", off.length && `Alarms off: ${off.join(", ")}`]
    : [`${beds.length} beds`, unwatched && `${unwatched} not watched`, synthetic && `${synthetic === beds.length ? "all" : synthetic} synthetic`];
  setText(part.subtitle, about.filter(Boolean).join(" · "));
  setData(part.subtitle, "tone", off.length ? "warn" : "");
  setText(part.clock, timeOfDay(new Date()));
  show(part.paused, bed?.pausedFor > 0);
  setText(main.lastElementChild, bed?.fault ?? "");
  if (bed) {
    setText(part.paused, `Audio paused ${minutes(bed.pausedFor)}`);
    setText(buttons.pause, bed.pausedFor > 0 ? "Resume audio" : "Pause audio");
    buttons.acknowledge.disabled = !bed.waiting.length;
    showStayButtons(bed);
  }
  if (updated > toastUntil) setText(part.toast, "");
  const title = `${cut ? "No connection · " : alarms.length ? `${stars(alarms[0])} ${alarms[0].message} · ` : ""}${bed?.name ?? "Ward"} · Bedside`;
  if (document.title !== title) document.title = title;
  view.update();
  if (review?.box.open) review.update();
}

function frame(now) {
  requestAnimationFrame(frame);
  // On a machine that cannot keep up, drawing gives way to the messages, which may hold an alarm.
  if (link.behind && now - lastFrame < SLOW_FRAME_MS) return;
  for (const bed of link.beds.values()) bed.play((now - lastFrame) / 1000);
  lastFrame = now;
  view.frame();
}

part.silence.onclick = () => (silencedUntil = performance.now() + SILENCE_MS);
addEventListener(
  "error",
  (event) => event.error && toast(`The screen has a fault and may be out of date: ${event.message}`),
);
addEventListener("hashchange", update);
document.addEventListener("visibilitychange", update);
setInterval(update, TICK_MS);
update();
requestAnimationFrame(frame);

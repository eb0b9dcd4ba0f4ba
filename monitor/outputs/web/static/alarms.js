// How an alarm looks and is acknowledged. Stars and words always go with the colour.

import { h, setData } from "./dom.js";
import { command } from "./link.js";
import { RANK } from "./model.js";

export const stars = (alarm) => "*".repeat(RANK[alarm.priority]);
const tense = (alarm) => (alarm.state === "latched" ? "ended" : alarm.since);
/** What tells an alarm from one that is going on unseen. No layout may drop it. */
export const remark = (alarm) => [tense(alarm), alarm.acknowledged && "✓"].filter(Boolean).join(" ");
export const alarmKey = (alarm) => (alarm ? [alarm.bed, alarm.message, alarm.priority, remark(alarm)].join("/") : "");

/** Beds' names mostly differ at their end, so a long one loses its middle. */
export const shortName = (name) => (name.length > 48 ? `${name.slice(0, 20)}…${name.slice(-20)}` : name);

export function paintAlarm(element, alarm, flashing = alarm && !alarm.acknowledged) {
  setData(element, "priority", alarm?.priority ?? "");
  setData(element, "flashing", Boolean(flashing));
}

export function alarmText(alarm, where) {
  return [
    h("span.stars", { "aria-label": `${alarm.priority} priority` }, stars(alarm)),
    h("span.remark", remark(alarm), alarm.acknowledged && h("span.wide", " acknowledged")),
    h("span.message", where ? `${shortName(where)}: ${alarm.message}` : alarm.message),
  ];
}

/** One of each kind: several latched runs of VT are one message. One that has ended never hides one that goes on. */
export function distinct(alarms) {
  const seen = new Set();
  return alarms.filter(({ bed, message, state }) => {
    const [own, active] = [state, "active"].map((each) => JSON.stringify([bed, message, each]));
    return !seen.has(own) && !seen.has(active) && seen.add(own);
  });
}

/** By id, so that an alarm which starts while the click is on its way is not silenced unseen. */
export function acknowledge(bed) {
  const { waiting } = bed;
  const ended = bed.status.state === "ended"; // its monitor may be gone, so the page silences it in any case
  if (ended || waiting.some((alarm) => alarm.local)) bed.faultSeen = true;
  const sent = waiting.filter((alarm) => !alarm.local);
  const answers = sent.map((alarm) => command(bed, { action: "acknowledge", alarm_id: alarm.id }));
  return ended ? Promise.allSettled(answers) : Promise.all(answers);
}

// All flashing keeps one phase.
addEventListener("animationstart", (event) => {
  for (const animation of event.target.getAnimations()) animation.startTime = 0;
});

// The dialogs that change something: alarm limits, marking an event, and the patient's stay.

import { capital, dialog, h, nameAndUnit } from "./dom.js";
import { command } from "./link.js";
import { FETAL } from "./model.js";

const NEEDS = { apnea: "apnea", qtc_long: "twelve-lead" };
const VITALS = [
  [/^(no_breath|resp_)/, ["resp"]],
  [/^(desaturation|spo2_)/, ["spo2"]],
  [/^pressure_/, ["abp"]],
  [/^pulse_/, ["pleth", "abp"]],
];
const ENDS = "Their alarms, changed limits and trends are cleared, and their recording ends.";

/** A form that closes when `send` succeeds, and otherwise shows why it did not. */
function form(name, title, action, fields, send, explain = (text) => text) {
  const error = h("p.error", { role: "alert" });
  async function onsubmit(event) {
    event.preventDefault();
    try {
      await send();
      box.close();
    } catch (problem) {
      error.textContent = capital(explain(problem.message));
    }
  }
  const box = dialog(name, title, h("form", { onsubmit }, fields, h("div.foot", error, h("button.primary", action))));
  return box;
}

/** Whether this bed can raise an alarm. */
function canRaise(bed, code) {
  const runs = (analysis) => bed.status.analyses.includes(analysis);
  const measures = (...kinds) => runs("vitals") && bed.channels(...kinds).length > 0;
  const kinds = VITALS.find(([codes]) => codes.test(code))?.[1];
  if (kinds) return measures(...kinds);
  if (code === "device_alert")
    return bed.numbers.length > 0 || [...bed.alarms.values()].some(({ alarm }) => alarm.code === code);
  if (/^(hr|extreme)_/.test(code) && measures("pleth", "abp")) return true;
  return runs(NEEDS[code] ?? (FETAL.test(code) ? "ctg" : "rhythm"));
}

export function editLimits(bed, rules) {
  const { limits, alarms_off } = bed.status;
  const applies = ([code, rule]) =>
    (rule.optional || Object.keys(rule.limits).length) && (canRaise(bed, code) || alarms_off.includes(code));
  const inputs = [];
  const field = (code, key, before, attributes) => {
    const input = h("input", { name: `${code}.${key}`, "aria-label": `${rules[code].message}, ${key}`, ...attributes });
    inputs.push({ code, key, before, read: () => (key === "enabled" ? input.checked : input.valueAsNumber) });
    return input;
  };
  const rows = Object.entries(rules)
    .filter(applies)
    .map(([code, rule]) => {
      const on = !alarms_off.includes(code);
      const numbers = Object.entries(rule.limits).map(([key, { least, most }]) => {
        const value = limits[code]?.[key];
        const input = field(code, key, value, {
          type: "number",
          min: least,
          max: most,
          step: "any",
          required: true,
          value,
        });
        const [name, unit] = nameAndUnit(key);
        return h("label", input, h("span", name || unit, h("small", `${least}–${most} ${name && unit}`)));
      });
      const checkbox = field(code, "enabled", on, { type: "checkbox", checked: on, disabled: !rule.optional });
      return h("div.limit", h("label", checkbox, rule.message), numbers);
    });
  async function send() {
    const changes = {};
    for (const { code, key, before, read } of inputs) if (read() !== before) (changes[code] ??= {})[key] = read();
    if (Object.keys(changes).length) await command(bed, { action: "set_limits", limits: changes });
  }
  const explain = (text) =>
    text.replace(/alarms\.(\w+)\.\w+/g, (key, code) => (rules[code] ? `“${rules[code].message}”` : key));
  form(
    "limits",
    `Alarm limits · ${bed.name}`,
    "Apply",
    h("div.rows", rows.length ? rows : h("p", "This bed has no limits to set.")),
    send,
    explain,
  );
}

export function admit(bed) {
  const row = (label, input, unit) => h("label.field", label, input, h("small", unit));
  const amount = (name, min, max) => h("input", { name, type: "number", min, max, step: "any" });
  const sexes = [
    ["", "Not known"],
    ["female", "Female"],
    ["male", "Male"],
  ];
  const sex = h(
    "select",
    { name: "sex" },
    sexes.map(([value, text]) => h("option", { value }, text)),
  );
  const [age, weeks] = [amount("age", 0, 130), amount("weeks", 20, 45)];
  const paced = h("input", { name: "paced", type: "checkbox" });
  const fields = [
    bed.status.stay !== "discharged" && h("p.caution", `This discharges the present patient. ${ENDS}`),
    row("Sex", sex),
    row("Age", age, "years"),
    row("Pacemaker", paced),
    (bed.labour || !bed.status.channels.length) && row("Gestation", weeks, "weeks"),
  ];
  const given = (input) => (input.value === "" ? null : input.valueAsNumber);
  form("admit", `Admit a patient · ${bed.name}`, "Admit", fields, () =>
    command(bed, {
      action: "admit",
      sex: sex.value || null,
      age: given(age),
      paced: paced.checked,
      weeks: given(weeks),
    }),
  );
}

/** Standby and discharge leave a bed unwatched, so they take a second click, beside what they mean. */
export function changeStay(bed, attempt) {
  const send = (action) => () => attempt(command(bed, { action }));
  const choice = (label, text, act) =>
    h("div.choice", h("button", { onclick: () => (box.close(), act()) }, label), h("p", text));
  const away = "The patient is not watched until you resume, or the monitor sees a heartbeat again.";
  const box = dialog(
    "stay",
    `Patient · ${bed.name}`,
    bed.admitted && choice("Standby", away, send("standby")),
    choice("Discharge", `The patient has left. ${ENDS}`, send("discharge")),
    choice("Admit next", "Discharges this patient, and begins a new stay.", () => admit(bed)),
  );
}

export function removeBed(bed) {
  const caution = h("p.caution", "The bed leaves its monitor and all screens.");
  form("remove", `Remove bed · ${bed.name}`, "Remove bed", caution, () => command(bed, { action: "remove" }));
}

export function markEvent(bed) {
  const input = h("input", {
    type: "text",
    maxlength: 500,
    placeholder: "What happened (optional)",
    "aria-label": "Note",
  });
  form("mark", `Mark an event · ${bed.name}`, "Mark", input, () =>
    command(bed, { action: "mark", text: input.value.trim() || null }),
  );
  input.focus();
}

// The dialogs that change something: alarm limits, and marking an event.

import { capital, dialog, h } from "./dom.js";
import { command } from "./link.js";
import { FETAL } from "./model.js";

const NEEDS = { apnea: "apnea", qtc_long: "twelve-lead" };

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

export function editLimits(bed, rules) {
  const { analyses, limits, alarms_off } = bed.status;
  const applies = ([code, rule]) =>
    (rule.optional || Object.keys(rule.limits).length) &&
    analyses.includes(NEEDS[code] ?? (FETAL.test(code) ? "ctg" : "rhythm"));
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
        return h("label", input, h("span", key.replaceAll("_", " "), h("small", `${least}–${most}`)));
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
  form("limits", `Alarm limits · ${bed.name}`, "Apply", h("div.rows", rows), send, explain);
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

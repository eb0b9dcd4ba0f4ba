// How the indices are named and coloured, in the overview and as the values at a moment.

import { BLANK, COLOURS, nameAndUnit, number } from "./dom.js";
import { named } from "./look-file.js";

const GRADES = [null, ["normal", "#3fb970"], ["suspicious", "#ffb454"], ["pathological", "#ff5d5d"]];
// Those that are `main` are always in the overview. An axis spans `least`, and never passes `most`.
const KNOWN = {
  "hr/bpm": { name: "HR", unit: "bpm", colour: COLOURS.ecg, least: [50, 100], main: true },
  "fhr/bpm": { name: "FHR", unit: "bpm", colour: "#8fc7ff", least: [100, 170], main: true },
  "spo2/percent": { name: "SpO2", unit: "%", colour: COLOURS.pleth, least: [85, 100], main: true },
  "pressure/mean_mmhg": { name: "ABP", unit: "mmHg", colour: COLOURS.abp, least: [40, 140], main: true },
  "respiration/rate_per_min": { name: "Resp", unit: "/min", colour: COLOURS.resp, least: [0, 30], main: true },
  "ctg_class/figo": { name: "FIGO", unit: "class", colour: "#ffb454", least: [0, 3], main: true, grades: GRADES },
  "beats/rr_ms": { name: "RR", unit: "ms", colour: "#9fb4c8", least: [600, 1000], most: 3000 },
  "pulse/bpm": { name: "Pulse", unit: "bpm", colour: COLOURS.pleth, least: [50, 100] },
  "fhr/baseline_bpm": { name: "Baseline", unit: "bpm", colour: "#4fd585", least: [100, 170] },
  "ctg_class/stv_ms": { name: "STV", unit: "ms", colour: "#c3a6ff", least: [0, 10], digits: 1 },
  "ctg_class/contractions_per_10min": { name: "Contractions", unit: "in 10 min", colour: "#d5dde5", least: [0, 6] },
  "hrv/rmssd_ms": { name: "RMSSD", unit: "ms", colour: "#8fd3ff", least: [0, 50] },
  "intervals/qtc_ms": { name: "QTc", unit: "ms", colour: "#7fe3c4", least: [380, 480] },
  "apnea_minute/probability": { name: "Apnea", unit: "probability", colour: "#ffb454", least: [0, 1], digits: 2 },
};
const ORDER = Object.keys(KNOWN);

/** The server's trends in order, each with how it is shown. A pressure holds its systolic and diastolic as `band`. */
export function described(trends) {
  const rank = ({ index, key }) => (ORDER.indexOf(`${index}/${key}`) + 100) % 100;
  const shown = trends.filter(({ index, key }) => index !== "pressure" || key === "mean_mmhg");
  return shown
    .sort((a, b) => rank(a) - rank(b))
    .map((trend) => {
      const { index, key, channel } = trend;
      const [name, unit] = nameAndUnit(key);
      const spec = named(KNOWN, `${index}/${key}`) ?? {
        name: `Device: ${name}`,
        unit,
        colour: "#d5dde5",
        least: [],
        digits: 1,
      };
      const several = trends.some((x) => x.index === index && x.channel !== channel);
      const band = ["diastolic_mmhg", "systolic_mmhg"].map((part) =>
        trends.find((x) => x.index === index && x.channel === channel && x.key === part),
      );
      const label =
        several && channel ? (["ABP", "FHR"].includes(spec.name) ? channel : `${spec.name} ${channel}`) : spec.name;
      return { ...trend, ...spec, name: label, band: band.every(Boolean) && band };
    });
}

/**
 * The place of the point that holds at a moment, or -1. Of a value that comes each second it is the next one, or the
 * rate from before an arrest would stand beside its alarm.
 */
function pointAt(trend, t) {
  const next = trend.step_s <= 2 ? trend.t.findIndex((each) => each >= t) : -1;
  const k = next >= 0 ? next : trend.t.findLastIndex((each) => each <= t);
  return k >= 0 && Math.abs(t - trend.t[k]) <= Math.max(2 * trend.step_s, 2) ? k : -1;
}

/** As `[name, text]`: the main ones, the device's, and the one named `extra`. What was doubtful has a question mark. */
export function readings(trends, t, extra) {
  return described(trends)
    .filter(({ main, index, name }) => main || index === "device" || name === extra)
    .flatMap((trend) => {
      const k = pointAt(trend, t);
      const at = (each) => number(each.mean[pointAt(each, t)], trend.digits).replace(/\.0$/, "");
      if (at(trend) === BLANK) return trend.main ? [[trend.name, BLANK]] : [];
      const text = trend.grades
        ? trend.grades[trend.high[k]][0]
        : trend.band
          ? `${at(trend.band[1])}/${at(trend.band[0])} (${at(trend)})`
          : at(trend);
      return [[trend.name, trend.sure[k] ? text : `${text}?`]];
    });
}

/** Give `visit(t, value)` each point of one of a trend's rows, and NaN where points are missing. */
export function eachPoint(trend, row, visit) {
  trend.t.forEach((t, k) => {
    if (k && t - trend.t[k - 1] > 3 * trend.step_s) visit(t, NaN);
    visit(t, trend[row][k] ?? NaN);
  });
}

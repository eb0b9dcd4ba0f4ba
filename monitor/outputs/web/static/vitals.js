// The numbers of pulse, SpO2, pressure and breathing, and those that a device has measured itself.

import { BLANK, COLOURS, h, number, setChildren, show } from "./dom.js";
import { STALE_S } from "./model.js";
import { HR_ALARMS, Numeric, Trend, heartRate } from "./tiles.js";

const pressures = (read) => `${read("systolic_mmhg")}/${read("diastolic_mmhg")}`;

// By index. `read` gets its values, which are none once it is old or unavailable.
const SIGNS = {
  pulse: {
    label: "Pulse",
    unit: "bpm",
    kinds: ["pleth", "abp"],
    trend: { range: [50, 100], colour: COLOURS.pleth },
    read(v, bed) {
      const alone = !Number.isFinite(bed.rate("hr")); // the rate alarms are then the pulse's
      const limits = [bed.limit("hr_high"), bed.limit("hr_low")];
      return alone ? { value: v.bpm, priority: bed.alarming(HR_ALARMS), limits } : { value: v.bpm };
    },
  },
  spo2: {
    label: "SpO₂",
    unit: "%",
    kinds: ["spo2"],
    trend: { range: [85, 100], colour: COLOURS.pleth, sure: true },
    read: (v, bed, doubtful) => ({
      value: doubtful ? null : v.percent, // an oximeter keeps its last value for a while without a pulse
      priority: bed.alarming(["desaturation", "spo2_low"]),
      limits: [`low ${bed.limit("spo2_low", "percent")}`, `desat ${bed.limit("desaturation", "percent")}`],
    }),
  },
  pressure: {
    label: "ABP",
    unit: "mmHg",
    kinds: ["abp"],
    ems: 5.9,
    trend: { range: [60, 140], colour: COLOURS.abp },
    read(v, bed) {
      const limit = (code) => {
        const read = (key) => bed.limit(code, key);
        return read("mean_mmhg") === "off" ? "off" : `${pressures(read)} (${read("mean_mmhg")})`;
      };
      const text = pressures((key) => (v[key] == null ? "–" : number(v[key])));
      return {
        ...(v.mean_mmhg != null && { text, small: `(${Math.round(v.mean_mmhg) + 0})` }),
        label: bed.index("pressure")?.channel?.slice(0, 6),
        priority: bed.alarming(["pressure_flat", "pressure_low", "pressure_high"]),
        limits: [limit("pressure_high"), limit("pressure_low")],
      };
    },
  },
  respiration: {
    label: "Resp",
    unit: "/min",
    kinds: ["resp"],
    ems: 1.9,
    trend: { range: [5, 25], colour: COLOURS.resp },
    read: (v, bed) => ({
      value: v.rate_per_min,
      priority: bed.alarming(["no_breath", "resp_low", "resp_high"]),
      limits: [bed.limit("resp_high", "per_min"), bed.limit("resp_low", "per_min")],
    }),
  },
};

class Sign {
  constructor(bed, name) {
    const { label, unit, ems, read } = SIGNS[name];
    const reading = () => {
      const index = bed.index(name);
      const values = bed.values(name, STALE_S + 1);
      // An alarm is known before the next index is, and breaths outlast the heart.
      const doubtful = index?.validity === "questionable" || (bed.arrested && values.rate_per_min !== 0);
      const why = bed.fault
        ? ""
        : (index?.reason?.replace("the ECG shows an arrest", "arrest") ?? (doubtful ? "arrest" : ""));
      return { doubtful, why, ...read(values, bed, doubtful) };
    };
    Object.assign(this, { bed, name, numeric: new Numeric(name, label, unit, reading, ems) });
  }

  /** Made when it is asked for, as a ward's tiles have none. */
  get trend() {
    return (this.made ??= new Trend({ ...SIGNS[this.name].trend, step: 10, title: SIGNS[this.name].label }));
  }

  update() {
    this.numeric.update();
    this.trend.draw(this.bed.trend(this.name), Boolean(this.bed.fault), this.bed.over);
  }
}

/** The signs that this bed measures, by the name of their index. */
export function vitalSigns(bed) {
  const measured = (name) => bed.status.analyses.includes("vitals") && bed.used(...SIGNS[name].kinds).length > 0;
  return Object.fromEntries(
    Object.keys(SIGNS)
      .filter(measured)
      .map((name) => [name, new Sign(bed, name)]),
  );
}

export const hasHeart = (bed) => bed.channels("ecg", "beats").length > 0;

/** A bed's numbers in a small space. The pulse takes the place of the heart rate while only it is known. */
export class MainNumbers {
  constructor(bed, given = null) {
    const { pulse, ...others } = given ? {} : vitalSigns(bed);
    Object.assign(this, { bed, rate: !given && hasHeart(bed) ? heartRate(bed) : null, pulse: pulse?.numeric });
    const rest = given ?? [others.spo2, others.pressure, others.respiration].filter(Boolean).map((x) => x.numeric);
    this.numerics = [this.rate, this.pulse, ...rest].filter(Boolean);
    this.count = rest.length + Boolean(this.rate || this.pulse);
    this.element = h(given ? "div.numerics.fetal" : "div.numerics", ...this.numerics.map(({ element }) => element));
  }

  update() {
    const { bed, rate, pulse } = this;
    if (rate && pulse) {
      const instead = !Number.isFinite(bed.rate("hr")) && !bed.arrested && bed.values("pulse", STALE_S + 1).bpm != null;
      show(rate.element, !instead);
      show(pulse.element, instead);
    }
    for (const numeric of this.numerics) if (!numeric.element.hidden) numeric.update();
  }
}

/** A device's own numbers. The server says which of them still hold; the page blanks all when it hears nothing. */
export class DevicePanel {
  constructor(bed) {
    Object.assign(this, { bed, list: h("dl") });
    this.element = h("section.device", { hidden: true }, h("h2", "From the device"), this.list);
  }

  update() {
    const { numbers, fault } = this.bed;
    show(this.element, numbers.length);
    setChildren(this.list, JSON.stringify([numbers, fault]), () =>
      numbers.map(([label, given, unit, note, doubtful]) => {
        const text = fault ? null : given;
        const value = h("output", { "data-doubtful": String(Boolean(text && doubtful)) }, text ?? BLANK);
        return h("div", h("dt", label), h("dd", value, h("span.unit", unit), text && note ? h("small", note) : null));
      }),
    );
  }
}

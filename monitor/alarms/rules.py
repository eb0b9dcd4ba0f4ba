"""Every alarm, with its priority, timing and limits."""

from msgspec import Struct, field

from dsp.events import Category, Priority


class Limit(Struct, frozen=True):
    default: float
    least: float
    most: float


class Rule(Struct, frozen=True):
    message: str
    priority: Priority
    category: Category = "physiological"
    delay_s: float = 0.0  # how long the condition lasts before it is announced
    clear_s: float = 0.0  # how long it is absent before it is over
    latching: bool = False
    explains: tuple[str, ...] = ()  # lesser alarms that are held back while this one is active
    limits: dict[str, Limit] = field(default_factory=dict)
    optional: bool = True  # whether it may be switched off


_FAST = ("extreme_tachy", "hr_high")
_SLOW = ("extreme_brady", "hr_low", "pause")

# fmt: off
RULES: dict[str, Rule] = {
    "asystole": Rule("Asystole", "high", latching=True, optional=False, explains=_SLOW,
                     limits={"seconds": Limit(4, 2.5, 10)}),
    "vfib": Rule("Ventricular fibrillation or flutter", "high", clear_s=3, latching=True, optional=False,
                 explains=("vtach", *_FAST, *_SLOW, "afib", "noise")),
    "vtach": Rule("Ventricular tachycardia", "high", clear_s=3, latching=True, explains=(*_FAST, "afib", "noise"),
                  limits={"bpm": Limit(100, 80, 250), "beats": Limit(5, 3, 30)}),
    "extreme_tachy": Rule("Extreme tachycardia", "high", clear_s=3, latching=True, explains=("hr_high",),
                          limits={"bpm": Limit(140, 80, 300)}),
    "extreme_brady": Rule("Extreme bradycardia", "high", clear_s=3, latching=True, explains=("hr_low",),
                          limits={"bpm": Limit(40, 15, 100)}),
    "hr_high": Rule("Heart rate high", "medium", delay_s=3, clear_s=3, limits={"bpm": Limit(120, 60, 300)}),
    "hr_low": Rule("Heart rate low", "medium", delay_s=3, clear_s=3, limits={"bpm": Limit(50, 15, 150)}),
    "pause": Rule("Pause", "medium", clear_s=5, limits={"seconds": Limit(3, 1.5, 10)}),
    "afib": Rule("Atrial fibrillation", "medium", clear_s=30, limits={"seconds": Limit(30, 10, 3600)}),

    "apnea": Rule("Sustained sleep apnea pattern", "low", limits={"minutes": Limit(10, 2, 120)}),

    "qtc_long": Rule("QTc long", "medium", delay_s=300, clear_s=30, limits={"ms": Limit(500, 400, 700)}),

    "fhr_low": Rule("Fetal heart rate low", "high", limits={"bpm": Limit(110, 60, 150), "seconds": Limit(60, 10, 600)}),
    "fhr_high": Rule("Fetal heart rate high", "medium",
                     limits={"bpm": Limit(160, 120, 230), "seconds": Limit(60, 10, 600)}),
    "prolonged_deceleration": Rule("Prolonged deceleration", "medium", clear_s=10,
                                   limits={"seconds": Limit(180, 60, 540), "escalate_seconds": Limit(300, 90, 570)}),
    "ctg_pathological": Rule("Pathological trace", "high", clear_s=150),
    "tachysystole": Rule("Tachysystole", "medium", clear_s=330, limits={"per_10min": Limit(5, 3, 9)}),
    "fhr_signal_lost": Rule("Fetal heart rate signal lost", "medium", "technical",
                            limits={"seconds": Limit(60, 10, 120), "percent": Limit(50, 20, 100)}),
    "fhr_coincidence": Rule("Fetal channel may show the mother's rate", "medium", "technical",
                            explains=("fhr_signal_lost",),
                            limits={"seconds": Limit(30, 10, 60), "escalate_seconds": Limit(180, 70, 600)}),

    "signal_lost": Rule("ECG signal lost", "medium", "technical", clear_s=1, optional=False, explains=("noise",)),
    "lead_off": Rule("Lead off", "medium", "technical", delay_s=1, clear_s=1, optional=False,
                     explains=("signal_lost", "noise", "fhr_signal_lost", "ecg_clipped")),
    "noise": Rule("ECG too noisy to analyse", "medium", "technical", clear_s=3, optional=False,
                  limits={"seconds": Limit(10, 4, 60)}),
    "device_lost": Rule("Device lost", "medium", "technical", optional=False,
                        explains=("signal_lost", "lead_off", "noise", "fhr_signal_lost")),
    "wrong_rate": Rule("Wrong sample rate", "medium", "technical"),
    "wrong_unit": Rule("ECG of an impossible size: check its unit", "medium", "technical"),
    "ecg_clipped": Rule("ECG clipped: lower the gain", "low", "technical", clear_s=4),
    "link_lost": Rule("Link to the MQTT broker lost", "medium", "technical", optional=False),
    "stage_failed": Rule("An analysis failed and is restarting", "medium", "technical", optional=False),
    "recording_failed": Rule("Recording failed", "low", "technical", optional=False),
    "overload": Rule("Overloaded: some indices are skipped", "low", "technical", optional=False),
}
# fmt: on

# Pairs of limits that must keep their order: (code, name) of the lower, then of the upper.
ORDERED = (
    (("hr_low", "bpm"), ("hr_high", "bpm")),
    (("extreme_brady", "bpm"), ("extreme_tachy", "bpm")),
    (("fhr_low", "bpm"), ("fhr_high", "bpm")),
    (("prolonged_deceleration", "seconds"), ("prolonged_deceleration", "escalate_seconds")),
)
RANK: dict[Priority, int] = {"low": 0, "medium": 1, "high": 2}

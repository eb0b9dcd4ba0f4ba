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
    joins: tuple[str, ...] = ()  # alarms of the same event: while one is as urgent, this one is of low priority
    limits: dict[str, Limit] = field(default_factory=dict)
    optional: bool = True  # whether it may be switched off


_FAST = ("extreme_tachy", "hr_high")
_ECTOPY = ("svt", "ventricular_run", "bigeminy", "pvc_rate")
_SLOW = ("extreme_brady", "hr_low", "pause")
_PULSELESS = ("pressure_flat", "pressure_low", "pressure_lost", "pulse_lost")
_SENSORS = ("pulse_lost", "pressure_lost", "resp_lost", "spo2_lost")

# fmt: off
RULES: dict[str, Rule] = {
    "asystole": Rule("Asystole", "high", latching=True, optional=False,
                     explains=(*_SLOW, "rhythm_unknown", *_PULSELESS), limits={"seconds": Limit(4, 2.5, 10)}),
    "vfib": Rule("Ventricular fibrillation or flutter", "high", clear_s=3, latching=True, optional=False,
                 explains=("vtach", *_FAST, *_SLOW, *_ECTOPY, "afib", "noise", "rhythm_unknown", *_PULSELESS)),
    "vtach": Rule("Ventricular tachycardia", "high", clear_s=3, latching=True,
                  explains=(*_FAST, *_ECTOPY, "afib", "noise", "rhythm_unknown"),
                  limits={"bpm": Limit(100, 80, 250), "beats": Limit(5, 3, 30)}),
    "no_capture": Rule("Pacemaker not capturing", "high", clear_s=3, latching=True),
    "extreme_tachy": Rule("Extreme tachycardia", "high", clear_s=3, latching=True, explains=("hr_high",),
                          limits={"bpm": Limit(140, 80, 300)}),
    "extreme_brady": Rule("Extreme bradycardia", "high", clear_s=3, latching=True,
                          explains=("hr_low", "ventricular_run"),
                          limits={"bpm": Limit(40, 15, 100)}),
    "hr_high": Rule("Heart rate high", "medium", delay_s=3, clear_s=3, limits={"bpm": Limit(120, 60, 300)}),
    "hr_low": Rule("Heart rate low", "medium", delay_s=3, clear_s=3, limits={"bpm": Limit(50, 15, 150)}),
    "pause": Rule("Pause", "medium", clear_s=5, limits={"seconds": Limit(3, 1.5, 10)}),
    "svt": Rule("Supraventricular tachycardia", "medium", clear_s=60, explains=("hr_high",),
                limits={"bpm": Limit(150, 100, 280), "beats": Limit(10, 4, 100)}),
    "ventricular_run": Rule("Run of ventricular beats", "medium", clear_s=120, limits={"beats": Limit(4, 2, 30)}),
    "bigeminy": Rule("Ventricular bigeminy", "low", clear_s=300, explains=("pvc_rate",),
                     limits={"seconds": Limit(60, 5, 600)}),
    "pvc_rate": Rule("Frequent ventricular beats", "low", clear_s=300, limits={"per_min": Limit(30, 1, 99)}),
    "afib": Rule("Atrial fibrillation", "medium", clear_s=30, limits={"seconds": Limit(30, 10, 3600)}),

    "no_breath": Rule("No breath", "high", latching=True, explains=("resp_low",),
                      limits={"seconds": Limit(20, 10, 60)}),
    "resp_low": Rule("Breathing rate low", "medium", clear_s=30,
                     limits={"per_min": Limit(8, 2, 60), "seconds": Limit(15, 0, 120)}),
    "resp_high": Rule("Breathing rate high", "medium", clear_s=30,
                      limits={"per_min": Limit(30, 10, 80), "seconds": Limit(15, 0, 120)}),
    "desaturation": Rule("Desaturation", "high", clear_s=10, latching=True, explains=("spo2_low",),
                         limits={"percent": Limit(80, 50, 98), "seconds": Limit(10, 0, 30)}),
    "spo2_low": Rule("SpO2 low", "medium", clear_s=30,
                     limits={"percent": Limit(90, 51, 99), "seconds": Limit(10, 0, 60)}),
    "pressure_flat": Rule("No arterial pulsation: check the patient and the line", "high", clear_s=3, latching=True,
                          explains=("pressure_low", "pressure_lost"), limits={"seconds": Limit(4, 1, 30)}),
    "pressure_low": Rule("Arterial pressure low", "medium", clear_s=30, limits={
        "systolic_mmhg": Limit(90, 0, 200), "mean_mmhg": Limit(60, 20, 150), "diastolic_mmhg": Limit(30, 0, 120),
        "escalate_mean_mmhg": Limit(45, 0, 100), "seconds": Limit(10, 0, 60)}),
    "pressure_high": Rule("Arterial pressure high", "medium", clear_s=30, limits={
        "systolic_mmhg": Limit(160, 60, 300), "mean_mmhg": Limit(110, 40, 200), "diastolic_mmhg": Limit(110, 30, 200),
        "seconds": Limit(10, 0, 60)}),
    "pulse_lost": Rule("Pulse wave lost", "low", "technical", clear_s=5),
    "pressure_lost": Rule("Arterial pressure cannot be read", "medium", "technical", clear_s=5),
    "resp_lost": Rule("Breathing signal lost", "medium", "technical", clear_s=5),
    "spo2_lost": Rule("No SpO2 reading", "medium", "technical", clear_s=5),

    "apnea": Rule("Sustained sleep apnea pattern", "low", limits={"minutes": Limit(10, 2, 120)}),

    "qtc_long": Rule("QTc long", "medium", delay_s=300, clear_s=30, limits={"ms": Limit(500, 400, 700)}),

    "fhr_low": Rule("Fetal heart rate low", "low", joins=("prolonged_deceleration",), limits={
        "bpm": Limit(110, 60, 150), "seconds": Limit(60, 10, 600),
        "medium_seconds": Limit(180, 10, 600), "medium_beats": Limit(40, 0, 300),
        "escalate_seconds": Limit(300, 10, 600), "escalate_beats": Limit(120, 0, 600),
        "escalate_percent": Limit(35, 5, 100)}),
    "fhr_high": Rule("Fetal heart rate high", "low", limits={
        "bpm": Limit(160, 120, 230), "seconds": Limit(60, 10, 600),
        "medium_seconds": Limit(420, 10, 1800), "medium_beats": Limit(80, 0, 600),
        "escalate_seconds": Limit(600, 10, 3600), "escalate_beats": Limit(200, 0, 2000)}),
    "prolonged_deceleration": Rule("Prolonged deceleration", "medium", clear_s=10, joins=("fhr_low",),
                                   limits={"seconds": Limit(180, 60, 540), "escalate_seconds": Limit(300, 90, 570)}),
    "ctg_pathological": Rule("Pathological trace", "high", clear_s=150, joins=("fhr_low", "prolonged_deceleration")),
    "tachysystole": Rule("Tachysystole", "medium", clear_s=330, limits={"per_10min": Limit(5, 3, 9)}),
    "fhr_signal_lost": Rule("Fetal heart rate signal lost", "low", "technical", explains=("fhr_erratic",),
                            joins=("fhr_low", "prolonged_deceleration"), limits={
        "seconds": Limit(60, 10, 120), "percent": Limit(50, 20, 100), "medium_seconds": Limit(180, 10, 600)}),
    "fhr_erratic": Rule("Fetal heart rate signal keeps breaking up", "low", "technical",
                        limits={"jumps": Limit(16, 4, 200), "gaps": Limit(5, 2, 40), "percent": Limit(30, 10, 100)}),
    "toco_lost": Rule("Toco signal lost", "low", "technical",
                      limits={"seconds": Limit(60, 10, 600), "flat_seconds": Limit(300, 120, 1800)}),
    "fhr_coincidence": Rule("Fetal channel may show the mother's rate", "medium", "technical",
                            explains=("fhr_signal_lost", "fhr_erratic"),
                            limits={"seconds": Limit(30, 10, 60), "escalate_seconds": Limit(180, 70, 600)}),

    "rhythm_unknown": Rule("No heartbeat is recognised: check the patient", "medium", "technical", clear_s=3,
                           optional=False),
    "lead_noisy": Rule("Lead unusable, and left out", "low", "technical", delay_s=5, clear_s=60),
    "signal_lost": Rule("ECG signal lost", "medium", "technical", clear_s=1, optional=False, explains=("noise",)),
    "lead_off": Rule("Lead off", "medium", "technical", delay_s=1, clear_s=1, optional=False,
                     explains=("signal_lost", "noise", "fhr_signal_lost", "ecg_clipped", "lead_noisy")),
    "noise": Rule("ECG too noisy to analyse", "medium", "technical", clear_s=3, optional=False,
                  limits={"seconds": Limit(10, 4, 60)}),
    "device_lost": Rule("Device lost", "medium", "technical", optional=False,
                        explains=("signal_lost", "lead_off", "noise", "fhr_signal_lost", "fhr_erratic", "toco_lost",
                                  *_SENSORS)),
    "device_alert": Rule("Alert of the device", "low", "technical"),
    "wrong_rate": Rule("Wrong sample rate", "medium", "technical"),
    "wrong_unit": Rule("ECG of an impossible size: check its unit", "medium", "technical"),
    "ecg_clipped": Rule("ECG clipped: lower the gain", "low", "technical", clear_s=4),
    "link_lost": Rule("Link to the MQTT broker lost", "medium", "technical", optional=False),
    "stage_failed": Rule("An analysis failed and is restarting", "medium", "technical", optional=False),
    "monitor_stopped": Rule("Monitor stopped: the patient is not watched", "high", "technical", optional=False),
    "interrupted": Rule("Monitoring was interrupted", "medium", "technical", latching=True, optional=False),
    "second_sender": Rule("Two devices send to this bed", "medium", "technical", optional=False),
    "recording_failed": Rule("Recording failed", "low", "technical", optional=False),
    "overload": Rule("Overloaded: some indices are skipped", "low", "technical", optional=False),
}
# fmt: on

# Pairs of limits that must keep their order: (code, name) of the lower, then of the upper.
ORDERED = (
    (("hr_low", "bpm"), ("hr_high", "bpm")),
    (("extreme_brady", "bpm"), ("extreme_tachy", "bpm")),
    (("resp_low", "per_min"), ("resp_high", "per_min")),
    (("desaturation", "percent"), ("spo2_low", "percent")),
    *((("pressure_low", key), ("pressure_high", key)) for key in ("systolic_mmhg", "mean_mmhg", "diastolic_mmhg")),
    (("fhr_low", "bpm"), ("fhr_high", "bpm")),
    (("prolonged_deceleration", "seconds"), ("prolonged_deceleration", "escalate_seconds")),
)
RANK: dict[Priority, int] = {"low": 0, "medium": 1, "high": 2}

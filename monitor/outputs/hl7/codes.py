"""Bedside's alarms and values in the terms of IEEE 11073 (MDC). What has no term there is of a local system."""

from devices.channels import identify
from devices.hl7.writing import Joined, joined
from devices.numerics import LEADS
from dsp.blocks import Kind

LOCAL = "99BEDSIDE"
MONITOR, ALARM, ALERT_SOURCE = 69965, 196616, 68480
HR, PVC, PULSE, PRESSURE_PULSE, SPO2, RESP, ECG = 147842, 148066, 149530, 149514, 150456, 151562, 131328
SYSTOLIC, DIASTOLIC, MEAN, QT, QTC = 150037, 150038, 150039, 147232, 147236
BPM, PER_MIN, BREATHS, PERCENT, MMHG, MS = 264864, 264672, 264928, 262688, 266016, 264338
PHASE, STATE, INACTIVATION, PRIORITY, TYPE = range(68481, 68486)
_HI, _LO, _COMM_LOST, _MALFUNCTION = 196648, 196670, 196748, 196850

_NAMES = {
    MONITOR: "DEV_MON_PHYSIO_MULTI_PARAM_MDS", ALARM: "EVT_ALARM", ALERT_SOURCE: "ATTR_ALERT_SOURCE",
    PHASE: "ATTR_EVENT_PHASE", STATE: "ATTR_ALARM_STATE", INACTIVATION: "ATTR_ALARM_INACTIVATION_STATE",
    PRIORITY: "ATTR_ALARM_PRIORITY", TYPE: "ATTR_ALERT_TYPE",
    HR: "ECG_HEART_RATE", PVC: "ECG_V_P_C_RATE", PULSE: "PULS_OXIM_PULS_RATE", PRESSURE_PULSE: "BLD_PULS_RATE_INV",
    SPO2: "PULS_OXIM_SAT_O2", RESP: "RESP_RATE", ECG: "ECG_ELEC_POTL",
    SYSTOLIC: "PRESS_BLD_ART_ABP_SYS", DIASTOLIC: "PRESS_BLD_ART_ABP_DIA", MEAN: "PRESS_BLD_ART_ABP_MEAN",
    QT: "ECG_TIME_PD_QT_GL", QTC: "ECG_TIME_PD_QTc",
    BPM: "DIM_BEAT_PER_MIN", PER_MIN: "DIM_PER_MIN", BREATHS: "DIM_RESP_PER_MIN", PERCENT: "DIM_PERCENT",
    MMHG: "DIM_MMHG", MS: "DIM_MILLI_SEC", 262656: "DIM_DIMLESS", 266418: "DIM_MILLI_VOLT", 268192: "DIM_DEGC",
    _HI: "EVT_HI", _LO: "EVT_LO", _COMM_LOST: "EVT_COMM_LOST", _MALFUNCTION: "EVT_EQUIP_MALF",
    199684: "EVT_ECG_ASYSTOLE", 199806: "EVT_ECG_V_FIB", 199832: "EVT_ECG_V_TACHY", 199730: "EVT_ECG_TACHY_EXTREME",
    199694: "EVT_ECG_BRADY_EXTREME", 199716: "EVT_ECG_PAUSE", 199736: "EVT_ECG_ATR_FIB", 199800: "EVT_ECG_SV_TACHY",
    199860: "EVT_ECG_V_P_C_RATE", 199820: "EVT_ECG_V_P_C_RUN", 199690: "EVT_ECG_BIGEM",
    199710: "EVT_ECG_PACING_NON_CAPT", 199680: "EVT_APNEA", 199854: "EVT_DESAT", 196882: "EVT_LEADS_OFF",
    196682: "EVT_NOISY", 196992: "EVT_SIG_UNANALYZEABLE", 196916: "EVT_SENSOR_DISCONN",
    **{code: f"ECG_ELEC_POTL_{lead.upper()}" for code, lead in LEADS.items()},
}  # fmt: skip

# An alarm's event and its source. `apnea` is a pattern of sleep, not a stopped breath, so it must stay a local event.
EVENTS: dict[str, tuple[int, int | str]] = {
    "asystole": (199684, HR), "vfib": (199806, HR), "vtach": (199832, HR),
    "extreme_tachy": (199730, HR), "extreme_brady": (199694, HR), "hr_high": (_HI, HR), "hr_low": (_LO, HR),
    "pause": (199716, HR), "afib": (199736, HR), "svt": (199800, HR), "no_capture": (199710, HR),
    "pvc_rate": (199860, PVC), "ventricular_run": (199820, PVC), "bigeminy": (199690, PVC), "qtc_long": (_HI, QTC),
    "no_breath": (199680, RESP), "resp_high": (_HI, RESP), "resp_low": (_LO, RESP),
    "desaturation": (199854, SPO2), "spo2_low": (_LO, SPO2),
    "pressure_high": (_HI, SYSTOLIC), "pressure_low": (_LO, SYSTOLIC),
    "fhr_high": (_HI, "fhr"), "fhr_low": (_LO, "fhr"),
    "lead_off": (196882, ECG), "noise": (196682, ECG), "lead_noisy": (196682, ECG), "rhythm_unknown": (196992, ECG),
    "spo2_lost": (196916, SPO2), "device_lost": (_COMM_LOST, MONITOR), "link_lost": (_COMM_LOST, MONITOR),
    "stage_failed": (_MALFUNCTION, MONITOR), "recording_failed": (_MALFUNCTION, MONITOR),
}  # fmt: skip
# A source's unit, and the key under which an alarm's evidence has its value.
SOURCES: dict[int | str, tuple[int, str]] = {
    HR: (BPM, "bpm"), PULSE: (BPM, "bpm"), PRESSURE_PULSE: (BPM, "bpm"), "fhr": (BPM, "bpm"),
    PVC: (PER_MIN, "per_min"), QTC: (MS, "qtc_ms"), RESP: (BREATHS, "per_min"), SPO2: (PERCENT, "percent"),
    SYSTOLIC: (MMHG, "systolic_mmhg"), DIASTOLIC: (MMHG, "diastolic_mmhg"), MEAN: (MMHG, "mean_mmhg"),
}  # fmt: skip


def coded(code: int | str, text: str = "") -> Joined:
    """`text` names what Bedside has no name for."""
    if isinstance(code, int):
        return joined(code, f"MDC_{_NAMES[code]}" if code in _NAMES else text, "MDC")
    return joined(code, text or code, LOCAL) if code else joined()


def is_pressure(source: object) -> bool:
    """Whether a pulse was counted in this channel's pressure wave."""
    return isinstance(source, str) and identify(source)[0] is Kind.ABP

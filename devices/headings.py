"""What the heading of a column says: a name, a unit, and the part that the column plays."""

import re
import unicodedata
from typing import Literal

from msgspec import Struct

from devices.channels import identify
from devices.units import SAMPLES, TICKS, TO_S, is_voltage, usual

Role = Literal["time", "count", "beat", "rr", "signal", "other", "unwanted"]

_ROLES: dict[Role, str] = {
    "beat": r"beats?(times?)?|rpeaks?(times?)?",
    "rr": r"(rr|rtor|nn|pp(?=i)|ibi|interbeat)(i|s|intervall?[se]?|values?|data)?\d{0,2}",
    "time": r"t|(elapsed|relative|phone|sensor|system|unix|epoch)?(datarx)?(date|time|stamp)+(utc|unix)?|elapsed"
    r"|zeit|datum|temps|tiempo|zaman",
    "count": r"n|nseq|index|idx|samples?(number|no|index|interval)?|row|counter",
}
# Amplifiers that name their leads by electrodes also put the device before them, and the converter after.
_AMPLIFIED = re.compile(r"(?:.*_)?(ECG_\w\w-\w\w|ECG_RESP|PPG|Timestamp)(?:Sync)?(?:_\w+)?_(?:UN)?CAL")
_ELECTRODES = {"ECG_LA-RA": "I", "ECG_LL-RA": "II", "ECG_LL-LA": "III", "ECG_RESP": "RESP"}


class Column(Struct):
    name: str
    unit: str | None
    role: Role
    words: tuple[str, ...] = ()  # if given, a cell is one of these, and its value is its place among them


def unit_of(word: str) -> str | None:
    return SAMPLES if re.fullmatch(r"(?i)[(\[]?(samples?|index)[)\]]?", word) else usual(word)


def role_of(name: str, unit: str | None) -> Role:
    key = re.sub(r"[\W_]", "", name[:200].lower())
    if role := next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, key)), None):
        breathing = role == "rr" and re.search(r"(?i)pm|/ ?min", unit or "")  # RR is also a respiratory rate
        return "other" if breathing else role
    return "signal" if identify(name)[0] or is_voltage(unit) else "other"


def _name_and_unit(cell: str) -> tuple[str, str | None]:
    if found := re.fullmatch(r"(.*?)\s*[(\[](?:in )?([^()\[\]]*)[)\]]", cell):
        if unit_of(found[2]) or not identify(found[2])[0]:
            return found[1], TICKS if "1024" in found[2] else unit_of(found[2]) or found[2]
        return found[2], None  # as in `ECG (V5)`
    if (found := re.fullmatch(r"(.+?)[ _,]*(?:in )?(?:1[/_])?1024\w{0,7} ?s?", cell)) and role_of(
        found[1], None
    ) == "rr":
        return found[1], TICKS
    if (found := re.fullmatch(r"(.+?)(?:[ _]in)?[ _/,.-]+(\w+)", cell)) and (unit := unit_of(found[2])):
        is_lead = re.search(r"(?i)( |lead.)v$", cell)
        counts_beats = unit != SAMPLES or role_of(found[1], None) in ("beat", "rr")
        return (found[1], unit) if counts_beats and not is_lead else (cell, None)
    if found := re.fullmatch(r"(.+)(Ms|Mv|Uv|Sec|Seconds)", cell):
        return found[1], usual(found[2])
    return cell, usual(cell) if cell != "V" and is_voltage(cell) else None


def column(cell: str) -> Column:
    """A heading such as `ECG (mV)`, `rr_ms` or `seconds`."""
    cell = unicodedata.normalize("NFKC", cell[:200])
    if cell.endswith("CAL") and "_" in cell:
        if not (found := _AMPLIFIED.fullmatch(cell)):
            return Column(cell, None, "unwanted")
        cell = _ELECTRODES.get(found[1], found[1])
    if usual(cell) in TO_S and usual(cell) not in ("min", TICKS):
        return Column(cell, usual(cell), "time")
    name, unit = _name_and_unit(cell)
    return Column(name or cell, unit, role_of(name, unit))

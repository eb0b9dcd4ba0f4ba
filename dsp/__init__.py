"""Signal types, events and the analysis stages. Nothing here does I/O on a stream or reads a clock."""

from dsp.blocks import Batch, BeatTimes, Block, Channel, Kind, Patient
from dsp.errors import InputError
from dsp.events import Alarm, Beat, Episode, Event, Index, Note, Status, Stay, Wave, from_json, to_json

__all__ = [
    "Alarm",
    "Batch",
    "Beat",
    "BeatTimes",
    "Block",
    "Channel",
    "Episode",
    "Event",
    "Index",
    "InputError",
    "Kind",
    "Note",
    "Patient",
    "Status",
    "Stay",
    "Wave",
    "from_json",
    "to_json",
]

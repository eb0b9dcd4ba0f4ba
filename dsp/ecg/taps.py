"""What the beat detector tells later stages besides its events."""

from dsp.blocks import Array, Channel
from dsp.stage import Tap


class BeatDetails(Tap):
    """One value for each Beat of the span, in their order. Only an ECG gives these."""

    noise: Array  # 0 for a clean beat, 1 for one that is barely visible
    p_wave: Array  # correlation of the stretch before the QRS with that of earlier beats; NaN if it is hidden


class Conditioned(Tap):
    """The span's ECG after the front end, with the detector's rows (see dsp.ecg.detector)."""

    leads: tuple[Channel, ...]
    first_tick: int
    ticks: Array
    beats: Array
    statuses: Array
    statuses_at: list[float]

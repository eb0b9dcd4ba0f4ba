"""Heart rate variability, and the research indices that build on it."""

from dsp.hrv.bands import spectrum
from dsp.hrv.cleaning import Interval, Tachogram, tachogram
from dsp.hrv.settings import Settings
from dsp.hrv.standard import standard_indices

__all__ = ["Interval", "Settings", "Tachogram", "spectrum", "standard_indices", "tachogram"]

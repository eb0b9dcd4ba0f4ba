"""Sources of signal: files, arrays, serial devices and MQTT."""

from devices.arrays import Beats, Samples
from devices.source import Feed, Recording
from devices.timing.paced import Paced

__all__ = ["Beats", "Feed", "Paced", "Recording", "Samples"]

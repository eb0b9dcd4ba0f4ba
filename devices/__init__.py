"""Sources of signal: files, arrays, serial devices and MQTT."""

from devices.arrays import Beats, Samples
from devices.paced import Paced
from devices.source import Feed, Recording

__all__ = ["Beats", "Feed", "Paced", "Recording", "Samples"]

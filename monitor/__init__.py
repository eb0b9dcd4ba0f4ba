"""Bedside: analyse a recording with `analyze`, or watch sources live with `Monitor`. Not a medical device."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from monitor.bed.commands import Command
    from monitor.config import BedConfig, Config, load_config
    from monitor.live.monitor import Monitor
    from monitor.offline.analyze import analyze
    from monitor.outputs.notebook.frames import to_frames
    from monitor.outputs.notebook.plot import plot

__all__ = ["BedConfig", "Command", "Config", "Monitor", "analyze", "load_config", "plot", "to_frames"]

# Loaded on first use, so that each command imports only what it needs.
_HOMES = {
    "BedConfig": "config",
    "Command": "bed.commands",
    "Config": "config",
    "Monitor": "live.monitor",
    "analyze": "offline.analyze",
    "load_config": "config",
    "plot": "outputs.notebook.plot",
    "to_frames": "outputs.notebook.frames",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'monitor' has no attribute {name!r}")
    return getattr(importlib.import_module(f"monitor.{_HOMES[name]}"), name)

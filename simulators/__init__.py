"""Synthetic patients, and emulators of real devices."""

from simulators.scenarios import simulate

__all__ = ["simulate"]

"""Beds in wall time: their tasks, the worker and the bus."""

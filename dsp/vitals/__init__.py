"""Pulse, arterial pressure, breathing and SpO2."""

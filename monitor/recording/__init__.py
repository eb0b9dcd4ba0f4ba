"""Keeping what the monitor saw and said."""

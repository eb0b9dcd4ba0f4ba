"""Beats, their labels and the rhythm, from an ECG or from beat times."""

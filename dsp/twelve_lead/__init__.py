"""Median beats, wave boundaries, QT and left ventricular hypertrophy."""

"""The study of sleep apnea and the breathing rate."""

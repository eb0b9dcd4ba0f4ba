"""The study of the resting 12-lead ECG."""

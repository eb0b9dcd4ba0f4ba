"""The study of heart rate variability."""

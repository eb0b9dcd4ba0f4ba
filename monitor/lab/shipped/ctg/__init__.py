"""The study of fetal monitoring."""

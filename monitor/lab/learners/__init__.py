"""Learners and feature selectors, and how a fitted one becomes plain data."""

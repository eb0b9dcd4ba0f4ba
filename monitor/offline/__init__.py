"""Finished recordings, unpaced: one, or a cohort."""

"""Cardiotocography: the fetal heart rate and the contractions, read as they are recorded."""

"""Training and honest evaluation of the shipped models."""

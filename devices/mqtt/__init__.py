"""Samples that arrive over MQTT."""

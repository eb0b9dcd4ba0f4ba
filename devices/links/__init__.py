"""Connections that are made again when they break: serial ports and MQTT."""

"""Where events go: terminal, MQTT, screen, event log, exports and reports."""

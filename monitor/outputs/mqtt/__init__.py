"""Events over MQTT: a monitor publishes its beds, and a remote ward follows them."""

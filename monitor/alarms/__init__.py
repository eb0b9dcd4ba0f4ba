"""From conditions to alarms: the rules, the states of an occurrence, and the engine that joins them."""

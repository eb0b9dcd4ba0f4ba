"""A monitor and its outputs as a process: start, signals and exit."""

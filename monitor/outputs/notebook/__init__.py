"""Events and signals for a notebook: pandas frames, and a plot."""

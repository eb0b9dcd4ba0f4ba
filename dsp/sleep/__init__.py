"""Sleep apnea and breathing, from an ECG or from beat times."""

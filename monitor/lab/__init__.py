"""Learning from recordings: the bench for users, the shipped models and the theses."""

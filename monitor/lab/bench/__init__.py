"""The research bench: tables of features, learners, and evaluation with subjects kept apart."""

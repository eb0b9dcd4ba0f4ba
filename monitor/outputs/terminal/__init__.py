"""The ward in a terminal."""

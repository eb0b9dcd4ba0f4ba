"""The screen: a page that the monitor serves itself."""

"""One self-contained page about a recording."""

from monitor.report.page import render

__all__ = ["render"]

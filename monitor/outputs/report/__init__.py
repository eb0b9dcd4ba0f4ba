"""One self-contained page about a recording."""

from monitor.outputs.report.page import render

__all__ = ["render"]

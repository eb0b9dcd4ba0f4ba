"""One patient, without I/O: the stages in order, the alarms, and commands."""

from monitor.bed.bed import MAX_NAME, Bed, check_name

__all__ = ["MAX_NAME", "Bed", "check_name"]

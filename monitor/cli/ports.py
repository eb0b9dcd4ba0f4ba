"""`bedside ports`."""

import os
from pathlib import Path

from monitor.console import say

BY_ID = Path("/dev/serial/by-id")


def ports() -> None:
    """List the serial ports of this machine."""
    from serial.tools.list_ports import comports

    # ttyUSB0 may come back as ttyUSB1 when it is plugged in again; these names stay.
    lasting = {os.path.realpath(link): str(link) for link in sorted(BY_ID.glob("*"))}
    found = sorted(comports())
    for port in found:
        facts = [
            None if port.description == "n/a" else port.description,
            None if port.vid is None else f"USB {port.vid:04x}:{port.pid:04x}",
            f"also {lasting[port.device]}" if port.device in lasting else None,
            "no permission" if os.name == "posix" and not os.access(port.device, os.R_OK | os.W_OK) else None,
        ]
        about = "".join(c if c.isprintable() else " " for c in ", ".join(filter(None, facts)))
        print(f"{port.device:16} {about}".rstrip())
    if not found:
        say("there are no serial ports; `bedside replay sim:sinus --as cyton` makes one to try")

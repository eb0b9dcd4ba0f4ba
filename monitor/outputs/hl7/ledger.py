"""What a receiver takes to stand, kept on disk. Nothing else could end those alarms after a restart."""

import contextlib
import hashlib
import logging
import os
from collections.abc import Mapping
from pathlib import Path

import msgspec
from msgspec import Struct

from dsp.events import Alarm
from monitor.outputs.hl7.messages import Subject

_log = logging.getLogger(__name__)


class Open(Struct):
    subject: Subject
    first_id: str
    alarm: Alarm


class Page(Struct):
    bed: str
    stay_id: str | None
    alarms: list[Open]


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]


class Ledger:
    """A file for each receiver and bed. Its methods block, and never raise for the disk."""

    def __init__(self, folder: Path, receiver: str) -> None:
        self._folder, self._prefix, self._warned = folder, _digest(receiver), False

    def read(self) -> dict[str, Page]:
        pages = {}
        for path in self._folder.glob(f"{self._prefix}-*.hl7-alarms"):
            try:
                page = msgspec.json.decode(path.read_bytes(), type=Page)
                pages[page.bed] = page
            except (OSError, ValueError, msgspec.DecodeError) as error:
                _log.warning("the HL7 receiver may keep alarms of the last run, as %s cannot be read: %s", path, error)
                with contextlib.suppress(OSError):
                    path.unlink()
        return pages

    def write(self, pages: Mapping[str, Page | None]) -> list[str]:
        """Gives the beds whose pages could not be written."""
        failed = []
        for bed, page in pages.items():
            path = self._folder / f"{self._prefix}-{_digest(bed)}.hl7-alarms"
            try:
                if page is None:
                    path.unlink(missing_ok=True)
                    continue
                self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
                (new := path.with_suffix(".new")).touch(0o600)
                new.write_bytes(msgspec.json.encode(page))
                os.replace(new, path)
            except OSError as error:
                failed.append(bed)
                if not self._warned:
                    _log.warning("after a restart, alarms could not be ended at the HL7 receiver: %s", error)
                self._warned = True
        return failed

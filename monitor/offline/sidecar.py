"""The file of corrections beside a recording. The format is laid down in docs/review.md."""

import codecs
import contextlib
import hashlib
import os
import secrets
from pathlib import Path

import msgspec
from msgspec import Struct

from devices.files.bedside import BedsideRecording
from devices.source import Recording
from dsp.blocks import Kind
from dsp.errors import InputError
from monitor.offline.corrections import Edit

VERSION = 1
SUFFIX = ".corrections.json"
MAX_EDITS = 20_000
_MAX_BYTES = 2**23
_PIECES, _PIECE_BYTES = 64, 2**18  # a larger file is known by its size and this many pieces


class _Version(Struct):
    version: int


class Saved(Struct, kw_only=True):
    version: int
    sha256: str
    rate_hz: float  # of the ECG as it was read; at another, the times would be other moments
    edits: list[Edit]
    undone: list[Edit]


def _digest(paths: list[Path]) -> str:
    digest = hashlib.sha256()
    for path in paths:
        size = path.stat().st_size
        digest.update(size.to_bytes(8))
        with open(path, "rb") as file:
            for start in range(0, size, max(_PIECE_BYTES, size // _PIECES)):
                file.seek(start)
                digest.update(file.read(_PIECE_BYTES))
    return digest.hexdigest()


class Sidecar:
    """Every method raises InputError where the file cannot be used, and then changes nothing."""

    def __init__(self, source: Path, recording: Recording) -> None:
        if not source.is_file():  # a WFDB record that was named without its ending
            source = Path(f"{source}.hea")
        self._sources = [source]
        if recording.format == "wfdb":
            self._sources = [each for end in (".hea", ".dat", ".mat") if (each := source.with_suffix(end)).is_file()]
        self._stored, self._sha256 = recording.format == "bedside", ""
        self._rate_hz = max((c.rate_hz for c in recording.channels if c.kind is Kind.ECG), default=0.0)
        self.path = Path(f"{(self._sources or [source])[0]}{SUFFIX}")

    def _identity(self) -> str:
        if not self._sha256:
            # A recording's bytes change as it grows and when it is sealed.
            self._sha256 = BedsideRecording(self._sources[0]).fingerprint() if self._stored else _digest(self._sources)
        return self._sha256

    def read(self) -> tuple[list[Edit], list[Edit]]:
        """The edits in force, and those that were undone."""
        try:
            if not os.path.exists(self.path):
                return [], []
            if not self.path.is_file() or self.path.stat().st_size > _MAX_BYTES:
                raise InputError(f"{self.path.name} is no file of corrections")
            text = self.path.read_bytes().removeprefix(codecs.BOM_UTF8)
            if (version := msgspec.json.decode(text, type=_Version).version) != VERSION:
                raise InputError(f"{self.path.name} has format version {version}; upgrade Bedside")
            saved = msgspec.json.decode(text, type=Saved)
            if saved.sha256 != self._identity():
                raise InputError(f"{self.path.name} was made for another file, or the file has changed since")
        except OSError as error:
            raise InputError(f"{self.path.name} cannot be read: {error.strerror}") from None
        except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
            raise InputError(f"{self.path.name} is damaged ({error})") from None
        if saved.rate_hz != self._rate_hz:
            rates = f"{saved.rate_hz:g} Hz, and it is now read at {self._rate_hz:g} Hz"
            raise InputError(f"{self.path.name} was made for an ECG at {rates}")
        return saved.edits, saved.undone

    def write(self, edits: list[Edit], undone: list[Edit]) -> None:
        """All or nothing. Whoever may read the recording may read this."""
        if len(edits) > MAX_EDITS:
            raise InputError(f"a recording takes {MAX_EDITS} corrections at most")
        scratch = self.path.with_name(f".corrections-{secrets.token_hex(8)}")
        try:
            saved = Saved(version=VERSION, sha256=self._identity(), rate_hz=self._rate_hz, edits=edits, undone=undone)
            mode = self._sources[0].stat().st_mode & 0o666 | 0o600
            with open(scratch, "xb", opener=lambda path, flags: os.open(path, flags, mode)) as file:
                file.write(msgspec.json.format(msgspec.json.encode(saved), indent=1) + b"\n")
                file.flush()
                os.fsync(file.fileno())
            scratch.replace(self.path)
        except OSError as error:
            with contextlib.suppress(OSError):
                scratch.unlink()
            raise InputError(
                f"the correction is not saved: {self.path.name} cannot be written beside the recording "
                f"({error.strerror}); copy the recording to a folder in which you can write"
            ) from None

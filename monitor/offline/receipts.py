"""Receipts, by which an interrupted cohort goes on where it stopped.

A result is used again only if its receipt matches the bytes of the result, of the input and of the models, the
settings, and the code. A result is moved into place whole, and its receipt is written after it.
"""

import contextlib
import functools
import hashlib
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import msgspec
from msgspec import Struct

from dsp.errors import InputError

_ROOT = Path(__file__).parents[2]
_MAX_HEADER_BYTES = 2**24
_WFDB_ENDINGS = (".hea", ".HEA", ".atr", ".ecg", ".qrs")


class Outcome(Struct):
    """What became of one recording."""

    value: Any = None
    notes: list[str] = []
    error: str | None = None
    models: dict[str, str] = {}  # the digest of each of the user's model files that it rests on
    reused: bool = False


class _Receipt(Struct):
    source: str
    result: str
    outcome: Outcome


def digest(*paths: Path) -> str:
    """Of the files' bytes. A folder stands for the models in it, and a missing file counts as such."""
    whole = hashlib.sha256()
    for path in paths:
        for each in sorted(path.glob("*.npz")) if os.path.isdir(path) else [path]:
            if os.path.isfile(each):
                with open(each, "rb") as file:
                    whole.update(hashlib.file_digest(file, "sha256").digest())
            whole.update(b"/")
    return whole.hexdigest()


@functools.cache
def release() -> str:
    """A digest of the code and the shipped models. The version number would miss a changed checkout."""
    code = [path for name in ("dsp", "devices", "simulators", "monitor") for path in (_ROOT / name).rglob("*.py")]
    return digest(*sorted(code), _ROOT / "dsp" / "weights")


def is_model_setting(key: str, value: Any) -> bool:
    return isinstance(value, str) and key.endswith(("model", "models"))


def model_digests(analysis: Mapping[str, Mapping[str, Any]]) -> dict[str, str]:
    paths = [value for table in analysis.values() for key, value in table.items() if is_model_setting(key, value)]
    return {path: digest(Path(path)) for path in paths}


def input_files(spec: str) -> list[Path]:
    """Every file that a reader may open: the one named, its companions, and those that a WFDB header lists."""
    path = Path(spec)
    found = [path, Path(f"{path}-wal"), Path(f"{path}.timing")]
    found += [Path(f"{record}{end}") for record in (path, path.parent / path.stem) for end in _WFDB_ENDINGS]
    for header in found:  # grows, as a header may name others
        if header.suffix.lower() == ".hea" and os.path.isfile(header):
            with open(header, "rb") as file:
                text = file.read(_MAX_HEADER_BYTES).replace(b"\0", b"").decode(errors="ignore")
            names = [words[0] for line in text.splitlines() if (words := line.split()) and words[0][0] != "#"]
            listed = (header.parent / each for name in names[1:] for each in (name, f"{Path(name).name}.hea"))
            found += [each for each in dict.fromkeys(listed) if each not in found and os.path.isfile(each)]
    return found


class Store(Struct):
    """`folder` holds the receipts and unfinished results. `settings` is all else that decides a result."""

    folder: Path
    settings: bytes

    def __post_init__(self) -> None:
        self.folder = self.folder.absolute()

    def slot(self, spec: str, suffix: str) -> Path:
        return self.folder / f"{hashlib.sha256(os.fsencode(spec)).hexdigest()[:32]}{suffix}"

    def _source(self, spec: str) -> str:
        parts: Iterable[bytes] = (self.settings, release().encode(), digest(*input_files(spec)).encode())
        return hashlib.sha256(b"\0".join(parts)).hexdigest()

    def once(self, work: Callable[[str, Path], Outcome], spec: str, result: Path) -> Outcome:
        """Have `work` write the file `result`, unless it has done so before. It is given another path to write to."""
        if not self.folder.is_dir():
            raise InputError(f"{spec}: its worker cannot see {self.folder}; all workers need the same folders")
        source, path = self._source(spec), self.slot(spec, ".json")
        with contextlib.suppress(OSError, msgspec.DecodeError):
            receipt = msgspec.json.decode(path.read_bytes(), type=_Receipt)
            same_models = all(digest(Path(model)) == known for model, known in receipt.outcome.models.items())
            if same_models and (receipt.source, receipt.result) == (source, digest(result)):
                return msgspec.structs.replace(receipt.outcome, reused=True)
        part = self.slot(spec, f".{os.urandom(6).hex()}.part")  # a cluster may give one file to two workers
        outcome = work(spec, part)
        if part.exists():
            written = digest(part)
            part.replace(result)
            if outcome.error is None and source == self._source(spec):
                with contextlib.suppress(UnicodeError):  # a file name that is no text: it is merely done again
                    path.write_bytes(msgspec.json.encode(_Receipt(source, written, outcome)))
        return outcome

    def open(self, specs: Sequence[str]) -> None:
        """Leave a mark, so that another run that shares the folder does not find it empty and remove it."""
        self.folder.mkdir(parents=True, exist_ok=True)
        self.slot(specs[0], ".open").touch()

    def remove(self, specs: Sequence[str]) -> None:
        """What belongs to these recordings, and the folder if nothing else is in it."""
        own = {self.slot(spec, "").name for spec in specs}
        with contextlib.suppress(OSError):
            for path in list(self.folder.iterdir()):
                if path.name.partition(".")[0] in own:
                    path.unlink()
            self.folder.rmdir()

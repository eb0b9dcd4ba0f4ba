import contextlib
import itertools
import json
import shutil
import sqlite3
import zlib
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from devices import Beats, Recording
from dsp import Batch, Block, Channel, InputError, Kind, Patient
from dsp.blocks import samples_before
from dsp.stage import Condition
from files_support import assert_same, damaged, damages, opened, read, reads_or_refuses, signals
from monitor import analyze
from monitor.bed import Bed
from monitor.bed.commands import Command
from monitor.config import BedConfig
from monitor.config.sources import open_recording
from monitor.recording.journal import DAY_S, Journal
from monitor.recording.store import Store
from support import started

VERSION_1 = Path(__file__).with_name("version-1.bedside")
VERSION_2 = VERSION_1.with_name("version-2.bedside")
START = datetime(2024, 1, 2, 3, 4, 5, tzinfo=UTC)


class Ramps(Recording):
    """Channels at several rates whose samples tell their own index, with a lead off from 3 s to 8 s."""

    def __init__(self, rates_hz=(100.0, 12.5), duration_s=12.0):
        kinds = (("II", Kind.ECG, "mV"), ("PLETH", Kind.PLETH, "NU"))
        channels = tuple(Channel(name, kind, hz, unit) for (name, kind, unit), hz in zip(kinds, rates_hz, strict=True))
        super().__init__("ramps", channels, patient=Patient("female", 56), start=START)
        self.duration_s, self.synthetic = duration_s, True

    def read(self):
        blocks = [
            Block((c,), 0, np.arange(samples_before(self.duration_s, c.rate_hz))[:, None] / 1024) for c in self.channels
        ]
        blocks[0].samples[300:800] = np.nan
        findings = [Condition(code="lead_off", at=at, present=at == 3, channel="II") for at in (3.0, 8.0)]
        yield Batch(blocks, self.duration_s, findings)


def store(source, block_s=0.5, day_s=DAY_S, commands=None, only="beats", analysed=True):
    """Record without a running monitor, and return the files in order."""
    shutil.rmtree("records", ignore_errors=True)
    bed = Bed(source.name, source, BedConfig(only=only and [only], alarms={"hr_high": {"bpm": 130}}), strict=True)
    journal, files = Journal(bed, day_s), Store(Path("records"))
    for batch in source.batches(block_s):
        journal.add(batch, bed.push(batch) if analysed else [])
        if command := (commands or {}).get(batch.end_s):
            journal.add(None, bed.command(command))
        for chunk in journal.take() if journal.due or batch.end_s >= source.duration_s else ():
            files.write([chunk])
    files.close()
    return sorted(Path("records").iterdir())


def test_version_1_always_opens():
    """The file is `store(Ramps(), commands=...)` as the first release wrote it. Never write it anew."""
    recording = opened(VERSION_1)
    assert (recording.name, recording.start, recording.patient) == ("ramps", START, Patient("female", 56))
    assert recording.synthetic and recording.channels == Ramps().channels
    assert recording.settings == {"only": ["beats"], "alarms": {"hr_high": {"bpm": 130}}}
    assert_same(signals(recording), signals(Ramps()), 0)
    for events in (list(recording.events()), analyze(VERSION_1, strict=True)):
        lead_off = [(e.phase, e.acknowledged) for e in events if e.type == "alarm" and e.code == "lead_off"]
        assert lead_off == [("start", False), ("update", True), ("end", True)]
        assert [e.values["by"] for e in events if e.type == "note"] == ["desk", "desk"]


def test_version_2_always_opens():
    """The file is `store(Ramps(duration_s=70), commands=...)` as version 2 was first written. Never write it anew."""
    recording = opened(VERSION_2)
    assert_same(signals(recording), signals(Ramps(duration_s=70)), 0)
    for events in (list(recording.events()), analyze(VERSION_2, strict=True)):
        lead_off = [(e.phase, e.acknowledged) for e in events if e.type == "alarm" and e.code == "lead_off"]
        assert lead_off == [("start", False), ("update", True), ("end", True)]


def test_a_day_of_a_real_ecg_with_all_its_events_takes_under_80_mb_and_is_exact(data):
    source = open_recording(data / "mitdb" / "203")
    source.start = START
    (path,) = store(source, 0.6, only=None)
    assert path.stat().st_size * 86400 / source.duration_s < 80e6
    assert_same(read(path), signals(source), 0)
    assert list(opened(path).events()) == analyze(path, strict=True)[: len(list(opened(path).events()))]


@given(st.lists(st.integers(1, 90), min_size=3, max_size=8), st.booleans())
def test_a_reader_gets_everything_once_while_rows_are_folded_behind_it(steps, beats):
    shutil.rmtree("records", ignore_errors=True)
    source = Beats(np.arange(1, 400) * 0.8) if beats else Ramps(duration_s=300)
    bed = Bed(source.name, source, BedConfig(only=["beats"]), strict=True)
    journal, files, batches, said = Journal(bed), Store(Path("records")), source.batches(0.4), []

    def go_on(chunks):
        for batch in itertools.islice(batches, chunks):
            said.extend(events := bed.push(batch))
            journal.add(batch, events)
            files.write(journal.take())

    go_on(steps[0])
    recording, skimmed = opened(files.files[0][1]), []
    for chunks in steps[1:]:
        recording.grow()
        known, pieces = list(said), recording.read()
        first = next(pieces)
        go_on(chunks)
        skimmed += recording.skim(skimmed[-1] if skimmed else None)
        assert list(recording.events()) == known
        assert sum(len(events) for each in skimmed for events in json.loads(b"[%s]" % each.events)) == len(known)
        got = np.concatenate([b.blocks[0].times_s if beats else b.blocks[0].samples for b in (first, *pieces)])
        whole = next(source.read()).split(recording.duration_s)[0].blocks[0]
        np.testing.assert_array_equal(got, whole.times_s if beats else whole.samples)
    files.close()


def test_a_newer_version_is_refused_by_name():
    shutil.copy(VERSION_1, "new.bedside")
    with contextlib.closing(sqlite3.connect("new.bedside")) as db:
        db.execute("PRAGMA user_version = 3")
    with pytest.raises(InputError, match="format version 3 and this release reads 1 and 2"):
        opened("new.bedside")


@pytest.mark.parametrize("path", [VERSION_1, VERSION_2], ids="12")
def test_alarms_can_be_read_with_sql_alone(path):
    with contextlib.closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as db:
        query = "SELECT json_extract(json, '$.phase') FROM events WHERE json_extract(json, '$.code') = 'lead_off'"
        assert db.execute(query).fetchall() == [("start",), ("update",), ("end",)]


@given(st.sampled_from([100.0, 249.89, 360.0]), st.sampled_from([1.0, 62.4725, 100.0]), st.floats(0.3, 9))
def test_any_rates_and_blocks_come_back_exactly(monkeypatch, ecg_hz, pleth_hz, block_s):
    monkeypatch.setattr("devices.files.bedside.PIECE_SAMPLES", 900)
    source = Ramps((ecg_hz, pleth_hz))
    assert_same(read(*store(source, block_s, analysed=False)), signals(source), 0)


@pytest.mark.parametrize("block_s", [0.02, 0.1, 0.2, 0.25])
def test_less_than_a_second_of_signal_waits_to_be_written(block_s):
    source = Ramps()
    journal, taken_s = Journal(Bed("a", source, BedConfig(only=["beats"]))), 0.0
    for batch in source.batches(block_s):
        journal.add(batch, [])
        assert batch.end_s - taken_s < 0.81
        taken_s = journal.take()[-1].end_s if journal.due else taken_s


def test_a_run_rolls_over_without_losing_a_sample_or_a_standing_alarm():
    source = Ramps()
    paths = store(source, 0.7, day_s=6)
    assert [path.name for path in paths] == ["ramps-20240102T030405Z.bedside", "ramps-20240102T030411Z.bedside"]
    assert opened(paths[1]).start == START + timedelta(seconds=6)
    joined = {name: np.concatenate([read(path)[name] for path in paths]) for name in ("II", "PLETH")}
    assert_same(joined, signals(source), 0)
    assert [alarm.at for alarm in started(opened(paths[1]).events(), "lead_off")] == [-2]
    assert started(analyze(paths[1], strict=True), "lead_off")


def test_the_next_day_keeps_changed_limits_and_acknowledges_the_right_alarm():
    slowing = [0.8] * 50 + [2.0] * 10 + [0.8] * 300
    commands = {
        10: Command(action="set_limits", limits={"extreme_brady": {"bpm": 35}}),
        390: Command(action="acknowledge", alarm_id="extreme_brady-2"),
    }
    source = Beats(np.cumsum(slowing * 2), labels="N" * 720)
    source.start = START
    second = store(source, 10, 300, commands, "rhythm")[1]
    stored, replayed = (
        [(round(e.at, 3), e.phase) for e in events if e.type == "alarm" and e.code == "extreme_brady" and e.at > 0]
        for events in (opened(second).events(), analyze(second, strict=True))
    )
    assert stored == replayed and [phase for _, phase in stored] == ["start", "end", "reset"]
    assert opened(second).settings["alarms"]["extreme_brady"] == {"bpm": 35}


def test_a_file_that_is_cut_short_says_so():
    Path("cut.bedside").write_bytes(VERSION_1.read_bytes()[:-5000])
    with pytest.raises(InputError, match="damaged or cut short"):
        read("cut.bedside")


@given(damages, st.sampled_from(["blocks", "samples", "folded"]), st.booleans())
def test_damage_to_a_folded_row_gives_a_result_or_a_message(changes, where, inside):
    shutil.copy(VERSION_2, "a.bedside")
    with contextlib.closing(sqlite3.connect("a.bedside")) as db, db:
        row, old = db.execute(f"SELECT id, CAST({where} AS BLOB) FROM chunks ORDER BY id").fetchone()
        packed = inside and where != "blocks"
        new = zlib.compress(damaged(zlib.decompress(old), changes)) if packed else damaged(old, changes)
        db.execute(f"UPDATE chunks SET {where} = ? WHERE id = ?", (new, row))
    reads_or_refuses("a.bedside")
    with contextlib.suppress(InputError):
        list(opened("a.bedside").events()), list(opened("a.bedside").skim())


@given(damages, st.sampled_from(["file", "json", "events", "inputs", "blocks", "samples", "end_s"]), st.integers(1, 12))
def test_damage_gives_a_result_or_a_message(changes, where, row):
    data = VERSION_1.read_bytes()
    Path("a.bedside").write_bytes(damaged(data, changes) if where == "file" else data)
    if where != "file":
        table, row = ("header", 1) if where == "json" else ("chunks", row)
        with contextlib.closing(sqlite3.connect("a.bedside")) as db, db:
            (old,) = db.execute(f"SELECT CAST({where} AS BLOB) FROM {table} WHERE rowid = ?", (row,)).fetchone()
            new = damaged(old, changes)
            db.execute(
                f"UPDATE {table} SET {where} = ? WHERE rowid = ?",
                (new if where == "samples" else new.decode("latin-1"), row),
            )
    reads_or_refuses("a.bedside")
    with contextlib.suppress(InputError):
        list(opened("a.bedside").events())

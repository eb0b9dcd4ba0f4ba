"""Samples, gaps and trends from anywhere in a file."""

import contextlib
import shutil
import sqlite3
from pathlib import Path

import numpy as np
import pytest
import wfdb
from hypothesis import given
from hypothesis import strategies as st
from review_support import beat_table, record, reviewed

from devices import Recording, Samples
from devices.numerics import Alert, Alerts, Numeric, numerics
from dsp import Batch, InputError
from files_support import damaged, damages, read
from monitor import analyze
from monitor.config import BedConfig
from monitor.offline.review import Review
from monitor.outputs.review.contents import binned
from monitor.outputs.review.desk import Desk
from monitor.outputs.review.document import Document
from monitor.outputs.review.signals import envelope
from simulators import simulate
from support import ROOT, beats, started, wait_until


@pytest.fixture
def opened():
    def open_(review):
        document = stack.enter_context(contextlib.closing(Document(review, True)))
        wait_until(lambda: document.about()["progress"] is None, 280)
        return document

    with contextlib.ExitStack() as stack:
        yield open_


def samples(place):
    return {
        wave["channel"]: (round(wave["t"] * wave["rate_hz"]), np.frombuffer(wave["data"], "<f4"))
        for wave in place["waves"]
    }


def with_a_gap():
    x = np.sin(np.arange(4000) / 7)
    x[1000:1500] = np.nan
    return Samples(x, rate_hz=100, unit="mV", names="II")


@given(
    st.lists(st.floats(-9, 9, width=32) | st.just(np.nan), min_size=1, max_size=60),
    st.integers(0, 50),
    st.integers(4, 9),
)
def test_an_envelope_keeps_the_extremes_of_each_bucket_in_their_order(values, first, bucket):
    pairs = envelope(np.array(values), first, bucket).reshape(-1, 2)
    assert len(pairs) == (first + len(values) - 1) // bucket - first // bucket + 1
    for k, pair in enumerate(pairs, first // bucket):
        own = [x for j, x in enumerate(values, first) if j // bucket == k and x == x]
        np.testing.assert_equal(pair, sorted([min(own), max(own)], key=own.index) if own else [np.nan] * 2)


def test_a_trend_keeps_one_bad_second_in_a_day_and_its_holes():
    rows = np.stack([np.arange(86400.0), np.full(86400, 70.0), np.ones(86400)], axis=1)
    rows[50000, 1], rows[864:1728, 1] = 0, np.nan
    found = binned(rows, 0, 86400, 100)
    assert np.flatnonzero(np.array(found["low"]) == 0).tolist() == [50000 // 864]
    assert np.flatnonzero(np.isnan(found["mean"])).tolist() == [1]


def test_a_public_record_is_shown_as_wfdb_reads_it_with_the_events_of_analyze(data, opened):
    path = data / "bidmc/bidmc01.hea"
    document, events = opened(reviewed(path, duration_s=60)), analyze(path, duration_s=60)
    place, reference = document.place(30, 40, 1e6, False), wfdb.rdrecord(str(path.with_suffix("")), 3750, 5000)
    found = samples(place)
    assert {"II", "PLETH", "RESP"} <= found.keys()
    for name, column in zip(reference.sig_name, reference.p_signal.T, strict=True):
        if shown := found.get(name.rstrip(",")):
            assert shown[0] == 3750
            np.testing.assert_allclose(shown[1], column, atol=1e-6)
    assert [t for t, *_ in place["beats"][1:-1]] == [beat.t for beat in beats(events) if 30 <= beat.t < 40]
    assert {"hr", "pulse", "respiration"} <= {trend["index"] for trend in place["trends"]}


def test_any_stretch_of_any_day_of_a_recording_is_what_reading_it_through_gives(opened):
    paths = record(simulate("icu"), 50, block_s=0.7, day_s=30)
    assert len(paths) == 2
    for path in paths:
        document, whole = opened(reviewed(path)), read(path)
        for begin_s in np.random.default_rng(1).uniform(0, 19, 8).tolist():
            found = samples(document.place(begin_s, begin_s + 3.3, 1e6, False))
            assert found.keys() == whole.keys()
            for name, (first, x) in found.items():
                assert len(x)
                np.testing.assert_equal(x, whole[name][first : first + len(x)].astype("f4"))
        stored = [beat.t for beat in beats(reviewed(path).events())]
        assert [t for t, *_ in document.place(0, 30, 1, False)["beats"]][-10:] == stored[-10:]


@pytest.mark.parametrize("how", ["raw", "recorded", "thinned", "dropped"])
def test_a_gap_is_found_however_it_came_about(how, opened):
    def kept(chunk):
        return (
            chunk if how == "recorded" or not 10 < chunk.end_s <= 15 else chunk.thinned() if how == "thinned" else None
        )

    review = Review(with_a_gap()) if how == "raw" else reviewed(*record(with_a_gap(), 40, only=["beats"], kept=kept))
    assert opened(review).about()["gaps"] == [(10, 15)]


def test_a_table_of_beats_has_no_waves_and_its_odd_beats_can_be_stepped_through(opened):
    document = opened(reviewed(beat_table("a.csv", np.arange(1.0, 9), "NNVNNSNN"), only=["rhythm"]))
    place = document.place(0, 10, 10, False)
    assert (place["waves"], "".join(label for _, label, *_ in place["beats"])) == ([], "NNVNNSNN")
    assert [document.odd_beat(t, True) for t in (0, 3, 6)] == [3, 6, None]
    assert document.odd_beat(6, False) == 3
    assert document.overview(0, 8, 4)["odd"] == {"V": [(2, 1)], "S": [(6, 1)]}


def test_a_device_without_waves_has_its_numerics_and_alerts_shown(opened):
    class Device(Recording):
        def read(self):
            alerts = Alerts()
            for k in range(1, 11):
                found = [numerics([Numeric(150456, 100.0 - k, 262688)])]
                found += alerts.set("1", Alert("SpO2 LOW", "high", "physiological") if k >= 5 else None)
                for finding in found:
                    finding.at = finding.t = k - 0.5
                yield Batch([], float(k), found)

    document = opened(reviewed(*record(Device("icu", ()), 10, block_s=1, only=None)))
    assert [(x["code"], x["message"]) for x in document.about()["alarms"]] == [("device_alert", "Device: SpO2 LOW")]
    (trend,) = document.overview(0, 10, 100)["trends"]
    assert (trend["key"], trend["mean"]) == ("spo2_percent", list(range(99, 89, -1)))


def test_a_source_that_turns_bad_keeps_what_came_before(opened):
    class Cut(Recording):
        def read(self):
            for batch in simulate("asystole").batches(5):
                yield batch
                if batch.end_s >= 30:
                    raise InputError("line 9 is no number")

    document = opened(Review(Cut("cut", simulate("asystole").channels), BedConfig(only=["rhythm"])))
    about = document.about()
    assert (about["end"], about["problem"]) == (30, "line 9 is no number")
    assert [alarm["at"] for alarm in about["alarms"]] == [
        x.at for x in started(analyze("sim:asystole", only="rhythm", duration_s=30))
    ]
    assert about["alarms"]
    assert np.isfinite(samples(document.place(25, 35, 1e6, False))["II"][1]).all()


def test_damaged_events_are_told_of_and_the_signal_is_still_shown(opened):
    (path,) = record(simulate("sinus"), 20)
    with contextlib.closing(sqlite3.connect(path)) as db, db:
        db.execute("UPDATE chunks SET folded = substr(folded, 1, 40) WHERE id = (SELECT max(id) FROM chunks)")
    document = opened(reviewed(path))
    assert "is damaged" in document.about()["problem"]
    assert np.isfinite(samples(document.place(15, 20, 1e6, False))["II"][1]).all()


@given(damages, st.sampled_from(["events", "blocks", "samples", "end_s"]), st.integers(1, 12))
def test_damage_gives_a_view_or_a_message(changes, column, row):
    shutil.copyfile(ROOT / "tests/monitor/recording/version-1.bedside", "a.bedside")
    with contextlib.closing(sqlite3.connect("a.bedside")) as db, db:
        new = damaged(
            db.execute(f"SELECT CAST({column} AS BLOB) FROM chunks WHERE id = ?", (row,)).fetchone()[0], changes
        )
        db.execute(
            f"UPDATE chunks SET {column} = ? WHERE id = ?", (new if column == "samples" else new.decode("latin-1"), row)
        )
    with contextlib.closing(Desk(editable=False)) as desk:
        for what in ("about", "overview", "place"):
            status, body = desk.answer("a", lambda: reviewed("a.bedside"), what, {"end": "12"})
            assert status in (200, 400) and b"failed (" not in body, body


def test_too_much_at_once_is_refused_and_no_copy_of_the_signal_has_a_name(opened, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(Path.cwd()))
    monkeypatch.setattr("monitor.outputs.review.signals.MAX_READ", 1000)
    document = opened(Review(with_a_gap(), BedConfig(only=["beats"])))
    with pytest.raises(InputError, match="choose a faster paper"):
        document.place(0, 11, 1, False)
    assert list(Path().iterdir()) == []

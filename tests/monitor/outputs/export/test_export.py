import csv
import shutil
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pyedflib
import pytest
import wfdb
from hypothesis import given
from hypothesis import strategies as st

from devices import Beats, Samples
from dsp import Episode, Index, InputError, Note, Patient
from files_support import assert_same, opened, read, signals
from monitor import analyze
from monitor.config import BedConfig
from monitor.offline.review import Review
from monitor.outputs.export import export
from monitor.outputs.export.tables import cell
from simulators import simulate
from support import beats, bedside, started

OUT = Path("out")
ALL = ("csv", "edf", "wfdb")
RHYTHM = BedConfig(only=["rhythm"])


class Told(Review):
    """A recording with these events, whatever it holds."""

    def __init__(self, recording, events=()):
        super().__init__(recording)
        self._events = events

    def events(self, done):
        return iter(self._events)


def table(name):
    with open(OUT / f"rec-{name}.csv", encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def in_pyedflib():
    with pyedflib.EdfReader(str(OUT / "rec.edf")) as file:
        samples = [file.readSignal(k) for k in range(file.signals_in_file)]
        return samples, file.getSignalHeaders(), list(zip(*file.readAnnotations(), strict=True))


def test_samples_beats_and_alarms_arrive_in_wfdb_and_pyedflib():
    export(Review(simulate("vtach"), RHYTHM, duration_s=90), ALL, OUT, "rec")
    events = analyze("sim:vtach", only="rhythm", duration_s=90, strict=True)
    whole = np.concatenate([b.blocks[0].samples for b, _ in zip(simulate("vtach").read(), range(9), strict=False)])
    times_s, labels = [b.t for b in beats(events)], [b.label for b in beats(events)]
    alarms_s = [alarm.at for alarm in started(events, "vtach")]

    record, marks = wfdb.rdrecord(str(OUT / "rec")), wfdb.rdann(str(OUT / "rec"), "atr")
    assert (record.sig_name, record.units, record.fs) == (["II", "V1"], ["mV", "mV"], 250)
    np.testing.assert_allclose(record.p_signal, whole, atol=1e-8)
    is_beat = np.isin(marks.symbol, list("NSVFQ"))
    assert np.array(marks.symbol)[is_beat].tolist() == labels and "V" in labels
    np.testing.assert_allclose(marks.sample[is_beat] / marks.fs, times_s, atol=0.0021)
    assert "(VT" in marks.aux_note and any(note.startswith("Alarm vtach (high)") for note in marks.aux_note)

    samples, headers, annotations = in_pyedflib()
    assert [(h["label"], h["dimension"], h["sample_frequency"]) for h in headers] == [
        ("II", "mV", 250),
        ("V1", "mV", 250),
    ]
    np.testing.assert_allclose(np.transpose(samples), whole, atol=np.ptp(whole) / 65000)
    np.testing.assert_allclose([t for t, _, text in annotations if len(text) == 1], times_s, atol=1e-4)
    assert [t for t, _, text in annotations if text.startswith("Alarm vtach")] == pytest.approx(alarms_s, abs=1e-4)

    assert [(row["label"], float(row["beat_s"])) for row in table("beats")] == [
        (label, pytest.approx(t)) for label, t in zip(labels, times_s, strict=True)
    ]
    assert [row["id"] for row in table("alarms") if row["phase"] == "start"] == [a.id for a in started(events)]
    assert len(table("index-hr")) >= 85 and "bpm" in table("index-hr")[0]
    assert [b.label for b in beats(analyze(OUT / "rec-beats.csv", only="beats"))] == labels


@given(
    st.sampled_from([100, 128, 249.89, 360, 511.422]),
    st.sampled_from([(200, 0, 2000), (2963.77, 0, 2047), (1000, 5000, 32000), (7, 0.3, 50), (1, 0, 0)]),
    st.integers(3, 900),
)
def test_a_converter_s_samples_and_gaps_survive_both_formats(rate_hz, converter, length):
    gain, offset, top = converter
    x = (np.random.default_rng(length).integers(-top, top + 1, (length, 2)) + offset) / gain
    x[length // 3 : length // 2, 1] = np.nan
    source = Samples(x, rate_hz=rate_hz, unit="mV", names=["II", "V5"], patient=Patient("male", 40))
    source.start = datetime(2024, 2, 3, 4, 5, 6, 250_000, UTC)
    export(Told(source), ("edf", "wfdb"), OUT, "rec", overwrite=True)
    np.testing.assert_allclose(wfdb.rdrecord(str(OUT / "rec")).p_signal, x, atol=2e-6 / gain)
    samples, headers, _ = in_pyedflib()
    assert headers[0]["sample_frequency"] == pytest.approx(rate_hz, rel=1e-6)
    np.testing.assert_allclose(samples[0][:length], x[:, 0], atol=0.51 / gain)
    for name, tolerance in (("rec.hea", 2e-6 / gain), ("rec.edf", 0.51 / gain)):
        again = opened(OUT / name)
        assert (again.start, again.patient.sex) == (source.start, "male")
        assert_same({k: v[:length] for k, v in signals(again).items()}, signals(source), tolerance)


@pytest.mark.parametrize("name", ["mixedsignals", "03700181", "100_3chan"])
def test_public_records_keep_their_samples_at_each_rate(data, name):
    header = data / "formats" / "wfdb" / f"{name}.hea"
    export(Told(opened(header)), ("edf", "wfdb"), OUT, "rec")
    expected = wfdb.rdrecord(str(header.with_suffix("")), smooth_frames=False).e_p_signal
    found = wfdb.rdrecord(str(OUT / "rec"), smooth_frames=False)
    assert set(found.fmt) == {"16"}
    for x, in_wfdb, in_edf in zip(expected, found.e_p_signal, in_pyedflib()[0], strict=True):
        np.testing.assert_allclose(in_wfdb, x, atol=1e-9)
        np.testing.assert_allclose(in_edf[: len(x)][~np.isnan(x)], x[~np.isnan(x)], atol=np.nanmax(np.abs(x)) / 30_000)


def test_beats_alone_become_annotations_alone():
    times_s = np.r_[0.5, 1.25, 5000.0]
    export(Review(Beats(times_s, labels="NVS"), BedConfig(only=["beats"])), ALL, OUT, "rec")
    assert_same(read(OUT / "rec.hea"), {"beats": times_s})
    assert wfdb.rdrecord(str(OUT / "rec")).n_sig == 0
    assert [(t, text) for t, _, text in in_pyedflib()[2] if len(text) == 1] == list(zip(times_s, "NVS", strict=True))


def test_a_crowd_of_notes_at_the_end_all_fit_and_their_text_stays_text():
    texts = ["=cmd|' /C calc'!A0", "a;=1+1", "\u00e7\u011f \x14\x00 \u5e8a", *(f"note {k}" for k in range(40))]
    events = [Note(t=2.9, at=2.9, kind="marker", text=text) for text in texts]
    events += [
        Index(t=1, at=1, name="../hr", values={"bpm": -1.5, "t_s": 7}),
        Index(t=2, at=2, name="../hr", values={"@x": True}),
    ]
    events += [Episode(t=1, at=1, id="a", kind="afib", end=None), Episode(t=1, at=2, id="a", kind="afib", end=1)]
    written = export(Told(Samples(np.arange(300.0), rate_hz=100, unit="mV"), events), ALL, OUT, "rec")
    assert sorted(OUT.iterdir()) == written and not (OUT / "rec-episodes.csv").exists()
    assert len(in_pyedflib()[2]) == len(wfdb.rdann(str(OUT / "rec"), "atr").sample) == len(texts)
    assert [row["text"] for row in table("notes")][:2] == ["'=cmd|' /C calc'!A0", "a;'=1+1"]
    assert [(row["bpm"], row["value_t_s"], row["'@x"]) for row in table("index-___hr")] == [
        ("-1.5", "7", ""),
        ("", "", "true"),
    ]


@given(st.text(" \t\r\n=+-@a;", max_size=6))
def test_no_text_cell_begins_a_formula(text):
    for part in cell(text).replace("\t", ";").split(";"):
        assert not part.strip().startswith(tuple("=+-@"))


def test_nothing_is_overwritten_unasked_and_a_failure_leaves_nothing():
    source = Samples(np.arange(300.0), rate_hz=100, unit="mV")
    export(Told(source), ["wfdb"], OUT, "rec")
    (OUT / "rec.hea").unlink()
    with pytest.raises(InputError, match=r"rec\.atr exists"):
        export(Told(source), ALL, OUT, "rec")
    assert sorted(path.name for path in OUT.iterdir()) == ["rec.atr", "rec.dat"]


def test_the_command_exports_stored_events_and_spares_its_input():
    shutil.copy(Path(__file__).parents[2] / "recording" / "version-1.bedside", "rec.bedside")
    done = bedside("export", "rec.bedside", "--as", "csv,wfdb", "--out", OUT)
    assert done.returncode == 0 and str(OUT / "rec.hea") in done.stdout.splitlines()
    assert [row["acknowledged"] for row in table("alarms") if row["code"] == "lead_off"] == ["false", "true", "true"]
    refused = bedside("export", OUT / "rec", "--as", "wfdb", "--out", OUT, "--overwrite")
    assert refused.returncode == 2 and "the input itself" in refused.stderr

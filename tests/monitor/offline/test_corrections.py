"""Edits, the file that keeps them, and the events that follow them."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from review_support import beat_table, breathing_beats, record, reviewed

from dsp import Beat, Episode, InputError
from dsp.hrv import cleaning
from monitor.offline import beats as series
from monitor.offline import corrected
from monitor.offline.corrections import Corrections, Edit
from simulators import simulate
from support import beats, episodes, indices, started

FOUND = [Beat(t=k + 1.0, at=k + 1.2, label="N", rr_ms=1000.0 if k else None) for k in range(30)]
EDITS = st.lists(
    st.builds(
        Edit,
        st.sampled_from(["add", "remove", "relabel"]),
        st.integers(1, 63).map(lambda k: k / 2),
        label=st.sampled_from("NSVFQ"),
    ),
    max_size=25,
)


def facts(events):
    return [(beat.t, beat.label, beat.rr_ms) for beat in beats(events)]


def saved(path, *edits, **options):
    reviewed(path, **options).sidecar.write(list(edits), [])
    return reviewed(path, **options)


def test_labels_are_numbered_as_the_analysis_numbers_them():
    assert "".join(series.LABELS) == cleaning.LABELS


@given(EDITS)
def test_the_page_and_the_report_get_the_beats_that_editing_a_list_gives(edits):
    expected, valid = {beat.t: beat.label for beat in FOUND}, []
    for edit in edits:
        if (edit.t in expected) != (edit.action == "add"):  # the server refuses the others
            valid.append(edit)
            expected[edit.t] = edit.label
            if edit.action == "remove":
                del expected[edit.t]
    whole = series.BeatSeries()
    for beat in FOUND:
        whole.add(beat)
    streamed = facts(corrected.with_beats(FOUND, Corrections(valid), 32.0))
    assert [(t, label) for t, label, _ in streamed] == sorted(expected.items())
    for (before, _, _), (t, _, rr_ms) in itertools.pairwise(streamed):
        assert rr_ms == 1000 * (t - before) or (rr_ms is None and (before < 1 < t or t - before > 4))
    assert facts(corrected.edited(whole, Corrections(valid)).events()) == streamed


def test_no_interval_reaches_across_what_is_left_out():
    edits = [Edit("span", 2.5, 20.5), Edit("leave_out", 5.5, 12.5), Edit("take_back", 10.5, 14)]
    left = facts(corrected.with_beats(FOUND, Corrections(edits), 32.0))
    assert [t for t, _, _ in left] == [3, 4, 5, *range(11, 21)]
    assert [t for t, _, rr_ms in left if rr_ms is None] == [3, 11]
    assert Corrections(edits).describe() == "1 stretch left out (0:00:05); only 0:00:02 to 0:00:20 counts"
    assert not Corrections([*edits, Edit("whole"), Edit("take_back", 0, 99)])


def test_a_correction_goes_over_a_label_that_the_next_beat_settled():
    found = [FOUND[0], FOUND[1], Beat(t=3, at=3.2, label="N", rr_ms=1000, previous_label="S")]
    for edits, label in (([Edit("add", 0.5, label="N")], "S"), ([Edit("relabel", 2.01, label="V")], "V")):
        last = list(corrected.with_beats(found, Corrections(edits), 4.0))[-2:]
        assert (last[0].label, last[1].previous_label) == (label, None)


def test_af_is_cut_where_a_stretch_is_left_out():
    af = Episode(t=10, at=100, id="af", kind="afib", end=100)
    left = corrected.with_exclusions([af], Corrections([Edit("leave_out", 40, 50)]), 200)
    assert [(each.t, each.end) for each in episodes(left, "afib")] == [(10, 40), (50, 100)]


def test_adding_missed_beats_gives_the_rate_and_the_hrv_of_the_true_ones_and_leaves_the_alarms():
    true_s = breathing_beats()
    missed = slice(300, 305)
    truth = list(reviewed(beat_table("true.csv", true_s)).events())
    path = beat_table("missed.csv", np.delete(true_s, missed))
    before, as_given = path.read_bytes(), list(reviewed(path).events())
    mended = list(saved(path, *(Edit("add", t, label="N") for t in true_s[missed].tolist())).events())

    def rmssd(events):
        return [index.values["rmssd_ms"] for index in indices(events, "hrv")]

    assert rmssd(mended) == pytest.approx(rmssd(truth))
    assert rmssd(as_given) != pytest.approx(rmssd(truth))
    assert started(as_given)
    assert [alarm.id for alarm in started(mended)] == [alarm.id for alarm in started(as_given)]
    assert min(filter(None, (index.values["bpm"] for index in indices(mended, "hr")))) > 70
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("change", "why"),
    [
        (lambda text: text[:-20], "is damaged"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "format version 2; upgrade"),
        (lambda text: text.replace('"remove"', '"delete"'), "is damaged"),
        (lambda text: text.replace('"remove"', '"add"'), "add needs a label"),
        (lambda text: json.dumps(json.loads(text) | {"sha256": "0"}), "made for another file"),
    ],
)
def test_a_bad_file_of_corrections_is_named_and_not_applied(change, why):
    path = beat_table("a.csv", breathing_beats(20))
    sidecar = saved(path, Edit("remove", 0.8)).sidecar.path
    sidecar.write_text(change(sidecar.read_text()))
    review = reviewed(path)
    assert review.corrections is None
    assert why in review.recording.notes[-1]


def test_corrections_are_refused_for_a_changed_file_and_kept_for_a_renamed_one_or_one_saved_by_notepad():
    path = beat_table("a.csv", breathing_beats(20))
    sidecar = saved(path, Edit("remove", 0.8)).sidecar.path
    path.rename("b.csv")
    Path("b.csv.corrections.json").write_text(sidecar.read_text(), "utf-8-sig", newline="\r\n")
    assert reviewed("b.csv").corrections.describe() == "1 beat removed"
    assert reviewed(beat_table("b.csv", breathing_beats(21))).corrections is None


def test_corrections_of_a_recording_outlast_its_growing_and_are_as_private_as_it_is():
    (short,), (longer,) = (record(simulate("sinus"), seconds) for seconds in (5, 8))
    sidecar = saved(short, Edit("leave_out", 1, 2)).sidecar.path
    assert sidecar.stat().st_mode & 0o777 == 0o600
    longer.replace(short)
    assert reviewed(short).corrections.left_out == [(1, 2)]


def test_a_failed_write_keeps_what_was_saved(monkeypatch):
    review = saved(beat_table("a.csv", breathing_beats(20)), Edit("remove", 0.8))

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(InputError, match=r"not saved.*No space left"):
        review.sidecar.write([], [])
    assert review.sidecar.read() == ([Edit("remove", 0.8)], [])
    assert sorted(path.name for path in Path().iterdir()) == ["a.csv", "a.csv.corrections.json"]

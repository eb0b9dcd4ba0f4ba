import numpy as np
import pandas as pd
import pytest

from devices import Beats, Samples
from dsp import Beat, Episode, InputError
from monitor import analyze, plot, to_frames
from stay_support import heart
from support import beats, episodes, indices


@pytest.fixture(scope="module")
def events():
    return analyze("sim:vtach", only="rhythm", duration_s=60, start="2024-03-14T22:30")


def test_frames_hold_each_kind_of_event_with_types_to_calculate_on(events):
    frames = to_frames(iter(events))
    assert frames["beats"].beat_s.tolist() == pytest.approx([beat.t for beat in beats(events)])
    assert frames["hr"].bpm.max() == max(index.values["bpm"] or 0 for index in indices(events, "hr"))
    assert frames["hr"].time[0] == pd.Timestamp("2024-03-14T22:30:01Z") and frames["beats"].rr_ms.dtype == float
    assert frames["episodes"].query("kind == 'vtach'").end_s.tolist() == [
        round(e.end, 6) for e in episodes(events, "vtach")
    ]
    assert frames["alarms"].query("phase == 'start'").code.tolist() == ["vtach"]
    assert frames["notes"].text.empty and to_frames([])["beats"].rr_ms.empty


def test_the_beds_of_one_stream_keep_their_own_labels_and_episodes():
    first = [Beat(bed=bed, t=1, at=1, label="N", rr_ms=None) for bed in "ab"]
    same_id = [Episode(bed=bed, t=1, at=1, id="x", kind="afib", end=None) for bed in "ab"]
    frames = to_frames([*first, *same_id, Beat(bed="a", t=2, at=2, label="N", rr_ms=1000, previous_label="S")])
    assert frames["beats"].groupby("bed").label.sum().to_dict() == {"a": "SN", "b": "N"}
    assert frames["episodes"].bed.tolist() == ["a", "b"] and frames["episodes"].end_s.dtype == float


@pytest.mark.parametrize("bare", [np.asarray, list, tuple, pd.Series, lambda x: pd.DataFrame({"II": x})])
def test_a_bare_array_is_told_how_to_come_and_that_works(bare):
    x = bare(heart("sinus", 10))
    for call in (analyze, plot):
        with pytest.raises(InputError, match="does not say what it holds") as refusal:
            call(x, rate_hz=250)
    advice = str(refusal.value).partition("pass devices.")[2].partition(";")[0]
    assert len(beats(analyze(eval(advice, {"Samples": Samples, "x": x}), only="beats"))) == 12


@pytest.mark.parametrize(("source", "message"), [(["a.edf"], "one file at a time"), (None, "not NoneType")])
def test_other_wrong_sources_are_named(source, message):
    with pytest.raises(InputError, match=message):
        analyze(source)


def test_a_plot_has_the_stretch_with_its_beats_and_alarms(events):
    figure = plot("sim:vtach", 18, 26, show="II")
    (axes,) = figure.axes
    own = [beat for beat in beats(events) if 18 <= beat.t < 26]
    assert axes.lines[0].get_xdata()[[0, -1]].tolist() == [18, 25.996]
    assert axes.collections[0].get_offsets()[:, 0].tolist() == [beat.t for beat in own]
    texts = [text.get_text().strip() for text in axes.texts]
    assert texts[-1] == "Ventricular tachycardia" and len(texts) == len(own) + 1 and {"N", "V"} <= set(texts)
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_a_table_is_plotted_as_its_intervals_and_a_name_is_no_formula():
    figure = plot(Beats([1, 2, 2.5, 4], name="$\\nothing$"))
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_ydata(), [np.nan, 1000, 500, 1500])
    assert figure._repr_png_()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"show": "V9"}, "it has II, V1"), ({"start_s": 5, "end_s": 4}, "no stretch"), ({"end_s": 1e9}, "a shorter one")],
)
def test_a_plot_that_cannot_be_made_says_why(arguments, message):
    with pytest.raises(InputError, match=message):
        plot("sim:sinus", **arguments)

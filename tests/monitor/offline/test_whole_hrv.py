"""HRV of the whole against NeuroKit2, closed forms and the live index."""

import tracemalloc

import numpy as np
import pytest

from devices import Beats
from dsp import Beat, Episode, InputError
from dsp.hrv import Settings
from monitor import analyze
from monitor.offline.whole_hrv import whole_hrv
from support import indices


def heart(seconds, drift_ms=0.0, noise_ms=0.0):
    """Tones of 800 ms^2 in LF and 200 ms^2 in HF, on a drift with a period of an hour."""
    random, times = np.random.default_rng(1), [0.0]
    while times[-1] < seconds:
        turn = 2 * np.pi * times[-1]
        rr_ms = 800 + 40 * np.sin(0.1 * turn) + 20 * np.sin(0.25 * turn) + drift_ms * np.sin(turn / 3600)
        times.append(times[-1] + (rr_ms + noise_ms * random.normal()) / 1000)
    return np.array(times)


def as_beats(times_s, **fields):
    before = np.nan
    for t in times_s.tolist():
        yield Beat(t=t, at=t, label="N", rr_ms=1000 * (t - before) if t - before < 10 else None, **fields)
        before = t


def test_hours_agree_with_neurokit_and_with_the_tones():
    import neurokit2

    times_s = heart(7200, drift_ms=100, noise_ms=3).round(3)
    index = whole_hrv(as_beats(times_s)).index
    theirs = neurokit2.hrv_time((1000 * times_s).round().astype(int), sampling_rate=1000).iloc[0]
    ours = index.values
    assert (index.validity, ours["segment_count"], index.details["spectrum"]) == ("valid", 24, "segments")
    for key, name in {"mean_nn_ms": "MeanNN", "sdnn_ms": "SDNN", "rmssd_ms": "RMSSD", "pnn50_pct": "pNN50"}.items():
        assert ours[key] == pytest.approx(theirs[f"HRV_{name}"], rel=1e-3)
    assert ours["sdann_ms"] == pytest.approx(theirs["HRV_SDANN5"], rel=0.01)
    assert ours["sdnn_index_ms"] == pytest.approx(theirs["HRV_SDNNI5"], rel=0.01)
    assert ours["triangular_index"] == pytest.approx(theirs["HRV_HTI"], rel=0.05)
    assert [ours[key] for key in ("lf_ms2", "hf_ms2", "lf_hf")] == pytest.approx([800, 200, 4], rel=0.05)
    assert ours["usable_pct"] == pytest.approx(100)


def test_five_minutes_are_the_live_index():
    times_s = heart(700, noise_ms=10)
    labels = ["V" if k % 97 == 5 else "N" for k in range(len(times_s))]
    events = analyze(Beats(times_s, labels=labels), only="hrv")
    live = next(index for index in indices(events, "hrv") if index.t == 600)
    ours = whole_hrv(events, span=(300, 600)).index.values
    assert live.values["ectopic_count"] > 2
    assert {key: ours[key] for key in live.values} == pytest.approx(live.values)


@pytest.mark.parametrize("cause", ["afib", "open afib", "left out", "gap"])
def test_no_interval_of_af_a_gap_or_a_stretch_left_out_is_used(cause):
    calm = heart(3000)
    wild = calm[-1] + np.cumsum(np.random.default_rng(0).uniform(0.4, 1.2, 1250))
    events = list(as_beats(calm if cause == "gap" else np.r_[calm, wild]))
    if "afib" in cause:
        events.append(Episode(t=wild[0], at=wild[-1], id="a", kind="afib", end=wild[-1] if cause == "afib" else None))
    left_out = [(calm[-1], 5000)] * (cause == "left out")
    index = whole_hrv(events, span=(0, wild[-1]), left_out=left_out, settings=Settings(cleaning="none")).index
    assert index.values["sdnn_ms"] == pytest.approx(1000 * np.diff(calm).std(ddof=1))
    assert index.values["usable_pct"] == pytest.approx(100 * calm[-1] / wild[-1])
    assert index.validity == ("valid" if left_out else "questionable")


def test_a_stretch_between_two_beats_takes_their_interval():
    times_s = heart(100)
    series = whole_hrv(as_beats(times_s), left_out=[(times_s[9] + 0.1, times_s[9] + 0.2)]).series
    assert np.flatnonzero(np.isnan(series.nn_ms)).tolist() == [9]


def test_a_settled_label_and_a_withdrawn_episode_count():
    beats = list(as_beats(heart(200)))
    beats[50].previous_label = "S"
    af = [Episode(t=20, at=30, id="a", kind="afib", end=end) for end in (None, 20)]
    values = whole_hrv([*beats, *af]).index.values
    assert (values["ectopic_count"], values["nn_count"]) == (1, len(beats) - 3)


def test_too_little_gives_no_number_and_pacing_gives_a_doubt():
    for events, span in (([], None), (as_beats(heart(30)), None), (as_beats(heart(400)), (0, 1000))):
        index = whole_hrv(events, span=span).index
        assert (index.validity, index.values["sdnn_ms"]) == ("unavailable", None)
    assert whole_hrv(as_beats(heart(400), paced=True)).index.reason == "100 % of the beats are paced"
    with pytest.raises(InputError, match="forwards"):
        whole_hrv([], span=(5, 1))


def test_a_day_takes_a_few_megabytes_and_a_skipped_year_none():
    day = np.cumsum(0.8 + 0.04 * np.sin(np.arange(108_000) / 2))
    whole_hrv(as_beats(day[:6000]))  # loads the kernels
    tracemalloc.start()
    assert whole_hrv(as_beats(day)).index.values["segment_count"] >= 287
    assert whole_hrv(as_beats(np.r_[day[:999], day[:999] + 3e7])).index.validity == "unavailable"
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6

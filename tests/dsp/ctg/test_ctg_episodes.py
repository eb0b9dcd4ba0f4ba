import numpy as np
import pytest

from devices.arrays import Samples
from dsp import Episode
from dsp.ctg.variability import short_term_variation_ms
from monitor.offline.analyze import analyze
from support import episodes, indices


def baselines(events, start_s, end_s):
    return np.array([e.values["baseline_bpm"] for e in indices(events, "fhr") if start_s <= e.t < end_s], float)


@pytest.mark.parametrize(("level", "depth"), [(140, 65), (155, 35), (120, 25)])
def test_the_baseline_holds_through_a_deceleration_of_eight_minutes(paper, level, depth):
    events = paper(40, level).dip(1200, 480, depth).read()
    assert np.abs(baselines(events, 300, 2400) - level).max() < 5
    (found,) = episodes(events, "deceleration")
    assert (found.shape, found.t, found.end) == ("prolonged", pytest.approx(1200, abs=8), pytest.approx(1680, abs=8))


def test_the_baseline_holds_when_decelerations_take_most_of_the_time(paper):
    trace = paper(50, 150)
    for start_s in range(600, 3000, 150):
        trace.dip(start_s, 100, 40, edge_s=25)
    assert np.abs(baselines(trace.read(), 300, 3000) - 150).max() < 5


@pytest.mark.parametrize("shift", [-55, -20, 20, 40])
def test_the_baseline_follows_a_shift_that_lasts_ten_minutes(paper, shift):
    events = paper(45).add([1200, 1220], [0, shift]).read()
    assert np.abs(baselines(events, 1850, 2700) - 140 - shift).max() < 4
    assert all(e.end is not None for kind in ("acceleration", "deceleration") for e in episodes(events, kind))


def test_the_thesis_baseline_is_the_trimmed_mean_of_ten_minutes(paper):
    trace = paper(21).dip(900, 200, 40)
    x = trace.fhr[2400:4800].reshape(-1, 4).mean(axis=1)
    expected = x[np.abs(x - x.mean()) <= x.std() + x.std() / np.sqrt(600)].mean()
    assert baselines(trace.read(baseline="trimmed-mean"), 1201, 1202) == pytest.approx(expected, abs=0.06)


def test_a_deceleration_is_announced_while_open_and_measured(paper):
    events = paper(15, spread=0.5).dip(600, 70, 40).read()
    first = next(e for e in events if isinstance(e, Episode))
    (last,) = episodes(events, "deceleration")
    assert (first.id, first.end) == (last.id, None)
    assert first.at <= 625
    assert last.values["depth_bpm"] == pytest.approx(40, abs=2)
    assert last.values["area_beats"] == pytest.approx(40, abs=2)
    assert last.values["nadir_s"] == pytest.approx(635, abs=4)


@pytest.mark.parametrize(("sign", "kind"), [(1, "deceleration"), (-1, "acceleration")])
@pytest.mark.parametrize(("bpm", "seconds", "count"), [(20, 30, 1), (12, 40, 0), (22, 9, 0)])
def test_figo_events_exceed_15_bpm_and_15_s(paper, sign, kind, bpm, seconds, count):
    assert len(episodes(paper(12, spread=0.3).dip(400, seconds, sign * bpm, edge_s=3).read(), kind)) == count


def test_event_limits_can_be_set_for_a_preterm_fetus(paper):
    trace = paper(12, spread=0.3).dip(400, 16, -12, edge_s=2)
    assert episodes(trace.read(acceleration_bpm=10, acceleration_s=10, acceleration_beats=1), "acceleration")


@pytest.mark.parametrize(
    ("weeks", "settings", "count"), [(31.9, {}, 1), (32, {}, 0), (None, {}, 0), (28, {"acceleration_bpm": 15}, 0)]
)
def test_before_32_weeks_an_acceleration_needs_10_bpm_and_10_s(paper, weeks, settings, count):
    trace = paper(12, spread=0.3).dip(400, 16, -12, edge_s=2)
    assert len(episodes(trace.read(weeks=weeks, **settings), "acceleration")) == count


def reactive(trace, **options):
    return {round(e.t / 60): e.values["reactive"] for e in indices(trace.read(**options), "ctg_class")}


def test_a_trace_is_reactive_with_two_accelerations_in_20_minutes(paper):
    found = reactive(paper(40, spread=1.5).dip(300, 35, -22).dip(720, 35, -22))
    assert [found[minute] for minute in (10, 13, 24, 26, 40)] == [None, True, True, False, False]


def test_a_preterm_trace_is_reactive_with_smaller_accelerations(paper):
    trace = paper(21, spread=0.5).dip(300, 20, -13, 3).dip(720, 20, -13, 3)
    assert (reactive(trace, weeks=29)[21], reactive(trace, weeks=39)[21]) == (True, False)


def test_a_trace_with_much_loss_is_not_called_unreactive(paper):
    trace = paper(25, spread=1.5)
    trace.fhr[trace.during(400, 900)] = 0
    assert reactive(trace)[25] is None


@pytest.mark.parametrize(
    ("shape", "lag_s", "half_s"), [("early", 0, 45), ("late", 45, 45), ("variable", 5, 15), ("variable", 45, 15)]
)
def test_figo_deceleration_shapes(paper, shape, lag_s, half_s):
    trace = paper(25, spread=1.5).contract()
    found = episodes(trace.dips_at(trace.peaks_s[2:7], lag_s, half_s, 35).read(), "deceleration")
    assert [e.shape for e in found] == [shape] * 5
    assert [e.values["lag_s"] for e in found] == pytest.approx([lag_s] * 5, abs=5)


def test_figo_late_decelerations_of_10_to_15_bpm_count_on_a_flat_trace(paper):
    trace = paper(25, spread=0.5).contract()
    found = episodes(trace.dips_at(trace.peaks_s[3:7], 45, 50, 13).read(), "deceleration")
    assert [e.shape for e in found] == ["late"] * 4


def test_without_toco_a_gradual_deceleration_has_no_shape(paper):
    (found,) = episodes(paper(15, spread=1).dips_at([600], 0, 50, 30).read(), "deceleration")
    assert (found.shape, found.values["lag_s"], found.values["gradual"]) == (None, None, True)


def test_a_deceleration_that_loses_its_signal_at_the_bottom_is_one(paper):
    trace = paper(15).dip(600, 100, 50)
    trace.fhr[trace.during(630, 670)] = 0
    (found,) = episodes(trace.read(), "deceleration")
    assert found.end - found.t == pytest.approx(100, abs=8)


@pytest.mark.parametrize(("period_s", "rise"), [(90, 60), (180, 15), (300, 80)])
def test_contractions_are_found_on_a_drifting_noisy_tone(paper, period_s, rise):
    trace = paper(30).contract(period_s, rise)
    trace.others["TOCO"] += trace.t / 120 + trace.wander(1) + 2 * np.sin(trace.t * 1.7)
    events = trace.read()
    assert [e.values["peak_s"] for e in episodes(events, "contraction")] == pytest.approx(trace.peaks_s, abs=10)
    assert any(isinstance(e, Episode) and e.kind == "contraction" and e.end is None for e in events)


def test_a_tightened_belt_a_cough_and_a_dropout_are_no_contractions(paper):
    trace = paper(30)
    trace.others["TOCO"] = 15.0 + 30 * (trace.t > 300) + 50 * trace.during(900, 905)
    trace.others["TOCO"][trace.during(1200, 1260) | trace.during(1330, 1400)] = 0
    assert not episodes(trace.read(), "contraction")


def test_a_contraction_with_two_peaks_is_one(paper):
    trace = paper(10)
    trace.others["TOCO"] = np.interp(trace.t, [200, 225, 245, 255, 275, 310], [10, 70, 20, 20, 75, 10])
    (found,) = episodes(trace.read(), "contraction")
    assert (found.t, found.end) == (pytest.approx(203, abs=6), pytest.approx(305, abs=6))


def test_toco_in_kilopascals(paper):
    trace = paper(15).contract()
    x = np.column_stack([trace.fhr, trace.others["TOCO"] / 7.5])
    events = analyze(Samples(x, rate_hz=4, unit=["bpm", "kPa"], names=["FHR", "UC"]), only="ctg", strict=True)
    assert len(episodes(events, "contraction")) == len(trace.peaks_s)


def test_repairs_are_marked_and_leave_no_deceleration(paper):
    trace = paper(15)
    trace.fhr[trace.during(300, 310)] = 0
    trace.fhr[trace.during(400, 402)] += 50
    trace.fhr[trace.during(500, 540)] /= 2
    events = trace.read()
    marked = [(e.t, e.end, e.values["cause"]) for e in episodes(events, "fhr_filled")]
    assert marked == [(300, 310, "gap"), (400, 402, "spike"), (500, 540, "halved")]
    assert not episodes(events, "deceleration")


def test_dawes_redman_stv_is_the_mean_step_between_epochs_in_ms():
    intervals_ms = np.repeat(np.tile([420.0, 426.0], 24), 15)
    assert short_term_variation_ms(60000 / intervals_ms, np.ones(3, bool)) == pytest.approx(6)
    intervals_ms[240:480] += np.arange(240)
    assert short_term_variation_ms(60000 / intervals_ms, np.array([True, False, True])) == pytest.approx(6)


def test_stv_leaves_decelerations_out(paper):
    calm, dipped = (indices(t.read(), "ctg_class")[-1].values for t in (paper(30), paper(30).dip(900, 90, 60)))
    assert dipped["stv_ms"] == pytest.approx(calm["stv_ms"], rel=0.04)
    assert dipped["variability_bpm"] == pytest.approx(calm["variability_bpm"], rel=0.04)


@pytest.mark.parametrize(("cycles_per_min", "minutes"), [(3, 19), (5, 19), (1.5, 0), (9, 0)])
def test_figo_sinusoidal_pattern_has_3_to_5_cycles_a_minute(paper, cycles_per_min, minutes):
    trace = paper(20, spread=0.8)
    trace.fhr += 6 * np.sin(2 * np.pi * trace.t * cycles_per_min / 60)
    assert indices(trace.read(), "ctg_class")[-1].values["sinusoidal_min"] == pytest.approx(minutes, abs=1)

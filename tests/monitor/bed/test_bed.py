import sys
import types
from datetime import UTC, datetime

import numpy as np
import pytest
from msgspec import Struct

from devices import Beats
from dsp import Alarm, Index, InputError, Kind, from_json, to_json
from dsp.stage import Condition, Flag, Job, Stage, Ticker
from monitor import BedConfig, Command, analyze
from monitor.bed import Bed
from monitor.config.analyses import ANALYSES, CHOICES, Analysis
from support import beats, indices, started

STEADY = np.arange(0.5, 120, 0.8)


@pytest.fixture
def plug_in(monkeypatch):
    """Adds an analysis made of one stage class."""

    def add(stage):
        module = types.ModuleType("extra")
        module.Settings, module.stages = type("Settings", (Struct,), {}), lambda context: [stage(context)]
        monkeypatch.setitem(sys.modules, "extra", module)
        monkeypatch.setitem(ANALYSES, "extra", Analysis("extra", "extra", (Kind.BEATS,)))
        monkeypatch.setattr("monitor.config.analyses.CHOICES", [*CHOICES, "extra"])

    return add


class FailsOnce(Stage):
    def __init__(self, context):
        self.ticker, self.flag, self.first = Ticker(1, context.start_s), Flag("qtc_long"), not context.start_s

    def feed(self, span):
        for at in self.ticker.before(span.end_s):
            if self.first and at == 30:
                raise ZeroDivisionError("by design")
            yield from self.flag.set(self.first, at)
            yield Index(t=at, at=at, name="extra", values={"x": np.float32(at), "missing": np.nan})


def test_a_failed_stage_alarms_restarts_and_leaves_its_neighbours_and_no_stale_alarm(plug_in):
    plug_in(FailsOnce)
    config = BedConfig(alarms={"qtc_long": {"delay_s": 0, "clear_s": 0}})
    events = analyze(Beats(STEADY), only="rhythm,extra", config=config, block_s=0.5)
    alarms = [(e.code, e.phase) for e in events if isinstance(e, Alarm)]
    assert alarms == [("qtc_long", "start"), ("qtc_long", "end"), ("stage_failed", "start"), ("stage_failed", "end")]
    assert "ZeroDivisionError: by design" in started(events, "stage_failed")[0].evidence["error"]
    assert len(beats(events)) == len(STEADY)
    assert [e.t for e in indices(events, "extra")] == [*range(1, 30), *range(32, 120)]
    assert indices(events, "extra")[0].values == {"x": 1.0, "missing": None}
    with pytest.raises(ZeroDivisionError):
        analyze(Beats(STEADY), only="extra", strict=True)


def test_a_failed_job_alarms(plug_in):
    class Divides(Stage):
        def __init__(self, context):
            self.ticker = Ticker(100)

        def feed(self, span):
            return [Job(at, lambda: [1 / 0]) for at in self.ticker.before(span.end_s)]

    plug_in(Divides)
    assert [e.at for e in started(analyze(Beats(STEADY), only="extra"), "stage_failed")] == [100]


def run_with(commands):
    source = Beats(STEADY)
    bed, events = Bed("a", source, BedConfig(only=["rhythm"]), strict=True), []
    for batch in source.batches(1):
        events += bed.push(batch)
        if batch.end_s in commands:
            events += bed.command(commands[batch.end_s])
    return bed, events


def test_a_limit_changed_at_the_bedside_takes_effect_and_is_logged():
    bed, events = run_with({40: Command(action="set_limits", limits={"hr_high": {"bpm": 70}}, by="screen")})
    (alarm,) = started(events)
    assert (alarm.code, alarm.evidence["bpm"], alarm.evidence["limit_bpm"]) == ("hr_high", 75, 70)
    assert 40 < alarm.at < 46
    assert [(e.at, e.values["by"]) for e in events if e.type == "note"] == [(40, "screen")]
    assert bed.status().limits["hr_high"] == {"bpm": 70}


def test_an_audio_pause_counts_down_and_leaves_the_alarms_alone():
    bed, _ = run_with({100: Command(action="pause_audio", seconds=60)})
    assert bed.status().audio_paused_s == pytest.approx(160 - bed.now_s)
    with pytest.raises(InputError, match="seconds"):
        bed.command(Command(action="pause_audio", seconds=86400))


def test_events_carry_the_time_where_the_start_is_known_and_survive_json():
    source = Beats(np.r_[STEADY, 130 + STEADY])
    source.start = datetime(2020, 1, 1, 23, 59, 59, tzinfo=UTC)
    events = analyze(source, strict=True)
    assert beats(events)[1].time == datetime(2020, 1, 2, 0, 0, 0, 300000, tzinfo=UTC)
    assert {e.type for e in events} >= {"beat", "index", "alarm"}
    assert [to_json(from_json(to_json(e))) for e in events] == [to_json(e) for e in events]
    assert [e.at for e in events] == sorted(e.at for e in events)


def test_an_analysis_that_the_channels_do_not_allow_is_refused_with_those_that_they_do():
    with pytest.raises(InputError, match=r"do not allow ctg; they allow beats, rhythm"):
        analyze(Beats(STEADY), only="ctg")


@pytest.mark.parametrize("failing", ["stage", "job"])
@pytest.mark.parametrize("deferred", [False, True])
def test_what_a_job_has_raised_ends_when_its_stage_or_a_later_job_fails(plug_in, failing, deferred):
    class Raises(Stage):
        def __init__(self, context):
            self.ticker, self.first = Ticker(10, context.start_s), not context.start_s

        def feed(self, span):
            for at in self.ticker.before(span.end_s) if self.first else ():
                if at == 30 and failing == "stage":
                    raise ZeroDivisionError
                found = [Condition(code="apnea", at=at, present=True)]
                yield Job(at, (lambda: 1 / 0) if at == 30 else lambda found=found: found, sheddable=False)

    plug_in(Raises)
    source, jobs, events = Beats(STEADY), [], []
    bed = Bed("a", source, BedConfig(only=["extra"]), defer=(lambda _, job: jobs.append(job)) if deferred else None)
    for batch in source.batches(1):
        events += bed.push(batch)
        while jobs and jobs[0].at < bed.now_s - 15:  # so one comes back after the failure
            events += bed.take(jobs[0], bed.run(jobs.pop(0)))
    assert started(events, "apnea") and started(events, "stage_failed") and not bed.status().alarms

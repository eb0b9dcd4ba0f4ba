"""The emulated IntelliVue against a real one, and its rules."""

import ast
import json
import shlex
import subprocess

import numpy as np
import pytest
from intellivue_support import Patient, exchange

from devices.protocols.intellivue import client
from devices.protocols.intellivue.framing import frame
from devices.protocols.intellivue.messages import Created, Id, Of, Result, WaveList, blocks, parse
from dsp import InputError
from simulators.emulators import make_emulator
from simulators.emulators.player import Player
from support import BEDSIDE, ROOT, bedside

REQUEST, CONFIRM = client.association_request(1364, True), client.confirmation(Created(1, 0, {}))


class Bench:
    def __init__(self, **settings):
        patient = Patient(100, leads=("II", "V", "aVR", "I"))
        self.monitor = make_emulator("intellivue", patient, **{"link": "udp"} | settings)
        self.player, self.wall_s = Player(self.monitor), 0.0

    def ask(self, message=b"", seconds=0.05):
        """What it sends meanwhile, each with its time."""
        sent = []
        for k in range(round(seconds / 0.05)):
            self.wall_s += 0.05
            sent += [(self.wall_s, each) for each in self.player.step(self.wall_s, b"" if k else message)]
        return sent

    def answers(self, message=b"", seconds=0.05):
        return [each for _, each in self.ask(message, seconds)]


def test_it_shares_no_code_with_the_driver():
    paths = list((ROOT / "simulators/emulators/intellivue").glob("*.py"))
    nodes = [node for path in paths for node in ast.walk(ast.parse(path.read_text("utf-8")))]
    imported = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    assert {name for name in imported if name.startswith("devices")} == {"devices.source"}


def test_it_answers_a_real_clients_requests_as_the_real_monitor_did(data):
    (real, asked), bench = exchange(data), Bench(demo=True)
    request, release = next(m for m in asked if m[0] == 0x0D), asked[0]
    chosen = next(m for m in asked if b"\xf2\x3a\x00\x18" in m)
    assert bench.answers(release, 1.1) == []
    accepted, created = bench.answers(request)
    theirs = next(m for m in real if m[0] == 0x0E)
    assert (len(accepted), accepted[:160], accepted[168:184]) == (len(theirs), theirs[:160], theirs[168:184])
    assert created[:6] + created[8:12] + created[24:26] == real[1][:6] + real[1][8:12] + real[1][24:26]
    assert parse(created).attributes.keys() < parse(real[1]).attributes.keys()
    assert parse(created).attributes[Id.MODE] == parse(real[1]).attributes[Id.MODE]
    bench.ask(CONFIRM)
    [taken] = bench.answers(chosen)
    # The real one took lead I beside the compound, which its guide rules out.
    assert parse(taken) == WaveList([0x20100, 0x24BB4, 0x24A14, 0x25000])
    assert taken[:6] + taken[8:12] in [m[:6] + m[8:12] for m in real]

    sent = bench.ask(asked[asked.index(chosen) + 1], 9)
    ours = [parse(each) for _, each in sent]
    theirs = [each for each in map(parse, real) if isinstance(each, Result) and each.whole[0] == 0x3EE]
    for results in (ours, theirs):
        assert [each.whole[1] for each in results] == list(range(len(results))) and len(results) == 29
        assert not blocks(results[0].objects[0][1]) and results[0].ticks > results[1].ticks
        assert results[0].ticks % 8192 == 0x1300 and {each.ticks % 2048 for each in results[1:]} == {0}
        assert set(np.diff([each.ticks for each in results[1:]])) <= {0, 2048}

    def shapes(results):
        objects = [each for result in results for _, each in result.objects]
        keys = (Id.SAMPLE_FORM, Id.SCALE, Id.UNIT, Id.MARKERS, 0x098D)
        contexts = {(each[Id.LABEL], *map(each.get, keys)) for each in objects if Id.LABEL in each}
        return contexts | {(wave, state, len(x)) for each in objects for wave, state, x in blocks(each)}

    assert len(shapes(ours)) == 10 and shapes(ours) < shapes(theirs)
    moments, sizes = np.unique([at for at, _ in sent], return_counts=True)
    assert sizes.tolist() == [1] + [4] * 7 and np.diff(moments) == pytest.approx(1.024, abs=0.05)
    assert bench.answers(release) == [next(m for m in real if m[0] == 0x0A)]


def test_its_alerts_are_the_real_monitors_bytes_when_there_are_none(data):
    bench = Bench(demo=True)
    bench.ask(REQUEST), bench.ask(CONFIRM)
    [ours], theirs = bench.answers(client.poll(3, Of.ALERTS, 0x0801, 1), 3), exchange(data)[0][-2]
    # The sequence and the stamp differ, and the real one was silenced.
    assert (ours[:26], ours[32:66], ours[67:]) == (theirs[:26], theirs[32:66], theirs[67:])


def test_an_unconfirmed_create_event_comes_three_times_and_then_an_abort():
    bench = Bench()
    sent = bench.ask(REQUEST) + bench.ask(client.poll(1, Of.NUMERICS, 0, 60), 12)
    assert [(round(at), each[0]) for at, each in sent] == [(0, 0x0E), (0, 0xE1), (3, 0xE1), (6, 0xE1), (9, 0x19)]


def test_its_own_results_are_no_keep_alive():
    bench = Bench()
    bench.ask(REQUEST), bench.ask(CONFIRM)
    *results, (at, last) = bench.ask(client.poll(1, Of.NUMERICS, 0, 60), 20)
    assert len(results) == 10 and (round(at), last[0]) == (10, 0x19)


def test_what_comes_too_fast_is_ignored():
    bench = Bench()
    assert bench.answers(client.RELEASE) + bench.answers(REQUEST, 1) == [] and bench.answers(REQUEST)
    bench = Bench(link="serial")
    bench.ask(frame(REQUEST), 0.5), bench.ask(frame(CONFIRM), 0.5)
    assert b"".join(bench.answers(frame(client.wave_list(1, [])) * 6, 0.5)).count(b"\xc1") == 4


def test_no_request_makes_it_raise():
    bench, random = Bench(), np.random.default_rng(0)
    kinds = [
        REQUEST,
        CONFIRM,
        client.wave_list(1, [0x20100]),
        *(client.poll(1, of, 0, s) for of in Of for s in (None, 9)),
    ]
    for _ in range(1500):
        message = bytearray(kinds[random.integers(len(kinds))])
        message[random.integers(len(message))] = random.integers(256)
        bench.ask(bytes(message[: random.integers(len(message), 2 * len(message)) - 10]))
    assert bench.monitor.counters["associated"] and bench.monitor.started


@pytest.mark.parametrize(("setting", "text"), [("abort", "soon"), ("standby", "5"), ("alerts", "fire:1:2")])
def test_a_wrong_setting_is_refused(setting, text):
    with pytest.raises(InputError, match=f"{setting} takes a list such as"):
        Bench(**{setting: text})


def test_udp_is_for_this_monitor_only():
    result = bedside("replay", "sim:sinus", "--as", "cyton", "--udp", "0")
    assert result.returncode == 2 and "--udp is for --as intellivue" in result.stderr


def test_replay_prints_the_source_that_run_reads():
    command = [*BEDSIDE, "replay", "sim:icu", "--as", "intellivue?alerts=apnea:0:999", "--udp", "0", "--repeat", "5"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as replay:
        try:
            source = shlex.split(replay.stderr.readline())[-1]
            command = [*BEDSIDE, "run", source, "--only", "beats", "--no-web", "--no-record", "--events", "-"]
            with subprocess.Popen(command, stdout=subprocess.PIPE) as run:
                wanted = {"beat", "device", "Device: *** APNEA"}
                for event in map(json.loads, run.stdout):
                    if not (wanted := wanted - {event["type"], event.get("name"), event.get("message")}):
                        break
                run.terminate()
        finally:
            replay.terminate()
    assert not wanted and replay.returncode == 0

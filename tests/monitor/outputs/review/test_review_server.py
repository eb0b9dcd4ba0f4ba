"""The routes of `bedside review`, over real sockets."""

import html
import json
import re
import threading
import urllib.error
import urllib.parse
import urllib.request
from pathlib import Path

import numpy as np
import pytest
import wfdb
from review_support import beat_table, breathing_beats, reviewed, serving

from devices import Recording
from monitor.config import BedConfig
from monitor.offline.review import Review
from monitor.outputs.review.desk import MAX_OPEN
from monitor.outputs.web.settings import TOKEN_VARIABLE
from simulators import simulate
from support import wait_until

TOKEN = "correct horse battery staple"
JSON = {"Content-Type": "application/json"}
ROUTES = ["", "static/look-view.js", "past/files", *(f"past/{x}?file=a&end=5" for x in ("about", "place", "report"))]


@pytest.fixture(autouse=True)
def _no_token(monkeypatch):
    monkeypatch.delenv(TOKEN_VARIABLE, raising=False)


def fetch(url, body=None, **headers):
    try:
        response = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
            urllib.request.Request(url, body, headers)
        )
    except urllib.error.HTTPError as error:
        response = error
    with response:
        return response.status, response.read(), response.headers


def ask(url, what, file="a", **query):
    return json.loads(fetch(f"{url}past/{what}?{urllib.parse.urlencode({'file': file} | query)}")[1])


def correct(url, change):
    return json.loads(fetch(f"{url}past/correct?file=a", json.dumps(change).encode(), **JSON)[1])


def finished(url, file="a"):
    return wait_until(lambda: (about := ask(url, "about", file))["progress"] is None and about, 280)


@pytest.fixture
def url():
    with serving({"a": reviewed(beat_table("a.csv", breathing_beats()), only=["rhythm", "hrv"])}) as url:
        finished(url)
        yield url


def test_it_has_the_guards_of_the_screen(url):
    assert "default-src 'self'" in fetch(url)[2]["Content-Security-Policy"]
    assert fetch(url + "past/report?file=a")[2]["Content-Security-Policy"].startswith("default-src 'none'")
    assert {fetch(url + route)[0] for route in ROUTES} == {200}
    assert {fetch(url + route, Host="elsewhere.example")[0] for route in ROUTES} == {403}
    change = b'{"action": "remove", "t": 0.8}'
    assert fetch(url + "past/correct?file=a", change, Origin="http://elsewhere.example", **JSON)[0] == 403
    assert fetch(url + "past/correct?file=a", change, **{"Content-Type": "text/plain"})[0] == 415
    assert fetch(url + "past/correct?file=a")[0] == 405
    assert fetch(url + "past/correct?file=a", b" " * 20_000 + change, **JSON)[0] == 413
    assert not Path("a.csv.corrections.json").exists()


def test_with_a_token_nothing_is_served_without_it(monkeypatch):
    monkeypatch.setenv(TOKEN_VARIABLE, TOKEN)
    with serving({"a": reviewed(beat_table("a.csv", breathing_beats(10)), only=["beats"])}) as url:
        assert {fetch(url + route)[0] for route in ROUTES} == {401}
        assert fetch(url + "past/correct?file=a", b'"undo"', **JSON)[0] == 401
        assert fetch(url + "past/files", Authorization=f"Bearer {TOKEN}")[0] == 200


def test_only_the_files_that_were_given_are_served(url):
    other = beat_table("b.csv", breathing_beats(10))
    assert ask(url, "files") == {"files": [{"name": "a"}]}
    for name in ("b.csv", str(other.resolve()), "a/../b.csv", "sim:sinus", ""):
        assert "not among those" in ask(url, "about", name)["error"]
    assert {fetch(url + path)[0] for path in ("b.csv", "static/b.csv", "static/..%2Fserver.py", "past/x?file=a")} == {
        404
    }


@pytest.mark.parametrize("what", ["place", "overview", "hrv"])
def test_a_bad_question_is_refused_with_its_cause(url, what):
    for query in (
        {"end": "nan"},
        {"end": "x"},
        {"begin": -1, "end": 5},
        {"begin": 5, "end": 5},
        {"end": 5, "columns": 10**9},
    ):
        assert re.search("end|begin|columns", ask(url, what, **query)["error"])
    assert "error" not in ask(url, what, begin=1e8, end=1e9)


def test_a_bad_correction_is_refused_and_changes_nothing(url):
    for change, why in (
        ({"action": "remove", "t": 0.4}, "no beat at 0.400 s"),
        ({"action": "add", "t": 0.81, "label": "V"}, "already a beat"),
        ({"action": "add", "t": 9999, "label": "V"}, "the recording ends"),
        ({"action": "relabel", "t": 0.8, "label": "X"}, "label"),
        ({"action": "span", "t": 5, "end": 4}, "needs an end after"),
        ("undo", "nothing to undo"),
        ([], "Expected"),
    ):
        assert why in correct(url, change)["error"]
    assert not Path("a.csv.corrections.json").exists()


def test_hrv_the_report_and_the_annotations_follow_corrections(url):
    times_s = breathing_beats()
    for change in (
        {"action": "remove", "t": times_s[200]},
        {"action": "add", "t": times_s[200] + 0.05, "label": "N"},
        {"action": "relabel", "t": times_s[300], "label": "V"},
        {"action": "leave_out", "t": 100, "end": 110},
        {"action": "span", "t": 20, "end": 380},
    ):
        assert correct(url, change) is None
    times_s[200] += 0.05
    counted = (times_s >= 20) & (times_s < 380) & ~((times_s >= 100) & (times_s < 110))
    normal = counted & (np.arange(len(times_s)) != 300)
    nn_ms = np.where(normal[1:] & normal[:-1], 1000 * np.diff(times_s), np.nan)
    values = ask(url, "hrv")["index"]["values"]
    assert values["mean_nn_ms"] == pytest.approx(np.nanmean(nn_ms))
    assert values["sdnn_ms"] == pytest.approx(np.nanstd(nn_ms, ddof=1))
    assert values["rmssd_ms"] == pytest.approx(np.sqrt(np.nanmean(np.diff(nn_ms) ** 2)))

    report = html.unescape(re.sub("<[^>]*>", " ", fetch(url + "past/report?file=a")[1].decode()))
    assert "1 beat added, 1 removed, 1 relabelled; 1 stretch left out" in report
    for name in ("SDNN", "RMSSD"):
        assert float(re.search(rf"{name}, ms\s+([\d.]+)", report)[1]) == pytest.approx(
            values[f"{name.lower()}_ms"], abs=0.051
        )

    Path("a.corrected").write_bytes(fetch(url + "past/annotations?file=a")[1])
    marks = wfdb.rdann("a", "corrected")
    found = {
        sample / marks.fs: symbol for sample, symbol in zip(marks.sample, marks.symbol, strict=True) if symbol in "NV"
    }
    assert list(found) == pytest.approx(times_s[counted])
    assert [t for t, symbol in found.items() if symbol == "V"] == pytest.approx([times_s[300]])


def test_undo_and_redo_outlast_the_server_and_two_servers_lose_nothing_of_each_other(url):
    correct(url, {"action": "remove", "t": 0.8})
    with serving({"a": reviewed("a.csv", only=["beats"])}) as second:
        finished(second)
        correct(second, {"action": "leave_out", "t": 5, "end": 9})
        correct(url, {"action": "span", "t": 0, "end": 60})
        assert [edit["action"] for edit in ask(second, "about")["corrections"]["edits"]] == [
            "remove",
            "leave_out",
            "span",
        ]
        for _ in range(3):
            correct(second, "undo")
    assert ask(url, "about")["corrections"]["summary"] == "none"
    correct(url, "redo")
    assert ask(url, "about")["corrections"]["summary"] == "1 beat removed"
    correct(url, {"action": "whole"})
    assert "nothing to redo" in correct(url, "redo")["error"]


def test_a_file_of_corrections_that_cannot_be_read_is_never_written_over(url):
    Path("a.csv.corrections.json").write_text("{ hours of work")
    assert "is damaged" in ask(url, "about")["locked"]
    assert "is damaged" in correct(url, {"action": "remove", "t": 0.8})["error"]
    assert Path("a.csv.corrections.json").read_text() == "{ hours of work"


def test_a_raw_file_shows_its_progress_and_its_signal_while_it_is_analysed():
    go, readings = threading.Event(), []

    class Slow(Recording):
        duration_s = 60.0

        def read(self):
            readings.append(self)
            for batch in simulate("sinus").batches(15):
                yield batch
                if batch.end_s >= 60:
                    return
                if len(readings) > 1:
                    go.wait(250)

    with serving({"a": Review(Slow("slow", simulate("sinus").channels), BedConfig(only=["beats"]))}) as url:
        try:
            assert wait_until(lambda: ask(url, "about")["progress"], 240) <= 0.25
            assert ask(url, "place", begin=50, end=60)["waves"][0]["data"]
            assert "has not finished" in ask(url, "hrv")["error"]
        finally:
            go.set()
        assert finished(url)["beats"] > 60


def test_a_file_that_gave_way_to_others_is_opened_again():
    reviews = {str(k): reviewed(beat_table(f"{k}.csv", range(1, k + 5)), only=["beats"]) for k in range(MAX_OPEN + 1)}
    with serving(reviews) as url:
        assert [finished(url, name)["beats"] for name in [*reviews, "0"]] == [*range(4, MAX_OPEN + 5), 4]

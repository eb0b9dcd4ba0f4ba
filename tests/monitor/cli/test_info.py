import json

from files_support import ecg_mv, plain
from support import bedside


def gapped():
    rows = [f"{k / 250:.3f},{1000 * x:.0f},7" for k, x in enumerate(ecg_mv()) if not 500 <= k < 750]
    return plain("\n".join(["time_s,II_uV,\x1b[2Jtemp", *rows]))


def test_a_person_is_told_what_was_understood():
    done = bedside("info", gapped(), "--start", "2024-03-14 22:30")
    assert (done.returncode, done.stderr) == (0, "") and "\x1b" not in done.stdout
    for fact in ("2024-03-14T22:30", "6 s", "250 Hz", "mV (from uV)", "1, of 1 s: 2 to 3", "note: columns passed over"):
        assert fact in done.stdout


def test_each_file_has_its_line_of_json_and_a_refusal_stops_no_other():
    done = bedside(
        "info", "--json", plain("a,b\n1,2\n", "bad.csv"), gapped(), plain("800\n9000\n" + "810\n" * 20, "rr.txt")
    )
    assert done.returncode == 2 and "--channel" in done.stderr
    (lead,), (beats,) = (json.loads(line)["channels"] for line in done.stdout.splitlines())
    assert (lead["rate_hz"], lead["stored_in"], lead["count"], lead["first_gaps_s"]) == (250, "uV", 1500, [[2, 3]])
    assert (beats["count"], beats["lowest"], beats["highest"], beats["first_gaps_s"]) == (23, 800, 810, [[0.8, 9.8]])

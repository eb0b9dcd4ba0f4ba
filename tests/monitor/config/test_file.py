import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsp import InputError
from monitor import load_config

WARD = """
only = ["rhythm"]
[alarms.hr_high]
bpm = 130
delay_s = 8
[beds."Zimmer ä"]
source = "sim:sinus"
age_years = 4
alarms.hr_high.bpm = 170
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_a_bed_changes_the_common_settings_key_by_key(tmp_path, encoding, line_end):
    (tmp_path / "c.toml").write_bytes(WARD.replace("\n", line_end).encode(encoding))
    config = load_config(tmp_path / "c.toml")
    child = config.bed("Zimmer ä")
    assert (child.only, child.age_years, child.alarms) == (["rhythm"], 4, {"hr_high": {"bpm": 170, "delay_s": 8}})
    assert config.bed("other").alarms["hr_high"]["bpm"] == 130
    assert config.source("Zimmer ä").source == "sim:sinus"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[alarm.hr_high]\nbpm = 1", "alarm is not known; did you mean alarms"),
        ("[alarms.hr_high]\nbpm = 1000", "alarms.hr_high.bpm must be a number from 60 to 300"),
        ("[beds.a.alarms.hr_low]\nbpm = 140", r"beds.a: alarms.hr_low.bpm \(140\) must be under"),
        ("[beds.a]\nsorce = 'x'", "beds.a.sorce is not known"),
        ("[analysis.beats]\nleads = 2", "analysis.beats.leads: expected array"),
        ("[analysis.beat]", "analysis.beat is not known; did you mean beats"),
        ("only = ['rythm']", "did you mean rhythm"),
        ("age_years = -1", "age_years"),
        ("version = 2", "has version 2"),
        ("bpm = ", "line 1|end of document"),
    ],
)
def test_an_error_names_the_key(tmp_path, text, message):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(InputError, match=rf"c\.toml: .*({message})"):
        load_config(tmp_path / "c.toml")


@given(position=st.integers(0, len(WARD)), junk=st.binary(max_size=6))
def test_damage_gives_a_configuration_or_a_message(tmp_path, position, junk):
    clean = WARD.encode()
    (tmp_path / "c.toml").write_bytes(clean[:position] + junk + clean[position + 2 :])
    try:
        outcome = load_config(tmp_path / "c.toml").version
    except InputError as error:
        outcome = str(error)
    assert outcome == 1 or "c.toml" in outcome


@pytest.mark.parametrize(
    "text",
    [
        "a = " + "[" * 9000,
        "a = " + "{a=" * 9000,
        f"[analysis.hrv{'.a' * 900}]",
        f"[beds.b.alarms{'.a' * 3000}]",
        "a = " + "9" * 9000,
    ],
    ids=["lists", "inline tables", "tables", "a bed's tables", "digits"],
)
def test_an_absurd_file_is_refused_by_name(text, tmp_path):
    (tmp_path / "deep.toml").write_text(text)
    with pytest.raises(InputError, match=r"deep\.toml"):
        load_config(tmp_path / "deep.toml")

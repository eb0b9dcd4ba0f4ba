import pytest

from devices.channels import describe, identify
from dsp import InputError, Kind


@pytest.mark.parametrize(
    ("name", "kind", "spelling"),
    [
        ("avr", Kind.ECG, "aVR"),
        ("ECG Lead II", Kind.ECG, "II"),
        ("MLII", Kind.ECG, "MLII"),
        ("cm5", Kind.ECG, "cm5"),
        ("HR2", Kind.FHR, "HR2"),
        ("HRM", Kind.MHR, "HRM"),
        ("Toco", Kind.TOCO, "Toco"),
        ("HR", None, "HR"),
        ("ECG_Quality", None, "ECG_Quality"),
        ("ECG I-II", Kind.ECG, "ECG I-II"),
        ("EKG I - I", Kind.ECG, "EKG I - I"),
        ("II-I", Kind.ECG, "II-I"),
        ("V1-V2", Kind.ECG, "V1-V2"),
        ("V5-", Kind.ECG, "V5-"),
        ("ECG-III", Kind.ECG, "III"),
        ("lead_V_1", Kind.ECG, "V1"),
    ],
)
def test_channels_are_known_by_name(name, kind, spelling):
    assert identify(name) == (kind, spelling)


@pytest.mark.parametrize(
    ("name", "sign"),
    [
        *((name, -1) for name in ("-aVR", "\u2212aVR", "- aVR", "ECG -aVR", "Lead_-AVR", "AVRneg", "minus aVR")),
        *((name, 1) for name in ("aVR", "ECG-aVR", "ECG - aVR", "Lead-aVR", "ECG--aVR")),
    ],
)
def test_a_minus_turns_a_lead_over_and_a_dash_does_not(name, sign):
    layout = describe([name], ["mV"], [500])
    assert (layout.channels[0].name, layout.factors) == ("aVR", (sign,))


def test_repeated_names_become_unique_and_voltages_become_millivolts():
    layout = describe(["ECG", "EEG", "ECG", "ECG"], ["V", "uV", "uV", "adu"], [250] * 4)
    assert [(c.name, c.unit) for c in layout.channels] == [
        ("ECG", "mV"),
        ("ECG (2)", "mV"),
        ("ECG (3)", "uncalibrated"),
    ]
    assert (layout.columns, layout.factors) == ((0, 2, 3), (1000, 0.001, 1))


def test_an_unnamed_channel_in_millivolts_is_an_ecg_only_if_nothing_speaks_against_it():
    layout = describe(["col 0", "EMG chin", "belt"], ["mV"] * 3, [250, 250, 10])
    assert [channel.name for channel in layout.channels] == ["col 0"] and "taken for an ECG" in layout.notes[0]
    with pytest.raises(InputError, match="no ECG"):
        describe(["EEG Fpz-Cz", "C3-A2"], ["mV", "mV"], [250, 250])


def test_a_slow_lead_is_passed_over_beside_a_good_one_and_refused_alone():
    assert len(describe(["II", "V1"], ["mV", "mV"], [250, 50]).channels) == 1
    with pytest.raises(InputError, match="100 to 2000 Hz"):
        describe(["V1"], ["mV"], [50])

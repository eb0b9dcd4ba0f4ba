"""What a hospital monitor gave, and what a user corrected, read back by other programs."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyedflib
import pytest
import wfdb
from beside_support import HOSTILE, SECONDS, Hospital, journalled

from devices import Beats
from devices.numerics import Numeric, numerics
from files_support import opened
from monitor import analyze
from monitor.config import BedConfig
from monitor.offline.corrections import Corrections, Edit
from monitor.offline.review import Review
from monitor.outputs.export import export
from simulators import simulate
from support import beats, episodes

OUT = Path("out")


def in_edf(name):
    with pyedflib.EdfReader(str(OUT / f"{name}.edf")) as file:
        signals = {h["label"]: (h, file.readSignal(k)) for k, h in enumerate(file.getSignalHeaders())}
        return signals, list(zip(*file.readAnnotations(), strict=True)), file.getEquipment()


@pytest.mark.parametrize("with_waves", [True, False])
def test_every_format_has_the_waves_and_the_device_s_own_numerics_and_alerts(with_waves):
    feed = Hospital(with_waves)
    export(Review(opened(journalled(feed, "records"))), ["csv", "edf", "wfdb"] + ["samples"] * with_waves, OUT, "rec")
    record, (signals, annotations, _) = wfdb.rdrecord(str(OUT / "rec"), smooth_frames=False), in_edf("rec")
    assert (record.sig_name or []) == list(signals) == [channel.name for channel in feed.channels]
    blocks = [block for batch in Hospital(with_waves).batches() for block in batch.blocks]
    for k, channel in enumerate(feed.channels):
        x = np.concatenate([b.samples[:, b.channels.index(channel)] for b in blocks if channel in b.channels])
        (header, from_edf), known = signals[channel.name], ~np.isnan(x)
        assert header["sample_frequency"] == record.fs * record.samps_per_frame[k] == channel.rate_hz
        assert header["dimension"] == record.units[k] == channel.unit
        np.testing.assert_allclose(record.e_p_signal[k], x, atol=1e-6)
        np.testing.assert_allclose(from_edf[known], x[known], atol=np.ptp(x[known]) / 60000)
        table = pd.read_csv(OUT / f"rec-samples{f'-{channel.rate_hz:g}hz' * (channel.rate_hz < 500)}.csv")
        np.testing.assert_allclose(table[f"{channel.name} [{channel.unit}]"], x)
        np.testing.assert_allclose(table.time_s, np.arange(len(x)) / channel.rate_hz)

    alert = "Alarm device_alert (high): Device: *** ASYSTOLIE"
    assert (26, 8, alert) in annotations and (26, 8, alert) in in_edf("rec-device")[1]
    for name in ("rec", "rec-device"):
        marks = wfdb.rdann(str(OUT / name), "atr")
        assert marks.sample[marks.aux_note.index(f"{alert}, 8.0 s")] / marks.fs == 26
    assert pd.read_csv(OUT / "rec-alarms.csv").query("code == 'device_alert' and phase == 'start'").at_s.tolist() == [
        26,
        40,
        62,
        110,
    ]

    hr = [0 if 25 <= t < 33 else 70 + t % 5 for t in range(SECONDS)]
    own, (signals, _, equipment) = wfdb.rdrecord(str(OUT / "rec-device")), in_edf("rec-device")
    values, table = own.to_dataframe().reset_index(drop=True), pd.read_csv(OUT / "rec-index-device.csv")
    assert values.hr_bpm.tolist() == signals["hr_bpm"][1].round(6).tolist() == table.hr_bpm.tolist() == hr
    assert "device's own" in own.comments[-1] and "device's own" in equipment.replace("_", " ")
    assert values.index[values.spo2_percent.isna()].tolist() == [7, 9] and table.spo2_percent_questionable[9] is True
    assert values.cuff_systolic_mmhg.dropna().to_dict() == pytest.approx({60: 121, 61: 121})
    assert table.cuff_systolic_mmhg_measured[60] == "2024-05-06T07:09:00"
    codes = pd.read_csv(OUT / "rec-device-codes.csv", index_col="key")
    assert codes.loc["temperature_c"].tolist() == [150344, "\u00b0C", f"'{HOSTILE}"]


def test_numerics_at_an_odd_pace_leave_no_holes_and_an_absurd_one_stops_nothing():
    review, told = Review(Beats([1.0, 1300.0])), []
    for k in range(1200):
        told.append(numerics([Numeric(147842, float(k), 264864), Numeric("odd", 1e30)]))
        told[-1].t = 1.024 * k
    review.events = lambda done: iter(told)
    export(review, ["wfdb"], OUT, "rec")
    hr, odd = wfdb.rdrecord(str(OUT / "rec-device")).p_signal.T
    assert hr[:1229].tolist() == [min(int((t + 1 - 1e-9) / 1.024), 1199) for t in range(1229)]
    assert np.isnan(hr[1229:]).all() and np.isnan(odd).all()


def test_annotations_follow_the_corrections():
    events = analyze("sim:vtach", only="rhythm", duration_s=60)
    (run,), given = episodes(events, "vtach"), beats(events)
    edits = [Edit("relabel", beat.t, label="S") for beat in given if run.t - 0.1 <= beat.t <= run.end + 0.1]
    edits += [Edit("remove", given[3].t), Edit("add", 45.0, label="V"), Edit("leave_out", 8, 12), Edit("span", 0, 50)]
    review = Review(simulate("vtach"), BedConfig(only=["rhythm"]), duration_s=60)
    review.corrections = Corrections(edits)
    export(review, ["wfdb"], OUT, "rec")
    marks = wfdb.rdann(str(OUT / "rec"), "atr")
    found = {round(t / marks.fs, 1): s for t, s in zip(marks.sample, marks.symbol, strict=True) if s in "NSVFQ"}
    kept = [b.t for b in given if b is not given[3] and not 8 < b.t < 12 and b.t < 50]
    assert list(found) == pytest.approx(sorted([*kept, 45]), abs=0.06)
    assert [t for t, symbol in found.items() if symbol == "V"] == [45]
    notes = " ".join(marks.aux_note)
    assert (
        "(VT" not in notes and "Episode v" not in notes and "Alarm vtach" in notes and "Left out until 0:00:12" in notes
    )
    assert "with corrections: 1 beat added, 1 removed" in wfdb.rdheader(str(OUT / "rec")).comments[-1]

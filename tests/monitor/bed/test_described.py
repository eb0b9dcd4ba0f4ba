"""What a bed makes of an IntelliVue's patient, and of its ECG channels that no lead fills."""

import pytest
from intellivue_support import as_leads, ecg_of, link

from dsp.blocks import Patient
from monitor.bed import Bed
from monitor.config import BedConfig
from monitor.offline.analyze import play
from simulators.rhythms import scripted
from support import started


@pytest.mark.parametrize("block_s", [None, 0.3])
def test_the_monitors_patient_is_taken_under_the_beds_settings_and_an_unused_lead_is_no_alarm(block_s):
    recording = as_leads(ecg_of(scripted([("sinus", 30), ("asystole", 8)], duration_s=38))[:, :1], ["II"])
    recording.patient = Patient("male", 67, True)
    heard = link(recording, driver={"waves": "ECG"})
    bed = Bed("a", heard, BedConfig(age_years=70, only=["rhythm"]), strict=True)
    events = [event for events in play(bed, heard, block_s) for event in events]
    assert bed.patient == Patient("male", 70, True)
    assert [alarm.code for alarm in started(events)] == ["asystole"]

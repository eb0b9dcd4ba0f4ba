"""The inputs of the two beat networks, by name. Each lead has its own row of them.

A row begins with samples (the `*_BLOCKS`), and goes on with single measures. A model's card lists the inputs that it
takes; a card without a list is from before there were names, and takes all up to the line marked so.
Ratios are bounded logarithms. An envelope is the smoothed size of a lead's slope.
"""

from enum import IntEnum, auto

CANDIDATE_BLOCKS = {
    "wave": 56,  # from 384 ms before to 256 ms after, over its own largest deflection
    "template": 24,  # the dominant QRS, on the same scale
    "envelope": 37,  # peaks from 2.6 s before to as far as is known
    "matches": 16,  # likeness to the dominant QRS from 216 ms before on
}
LABEL_BLOCKS = {"beat": 40, "dominant": 40}  # from the P wave to the start of the T wave


class Candidate(IntEnum):
    """Of a deflection that may be a beat."""

    prominence = sum(CANDIDATE_BLOCKS.values())  # its envelope as a share of the largest near it
    over_recent_beats = auto()
    over_last_beat = auto()
    over_last_second = auto()
    over_surroundings = auto()
    size_mv = auto()
    calibrated = auto()
    like_dominant = auto()
    very_like_dominant = auto()
    like_other_shape = auto()
    other_shape_count = auto()
    dominant_count = auto()
    lead_match = auto()  # how well recent beats fitted their templates on this lead
    lead_noise = auto()
    like_one_interval_ago = auto()  # a T wave repeats what followed the beat before
    like_last_beat = auto()  # a beat of a fast run repeats the last one
    waited = auto()
    within_t_wave = auto()
    waited_over_usual = auto()
    on_time = auto()
    compensates = auto()
    waited_over_second_last = auto()
    usual_interval = auto()
    scatter = auto()
    last_beat_trust = auto()
    look = auto()  # how much after it is in view
    near_gap = auto()
    like_p_wave = auto()
    size_over_dominant = auto()
    steepness = auto()
    dominant_width = auto()
    last_interval_over_usual = auto()
    log_prominence = auto()
    few_beats_known = auto()
    just_started = auto()
    # A card without a list ends here.
    paced_patient = auto()
    spike_cut = auto()  # the front end took a pacing spike out, just before
    sharpness = auto()  # a filtered spike has more of the highest frequencies than a QRS
    lopsidedness = auto()  # an electrode's pop rises at once, and falls slowly
    repolarisation = auto()  # the largest bend from 140 to 480 ms after; a P wave, a spike and a pop have none
    bend_before = auto()  # the same from 280 to 110 ms before, where a P wave lies
    lead_shows_beats = auto()
    lead_fault = auto()
    missed_by_witness = auto()  # another lead that shows this patient's beats does not show it
    seen_by_other = auto()
    other_lead_flat = auto()
    long_silence = auto()
    late_wave_0 = auto()  # twelve means of 32 ms from 256 ms after, at the second look


class Label(IntEnum):
    """Of a beat that is to be labelled."""

    like_dominant = sum(LABEL_BLOCKS.values())
    very_like_dominant = auto()
    size_over_dominant = auto()
    slope_over_dominant = auto()
    width = auto()
    dominant_width = auto()
    width_over_dominant = auto()
    duration = auto()
    dominant_duration = auto()
    duration_over_dominant = auto()
    early_slope = auto()
    dominant_early_slope = auto()
    p_like_dominant = auto()
    st_like_dominant = auto()
    st_over_dominant = auto()
    noise = auto()
    lead_noise = auto()
    lead_match = auto()
    shape_like_dominant = auto()  # `shape` is the template of this beat's own kind
    shape_width_over_dominant = auto()
    shape_p_like_dominant = auto()
    low_voltage = auto()
    interval_over_usual = auto()
    interval_over_dominant = auto()
    interval_over_last = auto()
    last_interval_over_usual = auto()
    second_last_over_usual = auto()
    interval = auto()
    scatter = auto()
    lateness_over_scatter = auto()
    similarity = auto()  # over all leads
    very_similar = auto()
    last_similarity = auto()
    is_dominant = auto()
    is_new_shape = auto()
    repeats_last_shape = auto()
    dominant_credit = auto()
    dominant_share = auto()
    dominant_p_wave = auto()
    dominant_lateness = auto()
    dominant_repeats = auto()
    shape_count = auto()
    shape_lateness = auto()
    shape_p_wave = auto()
    shape_repeats = auto()
    shape_pace_over_dominant = auto()
    last_beat_sure = auto()
    few_beats_known = auto()
    # A card without a list ends here.
    p_misfit = auto()  # how far the stretch before the QRS is from the dominant beat's
    p_misfit_over_usual = auto()
    p_size_over_dominant = auto()
    dominant_p_size = auto()
    interval_over_median = auto()  # these five are of the last 32 intervals
    interval_over_longer = auto()
    steady_share = auto()
    least_scatter = auto()
    lateness_over_least_scatter = auto()
    interval_over_sinus = auto()  # the sinus interval is that between beats settled as N
    sinus_scatter = auto()
    last_was_supraventricular = auto()
    last_was_ventricular = auto()
    supraventricular_share = auto()
    dominant_seen_slow = auto()
    paced = auto()
    # The rest is zero until the next beat has come.
    settled = auto()
    pause_over_interval = auto()
    pause_over_median = auto()
    pause_over_sinus = auto()
    both_over_two_usual = auto()
    pause_over_least_scatter = auto()
    next_similarity = auto()
    next_p_wave = auto()


LATE_WAVE = 12
UNNAMED = {"qrs": Candidate.paced_patient.value, "beat_label": Label.p_misfit.value}


def _names(blocks: dict[str, int], measures: type[IntEnum]) -> list[str]:
    return [f"{name}_{k}" for name, count in blocks.items() for k in range(count)] + [each.name for each in measures]


NAMES = {
    "qrs": _names(CANDIDATE_BLOCKS, Candidate) + [f"late_wave_{k}" for k in range(1, LATE_WAVE)],
    "beat_label": _names(LABEL_BLOCKS, Label),
}
CANDIDATE_FEATURES, LABEL_FEATURES = len(NAMES["qrs"]), len(NAMES["beat_label"])

"""The beat detector's loop over ticks.

Peaks of the slope envelope are candidates. A network judges each one 0.26 s later; if it is unsure, it looks again
0.84 s after the candidate, and that is final. There is no other search-back.
"""

import numpy as np

from dsp.blocks import Array
from dsp.ecg import leads
from dsp.ecg.candidates import ENVELOPE_LAG, describe
from dsp.ecg.inputs import Candidate
from dsp.ecg.labels import F, N, Q, S, V, describe_beat, describe_pause
from dsp.ecg.nets import BEAT, SPIKE, Count, across_leads
from dsp.ecg.shapes import learn, locate, trust
from dsp.ecg.state import HISTORY, INTERVALS, QUEUE, RING, TINY, State, forget_patient, order, since
from dsp.jit import kernel, vector_kernel

FIRST_LOOK, SECOND_LOOK = 33, 105
VERDICT_S = 0.36  # by then a plain beat has been judged
STATUS_TICKS = 64
LEAST_MV, LEAST_COUNTS = 0.05, 8.0  # a smaller deflection is never a beat

# Columns of a beat's row. TICK is the last tick that it depends on; GAP says that its interval is not known.
# SIMILARITY is to the dominant beat, ALIKE to the beat before. PREVIOUS is that beat's label if it changes, or -1.
# KNOWN counts the beats since the patient was last learnt afresh. SEEN_SLOW: the dominant beat has come under 100 bpm.
POSITION, TICK, GAP, LABEL, PREVIOUS, PACED, SURE, VENTRICULAR, NOISE, P_WAVE, WIDTH, SIMILARITY, ALIKE = range(13)
KNOWN, SEEN_SLOW = 13, 14
BEAT_COLUMNS = 15
# Columns of a status row, one every STATUS_TICKS. SEEN is the share of them with a signal, and UNREST the calmest
# lead's activity as a share of a beat's. SPIKE_AT is a new pacing spike, or -1. LEFT_OUT has a bit for each such lead.
STATUS_TICK, SEEN, UNREST, SPIKE_AT, LEFT_OUT = range(5)
STATUS_COLUMNS = 5
# A row of a trace, for training: position, leads used, the network's first logit, then each lead's features.
TRACE_HEAD = 5

_REFRACTORY = 21
_PEAK = 8  # a candidate is the highest within this many ticks
_UNSURE, _CERTAIN = 2.2, 4.0
_TALL_TICKS = 280
_BLOCK_TICKS = 58  # 130 bpm
_NOISY = 0.45
_SMALL_BEAT_MV, _LARGE_BEAT_MV = 0.15, 1.5  # envelopes; until the patient is known, the beats may be small
_LEAST_SEEN = 0.25  # a lead with less of a status's ticks says nothing
_HOLE_TICKS = 63  # across a shorter gap, an interval counts if it is like those before
_SPIKE_SHARE, _SPIKE_MV = 0.3, 0.25  # a spike that was cut out counts from this share of a beat, and this height
_UNFLAGGED_SPIKE = 4.0  # log odds that the network needs for a spike where no pacemaker is known
_PACED_TICKS = 36  # a spike paces the beat that follows within this, as an atrial one does
_PACED_ODDS = 12.0  # against V, for a paced beat that follows another at under 130 bpm
_NEW_PATIENT_TICKS = 3750  # after 30 s without a signal, nothing known is trusted
_GAP_TICKS = 250  # after 2 s without one, or 30 s without a beat, it is on probation
_PROBATION_BEATS, _FAMILIAR = 3, 0.8
_V_ODDS = -0.3  # log odds from which a beat is V: here as many are missed as invented
_PLAIN = 5.0  # log odds of N from which only a long pause makes it worth asking again


@vector_kernel
def _trace(trace: Array, row: Count, position: float, used: Array, logit: float, features: Array) -> None:
    if row < len(trace):
        trace[row, 0], trace[row, 4] = position, logit
        for lead in range(len(used)):
            trace[row, 1 + lead] = used[lead]
            for i in range(features.shape[1]):
                trace[row, TRACE_HEAD + lead * features.shape[1] + i] = features[lead, i]


@vector_kernel
def _worth_judging(s: State, tick: int) -> bool:
    """Spares the network the P and T waves that are dwarfed by a beat beside them."""
    waited = tick - s.last
    if waited < _REFRACTORY:
        return False
    leads.choose(s, tick)
    for lead in range(s.leads):
        if not s.used[lead]:
            continue
        envelope = since(s.envelope[lead], tick - 24)
        own, beside = envelope[24], np.float32(0)
        for i in range(0, 50, 2):
            beside = max(beside, envelope[i])
        small = own < (0.14 if waited < 0.55 * s.usual else 0.07) * s.level[lead] and waited < 1.3 * s.usual
        if own > 0.2 * beside and own > (0.01 if s.calibrated[lead] else 0.01 * s.level[lead]) and not small:
            return True
    return False


@vector_kernel
def _judge(s: State, net: Array, tick: int, look: int) -> bool:
    """Put the candidate's log odds in `s.logits`, unless no lead shows anything there."""
    visible = False
    for lead in range(s.leads):
        if s.used[lead]:
            size = s.size[lead] = describe(s, lead, tick, look)
            visible |= size > (LEAST_MV if s.calibrated[lead] else LEAST_COUNTS if tick < s.whole_until[lead] else TINY)
    if visible:
        across_leads(net, s.candidate_features[:], s.used, s.work, s.logits[:])
    return visible


@vector_kernel
def _prior(s: State, tick: int) -> float:
    """Log odds for what training data is short of: what lies between large beats, and what lies in deep noise."""
    share, calm, prominence = 0.0, 0.0, 0.0
    for lead in range(s.leads):
        if s.used[lead]:
            share = max(share, s.size[lead] / (s.tall[lead] + TINY) if tick - s.tall_at[lead] < _TALL_TICKS else 1.0)
            envelope, below = since(s.envelope[lead], tick - 200), 0
            for i in range(0, 200, 4):
                below += envelope[i] < envelope[200] / 4
            calm = max(calm, below / 50)
            own = 1.0 if s.calibrated[lead] else np.float64(s.candidate_features[lead, Candidate.prominence.value])
            prominence = max(prominence, own)
    if (share if s.acquainted else prominence) < 0.15:
        return -5.0  # a blocked P wave
    if 0.25 < share < 0.7 and calm > 0.3 and tick - s.last > 60 and s.last_label == V:
        return 2.0  # a small beat between ectopic ones
    return -1.0 if calm < 0.1 and s.last_sure < 0.9 else 0.0


@vector_kernel
def _middle(values: Array, n: Count) -> float:
    """The median of the first n values, which are left sorted."""
    order(values, n)
    return (values[(n - 1) // 2] + values[n // 2]) / 2


@vector_kernel
def _note_interval(s: State, interval: float) -> None:
    for i in range(INTERVALS - 1, 0, -1):
        s.intervals[i] = s.intervals[i - 1] if s.beats > 1 else interval
    for i in range(HISTORY - 1, 0, -1):
        s.history[i] = s.history[i - 1] if s.beats > 1 else interval
    s.intervals[0] = s.history[0] = interval
    for i in range(INTERVALS):
        s.scratch[i] = s.intervals[i]
    s.usual = _middle(s.scratch, np.int64(INTERVALS))
    for i in range(INTERVALS - 1):
        s.scratch[i] = abs(s.intervals[i] - s.intervals[i + 1])
    s.scatter = _middle(s.scratch, np.int64(INTERVALS - 1)) / s.usual if s.beats > 4 else 0.2


@vector_kernel
def _measure(s: State, tick: int, noise: Array) -> None:
    """Follow each lead's beat size, and give its noise: the envelope around the beat over the beat's own."""
    for lead in range(s.leads):
        if s.used[lead]:
            envelope = since(s.envelope[lead], tick - 40)
            own = max(envelope[37], envelope[40], envelope[43]) + TINY
            before = after = 0.0
            for i in range(12):
                before += envelope[4 + 2 * i] / 12
                after += envelope[54 + i] / 12
            noise[lead] = min((0.7 * min(before, after) + 0.3 * max(before, after)) / own, 1.5)
            s.quiet[lead] += (0.25 if s.beats else 1.0) * (noise[lead] - s.quiet[lead])
            s.level[lead] = s.level[lead] ** 0.8 * own**0.2 if s.level[lead] > 0 else own
            s.last_level[lead] = own
            if s.size[lead] > 0.7 * s.tall[lead] or tick - s.tall_at[lead] >= _TALL_TICKS:
                s.tall[lead], s.tall_at[lead] = s.size[lead], tick


@vector_kernel
def _ventricular_odds(s: State) -> float:
    return s.logits[V] - np.log(np.exp(s.logits[N]) + np.exp(s.logits[S]) + np.exp(s.logits[F]) + TINY)


@vector_kernel
def _label(s: State) -> int:
    """From the labeller's logits, and what the beat's shape says of its origin."""
    if s.last_odds[0] * _ventricular_odds(s) + s.last_odds[1] > _V_ODDS:
        return V
    return F if s.logits[F] > max(s.logits[N], s.logits[S]) else S if s.logits[S] > s.logits[N] else N


@vector_kernel
def _settle(s: State, net: Array, pause: float, similarity: float, trace: Array, traced: Count) -> int:
    """Label the last beat again, now that the pause after it is known. Returns its label if that changes, or -1."""
    before, interval = s.last_label, s.last_interval
    if before != Q and (s.last_doubted or pause > 1.12 * interval or len(trace) > 0):
        describe_pause(s, pause, similarity)
        across_leads(net, s.label_features[:], s.last_used, s.work, s.logits[:])
        _trace(trace, traced, s.last, s.last_used, s.logits[0], s.label_features[:])
        s.last_label = _label(s)
    s.supraventricular += 0.04 * ((s.last_label == S) - s.supraventricular)
    if s.last_label == N and s.label_before == N and s.beats > 1:
        s.sinus_scatter += 0.08 * (min(abs(interval / s.sinus - 1), 0.3) + 0.002 - s.sinus_scatter)
        s.sinus += max(0.25, 1 / (s.beats - 1)) * (interval - s.sinus)
    return -1 if s.last_label == before else s.last_label


@vector_kernel
def _try_patient(s: State, tick: int) -> None:
    """After a gap, beats that are unlike the dominant one, over all leads, are another patient's."""
    if s.beats and tick - s.last > _NEW_PATIENT_TICKS:
        s.probation = _PROBATION_BEATS
    if s.probation and locate(s, tick)[2] > _FAMILIAR:
        s.probation = 0
    elif s.probation:
        s.probation -= 1
        if not s.probation and tick - s.last > _BLOCK_TICKS:  # any faster, it is more likely VT that began in the gap
            forget_patient(s)


@vector_kernel
def _may_hide_a_beat(s: State, position: float) -> bool:
    """Whether the signal was missing since the last beat, in a way that leaves the interval in doubt."""
    interval, before = position - s.last, s.last - s.recent[2]
    usual = (s.beats > 3 and interval < 1.4 * s.usual) or abs(interval - before) < 0.1 * before
    return s.beats == 0 or s.hole_at > s.last or (s.blind_at > s.last and not usual)


@vector_kernel
def _accept(s: State, net: Array, tick: int, row: Array, trace: Array, traced: Count) -> None:
    sure, paced = 1 / (1 + np.exp(-s.logits[BEAT])), np.bool_(False)
    for spike_at in (s.spike_at, s.cut_at[0], s.cut_at[1]):
        paced |= -4 <= tick - spike_at < _PACED_TICKS
    _try_patient(s, tick)
    noise = np.ones(s.leads)
    _measure(s, tick, noise)
    vouched = leads.note_beat(s, tick)
    position, shape, similarity = locate(s, tick)
    position = max(position, s.last + _REFRACTORY - 4, s.first_tick)
    interval, blind = position - s.last, _may_hide_a_beat(s, position)
    gap = blind or (s.noisy_at > s.last + 32 and interval > max(1.7 * s.usual, 190.0))
    # The rhythm model may skip a doubtful interval. Users are spared one only if noise lay clear of both its beats.
    unknown = blind or (gap and s.last < s.between_at < position - 16)
    interval = s.usual if gap else min(interval, 500.0)
    row[PREVIOUS] = -1 if gap else _settle(s, net, interval, similarity, trace, 2 * traced + 1)
    width, p_wave = describe_beat(s, shape, similarity, interval, paced, noise)
    across_leads(net, s.label_features[:], s.used, s.work, s.logits[:])
    _trace(trace, 2 * traced, position, s.used, s.logits[0], s.label_features[:])

    own = 0.0
    if s.seen_slow[s.dominant] and s.pace[s.dominant] > _BLOCK_TICKS and interval > 0.85 * s.pace[s.dominant]:
        own = min(max(30 * (similarity - 0.78), 0.0), 4.0) * (s.credit[s.dominant] > 5)  # on time, however wide
    if paced and s.last_paced and interval > _BLOCK_TICKS:
        own = _PACED_ODDS
    odds = _ventricular_odds(s) - own
    shape = learn(s, shape, interval, width, p_wave)
    leads.note_shape(s, shape, vouched)
    s.ventricular[shape] += max(1 / s.count[shape], 0.15) * (min(max(odds, -5.0), 5.0) - s.ventricular[shape])
    kin = 0.0 if shape == s.dominant else 0.3  # beats of one shape have one origin
    s.last_odds[0], s.last_odds[1] = 1 - kin, kin * s.ventricular[shape] - (1 - kin) * own
    label = _label(s)
    calm = alike = total = 0.0
    for lead in range(s.leads):
        weight, s.last_used[lead] = trust(s, lead), s.used[lead]
        calm, total = calm + weight * noise[lead], total + weight
        alike += weight * s.candidate_features[lead, Candidate.like_last_beat.value]
    if sure < 0.8 and label != V and similarity < 0.7:
        label = Q
    row[POSITION], row[GAP], row[LABEL], row[SURE], row[PACED] = position, unknown, label, sure, paced
    row[VENTRICULAR], row[NOISE] = (1 - kin) * odds + kin * s.ventricular[shape], min(calm / total, 1.0)
    row[WIDTH], row[SIMILARITY], row[ALIKE] = width, similarity, alike / total
    row[P_WAVE] = p_wave if interval > 50 and s.count[shape] > 3 else np.nan
    row[KNOWN], row[SEEN_SLOW] = s.beats, s.seen_slow[s.dominant]
    if not gap:
        _note_interval(s, interval)
    s.label_before, s.last_label, s.last_paced = s.last_label, label, paced
    s.last_doubted = s.logits[N] < max(s.logits[S], s.logits[V], s.logits[F]) + _PLAIN or label != N
    s.last, s.last_sure, s.last_similarity, s.last_shape = position, sure, similarity, shape
    s.beats += 1


@kernel
def _take(s: State, now: int, values: Array, cuts: Array) -> None:
    """Store a tick of each lead, with the slopes and envelopes that it completes."""
    here, sloped, smoothed = now & (RING - 1), (now - 2) & (RING - 1), (now - ENVELOPE_LAG) & (RING - 1)
    joint, blind = 0.0, True
    for lead in range(s.leads):
        value = values[lead]
        if np.isnan(value):
            value, s.missing_at[lead] = np.float32(0), now
        else:
            blind, s.present_at[lead] = False, now
            s.seen[lead] += 1
            if cuts[lead] > 0 and not s.left_out[lead] and now > s.cut_at[0] + 4:
                least = max(_SPIKE_MV, 3 * s.floor[lead]) if s.calibrated[lead] else 30 * s.floor[lead]
                if cuts[lead] > max(least, _SPIKE_SHARE * s.level[lead]):
                    s.cut_at[0], s.cut_at[1], s.spike_at = now, s.cut_at[0], now
        s.wave[lead, here] = s.wave[lead, here + RING] = value
        slope = value + s.wave[lead, here + RING - 1] - s.wave[lead, here + RING - 3] - s.wave[lead, here + RING - 4]
        if s.missing_at[lead] > now - 5:
            slope = np.float32(0)
        s.slope[lead, sloped] = s.slope[lead, sloped + RING] = slope
        # Two running sums of seven make a triangular window.
        s.sums[lead, 0] += np.float64(slope) ** 2 - np.float64(s.slope[lead, sloped + RING - 7]) ** 2
        s.sums[lead, 1] += s.sums[lead, 0] - s.boxed[lead, (now + 1) & 7]
        s.boxed[lead, now & 7] = s.sums[lead, 0]
        envelope = np.sqrt(max(s.sums[lead, 1], 0.0) * (1 / 49))
        s.envelope[lead, smoothed] = s.envelope[lead, smoothed + RING] = envelope
        s.floor[lead] += (envelope + TINY - s.floor[lead]) * (1 / 128)
        s.drift[lead] += (slope - s.drift[lead]) * (1 / 8)  # breathing and electrode drift hide no beat
        s.unrest[lead] += 1.3 * abs(slope - s.drift[lead]) if s.missing_at[lead] < now else 0.0
        if s.leads == 1:
            joint = envelope
        else:
            share = (envelope / (max(s.level[lead], 3 * s.floor[lead]) + TINY)) ** 2
            joint += 0.02 * share / (1 + share) if s.left_out[lead] else (s.match[lead] + 0.1) * share
    s.joint[smoothed] = s.joint[smoothed + RING] = joint
    if blind:
        s.blind_at = now
        return
    if now - s.sighted_at > _HOLE_TICKS:
        s.hole_at = now
        if now - s.sighted_at > _NEW_PATIENT_TICKS:
            forget_patient(s)
        elif now - s.sighted_at > _GAP_TICKS:
            s.probation = _PROBATION_BEATS
    s.sighted_at = now


@kernel
def _status(s: State, now: int, row: Array) -> None:
    leads.review(s, now, STATUS_TICKS)
    unrest, seen, left_out, trusted = np.inf, 0.0, 0, False
    for lead in range(s.leads):
        left_out |= int(s.left_out[lead]) << lead
        trusted |= s.seen[lead] > _LEAST_SEEN * STATUS_TICKS and not s.left_out[lead]
    for lead in range(s.leads):
        if s.seen[lead] > _LEAST_SEEN * STATUS_TICKS and not (trusted and s.left_out[lead]):
            seen = max(seen, s.seen[lead] / STATUS_TICKS)
            scale = s.level[lead] if s.level[lead] > 0 else np.inf
            if s.calibrated[lead]:  # neither a dead lead nor an artefact sets what is noisy
                scale = min(max(scale, _SMALL_BEAT_MV), _LARGE_BEAT_MV) if s.acquainted else _SMALL_BEAT_MV
            unrest = min(unrest, s.unrest[lead] / s.seen[lead] / scale)
        s.unrest[lead] = s.seen[lead] = 0
        # Sums start afresh, so that rounding left by a huge artefact does not stay.
        s.sums[lead, 0] = s.sums[lead, 1] = 0
        for i in range(7):
            s.sums[lead, 0] += np.float64(s.slope[lead, (now - 2 - i) & (RING - 1)]) ** 2
            s.sums[lead, 1] += s.boxed[lead, (now - i) & 7]
    row[STATUS_TICK], row[SEEN], row[UNREST] = now, seen, unrest if seen else 0.0
    row[SPIKE_AT], row[LEFT_OUT] = -1.0 if s.spike_at == s.spike_told else s.spike_at, left_out
    s.spike_told = s.spike_at
    if _NOISY * (1 if s.acquainted else 3) < unrest < np.inf:
        s.noisy_at = now - STATUS_TICKS // 2
        if s.between_at < s.last < now - STATUS_TICKS - 60:
            s.between_at = now


@kernel
def detect(
    state: Array, first: int, ticks: Array, cuts: Array, judge: Array, labeller: Array,
    beats: Array, statuses: Array, judged: Array, labelled: Array,
) -> tuple[Count, Count, Count]:  # fmt: skip
    """Returns the numbers of beats, statuses and judged candidates. The last two arrays are traces, for training."""
    s = state[0]
    if s.first_tick < 0:
        s.first_tick = first
        forget_patient(s)
    n_beats = n_statuses = n_judged = np.int64(0)
    for k in range(len(ticks)):
        now = first + k
        _take(s, now, ticks[k], cuts[k])
        tick = now - ENVELOPE_LAG - _PEAK
        at = ((tick - _PEAK) & (RING - 1)) + _PEAK
        own = s.joint[at]
        if own > s.joint[at - 1] and own >= s.joint[at + 1] and tick >= s.first_tick:
            highest = True
            for i in range(2, _PEAK + 1):
                highest &= (own > s.joint[at - i]) & (own >= s.joint[at + i])
            if highest:
                s.queue[s.tail % QUEUE] = tick
                s.tail += 1
        while s.head < s.tail and now >= max(s.queue[s.head % QUEUE] + FIRST_LOOK, s.due):
            tick = s.queue[s.head % QUEUE]
            if _worth_judging(s, tick) and _judge(s, judge, tick, now - tick):
                _trace(judged, n_judged, np.float64(tick), s.used, s.logits[BEAT], s.candidate_features[:])
                n_judged += 1
                if not len(judged):  # training sees the network alone
                    s.logits[BEAT] += _prior(s, tick)
                testimony = leads.testify(s, tick, s.logits[BEAT] > _CERTAIN)
                if testimony > 0 and tick - s.last > 0.5 * s.usual:
                    s.logits[BEAT], s.logits[SPIKE] = max(s.logits[BEAT], _CERTAIN), -np.inf
                elif testimony < 0 and s.logits[BEAT] > -_UNSURE:
                    s.logits[BEAT] = s.logits[SPIKE] = -np.inf
                if abs(s.logits[BEAT]) < _UNSURE and now - tick < SECOND_LOOK:
                    s.due = tick + SECOND_LOOK
                    break
                if s.logits[SPIKE] > (0.0 if s.paced else _UNFLAGGED_SPIKE):
                    s.spike_at = max(s.spike_at, tick)
                if s.logits[BEAT] > 0:
                    _accept(s, labeller, tick, beats[n_beats], labelled, n_beats)
                    beats[n_beats, TICK] = now
                    n_beats += 1
            s.head += 1
        if now % STATUS_TICKS == 0:
            _status(s, now, statuses[n_statuses])
            n_statuses += 1
    return n_beats, n_statuses, n_judged

"""The beat detector's loop over ticks.

Peaks of the slope envelope are candidates. A network judges each one 0.26 s later; if it is unsure, it looks again
0.84 s after the candidate, and that is final. There is no other search-back.
"""

import numpy as np

from dsp.blocks import Array
from dsp.ecg.candidates import ENVELOPE_LAG, LIKE_LAST, describe
from dsp.ecg.labels import describe_beat
from dsp.ecg.nets import Count, across_leads
from dsp.ecg.shapes import learn, locate, trust
from dsp.ecg.state import INTERVALS, QUEUE, RING, TINY, State, since
from dsp.jit import kernel, vector_kernel

FIRST_LOOK, SECOND_LOOK = 33, 105
STATUS_TICKS = 64
LEAST_MV, LEAST_COUNTS = 0.05, 8.0  # a smaller deflection is never a beat

# Columns of a beat's row. TICK is the last tick that it depends on; GAP says that its interval is not known.
# SIMILARITY is to the dominant beat, ALIKE to the beat before.
POSITION, TICK, GAP, LABEL, SURE, VENTRICULAR, NOISE, P_WAVE, WIDTH, SIMILARITY, ALIKE = range(11)
BEAT_COLUMNS = 11
# Columns of a status row, one every STATUS_TICKS. UNREST is the calmest lead's activity as a share of a beat's.
STATUS_TICK, BLIND, UNREST = range(3)
STATUS_COLUMNS = 3
# A row of a trace, for training: position, leads used, the network's first logit, then each lead's features.
TRACE_HEAD = 5

_REFRACTORY = 21
_PEAK = 8  # a candidate is the highest within this many ticks
_UNSURE = 2.2
_TALL_TICKS = 280
_BLOCK_TICKS = 58  # 130 bpm
_NOISY = 0.45


@vector_kernel
def _trace(trace: Array, row: int, position: float, s: State, features: Array) -> None:
    if row < len(trace):
        trace[row, 0], trace[row, 4] = position, s.logits[0]
        for lead in range(len(s.used)):
            trace[row, 1 + lead] = s.used[lead]
            for i in range(features.shape[1]):
                trace[row, TRACE_HEAD + lead * features.shape[1] + i] = features[lead, i]


@vector_kernel
def _worth_judging(s: State, tick: int) -> bool:
    """Spares the network the P and T waves that are dwarfed by a beat beside them."""
    waited = tick - s.last
    if waited < _REFRACTORY:
        return False
    for lead in range(s.leads):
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
        # A lead counts unless it was missing at the candidate itself, which leaves its wave at exactly zero.
        s.used[lead] = s.missing_at[lead] < tick - 4 or since(s.wave[lead], tick)[0] != 0
        if s.used[lead]:
            size = s.size[lead] = describe(s, lead, tick, look)
            visible |= size > (LEAST_MV if s.calibrated[lead] else LEAST_COUNTS if tick < s.whole_until[lead] else TINY)
    if visible:
        across_leads(net, s.candidate_features, s.used, s.work, s.logits)
    return visible


@vector_kernel
def _prior(s: State, tick: int) -> float:
    """Log odds for what training data is short of: what lies between large beats, and what lies in deep noise."""
    share, calm = 0.0, 0.0
    for lead in range(s.leads):
        if s.used[lead]:
            share = max(share, s.size[lead] / (s.tall[lead] + TINY) if tick - s.tall_at[lead] < _TALL_TICKS else 1.0)
            envelope, below = since(s.envelope[lead], tick - 200), 0
            for i in range(0, 200, 4):
                below += envelope[i] < envelope[200] / 4
            calm = max(calm, below / 50)
    if share < 0.15:
        return -5.0  # a blocked P wave
    if 0.25 < share < 0.7 and calm > 0.3 and tick - s.last > 60:
        return 2.0  # a small beat between ectopic ones
    return -1.0 if calm < 0.1 and s.last_sure < 0.9 else 0.0


@vector_kernel
def _middle(values: Array, n: Count) -> float:
    """The median of the first n values, which are left sorted."""
    for i in range(1, n):
        value, j = values[i], i
        while j > 0 and values[j - 1] > value:
            values[j] = values[j - 1]
            j -= 1
        values[j] = value
    return (values[(n - 1) // 2] + values[n // 2]) / 2


@vector_kernel
def _note_interval(s: State, interval: float) -> None:
    for i in range(INTERVALS - 1, 0, -1):
        s.intervals[i] = s.intervals[i - 1] if s.beats > 1 else interval
    s.intervals[0] = interval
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
def _accept(s: State, net: Array, tick: int, row: Array, trace: Array, traced: int) -> None:
    sure = 1 / (1 + np.exp(-s.logits[0]))
    noise = np.ones(s.leads)
    _measure(s, tick, noise)
    position, shape, similarity = locate(s, tick)
    position = max(position, s.last + _REFRACTORY - 4, s.first_tick)
    interval = position - s.last
    blind = s.beats == 0 or s.last < s.blind_at < position or (s.blind_at >= position and interval > 1.5 * s.usual)
    gap = blind or (s.noisy_at > s.last + 32 and interval > max(1.7 * s.usual, 190.0))
    # The rhythm model may skip a doubtful interval. Users are spared one only if noise lay clear of both its beats.
    unknown = blind or (gap and s.last < s.between_at < position - 16)
    interval = s.usual if gap else min(interval, 500.0)
    width, p_wave = describe_beat(s, shape, similarity, interval, noise)
    across_leads(net, s.label_features, s.used, s.work, s.logits)
    _trace(trace, traced, position, s, s.label_features)

    logits = s.logits
    odds = logits[2] - np.log(np.exp(logits[0]) + np.exp(logits[1]) + np.exp(logits[3]) + TINY)
    if s.pace[s.dominant] > _BLOCK_TICKS and s.credit[s.dominant] > 5 and interval > 0.85 * s.pace[s.dominant]:
        odds -= min(max(30 * (similarity - 0.78), 0.0), 4.0)  # the patient's usual beat, on time, however wide
    shape = learn(s, shape, interval, width, p_wave)
    s.ventricular[shape] += max(1 / s.count[shape], 0.15) * (min(max(odds, -5.0), 5.0) - s.ventricular[shape])
    if shape != s.dominant:
        odds = 0.7 * odds + 0.3 * s.ventricular[shape]  # beats of one shape have one origin
    label = 2 if odds > 0 else 3 if logits[3] > max(logits[0], logits[1]) else 1 if logits[1] > logits[0] else 0
    calm = alike = total = 0.0
    for lead in range(s.leads):
        weight = trust(s, lead)
        calm, total = calm + weight * noise[lead], total + weight
        alike += weight * s.candidate_features[lead, LIKE_LAST]
    row[ALIKE] = alike / total
    if sure < 0.8 and label != 2 and similarity < 0.7:
        label = 4
    row[POSITION], row[GAP], row[LABEL], row[SURE] = position, unknown, label, sure
    row[VENTRICULAR], row[NOISE], row[WIDTH], row[SIMILARITY] = odds, min(calm / total, 1.0), width, similarity
    row[P_WAVE] = p_wave if interval > 50 and s.count[shape] > 3 else np.nan
    if not gap:
        _note_interval(s, interval)
    s.last, s.last_sure, s.last_similarity, s.last_shape = position, sure, similarity, shape
    s.beats += 1


@kernel
def _take(s: State, now: int, values: Array) -> None:
    """Store a tick of each lead, with the slopes and envelopes that it completes."""
    here, sloped, smoothed = now & (RING - 1), (now - 2) & (RING - 1), (now - ENVELOPE_LAG) & (RING - 1)
    joint, blind = 0.0, True
    for lead in range(s.leads):
        value = values[lead]
        if np.isnan(value):
            value, s.missing_at[lead] = np.float32(0), now
        else:
            blind = False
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
        s.unrest[lead] += envelope
        if s.leads == 1:
            joint = envelope
        else:
            joint += (s.match[lead] + 0.1) * (envelope / (max(s.level[lead], 3 * s.floor[lead]) + TINY)) ** 2
    s.joint[smoothed] = s.joint[smoothed + RING] = joint
    if blind:
        s.blind_at = now


@kernel
def _status(s: State, now: int, row: Array) -> None:
    unrest = np.inf
    for lead in range(s.leads):
        if s.missing_at[lead] < now - STATUS_TICKS // 2:
            scale = s.level[lead] if s.level[lead] > 0 else 0.5 if s.calibrated[lead] else np.inf
            if s.calibrated[lead]:
                scale = min(max(scale, 0.15), 1.5)  # neither a dead lead nor an artefact sets what is noisy
            unrest = min(unrest, s.unrest[lead] / STATUS_TICKS / scale)
        s.unrest[lead] = 0
        # Sums start afresh, so that rounding left by a huge artefact does not stay.
        s.sums[lead, 0] = s.sums[lead, 1] = 0
        for i in range(7):
            s.sums[lead, 0] += np.float64(s.slope[lead, (now - 2 - i) & (RING - 1)]) ** 2
            s.sums[lead, 1] += s.boxed[lead, (now - i) & 7]
    row[STATUS_TICK], row[BLIND], row[UNREST] = now, unrest == np.inf, 0.0 if unrest == np.inf else unrest
    if _NOISY < unrest < np.inf:
        s.noisy_at = now - STATUS_TICKS // 2
        if s.between_at < s.last < now - STATUS_TICKS - 60:
            s.between_at = now


@kernel
def detect(
    state: Array, first: int, ticks: Array, judge: Array, labeller: Array,
    beats: Array, statuses: Array, judged: Array, labelled: Array,
) -> tuple[int, int, int]:  # fmt: skip
    """Returns the numbers of beats, statuses and judged candidates. The last two arrays are traces, for training."""
    s = state[0]
    if s.first_tick < 0:
        s.first_tick = first
    n_beats = n_statuses = n_judged = 0
    for k in range(len(ticks)):
        now = first + k
        _take(s, now, ticks[k])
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
                _trace(judged, n_judged, np.float64(tick), s, s.candidate_features)
                n_judged += 1
                if not len(judged):  # training sees the network alone
                    s.logits[0] += _prior(s, tick)
                if abs(s.logits[0]) < _UNSURE and now - tick < SECOND_LOOK:
                    s.due = tick + SECOND_LOOK
                    break
                if s.logits[0] > 0:
                    _accept(s, labeller, tick, beats[n_beats], labelled, n_beats)
                    beats[n_beats, TICK] = now
                    n_beats += 1
            s.head += 1
        if now % STATUS_TICKS == 0:
            _status(s, now, statuses[n_statuses])
            n_statuses += 1
    return n_beats, n_statuses, n_judged

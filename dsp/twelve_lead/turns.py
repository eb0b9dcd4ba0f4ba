"""Leads that were recorded in turn, as in the 4x3 and 6x2 layouts of a resting ECG. Each has only its own beats."""

import numpy as np
from msgspec import Struct

from dsp.blocks import Array
from dsp.twelve_lead.align import align

_LEAST_LEADS = 3  # that lack one end of the signal
_STILL_S = 0.4  # a lead that holds one value for this long is filled in, not recorded
_SHORTEST_S = 1.5
_SLACK_S = 0.2
_EDGE_S = 0.15  # a beat this near the end of a stretch has no whole QRS in it


class Turn(Struct):
    leads: list[int]
    start_s: float
    end_s: float


def _extent(x: Array, still: int) -> tuple[int, int]:
    """The first sample at which a lead moves, and the last."""
    moves = np.flatnonzero(np.abs(np.diff(x)) > 0)
    if len(moves) < 2:
        return 0, 0
    first, last = int(moves[0]) + 1, int(moves[-1])
    return first if first > still else 0, last if len(x) - last > still else len(x)


def find_turns(x: Array, rate_hz: float) -> list[Turn]:
    """The stretches of groups of leads that follow each other; none if the leads (a row each) were recorded at once."""
    still = round(_STILL_S * rate_hz)
    if len(x) < 2 * _LEAST_LEADS or x.shape[1] < 2 * still:
        return []
    if any((~(np.ptp(end, axis=1) > 0)).sum() < _LEAST_LEADS for end in (x[:, :still], x[:, -still:])):
        return []
    turns: list[Turn] = []
    for lead, row in enumerate(x):
        start_s, end_s = (k / rate_hz for k in _extent(row, still))
        if end_s - start_s >= _SHORTEST_S:
            alike = (t for t in turns if abs(t.start_s - start_s) < _SLACK_S and abs(t.end_s - end_s) < _SLACK_S)
            if turn := next(alike, None):
                turn.leads.append(lead)
            else:
                turns.append(Turn([lead], start_s, end_s))
    groups = [turn for turn in turns if len(turn.leads) > 1]
    return turns if any(a.end_s < b.start_s + _SLACK_S for a in groups for b in groups) else []


def blanked(x: Array, rate_hz: float, turns: list[Turn]) -> Array:
    """The leads, missing outside their own stretches."""
    out = np.full_like(x, np.nan)
    for turn in turns:
        own = slice(round(turn.start_s * rate_hz), round(turn.end_s * rate_hz))
        out[turn.leads, own] = x[turn.leads, own]
    return out


def align_in_turn(x: Array, rate_hz: float, times_s: Array, labels: Array, turns: list[Turn]) -> tuple[Array, Array]:
    """As `align`. A rhythm lead lines up all beats; without one, each group of leads lines up its own."""
    first_s, last_s = min(turn.start_s for turn in turns), max(turn.end_s for turn in turns)
    whole = [turn for turn in turns if turn.start_s < first_s + _SLACK_S and turn.end_s > last_s - _SLACK_S]
    centres_s, alike = times_s.copy(), np.zeros(len(times_s), bool)
    for turn in whole[:1] or sorted(turns, key=lambda turn: turn.end_s - turn.start_s):
        own = (times_s > turn.start_s + _EDGE_S) & (times_s < turn.end_s - _EDGE_S)
        if own.any():
            centres_s[own], alike[own] = align(x[turn.leads], rate_hz, times_s[own], labels[own])
    return centres_s, alike

"""Twice a second, one look at the ECG: the detector's status, the proof of its beats, and the waveform's verdict."""

import numpy as np
from msgspec import Struct

from dsp.blocks import UNCALIBRATED, Array
from dsp.ecg import detector, nets, proof, waveform
from dsp.ecg.front import TICK_HZ
from dsp.ecg.taps import Conditioned

LOOK_S = detector.STATUS_TICKS / TICK_HZ
WINDOW_S = waveform.WINDOW / TICK_HZ


class Look(Struct, gc=False):
    at: float
    seen: float  # the share of its time with a signal; 0 if too little to say anything
    unrest: float  # the calmest lead's activity, as a share of a beat's
    spike_s: float  # a new pacing spike; negative if there is none
    left_out: int  # a bit for each such lead
    shown_s: float  # the last beat that showed a beating heart
    proven: float  # the share of the last beats that were proof
    ventricular: float  # log odds of VT or VF
    fibrillating: float  # the share of that which is VF


class Looks:
    def __init__(self, paced: bool, folder: str | None) -> None:
        self._net, self._paced = nets.load_weights("waveform", waveform.SIZE, folder), paced
        self._memory, self._first_tick = proof.new_memory(), 0
        self._ticks: Array = np.empty((0, 0), np.float32)
        self._calibrated: Array = np.empty(0, bool)
        self._new: list[Array] = []  # ticks that nothing has needed yet

    def warm_up(self) -> None:
        ticks, calibrated, masks = np.zeros((waveform.WINDOW, 1), np.float32), np.ones(1, bool), np.zeros(0, np.int64)
        rows = np.zeros((0, detector.BEAT_COLUMNS)), np.zeros((0, detector.STATUS_COLUMNS))
        proof.examine(proof.new_memory(), ticks, 0, *rows, calibrated, False)
        waveform.verdicts(self._net, ticks, masks, calibrated, masks, masks, True)

    def take(self, ecg: Conditioned) -> list[Look]:
        if not self._ticks.size:
            self._ticks = np.full((waveform.WINDOW, len(ecg.leads)), np.nan, np.float32)
            self._calibrated = np.array([lead.unit != UNCALIBRATED for lead in ecg.leads])
        self._new.append(ecg.ticks)
        if not (ecg.statuses_at or len(ecg.beats)):
            return []
        self._ticks, self._new = np.concatenate([self._ticks[-waveform.WINDOW :], *self._new]), []
        self._first_tick = ecg.first_tick + len(ecg.ticks) - len(self._ticks)
        statuses, calibrated = ecg.statuses, self._calibrated
        proofs = proof.examine(
            self._memory, self._ticks, self._first_tick, ecg.beats, statuses, calibrated, self._paced
        )
        if not ecg.statuses_at:
            return []
        rows, shown_rows = statuses.tolist(), proofs.tolist()
        ends = np.array([int(row[detector.STATUS_TICK]) + 1 - self._first_tick for row in rows])
        left_out = [int(row[detector.LEFT_OUT]) for row in rows]
        showing = np.array([int(row[proof.SHOWING]) & ~out for row, out in zip(shown_rows, left_out, strict=True)])
        verdicts = waveform.verdicts(self._net, self._ticks, ends, calibrated, showing, np.array(left_out), False)
        return [
            Look(
                at,
                seen,
                unrest,
                spike / TICK_HZ,
                int(out),
                shown / TICK_HZ,
                share,
                verdict[waveform.VENTRICULAR],
                verdict[waveform.FIBRILLATING],
            )
            for at, (_, seen, unrest, spike, out), (shown, share, _), verdict in zip(
                ecg.statuses_at, rows, shown_rows, verdicts.tolist(), strict=True
            )
        ]

    def verdict(self, last_tick: float, left_out: int) -> list[float]:
        """The waveform's row for the window that ends at a tick of the last span."""
        ends = np.array([min(int(last_tick) + 1 - self._first_tick, len(self._ticks))])
        rows = waveform.verdicts(
            self._net, self._ticks, ends, self._calibrated, np.array([-1]), np.array([left_out]), True
        )
        return list(rows[0].tolist())

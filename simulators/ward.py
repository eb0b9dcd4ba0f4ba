"""Synthetic patients who come with a past."""

import asyncio
from collections.abc import AsyncIterator, Iterable

from devices.timing.paced import Paced
from dsp.blocks import Batch
from simulators.scenarios import simulate

_TURN_S = 0.002


class _Abreast(Paced):
    """Delivers its history in step with the others, so that no bed is live while the rest still take all the time."""

    def __init__(self, scenario: str, history_s: float, ward: list["_Abreast"]) -> None:
        super().__init__(simulate(scenario), head_start_s=history_s)
        self.filled, self._ward = 0.0, ward

    async def stream(self) -> AsyncIterator[Batch]:
        try:
            async for batch in super().stream():
                yield batch
                if self.filled < 1:
                    self.filled = min(1.0, batch.end_s / self.head_start_s)
                    while self.filled > min(bed.filled for bed in self._ward):  # noqa: ASYNC110
                        await asyncio.sleep(_TURN_S)
        finally:
            self.filled = 1.0


def with_history(patients: Iterable[tuple[str, float]]) -> list[Paced]:
    """A feed for each (scenario, seconds of history). All of them go live at the same moment."""
    ward: list[_Abreast] = []
    ward += [_Abreast(scenario, history_s, ward) for scenario, history_s in patients]
    return list(ward)

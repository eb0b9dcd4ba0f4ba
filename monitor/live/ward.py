"""What a screen or a terminal needs of the beds that it shows."""

from collections.abc import Collection
from typing import Protocol

from dsp.events import Status
from monitor.bed.commands import Command
from monitor.live.bus import Subscription
from monitor.live.supervisor import Supervisor


class Ward(Protocol):
    """Beds to watch, in this process or behind a broker."""

    supervisor: Supervisor

    def subscribe(self, *types: str, beds: Collection[str] | None = None) -> Subscription: ...

    def statuses(self) -> list[Status]: ...

    async def command(self, bed: str, command: Command) -> None:
        """Raises InputError if the command is refused."""

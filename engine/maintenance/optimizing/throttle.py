"""Keeps the optimizer out of the clients' way."""

import contextlib
from collections.abc import Callable, Iterator

from engine.context import Context
from engine.maintenance.optimizing.policy import IDLE_REQUESTS_PER_SECOND, IDLE_SECONDS
from engine.pace import Pace

# Beside busy clients, a pass on request gets about this share of one core.
_SHARE = 0.08
_LONGEST_PAUSE_SECONDS = 0.5


class Throttle:
    """Paces a pass. One that nobody waits for stands still unless clients are idle, and any other slows down."""

    def __init__(self, context: Context, count_requests: Callable[[], int]) -> None:
        self._health = context.health
        self._count_requests = count_requests
        self._pace = Pace(count_requests, _SHARE, _LONGEST_PAUSE_SECONDS)
        self._at_tick = self._idle_ticks = 0
        self._waiting_commands = 0

    @contextlib.contextmanager
    def awaited(self) -> Iterator[None]:
        """Surrounds a command that waits for a pass. Meanwhile a pass goes on although clients are busy."""
        self._waiting_commands += 1
        try:
            self._health.notify()
            yield
        finally:
            self._waiting_commands -= 1

    @property
    def is_awaited(self) -> bool:
        return self._waiting_commands > 0

    @property
    def were_clients_served(self) -> bool:
        """Whether clients were served during the last step. If so, the next should be short and use one core."""
        return self._pace.were_clients_served

    def tick(self) -> None:
        """Counts the seconds in a row in which clients were idle. Call it once a second."""
        before, self._at_tick = self._at_tick, self._count_requests()
        self._idle_ticks = self._idle_ticks + 1 if self._at_tick - before < IDLE_REQUESTS_PER_SECOND else 0

    @property
    def is_idle(self) -> bool:
        recent = self._count_requests() - self._at_tick
        return self._idle_ticks >= IDLE_SECONDS and recent < IDLE_REQUESTS_PER_SECOND

    async def give_way(self) -> None:
        """Pauses between two steps. The caller must hold nothing that clients or collection may need."""
        await self._pace.give_way()
        while not (self.is_awaited or self.is_idle):
            await self._health.progress()
        self._pace.resume()

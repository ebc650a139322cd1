"""Lets background work give way to clients."""

import contextlib
from collections.abc import Callable, Iterator

import trio

# While clients are active, background work that nobody waits for gets about this share of the thread.
_SHARE = 0.25
_LONGEST_PAUSE_SECONDS = 0.05


class Pace:
    """Holds work to a `share` of the time, for as long as `count_requests` shows that clients are being served."""

    def __init__(
        self,
        count_requests: Callable[[], int],
        share: float = _SHARE,
        longest_pause_seconds: float = _LONGEST_PAUSE_SECONDS,
    ) -> None:
        self._count_requests = count_requests
        self._pause_per_second, self._longest_pause_seconds = (1 - share) / share, longest_pause_seconds
        self._requests = 0
        self._resumed = 0.0
        self._is_urgent = False
        # Whether a client was served during the last slice of work, or the pause before it.
        self.were_clients_served = False

    @contextlib.contextmanager
    def urgently(self, is_urgent: bool) -> Iterator[None]:
        """Ends the pauses of all background work for a while. When space is short they only hold the writers up."""
        self._is_urgent = is_urgent
        try:
            yield
        finally:
            self._is_urgent = False

    async def give_way(self) -> None:
        """Pauses between two slices of work, in proportion to the last one, if a client was served meanwhile."""
        requests = self._count_requests()
        self.were_clients_served, self._requests = requests != self._requests, requests
        if self.were_clients_served and not self._is_urgent:
            worked = trio.current_time() - self._resumed
            await trio.sleep(min(self._longest_pause_seconds, worked * self._pause_per_second))
        else:
            await trio.lowlevel.checkpoint()
        self.resume()

    def resume(self) -> None:
        """Begins a slice of work, so that a wait before it does not count as work."""
        self._resumed = trio.current_time()

"""Notices device calls that never return, and lets a task stop waiting for the thread that is stuck in one."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

from engine.errors import Unavailable
from engine.runtime import Runtime

T = TypeVar("T")

# A busy spinning disk answers well within this.
SILENCE_SECONDS = 5.0
# A disk may try a weak sector for this long. Scrub and replace wait for its verdict.
WEAK_SECTOR_SECONDS = 60.0


@dataclass(eq=False, slots=True)
class Call:
    """A call on a device. It is among the calls `under_way` while its `with` block runs."""

    path: str
    thread: int
    started: float
    offset: int
    length: int
    under_way: set["Call"] = field(repr=False)

    def __enter__(self) -> None:
        self.under_way.add(self)

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        self.under_way.remove(self)


class Watchdog:
    """Keeps the device calls that are under way, with the time at which each began."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._calls: set[Call] = set()

    def timing(self, path: str, offset: int = 0, length: int = 0) -> Call:
        """Surrounds one call on a device, on any thread."""
        return Call(path, threading.get_ident(), self._runtime.monotonic(), offset, length, self._calls)

    def overdue(self, seconds: float = SILENCE_SECONDS) -> list[Call]:
        """Returns the calls that have been under way for so long."""
        if not self._calls:
            return []
        deadline = self._runtime.monotonic() - seconds
        return [call for call in self._calls.copy() if call.started <= deadline]

    async def read(self, work: Callable[[], T], seconds: float = SILENCE_SECONDS) -> T:
        """Runs `work` on a thread. Raises Unavailable if one of its device calls takes longer than `seconds`.

        The thread is left behind then, or if the caller is cancelled. So `work` must write to no device, and
        to no buffer that is used again.
        """
        threads = []

        def run() -> T:
            threads.append(threading.get_ident())
            return work()

        def require_progress() -> None:
            for call in self.overdue(seconds):
                if call.thread in threads:
                    raise Unavailable(f"{call.path} does not answer", seconds, device_down=True)

        return await self._runtime.offload_abandonable(run, require_progress)

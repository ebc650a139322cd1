"""What the engine takes from its process: threads, the time of day, randomness and scratch files.

The simulator replaces the first three, which makes a run repeatable from its seed.
"""

import contextlib
import os
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

import trio

from engine.errors import Unavailable

T = TypeVar("T")

_MOST_CORES = 8
# Commits are brief while their mean time is below the first. One that stalls counts as the second.
_BRIEF_SECONDS, _STALL_SECONDS = 0.001, 0.016
# The mean follows about so many of the latest commits.
_MEAN_COMMITS = 8
_READER_THREADS = 32
_WATCH_SECONDS = 0.5


class Runtime:
    """The real threads, clocks and randomness of this process."""

    def __init__(self) -> None:
        self.cores = min(_MOST_CORES, len(os.sched_getaffinity(0)))
        self._mean_commit_seconds = 2 * _BRIEF_SECONDS
        self._readers = trio.CapacityLimiter(_READER_THREADS)

    async def offload(self, work: Callable[[], T]) -> T:
        """Runs `work` on a worker thread. Once started, it finishes even if the caller is cancelled."""
        return await trio.to_thread.run_sync(work)

    async def offload_abandonable(self, work: Callable[[], T], watch: Callable[[], None]) -> T:
        """Runs `work` on a thread, which is left behind if the caller is cancelled or a call of `watch` raises."""
        result: Future[T] = Future()

        def run() -> None:
            try:
                result.set_result(work())
            except BaseException as error:
                result.set_exception(error)

        async with self._readers:
            ended = self.attempt(run)
            while not ended.is_set():
                with trio.move_on_after(_WATCH_SECONDS) as scope:
                    await ended.wait()
                if scope.cancelled_caught:
                    watch()
        if not result.done():
            raise Unavailable("no thread could be started to read")
        return result.result()

    def attempt(self, work: Callable[[], None]) -> trio.Event:
        """Starts `work` on a worker thread at once. The event is set when it has ended, in success or not."""
        ended, token = trio.Event(), trio.lowlevel.current_trio_token()

        def deliver(outcome: object) -> None:
            with contextlib.suppress(trio.RunFinishedError):
                token.run_sync_soon(ended.set)

        try:
            trio.lowlevel.start_thread_soon(work, deliver)
        except RuntimeError:
            ended.set()
        return ended

    @property
    def is_brief(self) -> bool:
        """Whether commits have lately been quick enough to run on the trio thread.

        On flash one takes about as long as the trip to a thread and back, which would halve the rate of
        synchronous writes. A stall, or a few slow commits, send the next ones to a thread again.
        """
        return self._mean_commit_seconds < _BRIEF_SECONDS

    def run_timed(self, commit: Callable[[], None]) -> None:
        """Blocking call. Runs a commit, and adds its time to the mean that `is_brief` goes by."""
        start = time.perf_counter()
        commit()
        seconds = min(time.perf_counter() - start, _STALL_SECONDS)
        self._mean_commit_seconds += (seconds - self._mean_commit_seconds) / _MEAN_COMMITS

    async def offload_brief(self, commit: Callable[[], None]) -> None:
        """Runs a commit on this thread while commits are brief, and otherwise on a worker."""
        if self.is_brief:
            self.run_timed(commit)
        else:
            await self.offload(lambda: self.run_timed(commit))

    def open_scratch_file(self) -> int:
        """Blocking call. Returns the descriptor of a nameless file. It avoids /tmp, which is often memory."""
        with tempfile.TemporaryFile(dir=os.environ.get("TMPDIR") or "/var/tmp") as file:
            return os.dup(file.fileno())

    def monotonic(self) -> float:
        """Returns the seconds on a clock that never jumps. Any thread may call it."""
        return time.monotonic()

    def now_ns(self) -> int:
        return time.time_ns()

    def random_bytes(self, count: int) -> bytes:
        return os.urandom(count)

    def random_bits(self, bits: int) -> int:
        return int.from_bytes(self.random_bytes(8), "little") >> (64 - bits)

"""Starts, watches and stops the reader threads of `lsfs.fuse.reader_threads`."""

import _thread
import time
from collections.abc import Callable

import trio

from engine.chore import Wakeup
from lsfs.fuse.filesystem import FileSystem
from lsfs.fuse.request_loop import RequestLoop

# While the threads are at work, they are looked after this often.
_TICK_SECONDS = 0.05
# The engine takes over a read for which a thread has been waiting this long.
_OVERDUE_NS = 1_000_000_000


def _start_thread(function: Callable[..., None], *arguments: object) -> None:
    # It does not wait until the thread runs, and the process does not wait for it to end.
    _thread.start_new_thread(function, arguments)


class ReaderWatch:
    def __init__(self, loop: RequestLoop, file_system: FileSystem) -> None:
        self._loop = loop
        self._file_system = file_system
        self._activity = Wakeup()
        loop.use_pool(file_system, _start_thread, self._activity.wake)

    def switch_pool(self) -> None:
        """Replaces the threads with ones that read from the pool that the file system has now."""
        self.stop()
        self._loop.use_pool(self._file_system, _start_thread, self._activity.wake)

    def stop(self) -> None:
        """Returns once no thread will use the device again. One that waits for a disk is left behind."""
        self._loop.threads.stop()
        while not self._loop.threads.is_idle:
            time.sleep(0.001)

    async def run(self) -> None:
        while True:
            await self._activity.wait()
            await trio.sleep(_TICK_SECONDS)
            while self._loop.threads.supervise(time.monotonic_ns() - _OVERDUE_NS):
                await trio.sleep(_TICK_SECONDS)

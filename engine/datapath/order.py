"""The one order of client operations.

Writes, discards and changes of attributes go into the write cache. Every other operation is *exclusive*: it waits
until the cache is empty, and then changes the map itself. So between any two transactions the map reflects a
prefix of the order.
"""

import contextlib
from collections.abc import AsyncIterator, Callable

import trio

from engine.context import Context
from engine.datapath.flush import Flusher
from engine.datapath.operations import ExclusiveOperation
from engine.datapath.retention import Retention
from engine.datapath.write_cache import WriteCache
from engine.datapath.write_log import WriteLog
from engine.invariants import require
from engine.metadata.recovery import Metadata
from engine.patience import FOREVER, REQUEST_SECONDS, patiently
from engine.storage.fetcher import Miss, Preparation


class Order:
    """Gives operations their turns, and runs the exclusive ones."""

    def __init__(
        self,
        context: Context,
        metadata: Metadata,
        cache: WriteCache,
        flusher: Flusher,
        log: WriteLog,
        retention: Retention,
    ) -> None:
        self._counters = context.counters
        self._store, self._destager, self._fetcher = metadata.store, metadata.destager, metadata.fetcher
        self._cache = cache
        self._flusher = flusher
        self._log = log
        self._retention = retention
        # Returns whether an operation may be numbered now. That holds in a `turn`.
        self.has_room = retention.has_room
        # Held while an operation waits for the cache. Those that wait go in turn.
        self._gate = trio.StrictFIFOLock()
        # How many exclusive operations wait, which nothing may overtake. Waiting writes may be overtaken: the gate
        # passes one in each turn of the event loop, so a queue that every write joined would never end.
        self.exclusives = 0

    @property
    def next_sequence(self) -> int:
        return self._log.sequence + 1

    @contextlib.asynccontextmanager
    async def turn(self, ready: Callable[[], bool]) -> AsyncIterator[None]:
        """Flushes batches until the cache is `ready`. It raises Unavailable if a flush gets no answer."""
        async with self._gate:
            while not (ready() and self.has_room()):
                self._counters.write_cache_waits += 1
                if not self.has_room():
                    await self._retention.make_room(urgent=True)
                elif self._cache.frozen or self._cache.is_empty or not self._makes_room(ready):
                    await self._flusher.flush_next(urgent=True)
            yield

    @contextlib.asynccontextmanager
    async def waiting_turn(self, ready: Callable[[], bool]) -> AsyncIterator[None]:
        """Does the same as `turn`, but tries again for as long as the cache cannot be flushed."""
        async with contextlib.AsyncExitStack() as stack:
            await patiently(lambda: stack.enter_async_context(self.turn(ready)), FOREVER)
            yield

    def _makes_room(self, ready: Callable[[], bool]) -> bool:
        """Freezes the active batch, and returns whether the empty one that follows it is enough."""
        self._cache.freeze()
        self._flusher.chore.wake()
        return ready()

    async def exclusive(
        self,
        choose: Callable[[], ExclusiveOperation | None],
        apply: Callable[[ExclusiveOperation], object],
        seconds: float = REQUEST_SECONDS,
    ) -> None:
        """Runs an operation on the map, after all earlier ones. It waits `seconds` for what gives no answer.

        `choose` is the look for `apply`. It checks and builds the operation when its turn has come.
        """

        async def attempt() -> None:
            preparation = Preparation()
            while not await self._try_exclusive(choose, apply, preparation):
                # Outside the gate, so that writes go on meanwhile.
                await self._fetcher.look(choose, preparation)

        await patiently(attempt, seconds)

    async def _try_exclusive(
        self,
        choose: Callable[[], ExclusiveOperation | None],
        apply: Callable[[ExclusiveOperation], object],
        preparation: Preparation,
    ) -> bool:
        self.exclusives += 1
        try:
            async with self.turn(lambda: self._cache.is_empty):
                await self._destager.room()
                with self._fetcher.using(preparation):
                    try:
                        operation = choose()
                    except Miss:
                        return False
                    if operation:
                        require(self._cache.is_empty, "no write overtakes an exclusive operation")
                        preparation.is_final = True
                        with self._store.transaction():
                            self._store.mark_changed()
                            apply(operation)
                            self._store.roots.cut = self._log.add(operation)
                    return True
        finally:
            self.exclusives -= 1

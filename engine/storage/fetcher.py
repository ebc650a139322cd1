"""Gives code that must not await what it needs from the devices, without blocking the request thread.

Such code runs as a *look*: a function that changes nothing, or nothing that it minds changing twice. What
is not in memory makes it raise `Miss`. That is read on worker threads, and the look is run again. The outcome
of each read, an error too, stays in the look's `Preparation`, so a transaction that follows at once meets
exactly what the look met.
"""

import contextlib
from collections.abc import Awaitable, Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import trio

from engine.context import Context
from engine.errors import Corruption, EngineError, Unavailable

T = TypeVar("T")
Item = TypeVar("Item")

_READS_AT_ONCE = 16


@dataclass(frozen=True, slots=True)
class Want(Generic[T]):
    """One verified read. Its key names the bytes as well as their place, so an outcome never goes stale."""

    key: Hashable
    # Gives None instead of waiting for a device.
    cached: Callable[[], T | None]
    # A blocking call, on any thread, that writes nothing. Raises Corruption or Unavailable.
    read: Callable[[], T]
    # Runs on the trio thread after `read`, to act on any damage that it came across.
    review: Callable[[], None] = lambda: None
    # Runs before `read` where a task can wait, so that reads of neighbouring bytes share one download.
    gather: Callable[[], Awaitable[None]] | None = None


class Miss(trio.WouldBlock):
    """Going on would wait for a device."""

    def __init__(self, wants: list[Want[Any]]) -> None:
        self.wants = wants


@dataclass
class Preparation:
    """What has been read for one look. While it is current, no page is evicted."""

    outcomes: dict[Hashable, Any] = field(default_factory=dict)
    # Set while the transaction runs, which cannot be repeated.
    is_final: bool = False


# For a single try that loads nothing and keeps nothing.
_NO_WAIT = Preparation()


@dataclass
class _Read:
    ended: trio.Event = field(default_factory=trio.Event)
    # Stays None if the task that was reading is cancelled.
    outcome: Any = None


def each(function: Callable[[Item], T], items: Iterable[Item]) -> list[T]:
    """Maps a function within a look, and raises one Miss for all items, so that they are read side by side."""
    results, wants = [], []
    for item in items:
        try:
            results.append(function(item))
        except Miss as miss:
            wants += miss.wants
    if wants:
        raise Miss(wants)
    return results


class Fetcher:
    """Runs looks, and reads on worker threads what they miss."""

    def __init__(self, context: Context, trim: Callable[[], None]) -> None:
        """`trim` shrinks the caches to their sizes again, once a preparation no longer pins what they hold."""
        self._counters, self._watchdog = context.counters, context.watchdog
        # None outside any look. Reads then block, which suits only opening and checking a pool.
        self._preparation: Preparation | None = None
        self._trim = trim
        self._under_way: dict[Hashable, _Read] = {}

    @property
    def is_pinning(self) -> bool:
        return self._preparation is not None and self._preparation is not _NO_WAIT

    def get(self, want: Want[T]) -> T:
        """Returns or raises the outcome of a read. Within a look it raises Miss instead of waiting for a device."""
        preparation = self._preparation
        if preparation is None:
            return self.read_here(want)
        outcome = preparation.outcomes.get(want.key)
        if outcome is None:
            if preparation.is_final:
                return self.read_here(want)
            if (outcome := want.cached()) is None:
                raise Miss([want])
            if preparation is not _NO_WAIT:
                preparation.outcomes[want.key] = outcome
        if isinstance(outcome, EngineError):
            raise outcome.with_traceback(None)
        return outcome

    def read_here(self, want: Want[T]) -> T:
        """Does a read on this thread, blocking it. A transaction does so only if its look left something out."""
        try:
            return want.read()
        finally:
            want.review()

    @contextlib.contextmanager
    def using(self, preparation: Preparation) -> Iterator[None]:
        """Runs the body as a look, with what has been loaded for it so far. The body must not await."""
        self._preparation = preparation
        try:
            yield
        finally:
            self._preparation, preparation.is_final = None, False
            self._trim()

    def look_nowait(self, look: Callable[..., T], *arguments: object) -> T:
        """Runs a look once, loading and pinning nothing. It raises Miss, a WouldBlock, if the look has to wait."""
        self._preparation = _NO_WAIT
        try:
            return look(*arguments)
        finally:
            self._preparation = None

    def look_once(self, look: Callable[[], T], preparation: Preparation | None) -> T:
        """Runs a look once, with what has been loaded for it so far, if anything."""
        with self.using(preparation or _NO_WAIT):
            return look()

    async def look(self, look: Callable[[], T], preparation: Preparation | None = None) -> T:
        """Runs `look` until it misses nothing. Each read is tried once, so it may raise Unavailable."""
        preparation = preparation or Preparation()
        while True:
            try:
                return self.look_once(look, preparation)
            except Miss as miss:
                wants = miss.wants
            await self.load(wants, preparation)

    async def look_each(self, function: Callable[[Item], T], items: Sequence[Item]) -> list[T]:
        """Maps a function over items as one look, so that what they miss is read side by side."""
        return await self.look(lambda: each(function, items))

    async def load(self, wants: list[Want[Any]], preparation: Preparation) -> None:
        """Does the reads side by side, and keeps their outcomes in the preparation."""
        distinct = {want.key: want for want in wants}
        pending = iter(distinct.values())

        async def read_some() -> None:
            for want in pending:
                if (outcome := await self._read(want)) is not None:
                    preparation.outcomes[want.key] = outcome

        if len(distinct) == 1:
            return await read_some()
        async with trio.open_nursery() as nursery:
            for _ in range(min(_READS_AT_ONCE, len(distinct))):
                nursery.start_soon(read_some)

    async def _read(self, want: Want[Any]) -> Any:
        """Returns the outcome of a read, which tasks that want the same bytes at once share."""
        if read := self._under_way.get(want.key):
            self._counters.page_lock_waits += 1
            await read.ended.wait()
            return read.outcome
        read = self._under_way[want.key] = _Read()
        try:
            if want.gather:
                await want.gather()
            read.outcome = await self._watchdog.read(want.read)
            self._counters.pages_loaded_aside += 1
        except (Corruption, Unavailable) as error:
            read.outcome = error
        finally:
            del self._under_way[want.key]
            read.ended.set()
        want.review()
        return read.outcome

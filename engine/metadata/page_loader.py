"""Loads pages for reads on worker threads, so that one read's wait for a device holds up no other request."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

from engine.context import Context
from engine.metadata.page_locks import PageLocks
from engine.metadata.page_store import ColdPage, PageStore, verified_page
from engine.storage.segments import Segments

T = TypeVar("T")

# Enough for the deepest tree and the pages of a large read. A tiny cache may evict them as fast as they come.
_MOST_LOADS = 12


class PageLoader:
    def __init__(self, context: Context, store: PageStore, segments: Segments) -> None:
        self._context = context
        self._store = store
        self._segments = segments
        self._locks = PageLocks()

    async def run(self, look: Callable[[], T]) -> T:
        """Calls `look`, which only reads pages, again after loading each one that it finds cold."""
        for _ in range(_MOST_LOADS):
            self._store.impatient = True
            try:
                return look()
            except ColdPage as cold:
                page = cold.page
            finally:
                self._store.impatient = False
            await self._load(page)
        return look()

    async def _load(self, page: int) -> None:
        if self._locks.is_claimed(page):
            self._context.counters.page_lock_waits += 1
            async with self._locks.hold(page, exclusive=False):
                return
        async with self._locks.hold(page, exclusive=True):
            place, seal = location = self._store.table.lookup(page)
            read = partial(self._segments.read, place >> 32, place & 0xFFFFFFFF, seal & 0xFFFF)
            data = verified_page(await self._context.runtime.offload(read), seal)
            self._context.counters.pages_loaded_aside += 1
            self._store.install(page, location, data)

"""Empties the journal, by merging each log into the thing below it, and holds writers back when it lags.

Destage itself logs a move for each page. Transactions may start only while the ring, what is still
unlogged, and that need together stay within half of it. A transaction takes at most a quarter, so a
destage always fits.
"""

import trio

from engine.context import Context
from engine.errors import NoSpace, Stopped
from engine.health import Chore
from engine.metadata.journal import ROW_BYTES, Journal
from engine.metadata.page_store import PageStore
from engine.metadata.pages import PAGE_CELLS
from engine.storage.ring import Mark
from engine.storage.segments import Segments

_PAGES_PER_SLICE = 32


class Destager:
    def __init__(self, context: Context, segments: Segments, store: PageStore, journal: Journal) -> None:
        self._context = context
        self._segments = segments
        self._store = store
        self._journal = journal
        self._lock = trio.Lock()
        # Where the ring and the sequence stood when the frozen deltas froze.
        self._freeze: tuple[Mark, int] | None = None
        self._table_unsettled = store.table.is_frozen
        # How many pages one transaction may change in every cell.
        self.step_pages = max(1, journal.ring.size_bytes // (256 * PAGE_CELLS))
        # Set during replay, which must finish in memory even if nothing can be written.
        self.overcommit = False
        self.chore = Chore(context.health, self._keep_up)

    def _pressure(self) -> float:
        """1 when transactions must wait."""
        journal, store, settings = self._journal, self._store, self._context.settings
        logged = journal.ring.used_bytes + journal.unlogged_bytes + store.deltas.page_count * ROW_BYTES
        return max(
            2 * logged / journal.ring.size_bytes,
            store.deltas.memory_bytes / settings.delta_bytes,
            store.table.logged_moves / settings.translation_entries,
        )

    async def room(self) -> None:
        """Returns when a transaction may start. Call it with no await between the two."""
        try:
            while True:
                self._context.health.require_writable()
                pressure = self._pressure()
                if pressure >= 0.5:
                    self.chore.wake()
                if self._segments.unwritten_bytes > self._context.settings.unwritten_bytes:
                    await self._segments.write_next()
                elif pressure >= 1:
                    self._context.counters.journal_waits += 1
                    await self._relieve(1)
                else:
                    return
        except (NoSpace, Stopped):
            if not self.overcommit:
                raise

    async def checkpoint(self) -> None:
        await self.room()
        await self._journal.checkpoint()

    async def _keep_up(self) -> None:
        await self._relieve(0.5)

    async def _relieve(self, limit: float) -> None:
        async with self._lock:
            # Rows are counted at their largest until they are encoded, so a checkpoint may be enough.
            if (
                self._pressure() >= limit
                and self._journal.unlogged_bytes > self._journal.ring.size_bytes // 16
            ):
                await self._journal.checkpoint()
            if self._pressure() >= limit * 0.75:
                await self._destage_all()

    async def destage(self) -> None:
        """Moves all that is in the journal now into pages, the table and the boot area."""
        async with self._lock:
            await self._destage_all()

    async def release_old_pages(self) -> None:
        """Destages the table alone, which frees the space of superseded page copies."""
        await self.room()
        async with self._lock:
            await self._destage_table()
            await self._journal.checkpoint()
            self._table_unsettled = False

    async def _destage_all(self) -> None:
        self._context.health.require_writable()
        tail = await self._destage_deltas()
        await self._destage_table()
        await self._journal.checkpoint(tail)
        self._table_unsettled = False

    async def _destage_deltas(self) -> Mark:
        store = self._store
        if self._freeze is None:
            store.deltas.freeze()
            self._freeze = (self._journal.ring.head, store.roots.sequence)
        pages = store.deltas.frozen_pages()
        for start in range(0, len(pages), _PAGES_PER_SLICE):
            await trio.lowlevel.checkpoint()
            if self._segments.unwritten_bytes > self._context.settings.unwritten_bytes:
                await self._segments.write_next()
            with store.transaction():
                for page in filter(store.deltas.is_frozen, pages[start : start + _PAGES_PER_SLICE]):
                    store.destage(page)
        (tail, store.roots.delta_floor), self._freeze = self._freeze, None
        self._context.counters.delta_destages += 1
        return tail

    async def _destage_table(self) -> None:
        table = self._store.table
        if self._table_unsettled:
            # A region's source side may be overwritten only once its last conversion is durable.
            await table.destage()
            await self._journal.checkpoint()
        self._table_unsettled = True
        table.freeze()
        await table.destage()

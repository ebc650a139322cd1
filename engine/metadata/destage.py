"""Empties the journal, by merging each log into the thing below it, and holds writers back when it lags.

Destage itself logs a move for each page, and rows of the ledger. Transactions may start only while the ring, what is
still unlogged, and that need together stay within half of it. A transaction takes at most a quarter, so a
destage always fits.

Slices of pages are read and encoded side by side, while transactions go on. A page's frozen deltas are its lock:
whatever replaces the page meanwhile drops them, and the copy that was encoded is then thrown away.

The deltas of a page that gives no answer are *carried*: merged with each other and logged again, so that
the page counts again once it can be read. That is bounded, and beyond the bound transactions wait.
"""

import contextlib
import logging
from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

import numpy as np
import trio

from engine.arrays import Words
from engine.chore import Chore
from engine.concurrency import side_by_side
from engine.context import Context
from engine.encoding.cell_words import PAGE_CELLS
from engine.errors import Corruption, EngineError, NoSpace, Stopped, Unavailable
from engine.metadata.deltas import DELTA_BYTES
from engine.metadata.journal import ROW_BYTES, Journal
from engine.metadata.page_store import PageStore
from engine.metadata.pages import describe, encode_pages, is_rebuildable, is_recountable
from engine.patience import COMMAND_SECONDS
from engine.storage.fetcher import each
from engine.storage.stores import Mark, SegmentStore

T = TypeVar("T")
log = logging.getLogger("lsfs")

_PAGES_PER_SLICE, _SLICES_AT_ONCE = 32, 3
# Encoding fewer pages than this costs less than handing them to a thread.
_FEWEST_PAGES_OFFLOADED = 8
# Carried deltas may take this share of the journal, and so may carried moves.
_CARRIED_SHARE = 1 / 32
# Each may also take this share of the memory for its log.
_CARRIED_MEMORY_SHARE = 1 / 4
# In memory, a carried page costs about as much as this many deltas.
_ROWS_PER_CARRIED_PAGE = 12
# From this pressure on, destage runs in the background. At 1, transactions wait for it.
_BACKGROUND_PRESSURE = 0.5
# Once a limit has been reached, relief goes on until the pressure is under this share of it.
_RELIEVED_SHARE = 0.75
# With more than this share of the journal unlogged, a checkpoint is tried before a destage.
_UNLOGGED_SHARE = 1 / 16
# A step has so much of the journal for each cell that it changes, which is about ten times what the cell takes.
_JOURNAL_BYTES_PER_STEP_CELL = 256


def _is_dispensable(page: int) -> bool:
    return is_recountable(page) or is_rebuildable(page)


class Destager:
    def __init__(self, context: Context, segments: SegmentStore, store: PageStore, journal: Journal) -> None:
        self._context = context
        self._segments = segments
        self._store = store
        self._journal = journal
        self._lock = trio.Lock()
        # Where the ring and the sequence stood when the frozen deltas froze.
        self._freeze: tuple[Mark, int] | None = None
        self._table_unsettled = store.table.is_frozen
        # Where the ring may begin once the table has settled.
        self._tail: Mark | None = None
        # How many pages one transaction may change in every cell.
        self.step_pages = max(1, journal.ring.size_bytes // (_JOURNAL_BYTES_PER_STEP_CELL * PAGE_CELLS))
        self._is_replaying = False
        rows, settings = int(journal.ring.size_bytes * _CARRIED_SHARE) // ROW_BYTES, context.settings
        self._most_carried_deltas = min(
            rows, int(settings.delta_bytes * _CARRIED_MEMORY_SHARE) // DELTA_BYTES
        )
        self._most_carried_moves = min(rows, int(settings.translation_entries * _CARRIED_MEMORY_SHARE))
        self.chore = Chore(context.health, self._keep_up)

    def _pressure(self) -> float:
        """Returns how full the fullest of the journal and the logs in memory is. At 1, transactions must wait."""
        journal, store, settings = self._journal, self._store, self._context.settings
        destage_bytes = store.deltas.page_count * ROW_BYTES + journal.ledger.bytes_to_convert(
            store.deltas.page_count + store.table.logged_moves
        )
        return max(
            2 * (journal.ring.used_bytes + journal.unlogged_bytes + destage_bytes) / journal.ring.size_bytes,
            journal.ledger.crowding,
            store.deltas.memory_bytes / settings.delta_bytes,
            store.table.logged_moves / settings.translation_entries,
        )

    @contextlib.contextmanager
    def replaying(self) -> Iterator[None]:
        """Lets transactions start even if nothing can be written, since replay must finish in memory at least."""
        self._is_replaying = True
        try:
            yield
        finally:
            self._is_replaying = False

    async def room(self, data_bytes: int = 0) -> None:
        """Returns when a transaction that stores so much data may start. Nothing may be awaited between the two."""
        try:
            if not self._segments.is_prepared(data_bytes):
                await self._segments.prepare(data_bytes)
            while True:
                self._context.health.require_writable()
                pressure = self._pressure()
                if pressure >= _BACKGROUND_PRESSURE:
                    self.chore.wake()
                if self._segments.unwritten_bytes > self._context.settings.unwritten_bytes:
                    await self._segments.write_next()
                elif pressure >= 1:
                    self._context.counters.journal_waits += 1
                    await self._relieve(1)
                else:
                    return
        except (NoSpace, Stopped):
            if not self._is_replaying:
                raise

    def prepared(
        self, look: Callable[[], T], data_bytes: int = 0
    ) -> contextlib.AbstractAsyncContextManager[T]:
        """Runs a transaction once the journal has room for it, and all that `look` reads is in memory."""
        return self._store.prepared(look, partial(self.room, data_bytes))

    async def checkpoint(self) -> None:
        await self.room()
        await self._journal.checkpoint()

    async def _keep_up(self) -> None:
        await self._relieve(_BACKGROUND_PRESSURE)

    async def _relieve(self, limit: float) -> None:
        async with self._lock:
            if self._journal.ledger.crowding >= limit * _RELIEVED_SHARE:
                await self._journal.rewrite_boot()
            # Rows are counted at their largest until they are encoded, so a checkpoint may be enough.
            has_much_unlogged = self._journal.unlogged_bytes > self._journal.ring.size_bytes * _UNLOGGED_SHARE
            if has_much_unlogged and self._pressure() >= limit:
                await self._journal.checkpoint()
            if self._pressure() >= limit * _RELIEVED_SHARE:
                await self._destage_all()

    async def destage(self) -> None:
        """Moves all that is in the journal now into pages, the table and the boot area."""
        async with self._lock:
            await self._destage_all()

    async def adopt_ledger(self) -> None:
        await self.room()
        async with self._lock:
            await self._journal.adopt_ledger()

    async def release_old_pages(self) -> None:
        """Destages the table alone, which frees the space of superseded page copies."""
        await self.room()
        async with self._lock:
            await self._settle_table()
            await self._destage_table(None)

    async def _destage_all(self) -> None:
        self._context.health.require_writable()
        await self._settle_table()
        await self._destage_table(await self._destage_deltas())

    async def _destage_deltas(self) -> Mark:
        store = self._store
        if self._freeze is None:
            store.deltas.freeze()
            self._freeze = (self._journal.ring.head, store.roots.sequence)
        pages = store.deltas.frozen_pages()
        unanswered: dict[int, Unavailable] = {}
        parts = [pages[start : start + _PAGES_PER_SLICE] for start in range(0, len(pages), _PAGES_PER_SLICE)]
        await side_by_side(partial(self._destage_pages, unanswered), parts, _SLICES_AT_ONCE)
        with store.transaction():
            self._carry(unanswered)
            (tail, store.roots.delta_floor), self._freeze = self._freeze, None
        self._context.counters.delta_destages += 1
        return tail

    async def _destage_pages(self, unanswered: dict[int, Unavailable], pages: list[int]) -> None:
        """Gives the pages new stored copies, and adds to `unanswered` those that could not be read."""
        store, images = self._store, {}
        await trio.lowlevel.checkpoint()
        async with store.prepared(partial(self._build, pages)) as built:
            for page, outcome in built:
                if isinstance(outcome, Unavailable):
                    unanswered[page] = outcome
                elif isinstance(outcome, EngineError):
                    store.give_up(page)
                else:
                    images[page] = outcome
            # The copy keeps later changes to cached pages out of what is encoded.
            stack = np.array(list(images.values()), np.int64).reshape(-1, PAGE_CELLS)
            included = store.roots.sequence
        encode = partial(encode_pages, list(images), stack, included)
        is_quick = len(stack) < _FEWEST_PAGES_OFFLOADED
        encoded = encode() if is_quick else await self._context.runtime.offload(encode)
        if not self._segments.is_prepared():
            await self._segments.prepare()
        if self._segments.unwritten_bytes > self._context.settings.unwritten_bytes:
            await self._segments.write_next()
        with store.transaction():
            for page, data, cells in zip(images, encoded, stack, strict=True):
                if store.deltas.is_frozen(page):
                    store.destage(page, data, included, is_blank=not cells.any())

    def _build(self, pages: list[int]) -> list[tuple[int, Words | EngineError]]:
        def build(page: int) -> tuple[int, Words | EngineError]:
            try:
                return page, self._store.build(page)
            except (Corruption, Unavailable) as error:
                return page, error

        return each(build, filter(self._store.deltas.is_frozen, pages))

    def _carry(self, unanswered: dict[int, Unavailable]) -> None:
        """Logs the deltas of pages that give no answer again, and raises if there are too many.

        Pages that hold no one's data come last, and are given up if they would hold up the pool for good.
        """
        deltas, carried, given_up, row_count = self._store.deltas, {}, [], 0
        for page in sorted(filter(deltas.is_frozen, unanswered), key=_is_dispensable):
            rows, error = deltas.carried_rows(page), unanswered[page]
            if page not in deltas.uncertain and row_count + len(rows) < self._most_carried_deltas:
                carried[page], row_count = rows, row_count + len(rows) + _ROWS_PER_CARRIED_PAGE
            elif _is_dispensable(page) and not error.device_down and error.seconds >= COMMAND_SECONDS:
                given_up.append(page)
            else:
                raise error
        for page, rows in carried.items():
            self._store.carry(page, rows)
            self._context.faults.work_postponed = True
        for page in given_up:
            log.error("giving up %s, which cannot be read; 'lsfs check --repair' restores it", describe(page))
            self._store.give_up(page)

    async def _destage_table(self, tail: Mark | None) -> None:
        self._store.table.freeze()
        self._table_unsettled, self._tail = True, tail
        await self._settle_table()

    async def _settle_table(self) -> None:
        """Finishes a destage of the table that has begun, which must come before the next one begins.

        A region's source side may be overwritten only once its last conversion is durable.
        """
        if self._table_unsettled:
            await self._store.table.destage(self._most_carried_moves)
            await self._journal.checkpoint(self._tail)
            self._table_unsettled, self._tail = False, None

"""Reads and changes cells. A change shows at once, and is durable with the next checkpoint.

No method awaits, so a transaction needs no lock. Changes are blind: they load no page. Reads do, so they run
within a look (see `engine.storage.fetcher`), or in a transaction that a look has prepared.
"""

import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from engine.arrays import Words, run_starts, spans, totals
from engine.context import Context
from engine.encoding.cell_words import PAGE_CELLS, cells_of, first_cell_of, index_of, kind_of, page_of
from engine.encoding.cells import CachedCells, skip_page
from engine.errors import Corruption, EngineError, Stopped, Unavailable
from engine.metadata.checkpoint import Roots, make_tag
from engine.metadata.deltas import Deltas
from engine.metadata.locations import ABSENT, GIVEN_UP
from engine.metadata.page_cache import PageCache
from engine.metadata.pages import PageKind, decode_page, encode_page
from engine.metadata.stored_pages import StoredPages
from engine.metadata.translation_table import TranslationTable
from engine.settings import PAGE_FRAME_BYTES
from engine.storage.fetcher import Fetcher, Miss, Preparation, Want
from engine.storage.stores import SegmentStore

T = TypeVar("T")

# From this many changed cells on, writing the page costs less than logging them and destaging it later.
BULK_CELLS = 128
# Enough for a catalog of 4,000 files, and few enough not to slow a mount.
_MOST_PRELOADED_PAGES = 900
_BLANK = np.zeros(PAGE_CELLS, np.int64)


class PageStore:
    def __init__(
        self,
        context: Context,
        roots: Roots,
        table: TranslationTable,
        stored: StoredPages,
        segments: SegmentStore,
        cache: PageCache,
        fetcher: Fetcher,
    ) -> None:
        self._health = context.health
        self._counters = context.counters
        self.roots = roots
        self.table = table
        self.stored = stored
        self._segments = segments
        self._fetcher = fetcher
        self.deltas = Deltas(context.counters)
        self._cache = cache
        self.frames = cache.frames
        self._cells = CachedCells(self.frames, self._load, self._counters)
        # Compiled, since a small read is mostly these.
        self.cell, self.descend = self._cells.cell, self._cells.descend
        self._unlogged_deltas: list[Words] = []
        self._unlogged_delta_rows = 0

    @property
    def unlogged_rows(self) -> int:
        return self._unlogged_delta_rows + len(self.table.unlogged)

    @property
    def cache_bytes(self) -> int:
        """The memory that cached pages take."""
        return self._cache.touched_count * PAGE_FRAME_BYTES

    @property
    def most_items(self) -> int:
        """More blocks or pages than the pool could ever number, which bounds what stored values may claim.

        Each takes over 32 bytes, addresses are reused when half are free, and a pool has at most 16 members.
        """
        return min(1 << 39, len(self._segments.descriptors) * self._segments.slot_bytes)

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """Changes that stand or fall together. The body must not await, so no checkpoint can split it."""
        before = self.roots.sequence
        try:
            yield
        except BaseException as error:
            if self.roots.sequence == before:
                raise
            self._health.stop(f"a change could not be finished: {self._health.describe(error)}")
            if isinstance(error, EngineError):
                raise Stopped(self._health.reason) from error
            raise

    def mark_changed(self) -> None:
        """Makes any failure of the transaction stop the pool, for a caller that changes more than cells."""
        self.roots.sequence += 1

    @contextlib.asynccontextmanager
    async def prepared(
        self, look: Callable[[], T], ready: Callable[[], Awaitable[None]] | None = None
    ) -> AsyncIterator[T]:
        """Runs a transaction, which gets what `look` returns. Every page that the look read stays in memory.

        `ready` is the last thing awaited before each run of the look.
        """
        preparation = Preparation()
        while True:
            if ready:
                await ready()
            with self._fetcher.using(preparation):
                try:
                    result = look()
                except Miss as miss:
                    wants = miss.wants
                else:
                    preparation.is_final = True
                    with self.transaction():
                        yield result
                    return
            await self._fetcher.load(wants, preparation)

    def page(self, page: int) -> Words:
        """Returns a page's cells, as a view that is valid until the next call to the store."""
        self.cell(first_cell_of(page))
        cells: Words = self._cache.cells[self.frames.frame_of(page)]
        return cells

    def is_cached(self, page: int) -> bool:
        return page in self.frames

    def is_sound(self, page: int) -> bool:
        """Returns False if the page is damaged. It raises Unavailable if that cannot be told."""
        try:
            self.cell(first_cell_of(page))
        except Corruption:
            return False
        return True

    def is_readable(self, page: int) -> bool:
        try:
            return self.is_sound(page)
        except Unavailable:
            return False

    def preload_catalog(self, pages: Words) -> None:
        """Blocking call. Loads what it can of the pages, if the cache can keep them all."""
        if len(pages) <= min(_MOST_PRELOADED_PAGES, self._cache.most_kept):
            self.preload(pages)

    def preload(self, pages: Words) -> None:
        """A look that brings in those of the pages that can be read."""
        self.get_advice(first_cell_of(pages))

    def load(self, pages: Words) -> None:
        """Brings in those of the pages that are not damaged."""
        self.get(first_cell_of(pages), missing=0)

    def get(self, cells: Words, missing: int | None = None) -> Words:
        """Returns the values of cells. With `missing`, those of a damaged page read as that instead of raising."""
        return self._get(cells, missing or 0, () if missing is None else (Corruption,))

    def get_pages(self, pages: Words, missing: int | None = None) -> Words:
        """Returns a copy of the cells of each page, as a row. `missing` is as for `get`."""
        return self.get(cells_of(pages), missing).reshape(-1, PAGE_CELLS)

    def get_advice(self, cells: Words, missing: int = 0) -> Words:
        """Returns the values of cells, with `missing` for any that cannot be read. That does not prove them lost."""
        return self._get(cells, missing, (Corruption, Unavailable))

    def _get(self, cells: Words, missing: int, tolerated: tuple[type[EngineError], ...]) -> Words:
        values = np.empty(len(cells), np.int64)
        wants: list[Want[Any]] = []
        skipped, done = set(), 0
        while (done := self._cells.gather(cells, values, done)) < len(cells):
            page = page_of(cells.item(done))
            if page not in skipped:
                try:
                    self._load(page)
                    continue
                except Miss as miss:
                    wants += miss.wants
                except tolerated:
                    pass
                skipped.add(page)
            done = skip_page(cells, values, done, missing)
        if wants:
            raise Miss(wants)
        return values

    def set(self, cells: Words, values: Words | int) -> None:
        """Sets cells, which must be distinct."""
        order = cells.argsort(kind="stable")
        values = np.full(len(cells), values) if isinstance(values, int) else values[order]
        self._change(cells[order], values, add=False)

    def add(self, cells: Words, amounts: Words) -> None:
        self._change(*totals(cells, amounts), add=True)

    def replace(self, page: int, cells: Words) -> None:
        """Stores a whole page in a metadata segment, which voids its earlier deltas."""
        self._counters.bulk_updates += 1
        self._counters.deltas_dropped += self.deltas.drop(page)
        cells = self._cache.cells[self._put(page, cells)]
        if cells.any():
            self._store(page, encode_page(page, cells, included=0), drops_deltas=True)
        else:
            self.stored.relocate(page, ABSENT, drops_deltas=True)

    def delete(self, page: int) -> None:
        self._cache.discard(page)
        self._counters.deltas_dropped += self.deltas.drop(page)
        self.stored.relocate(page, ABSENT, drops_deltas=True)

    def clear(self, page: int) -> None:
        """Deletes a page that is about to be filled, so that reading it needs nothing from a device."""
        self.delete(page)
        self._put(page, _BLANK)

    def give_up(self, page: int) -> None:
        """Marks a page as lost for good. Without its deltas the old copy is wrong, should it ever be read again."""
        self._cache.discard(page)
        self.deltas.drop(page)
        self.stored.relocate(page, GIVEN_UP, drops_deltas=True)

    def _put(self, page: int, cells: Words) -> int:
        return self._cache.put(page, cells, self._fetcher.is_pinning)

    def _change(self, cells: Words, values: Words, add: bool) -> None:
        if len(cells) >= BULK_CELLS:
            small = np.ones(len(cells), np.bool_)
            for start, stop in spans(run_starts(page_of(cells)), BULK_CELLS):
                if self._change_whole(cells[start:stop], values[start:stop], add):
                    small[start:stop] = False
            cells, values = cells[small], values[small]
        if not len(cells):
            return
        self.roots.sequence += 1
        rows = np.empty((len(cells), 4), np.int64)
        rows[:, 0] = make_tag(self.roots.sequence, int(add))
        rows[:, 1], rows[:, 2], rows[:, 3] = page_of(cells), index_of(cells), values
        self._cells.scatter(cells, values, add)
        self._record(rows)

    def _record(self, rows: Words) -> None:
        self.deltas.record(rows)
        self._unlogged_deltas.append(rows)
        self._unlogged_delta_rows += len(rows)
        self._counters.deltas_recorded += len(rows)

    def carry(self, page: int, carried: Words) -> None:
        """Logs `Deltas.carried_rows` in place of a page's frozen deltas, in the transaction that moves the floor."""
        self.deltas.drop_frozen(page)
        self.roots.sequence += 1
        pages = np.full(len(carried), page)
        self._record(np.column_stack((make_tag(self.roots.sequence, carried[:, 0]), pages, carried[:, 1:])))

    def _change_whole(self, cells: Words, values: Words, add: bool) -> bool:
        page = page_of(cells.item(0))
        if not add and len(cells) == PAGE_CELLS:
            self.replace(page, values)
        elif page in self.frames:
            self._cells.scatter(cells, values, add)
            self.replace(page, self.page(page))
        else:
            return False
        return True

    def _load(self, page: int) -> int:
        cells = self.build(page)
        self._counters.page_cache_misses += 1
        return self._put(page, cells)

    def build(self, page: int) -> Words:
        """Returns a page's cells, without caching them."""
        if (frame := self.frames.frame_of(page)) >= 0:
            return self._cache.cells[frame]
        data = self.stored.read(page)
        cells, included = (_BLANK.copy(), 0) if data is None else decode_page(page, data)
        self.deltas.apply(page, cells, included)
        return cells

    def destage(self, page: int, data: bytes, included: int, is_blank: bool) -> None:
        """Stores a page's new copy, which has its deltas up to the sequence number `included`. Later ones stay."""
        self.deltas.drop_included(page, included)
        if is_blank and not self.deltas.has(page):
            self.stored.relocate(page, ABSENT, drops_deltas=True)
        else:
            self._store(page, data, drops_deltas=False)
        self._counters.pages_destaged += 1

    def _store(self, page: int, data: bytes, drops_deltas: bool) -> None:
        """Stores a new copy, which either says which deltas it includes, or with `drops_deltas` voids them all."""
        self.stored.write(page, data, drops_deltas)
        self._counters.pages_encoded += 1
        if kind_of(page) == PageKind.TREE:
            self._counters.tree_pages_written += 1
            self._counters.tree_page_bytes_written += len(data)

    def seal(self) -> tuple[Words, Words]:
        """Ends the open metadata segments. Returns the deltas and moves since the last call."""
        self.stored.end_segments()
        deltas = np.concatenate([np.empty((0, 4), np.int64), *self._unlogged_deltas])
        moves = np.array(self.table.unlogged, np.int64).reshape(-1, 4)
        self._unlogged_deltas, self.table.unlogged, self._unlogged_delta_rows = [], [], 0
        return deltas, moves

"""Reads and changes cells. A change shows at once, and is durable with the next checkpoint.

No method awaits, so a transaction needs no lock: a miss reads its page on the calling thread. Reads avoid
that wait through `engine.metadata.page_loader`.
"""

import contextlib
from collections.abc import Iterator

import numpy as np
import trio

from engine.arrays import Words, run_starts, spans, totals
from engine.context import Context
from engine.encoding.cells import CachedCells
from engine.encoding.checksum import checksum
from engine.errors import Corruption, EngineError, Stopped
from engine.metadata.checkpoint import Roots
from engine.metadata.deltas import Deltas
from engine.metadata.page_cache import PageCache
from engine.metadata.pages import PAGE_CELLS, PageKind, decode_page, describe, encode_page
from engine.metadata.translation_table import ABSENT, LOST, Location, TranslationTable
from engine.storage.descriptors import Kind
from engine.storage.segments import Segments
from engine.storage.stream import ID_BYTES, Stream

# From this many changed cells on, writing the page costs less than logging them and destaging it later.
BULK_CELLS = 128
_CHECKSUM_MASK = (1 << 47) - 1


class ColdPage(trio.WouldBlock):
    """Reading this page would wait for a device."""

    def __init__(self, page: int) -> None:
        self.page = page


def verified_page(data: bytes, seal: int) -> bytes | None:
    return data if checksum(data) & _CHECKSUM_MASK == seal >> 16 else None


class PageStore:
    def __init__(self, context: Context, roots: Roots, table: TranslationTable, segments: Segments) -> None:
        self._health = context.health
        self._counters = context.counters
        self.roots = roots
        self.table = table
        self._segments = segments
        self.deltas = Deltas(context.counters)
        self._cache = PageCache(context.settings.cached_pages)
        self._frame_of = self._cache.frame_of
        self._cells = CachedCells(
            self._cache.frames, self._frame_of, self._cache.used, self._load, self._counters
        )
        # Compiled, since a small read is mostly these.
        self.cell, self.descend = self._cells.cell, self._cells.descend
        self._tree_stream = Stream(segments, Kind.TREE_PAGES)
        self._block_stream = Stream(segments, Kind.BLOCK_PAGES)
        self._unlogged_deltas: list[Words] = []
        self._unlogged_moves: list[tuple[int, int, int, int]] = []
        self.unlogged_rows = 0
        # While set, a miss that the host's cache cannot serve raises ColdPage.
        self.impatient = False

    @property
    def most_items(self) -> int:
        """More blocks or pages than the pool could ever number, which bounds what stored values may claim.

        Each takes over 32 bytes, addresses are reused when half are free, and a pool has at most 16 members.
        """
        return min(1 << 39, len(self._segments.descriptors) * self._segments.full_stripe().shard_bytes)

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """Changes that stand or fall together. The body must not await, so no checkpoint can split it."""
        before = self.roots.sequence
        try:
            yield
        except BaseException as error:
            if self.roots.sequence == before:
                raise
            self._health.stop(f"a change could not be finished: {error}")
            if isinstance(error, EngineError):
                raise Stopped(self._health.reason) from error
            raise

    def page(self, page: int) -> Words:
        """A view that is valid until the next call to the store."""
        self.cell(page << 9)
        cells: Words = self._cache.frames[self._frame_of[page]]
        return cells

    def is_readable(self, page: int) -> bool:
        try:
            self.cell(page << 9)
        except Corruption:
            return False
        return True

    def get(self, cells: Words, missing: int | None = None) -> Words:
        """With `missing`, the cells of an unreadable page read as that instead of raising."""
        values = np.empty(len(cells), np.int64)
        unreadable = set()
        done = 0
        while (done := self._cells.gather(cells, values, done)) < len(cells):
            page = cells.item(done) >> 9
            if page not in unreadable:
                try:
                    self._load(page)
                    continue
                except Corruption:
                    if missing is None:
                        raise
                    unreadable.add(page)
            values[done] = missing or 0
            done += 1
        return values

    def set(self, cells: Words, values: Words | int) -> None:
        """The cells are distinct."""
        order = cells.argsort(kind="stable")
        self._change(
            cells[order], np.full(len(cells), values) if isinstance(values, int) else values[order], False
        )

    def add(self, cells: Words, amounts: Words) -> None:
        """Loads no page."""
        self._change(*totals(cells, amounts), True)

    def replace(self, page: int, cells: Words) -> None:
        """A bulk update: the page goes whole into a metadata segment, and its earlier deltas are void."""
        self._counters.bulk_updates += 1
        self._counters.deltas_dropped += self.deltas.drop(page)
        self._store_cells(page, self._cache.frames[self._cache.put(page, cells)], None)

    def delete(self, page: int) -> None:
        self._cache.discard(page)
        self._counters.deltas_dropped += self.deltas.drop(page)
        self._move(page, ABSENT, drops_deltas=True)

    def _change(self, cells: Words, values: Words, add: bool) -> None:
        if len(cells) >= BULK_CELLS:
            small = np.ones(len(cells), np.bool_)
            for start, stop in spans(run_starts(cells >> 9), BULK_CELLS):
                if self._change_whole(cells[start:stop], values[start:stop], add):
                    small[start:stop] = False
            cells, values = cells[small], values[small]
        if not len(cells):
            return
        self.roots.sequence += 1
        rows = np.empty((len(cells), 4), np.int64)
        rows[:, 0], rows[:, 1], rows[:, 2], rows[:, 3] = (
            self.roots.sequence << 1 | add,
            cells >> 9,
            cells & 511,
            values,
        )
        self._cells.scatter(cells, values, add)
        self.deltas.record(rows)
        self._unlogged_deltas.append(rows)
        self.unlogged_rows += len(rows)
        self._counters.deltas_recorded += len(rows)

    def _change_whole(self, cells: Words, values: Words, add: bool) -> bool:
        page = cells.item(0) >> 9
        if not add and len(cells) == PAGE_CELLS:
            self.replace(page, values)
        elif page in self._frame_of or (not add and self.is_readable(page)):
            self._cells.scatter(cells, values, add)
            self.replace(page, self.page(page))
        else:
            return False
        return True

    def install(self, page: int, location: Location, data: bytes | None) -> None:
        """Caches a page from a copy that was read meanwhile, unless the page has moved or been loaded since.

        Without `data` the copy was damaged, and is read again here with repair.
        """
        with contextlib.suppress(Corruption):
            if page not in self._frame_of and self.table.lookup(page) == location:
                self._cache.put(page, self._build(page, data))

    def _load(self, page: int) -> int:
        self._counters.page_cache_misses += 1
        data = None
        if self.impatient:
            place, seal = self.table.lookup(page)
            if length := seal & 0xFFFF:
                if (cached := self._segments.read_cached(place >> 32, place & 0xFFFFFFFF, length)) is None:
                    raise ColdPage(page)
                data = verified_page(bytes(cached), seal)
        return self._cache.put(page, self._build(page, data))

    def _build(self, page: int, data: bytes | None = None) -> Words:
        data = data or self.read_stored(page)
        cells, included = (np.zeros(PAGE_CELLS, np.int64), 0) if data is None else decode_page(page, data)
        self.deltas.apply(page, cells, included)
        return cells

    def read_stored(self, page: int) -> bytes | None:
        """The verified stored copy of a page, if it has one."""
        try:
            place, seal = location = self.table.lookup(page)
            if location == ABSENT:
                return None
            if location == LOST:
                raise Corruption("it was found damaged earlier")
            where = (place >> 32, place & 0xFFFFFFFF, seal & 0xFFFF)
            return self._segments.read_verified(*where, lambda data: verified_page(data, seal))
        except Corruption as error:
            self._counters.pages_unreadable += 1
            raise Corruption(f"{describe(page)} is unreadable: {error}") from error

    def write_stored(self, page: int, data: bytes, drops_deltas: bool = False) -> None:
        """Gives a page a new stored copy."""
        stream = self._tree_stream if page < PageKind.PLACES.first_page else self._block_stream
        segment, offset = stream.append(data, [page], len(data) + ID_BYTES)
        self._move(
            page, (segment << 32 | offset, (checksum(data) & _CHECKSUM_MASK) << 16 | len(data)), drops_deltas
        )

    def destage(self, page: int) -> None:
        """Merges a page's deltas into a new stored copy."""
        frame = self._frame_of.get(page)
        try:
            cells = self._build(page) if frame is None else self._cache.frames[frame]
        except Corruption:
            # Without its deltas the old copy is wrong, should it ever become readable again.
            self._move(page, LOST, drops_deltas=True)
        else:
            self._store_cells(page, cells, self.roots.sequence)
        self.deltas.drop(page)
        self._counters.pages_destaged += 1

    def _store_cells(self, page: int, cells: Words, included: int | None) -> None:
        """An image either says which deltas it includes, or its move voids them all."""
        if not cells.any():
            self._move(page, ABSENT, drops_deltas=True)
            return
        data = encode_page(page, cells, included or 0)
        self.write_stored(page, data, drops_deltas=included is None)
        self._counters.pages_encoded += 1
        if page >> 40 == PageKind.TREE:
            self._counters.tree_pages_written += 1
            self._counters.tree_page_bytes_written += len(data)

    def _move(self, page: int, location: Location, drops_deltas: bool) -> None:
        self.roots.sequence += 1
        self.table.move(page, location)
        self._unlogged_moves.append((self.roots.sequence << 1 | drops_deltas, page, *location))
        self.unlogged_rows += 1

    def seal(self) -> tuple[Words, Words]:
        """Ends the open metadata segments. Returns the deltas and moves since the last call."""
        self._tree_stream.seal()
        self._block_stream.seal()
        deltas = np.concatenate([np.empty((0, 4), np.int64), *self._unlogged_deltas])
        moves = np.array(self._unlogged_moves, np.int64).reshape(-1, 4)
        self._unlogged_deltas, self._unlogged_moves, self.unlogged_rows = [], [], 0
        return deltas, moves

"""The dedup index as a whole: lookups, additions, and the background work that keeps it in shape."""

import contextlib
import logging
from collections.abc import AsyncGenerator, Awaitable, Callable
from functools import partial
from typing import Protocol

import numpy as np
import trio

from engine.arrays import Mask, Words, distinct, slices, words
from engine.context import Context
from engine.dedup.chunks import Chunks
from engine.dedup.flatten import merged_rows, worth_flattening
from engine.dedup.levels import KEY_MASK, Level, Levels
from engine.dedup.overlay import UNINDEXED, HiddenRanges
from engine.dedup.repeats import KeyScan, sorted_together
from engine.encoding.cell_words import PAGE_CELLS, page_of
from engine.encoding.hash_tables import HashTable
from engine.errors import Corruption, EngineError, NoSpace, Unavailable
from engine.health import Chore
from engine.metadata.recovery import Metadata
from engine.storage.fetcher import each

log = logging.getLogger("lsfs")

# A mount reads every range that the memory level has marked, even an empty one. So this many also make it full.
_MOST_MARKED_RANGES = 1024
_RANGES_PER_STEP = _PAGES_PER_STEP = 8
# The share of the filters' memory that a merge may take besides, to know which tuples are hidden.
_HIDDEN_RANGES_SHARE = 1 / 4
_RESTORED_TOGETHER = 8


class Source(Protocol):
    """The virtual blocks, which are the authority from which the index is rebuilt."""

    @property
    def block_count(self) -> int: ...

    @property
    def count_pages(self) -> int: ...

    def live_fingerprints(self, count_page: int) -> tuple[Words, Words]: ...

    def are_in_use(self, addresses: Words, if_unknown: bool) -> Mask: ...


class MemoryLevel(HashTable):
    """The youngest level, which is a hash table in memory until it is full and is written out."""

    def __init__(self, generation: int) -> None:
        self.generation = generation
        # The ranges that the overlay marks with this generation.
        self.ranges: set[int] = set()
        # Rows that lookups no longer find, since another block with the same key was added later.
        self._shadowed: set[tuple[int, int]] = set()

    @property
    def tuple_count(self) -> int:
        return len(self) + len(self._shadowed)

    def add_stored(self, prefixes: Words, addresses: Words) -> None:
        """Adds blocks that may be duplicates of others here, as new ones cannot be."""
        keys = prefixes & KEY_MASK
        before = self.lookup(keys)
        self.add(keys, addresses)
        after = self.lookup(keys)
        for candidates in (before, addresses):
            hidden = (candidates >= 0) & (candidates != after)
            self._shadowed.update(zip(keys[hidden].tolist(), candidates[hidden].tolist(), strict=True))

    def all_rows(self) -> Words:
        shadowed = sorted(row for row in self._shadowed if self.get(row[0]) != row[1])
        return sorted_together([self.rows(), np.array(shadowed, np.int64)]) if shadowed else self.rows()


async def _one_piece(rows: Words) -> AsyncGenerator[Words, None]:
    yield rows


class Index:
    """Maps fingerprint prefixes to likely addresses, with one level in memory above a stack of stored ones."""

    def __init__(
        self,
        context: Context,
        metadata: Metadata,
        source: Source,
        spare_bytes: Callable[[], int],
        is_paged: bool,
    ) -> None:
        """`spare_bytes` returns how much of the pool's space the index may still use."""
        self._context = context
        self._counters = context.counters
        self._store, self._room = metadata.store, metadata.destager.room
        self._roots, self._fetcher = metadata.store.roots, metadata.fetcher
        self._prepared = metadata.destager.prepared
        self._source, self._segment_reader = source, metadata.segment_reader
        self._spare_bytes = spare_bytes
        self._chunks = Chunks(context, metadata.store, metadata.segments.slot_bytes, is_paged)
        self.levels = Levels(metadata.store, self._chunks, is_paged)
        self._overlay = self.levels.overlay
        self._memory = MemoryLevel(self._roots.index_generation)
        self._spilling: MemoryLevel | None = None
        self._building: set[int] = set()
        arrays = (self._overlay, self.levels.manifest, self._chunks.table)
        # What the mount could not read of the index.
        self.faults = [array.fault for array in arrays if array.fault]
        self._damaged = not self.levels.is_sound or bool(self.faults)
        # Ranges that the memory level lacks although they are marked, since their pages gave no answer.
        self._unread: set[int] = set()
        self._unrestored: set[int] = set()
        self._unchecked_count = 0
        self._tidying = trio.Lock()
        self.spiller = Chore(context.health, self._spill)
        self.flattener = Chore(context.health, self.tidy)

    def restore(self) -> None:
        """Notes the ranges whose tuples were only in memory when the pool last closed.

        Indexing them again takes thousands of reads, so that is left until the mount has answered.
        """
        try:
            ranges, marks = self._overlay.marked_after(self._roots.index_stored_generation)
        except (Corruption, Unavailable) as error:
            self.faults.append(error)
            self._damaged = True
        else:
            self._memory.ranges.update(ranges[marks == self._memory.generation].tolist())
            self._unrestored = set(ranges.tolist())
        self.flattener.wake()

    async def _finish_restoring(self) -> None:
        """It must precede any lookup, and any spill, which would count those ranges as stored."""

        def restore(count_page: int) -> None:
            if count_page in self._unrestored:
                self._counters.index_tuples_restored += self._add_page(count_page)
                self._unrestored.remove(count_page)

        while self._unrestored:
            await trio.lowlevel.checkpoint()
            await self._fetcher.look(partial(each, restore, sorted(self._unrestored)[:_RESTORED_TOGETHER]))

    @property
    def memory_bytes(self) -> int:
        """The memory that the stored levels need to be searched at full speed."""
        return sum(level.chunk_count for level in self.levels.stack) * self._chunks.memory_bytes_each

    async def prepare(self) -> None:
        """Comes before lookups. It loads the filters a few at a time, where `lookup` would hold each twice."""
        await self._finish_restoring()
        with contextlib.suppress(Corruption, Unavailable):
            while not self._damaged and await self._fetcher.look(self.levels.load_some_filters):
                await trio.lowlevel.checkpoint()

    def lookup(self, prefixes: Words, thorough: bool) -> Words:
        """A look that returns a likely address, or -1, for the first word of each fingerprint."""
        keys = prefixes & KEY_MASK
        found = self._memory.lookup(keys)
        if self._spilling is not None:
            found = np.where(found < 0, self._spilling.lookup(keys), found)
        try:
            if not self._damaged:
                self.levels.lookup(keys, found, thorough)
        except Corruption as error:
            self.give_up(error)
        self._counters.index_lookups += len(keys)
        return found

    def add(self, prefixes: Words, addresses: Words) -> None:
        """Indexes new blocks. Call it in the transaction that creates them, once their fingerprints are set."""
        pages = distinct(page_of(addresses))
        stale = np.array([page not in self._memory.ranges for page in pages.tolist()])
        self._mark(pages[stale])
        # Marking a range hides its older tuples, so those that are still live are added again.
        sizes = np.bincount(pages.searchsorted(page_of(addresses)))
        for page in pages[stale & (sizes < PAGE_CELLS)].tolist():
            self._add_page(page)
        self._memory.add(prefixes & KEY_MASK, addresses)
        if self._is_memory_full:
            self.spiller.wake()

    @property
    def _is_memory_full(self) -> bool:
        memory, most_tuples = self._memory, self._context.settings.index_tuples
        return memory.tuple_count >= most_tuples or len(memory.ranges) >= _MOST_MARKED_RANGES

    async def complete(self) -> None:
        """Brings every block into the index, which takes a rebuild if an earlier release has left duplicates out."""
        self._damaged |= not self.levels.is_complete
        await self.tidy()

    def scan(self) -> KeyScan:
        in_memory = (self._memory, self._spilling)
        return KeyScan(self.levels, [level.all_rows() for level in in_memory if level is not None])

    def forget(self, count_pages: Words) -> None:
        """Hides the tuples of ranges that are now wholly free."""
        self._mark(count_pages)
        if self._is_memory_full:
            self.spiller.wake()

    def _mark(self, ranges: Words) -> None:
        self._overlay.mark(ranges, self._memory.generation)
        self._memory.ranges.update(ranges.tolist())

    def _add_page(self, count_page: int) -> int:
        try:
            addresses, prefixes = self._source.live_fingerprints(count_page)
        except Unavailable:
            self._unread.add(count_page)
            return 0
        self._memory.add_stored(prefixes, addresses)
        return len(addresses)

    async def _mark_unread(self) -> None:
        """Leaves ranges that gave no answer to be indexed later. It must precede the spill of their generation."""
        if self._unread:
            await self._step()
            with self._store.transaction():
                self._overlay.mark(words(*sorted(self._unread)), UNINDEXED)
            self._unread.clear()

    def give_up(self, error: EngineError) -> None:
        """Stops using the stored levels, and has the index rebuilt in the background."""
        log.warning("rebuilding the dedup index: %s", error)
        self._damaged = True
        self.flattener.wake()

    async def _spill(self) -> None:
        """Writes the memory level out as a stored level, if it is full."""
        await self._finish_restoring()
        if self._spilling is None:
            if not self._is_memory_full:
                return
            self._roots.index_generation += 1
            self._spilling, self._memory = self._memory, MemoryLevel(self._roots.index_generation)
        await self._mark_unread()
        await self._write_level(_one_piece(self._spilling.all_rows()), self._spilling.generation, [])
        self._roots.index_stored_generation, self._spilling = self._spilling.generation, None
        self._counters.index_levels_written += 1
        self.flattener.wake()

    async def _step(self) -> None:
        await trio.lowlevel.checkpoint()
        await self._room()

    async def _write_level(
        self,
        pieces: AsyncGenerator[Words, None],
        generation: int,
        replaced: list[Level],
        between_pieces: Callable[[], Awaitable[None]] = trio.lowlevel.checkpoint,
    ) -> None:
        self._roots.index_serial += 1
        serial, limit = self._roots.index_serial, self._chunks.tuples_per_chunk
        self._building.add(serial)
        try:
            waiting = np.empty((0, 2), np.int64)
            async for piece in pieces:
                waiting = np.concatenate((waiting, piece))
                await between_pieces()
                while len(waiting) >= limit:
                    await self._write_chunk(serial, waiting[:limit])
                    waiting = waiting[limit:]
            if len(waiting):
                await self._write_chunk(serial, waiting)
            await self._step()
            self.levels.replace(replaced, [self.levels.assemble(serial, generation)])
        finally:
            self._building.remove(serial)
            self._chunks.table.end_level(serial)
            await pieces.aclose()

    async def _write_chunk(self, serial: int, rows: Words) -> None:
        await self._step()
        if self._spare_bytes() <= 0:
            raise NoSpace("no room for the dedup index")
        with self._store.transaction():
            self._chunks.write(serial, rows)

    async def tidy(self) -> None:
        """Rebuilds and flattens until nothing is worth doing."""
        async with self._tidying:
            await self._finish_restoring()
            await self._mark_unread()
            # Each page of the overlay gets one turn, since ranges that give no answer stay as they are.
            next_page = 0
            while True:
                await self._sweep()
                if self._damaged:
                    await self._discard_all()
                    next_page = 0
                elif not await self._flatten():
                    if (number := self._overlay.next_unindexed(next_page)) is None:
                        return
                    await self._reindex(number)
                    next_page = number + 1

    async def _sweep(self) -> None:
        """Deletes the chunks of levels that were replaced or never finished."""
        table = self._chunks.table
        for row in table.rows_of_others([*self._building, *(level.serial for level in self.levels.stack)]):
            has_more = True
            while has_more:
                await trio.lowlevel.checkpoint()
                async with self._prepared(partial(self._chunks.pages_of_last, int(row))) as pages:
                    for page in pages:
                        self._store.delete(page)
                    has_more = table.remove_last(int(row))

    async def _flatten(self, lowest: int = 0) -> bool:
        """Merges some of the levels from position `lowest` up. Returns whether to look for more."""
        sources = worth_flattening(
            self.levels.stack[lowest:], self._source.block_count, self._unchecked_count
        )
        before = sum(level.tuple_count for level in sources)
        if not sources or self._spare_bytes() < 16 * min(before, self._source.block_count):
            return False

        async def between_pieces() -> None:
            await (trio.lowlevel.checkpoint() if lowest else self._context.pace.give_way())
            # A large merge takes minutes. Levels that piled up meanwhile would each cost every lookup a probe.
            above = self.levels.stack.index(sources[-1]) + 1
            while len(self.levels.stack) - above > 1 and not self._damaged and await self._flatten(above):
                pass

        most_bytes = int(self._context.settings.filter_bytes * _HIDDEN_RANGES_SHARE)
        hidden = HiddenRanges(self._overlay, self._fetcher, most_bytes)
        # A tuple that is dropped is gone for good, so one stays if its count cannot be read.
        may_be_in_use = partial(self._source.are_in_use, if_unknown=True)
        includes_oldest = sources[0] is self.levels.stack[0]
        try:
            rows = merged_rows(self.levels, sources, hidden, self._fetcher, self._counters, may_be_in_use)
            await self._write_level(rows, sources[-1].generation, sources, between_pieces)
        except (Corruption, Unavailable) as error:
            if isinstance(error, Unavailable) and not error.is_lasting:
                raise
            self.give_up(error)
            return True
        self._unchecked_count = hidden.unchecked_count + (0 if includes_oldest else self._unchecked_count)
        self._counters.index_flattenings += 1
        await self._sweep()
        return len(sources) > 1

    async def _discard_all(self) -> None:
        """Hides all tuples a few pages at a time, and only then drops the levels, so a crash leaves no range out.

        Levels that are written meanwhile stay, since they hold the ranges that have been marked again.
        """
        discarded, number = self.levels.stack[:], 0
        rest = PAGE_CELLS
        while rest >= PAGE_CELLS:
            await self._step()
            rest = max(self._source.count_pages, len(self._overlay)) - number * PAGE_CELLS
            with self._store.transaction():
                if rest > 0:
                    self._overlay.replace(number, np.full(min(rest, PAGE_CELLS), UNINDEXED))
                if rest < PAGE_CELLS:
                    self._overlay.finish_mending()
            number += 1
        table = self._chunks.table
        for numbers in slices(np.arange(table.page_count), _PAGES_PER_STEP):
            await trio.lowlevel.checkpoint()
            async with self._prepared(partial(self._unreadable_in_table, numbers)) as unreadable:
                for number in unreadable:
                    table.mend(number, unknown=0)
        await self._step()
        with self._store.transaction():
            table.finish_mending()
            self.levels.manifest.rewrite()
            self.levels.is_complete = True
            self.levels.replace(discarded, [])
        self._damaged, self._unchecked_count = False, 0
        self._counters.index_rebuilds += 1

    def _unreadable_in_table(self, numbers: Words) -> list[int]:
        def is_unreadable(number: int) -> bool:
            with contextlib.suppress(Unavailable):
                return not self._chunks.table.is_stored_soundly(number)
            self._segment_reader.require_up()
            return True

        unreadable: list[int] = numbers[each(is_unreadable, numbers.tolist())].tolist()
        return unreadable

    async def _reindex(self, number: int) -> None:
        """Indexes the ranges that await it in one page of the overlay."""
        try:
            ranges = await self._fetcher.look(partial(self._overlay.unindexed_in, number))
        except (Corruption, Unavailable) as error:
            if isinstance(error, Unavailable) and not error.is_lasting:
                raise
            return self.give_up(error)
        if not len(ranges):
            async with self._prepared(partial(self._read_marks, number)):
                self._overlay.refresh(words(number))
        for some in slices(ranges, _RANGES_PER_STEP):
            while self._is_memory_full:
                self.spiller.wake()
                await self._context.health.progress()
            await trio.lowlevel.checkpoint()
            async with self._prepared(partial(self._read_fingerprints, some)) as found:
                self._mark(words(*found))
                for addresses, prefixes in found.values():
                    self._memory.add_stored(prefixes, addresses)

    def _read_marks(self, number: int) -> None:
        """A look that brings a page of the overlay to hand, so that its word in the upper array can be made exact."""
        self._overlay.get_advice(words(number * PAGE_CELLS), missing=0)

    def _read_fingerprints(self, ranges: Words) -> dict[int, tuple[Words, Words]]:
        """A look that returns the addresses and fingerprint prefixes in use in each range that can be read.

        If a device is down it raises Unavailable, so that the work waits for it.
        """

        def read(count_page: int) -> None:
            with contextlib.suppress(Unavailable):
                found[count_page] = self._source.live_fingerprints(count_page)

        found: dict[int, tuple[Words, Words]] = {}
        self._read_marks(page_of(ranges.item(0)))
        each(read, ranges.tolist())
        self._segment_reader.require_up()
        return found

"""The index's newest tuples, which stay in memory until there are enough of them for a stored level.

They are not logged. The overlay marks their ranges, so the next mount finds them again in the virtual blocks.
"""

from collections.abc import AsyncGenerator, Awaitable, Callable
from typing import Protocol

import numpy as np
import trio

from engine.arrays import Mask, Words, distinct, words
from engine.chore import Chore, Wakeup
from engine.context import Context
from engine.dedup.level_writer import LevelWriter
from engine.dedup.levels import KEY_MASK
from engine.dedup.overlay import UNINDEXED, Overlay
from engine.dedup.repeats import sorted_together
from engine.encoding.cell_words import PAGE_CELLS, page_of
from engine.encoding.hash_tables import HashTable
from engine.errors import Unavailable
from engine.metadata.recovery import Metadata

# A mount reads every range that the memory level has marked, even an empty one. So this many also make it full.
_MOST_MARKED_RANGES = 1024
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


class RecentTuples:
    """Keeps the level in memory, and the one before it while that is being *spilled*, that is, written out."""

    def __init__(
        self,
        context: Context,
        metadata: Metadata,
        source: Source,
        overlay: Overlay,
        writer: LevelWriter,
        spilled: Wakeup,
    ) -> None:
        """`spilled` is woken whenever there is a new stored level."""
        self._most_tuples, self._counters = context.settings.index_tuples, context.counters
        self._store, self._roots, self._fetcher = metadata.store, metadata.store.roots, metadata.fetcher
        self._source, self._overlay = source, overlay
        self._writer, self._spilled = writer, spilled
        self._memory = MemoryLevel(self._roots.index_generation)
        self._spilling: MemoryLevel | None = None
        # Ranges that the memory level lacks although they are marked, since their pages gave no answer.
        self._unread: set[int] = set()
        # Ranges whose tuples were only in memory when the pool last closed, and have not been added again yet.
        self._unrestored: set[int] = set()
        self.spiller = Chore(context.health, self.spill)

    def begin_restoring(self) -> None:
        """A look that notes the ranges whose tuples were only in memory when the pool last closed."""
        ranges, marks = self._overlay.marked_after(self._roots.index_stored_generation)
        self._memory.ranges.update(ranges[marks == self._memory.generation].tolist())
        self._unrestored = set(ranges.tolist())

    async def finish_restoring(self, pause: Callable[[], Awaitable[None]] = trio.lowlevel.checkpoint) -> None:
        """Adds the tuples of those ranges again, in steps with a `pause` before each.

        It must precede any lookup, and any spill, which would count the ranges as stored.
        """

        def restore(count_page: int) -> None:
            if count_page in self._unrestored:
                self._counters.index_tuples_restored += self._add_range(count_page)
                self._unrestored.remove(count_page)

        while self._unrestored:
            await pause()
            await self._fetcher.look_each(restore, sorted(self._unrestored)[:_RESTORED_TOGETHER])

    def lookup(self, keys: Words) -> Words:
        """Returns the address that was last added for each key, or -1."""
        found = self._memory.lookup(keys)
        return found if self._spilling is None else np.where(found < 0, self._spilling.lookup(keys), found)

    def sorted_rows(self) -> list[Words]:
        """Returns the rows of each level in memory, youngest first."""
        return [level.all_rows() for level in (self._memory, self._spilling) if level is not None]

    def add(self, prefixes: Words, addresses: Words) -> None:
        """Indexes new blocks. Call it in the transaction that creates them, once their fingerprints are set."""
        pages = distinct(page_of(addresses))
        stale = np.array([page not in self._memory.ranges for page in pages.tolist()])
        self._mark(pages[stale])
        # Marking a range hides its older tuples, so those that are still live are added again.
        sizes = np.bincount(pages.searchsorted(page_of(addresses)))
        for page in pages[stale & (sizes < PAGE_CELLS)].tolist():
            self._add_range(page)
        self._memory.add(prefixes & KEY_MASK, addresses)
        if self.is_full:
            self.spiller.wake()

    def forget(self, count_pages: Words) -> None:
        """Hides the tuples of ranges that are now wholly free."""
        self._mark(count_pages)
        if self.is_full:
            self.spiller.wake()

    def add_ranges(self, contents: dict[int, tuple[Words, Words]]) -> None:
        """Indexes whole ranges anew, given the addresses in use in each and their fingerprints' prefixes."""
        self._mark(words(*contents))
        for addresses, prefixes in contents.values():
            self._memory.add_stored(prefixes, addresses)

    @property
    def is_full(self) -> bool:
        return (
            self._memory.tuple_count >= self._most_tuples or len(self._memory.ranges) >= _MOST_MARKED_RANGES
        )

    def _mark(self, ranges: Words) -> None:
        self._overlay.mark(ranges, self._memory.generation)
        self._memory.ranges.update(ranges.tolist())

    def _add_range(self, count_page: int) -> int:
        """Adds the blocks in use in a range, and returns how many there are."""
        try:
            addresses, prefixes = self._source.live_fingerprints(count_page)
        except Unavailable:
            self._unread.add(count_page)
            return 0
        self._memory.add_stored(prefixes, addresses)
        return len(addresses)

    async def mark_unread(self) -> None:
        """Leaves ranges that gave no answer to be indexed later. It must precede the spill of their generation."""
        if self._unread:
            await self._writer.step()
            with self._store.transaction():
                self._overlay.mark(words(*sorted(self._unread)), UNINDEXED)
            self._unread.clear()

    async def spill(self) -> None:
        """Writes the memory level out as a stored level, if it is full."""
        await self.finish_restoring()
        if self._spilling is None:
            if not self.is_full:
                return
            self._roots.index_generation += 1
            self._spilling, self._memory = self._memory, MemoryLevel(self._roots.index_generation)
        await self.mark_unread()
        await self._writer.write(_one_piece(self._spilling.all_rows()), self._spilling.generation, [])
        self._roots.index_stored_generation, self._spilling = self._spilling.generation, None
        self._counters.index_levels_written += 1
        self._spilled.wake()

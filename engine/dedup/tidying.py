"""Keeps the stored levels in shape: merges them, and rebuilds them from the virtual blocks after damage."""

import contextlib
import logging
from functools import partial

import numpy as np
import trio

from engine.arrays import Words, slices, words
from engine.chore import Chore, Wakeup
from engine.context import Context
from engine.dedup.flatten import merged_rows, worth_flattening
from engine.dedup.level_writer import LevelWriter
from engine.dedup.levels import Levels
from engine.dedup.overlay import UNINDEXED, HiddenRanges
from engine.dedup.recent import RecentTuples, Source
from engine.encoding.cell_words import PAGE_CELLS, page_of
from engine.errors import Corruption, EngineError, Unavailable
from engine.metadata.recovery import Metadata
from engine.storage.fetcher import each

log = logging.getLogger("lsfs")

_RANGES_PER_STEP = _PAGES_PER_STEP = 8
# The share of the filters' memory that a merge may take besides, to know which tuples are hidden.
_HIDDEN_RANGES_SHARE = 1 / 4
# A stored tuple takes no more than this, with its part of a filter.
_TUPLE_BYTES = 16


class Tidier:
    """Does the index's background work on stored levels."""

    def __init__(
        self,
        context: Context,
        metadata: Metadata,
        source: Source,
        levels: Levels,
        recent: RecentTuples,
        writer: LevelWriter,
        wanted: Wakeup,
    ) -> None:
        """`wanted` wakes its chore."""
        self._context, self._counters = context, context.counters
        self._store, self._fetcher = metadata.store, metadata.fetcher
        self._prepared, self._segment_reader = metadata.destager.prepared, metadata.segment_reader
        self._source, self._recent, self._writer = source, recent, writer
        self._levels, self._overlay, self._table = levels, levels.overlay, levels.chunks.table
        # How many tuples the merges since the last full one had no memory to check against the overlay.
        self._unchecked_count = 0
        self._lock = trio.Lock()
        self.chore = Chore(context.health, self.tidy, wanted)

    def give_up(self, error: EngineError) -> None:
        """Stops using the stored levels, and has the index rebuilt in the background."""
        log.warning("rebuilding the dedup index: %s", error)
        self._levels.is_damaged = True
        self.chore.wake()

    async def tidy(self) -> None:
        """Rebuilds and flattens until nothing is worth doing."""
        async with self._lock:
            # Guests boot right after a mount. A write that needs the rest restores it without pauses.
            await self._recent.finish_restoring(self._context.pace.give_way)
            await self._recent.mark_unread()
            # Each page of the overlay gets one turn, since ranges that give no answer stay as they are.
            next_page = 0
            while True:
                await self._writer.sweep()
                if self._levels.is_damaged:
                    await self._discard_all()
                    next_page = 0
                elif not await self._flatten():
                    if (number := self._overlay.next_unindexed(next_page)) is None:
                        return
                    await self._reindex(number)
                    next_page = number + 1

    async def _flatten(self, lowest: int = 0) -> bool:
        """Merges some of the levels from position `lowest` up. Returns whether to look for more."""
        sources = worth_flattening(
            self._levels.stack[lowest:], self._source.block_count, self._unchecked_count
        )
        before = sum(level.tuple_count for level in sources)
        if not sources or self._writer.spare_bytes() < _TUPLE_BYTES * min(before, self._source.block_count):
            return False

        async def between_pieces() -> None:
            await (trio.lowlevel.checkpoint() if lowest else self._context.pace.give_way())
            # A large merge takes minutes. Levels that piled up meanwhile would each cost every lookup a probe.
            above = self._levels.stack.index(sources[-1]) + 1
            while (
                len(self._levels.stack) - above > 1
                and not self._levels.is_damaged
                and await self._flatten(above)
            ):
                pass

        most_bytes = int(self._context.settings.filter_bytes * _HIDDEN_RANGES_SHARE)
        hidden = HiddenRanges(self._overlay, self._fetcher, most_bytes)
        # A tuple that is dropped is gone for good, so one stays if its count cannot be read.
        may_be_in_use = partial(self._source.are_in_use, if_unknown=True)
        includes_oldest = sources[0] is self._levels.stack[0]
        try:
            rows = merged_rows(self._levels, sources, hidden, self._fetcher, self._counters, may_be_in_use)
            await self._writer.write(rows, sources[-1].generation, sources, between_pieces)
        except (Corruption, Unavailable) as error:
            if not error.is_lasting:
                raise
            self.give_up(error)
            return True
        self._unchecked_count = hidden.unchecked_count + (0 if includes_oldest else self._unchecked_count)
        self._counters.index_flattenings += 1
        await self._writer.sweep()
        return len(sources) > 1

    async def _discard_all(self) -> None:
        """Hides all tuples a few pages at a time, and only then drops the levels, so a crash leaves no range out.

        Levels that are written meanwhile stay, since they hold the ranges that have been marked again.
        """
        discarded, number = self._levels.stack[:], 0
        rest = PAGE_CELLS
        while rest >= PAGE_CELLS:
            await self._writer.step()
            rest = max(self._source.count_pages, len(self._overlay)) - number * PAGE_CELLS
            with self._store.transaction():
                if rest > 0:
                    self._overlay.replace(number, np.full(min(rest, PAGE_CELLS), UNINDEXED))
                if rest < PAGE_CELLS:
                    self._overlay.finish_mending()
            number += 1
        for numbers in slices(np.arange(self._table.page_count), _PAGES_PER_STEP):
            await trio.lowlevel.checkpoint()
            async with self._prepared(partial(self._unreadable_in_table, numbers)) as unreadable:
                for number in unreadable:
                    self._table.mend(number, unknown=0)
        await self._writer.step()
        with self._store.transaction():
            self._table.finish_mending()
            self._levels.manifest.rewrite()
            self._levels.is_complete = True
            self._levels.replace(discarded, [])
        self._levels.is_damaged, self._unchecked_count = False, 0
        self._counters.index_rebuilds += 1

    def _unreadable_in_table(self, numbers: Words) -> list[int]:
        def is_unreadable(number: int) -> bool:
            with contextlib.suppress(Unavailable):
                return not self._table.is_stored_soundly(number)
            self._segment_reader.require_up()
            return True

        unreadable: list[int] = numbers[each(is_unreadable, numbers.tolist())].tolist()
        return unreadable

    async def _reindex(self, number: int) -> None:
        """Indexes the ranges that await it in one page of the overlay."""
        try:
            ranges = await self._fetcher.look(partial(self._overlay.unindexed_in, number))
        except (Corruption, Unavailable) as error:
            if not error.is_lasting:
                raise
            return self.give_up(error)
        if not len(ranges):
            async with self._prepared(partial(self._read_marks, number)):
                self._overlay.refresh(words(number))
        for some in slices(ranges, _RANGES_PER_STEP):
            while self._recent.is_full:
                self._recent.spiller.wake()
                await self._context.health.progress()
            await trio.lowlevel.checkpoint()
            async with self._prepared(partial(self._read_fingerprints, some)) as found:
                self._recent.add_ranges(found)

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

"""The dedup index as the rest of the engine sees it. `engine.dedup.recent` and `engine.dedup.tidying` change it."""

import contextlib
from collections.abc import Callable

import trio

from engine.arrays import Words
from engine.chore import Wakeup
from engine.context import Context
from engine.dedup.chunks import Chunks
from engine.dedup.level_writer import LevelWriter
from engine.dedup.levels import KEY_MASK, Levels
from engine.dedup.recent import RecentTuples, Source
from engine.dedup.repeats import KeyScan
from engine.dedup.tidying import Tidier
from engine.errors import Corruption, Unavailable
from engine.metadata.recovery import Metadata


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
        self._counters, self._fetcher = context.counters, metadata.fetcher
        chunks = Chunks(context, metadata.store, metadata.segments.slot_bytes, is_paged)
        self.levels = levels = Levels(metadata.store, chunks, is_paged)
        writer, untidy = LevelWriter(metadata, levels, spare_bytes), Wakeup()
        self._recent = recent = RecentTuples(context, metadata, source, levels.overlay, writer, untidy)
        tidier = Tidier(context, metadata, source, levels, recent, writer, untidy)
        # `RecentTuples` and `Tidier` describe these.
        self.add, self.forget, self.spill, self.spiller = (
            recent.add,
            recent.forget,
            recent.spill,
            recent.spiller,
        )
        self.tidy, self.give_up, self.flattener = tidier.tidy, tidier.give_up, tidier.chore

    def restore(self) -> None:
        """Notes the ranges whose tuples were only in memory when the pool last closed.

        Indexing them again takes thousands of reads, so that is left until the mount has answered.
        """
        try:
            self._recent.begin_restoring()
        except (Corruption, Unavailable) as error:
            self.levels.faults.append(error)
            self.levels.is_damaged = True
        self.flattener.wake()

    @property
    def memory_bytes(self) -> int:
        """The memory that the stored levels need to be searched at full speed."""
        return sum(level.chunk_count for level in self.levels.stack) * self.levels.chunks.memory_bytes_each

    async def prepare(self) -> None:
        """Gets ready for lookups. It loads the filters a few at a time, where `lookup` would hold each twice."""
        await self._recent.finish_restoring()
        with contextlib.suppress(Corruption, Unavailable):
            while not self.levels.is_damaged and await self._fetcher.look(self.levels.load_some_filters):
                await trio.lowlevel.checkpoint()

    def lookup(self, prefixes: Words, thorough: bool) -> Words:
        """A look that returns a likely address, or -1, for the first word of each fingerprint."""
        keys = prefixes & KEY_MASK
        found = self._recent.lookup(keys)
        try:
            if not self.levels.is_damaged:
                self.levels.lookup(keys, found, thorough)
        except Corruption as error:
            self.give_up(error)
        self._counters.index_lookups += len(keys)
        return found

    async def complete(self) -> None:
        """Brings every block into the index, which takes a rebuild if an earlier release has left duplicates out."""
        self.levels.is_damaged |= not self.levels.is_complete
        await self.tidy()

    def scan(self) -> KeyScan:
        """Begins a scan of all tuples, in the order of their keys."""
        return KeyScan(self.levels, self._recent.sorted_rows())

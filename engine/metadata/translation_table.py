"""Maps a page id to the location of its stored copy, through two logs and a cache that share one hash table.

A location is two words: segment << 32 | offset, and checksum << 16 | length.

A move is recorded without reading the stored table. Each log keeps every location that a page had in
it: the last is the entry, the others are predecessors. Converting a region releases the predecessors and
the stored locations, in the same checkpoint that moves the bookmark, so each is released exactly once.
"""

import enum
from collections import OrderedDict
from collections.abc import Iterator
from functools import partial
from itertools import groupby

import numpy as np

from engine.arrays import Words
from engine.context import Context
from engine.metadata.checkpoint import Roots
from engine.metadata.regions import Regions
from engine.storage.descriptors import Descriptors
from engine.storage.stream import ID_BYTES

Location = tuple[int, int]
ABSENT: Location = (0, 0)
# Marks a page that had deltas when its stored copy proved unreadable.
LOST: Location = (0, 1 << 16)


class RegionState(enum.Enum):
    PENDING = enum.auto()
    CONVERTING = enum.auto()
    CONVERTED = enum.auto()


class TranslationTable:
    def __init__(self, context: Context, roots: Roots, regions: Regions, descriptors: Descriptors) -> None:
        self._context = context
        self._counters = context.counters
        self._roots = roots
        self.regions = regions
        self._descriptors = descriptors
        # Least recently used first. An entry is dirty, and pinned, while its page is in either log.
        self._entries: OrderedDict[int, Location] = OrderedDict()
        self._active: dict[int, list[Location]] = {}
        self._frozen: dict[int, list[Location]] = {}
        self._converting: int | None = None
        self.logged_moves = 0

    def lookup(self, page: int) -> Location:
        location = self._entries.get(page)
        if location is not None:
            self._counters.translation_hits += 1
            self._entries.move_to_end(page)
            return location
        self._counters.translation_misses += 1
        # The directory names the source side until a region is converted, so lookups never wait.
        region, index = divmod(page, self.regions.entries)
        place, seal = self.regions.read(region)[index].tolist()
        self._remember(page, (place, seal))
        return place, seal

    def move(self, page: int, location: Location, frozen: bool = False) -> None:
        """Records a page's new location. Only replay adds to the frozen log."""
        history = (self._frozen if frozen else self._active).setdefault(page, [])
        self._counters.translation_predecessors += bool(history)
        history.append(location)
        self.logged_moves += 1
        self._remember(page, location)

    def _remember(self, page: int, location: Location) -> None:
        entries = self._entries
        entries[page] = location
        # Bounded, since nearly all entries may be dirty while a destage catches up.
        for _ in range(8):
            if len(entries) <= self._context.settings.translation_entries:
                break
            oldest = next(iter(entries))
            if oldest in self._active or oldest in self._frozen:
                entries.move_to_end(oldest)
            else:
                del entries[oldest]

    def region_state(self, region: int) -> RegionState:
        if region == self._converting:
            return RegionState.CONVERTING
        return RegionState.CONVERTED if region < self._roots.table_bookmark else RegionState.PENDING

    @property
    def is_frozen(self) -> bool:
        return self._roots.table_frozen > self._roots.table_floor

    def freeze(self) -> None:
        assert not self._frozen
        self._frozen, self._active = self._active, {}
        self._roots.table_frozen, self._roots.table_bookmark = self._roots.sequence, 0

    async def destage(self) -> None:
        """Merges the frozen log into the stored table. It can be cancelled, and called again."""
        for region, pages in groupby(sorted(self._frozen), lambda page: page // self.regions.entries):
            assert self.region_state(region) == RegionState.PENDING
            self._converting = region
            try:
                await self._convert(region, list(pages))
            finally:
                self._converting = None
        self._roots.table_floor = self._roots.table_frozen
        self._counters.translation_destages += 1

    async def _convert(self, region: int, pages: list[int]) -> None:
        entries = self.regions.read(region).copy()
        indexes = [page % self.regions.entries for page in pages]
        superseded = entries[indexes].tolist()
        entries[indexes] = [self._frozen[page][-1] for page in pages]
        write = partial(self.regions.write, self.regions.target(region), entries)
        side, written = await self._context.runtime.offload(write)
        self.regions.install(region, side)
        self._roots.table_bookmark = region + 1
        for page in pages:
            history = self._frozen.pop(page)
            self.logged_moves -= len(history)
            superseded += history[:-1]
        for place, seal in superseded:
            if length := seal & 0xFFFF:
                self._descriptors.add_live(place >> 32, -length - ID_BYTES)
        self._counters.regions_converted += 1
        self._counters.metadata_bytes_written += written

    def scan(self) -> Iterator[tuple[Words, Words]]:
        """Pages and locations, a region at a time, and then the logs. Superseded ones count as live until
        their region is converted, so they are included."""
        for region in sorted(self.regions.directory):
            entries = self.regions.read(region)
            used = entries[:, 1].nonzero()[0]
            yield region * self.regions.entries + used, entries[used]
        logs = (self._frozen, self._active)
        logged = [(page, *location) for log in logs for page, history in log.items() for location in history]
        rows = np.array(logged, np.int64).reshape(-1, 3)
        yield rows[:, 0], rows[:, 1:]

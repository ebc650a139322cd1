"""Maps a page id to the location of its stored copy.

A move is recorded in a log in memory, without reading the stored table. Destage freezes that log, and *converts*
each region that it touches: the region is read, changed and written to its other side. That releases the locations
which the pages had before, in the same checkpoint that moves the bookmark, so each is released exactly once.

A region that cannot be read is not converted. Its moves are *carried*: logged again, so that the journal can
drop the old records.
"""

import contextlib
import enum
import itertools
from collections.abc import AsyncIterator

import numpy as np

from engine.arrays import Words
from engine.context import Context
from engine.errors import LASTING_SECONDS, Corruption, EngineError, LostRegion, Unavailable
from engine.invariants import require
from engine.metadata.checkpoint import Roots, make_tag, sequence_of
from engine.metadata.location_cache import LocationCache
from engine.metadata.locations import GIVEN_UP, Location, lengths_of, segments_of
from engine.metadata.pages import is_catalog
from engine.storage.fetcher import Fetcher
from engine.storage.ledger.descriptor_table import Descriptors
from engine.storage.ledger.directory import FIRST_DESCRIPTOR_REGION
from engine.storage.stores import RegionStore
from engine.storage.stream import ID_BYTES

_REGIONS_AT_ONCE = 8


class RegionState(enum.Enum):
    """How far the present destage of the table has come with a region."""

    # Its stored side lacks the frozen moves, so replay enters them again.
    PENDING = enum.auto()
    # It has been read, and is being written. Lookups are answered from memory, and need no device.
    CONVERTING = enum.auto()
    # It lies below the bookmark. Its frozen moves have been stored and released, so replay skips them.
    CONVERTED = enum.auto()


class TranslationTable:
    def __init__(
        self,
        context: Context,
        roots: Roots,
        regions: RegionStore,
        descriptors: Descriptors,
        cache: LocationCache,
        fetcher: Fetcher,
    ) -> None:
        self._context, self._counters = context, context.counters
        self._roots = roots
        self.regions = regions
        self._descriptors = descriptors
        self._cache = cache
        self._fetcher = fetcher
        # The stored locations of the regions that are being converted.
        self._converting: dict[int, Words] = {}
        # How many moves of the frozen log have been carried.
        self._carried = 0
        # The moves that no checkpoint holds yet, as its rows.
        self.unlogged: list[tuple[int, int, int, int]] = []

    @property
    def logged_moves(self) -> int:
        return self._cache.logged_moves

    def lookup(self, page: int) -> Location:
        """A look that returns the location of a page's stored copy."""
        location = self._cache.get(page)
        if location is not None:
            self._counters.translation_hits += 1
            return location
        self._counters.translation_misses += 1
        region, index = divmod(page, self.regions.entries)
        is_in_memory = self.region_state(region) == RegionState.CONVERTING
        entries = self._converting[region] if is_in_memory else self._read(region)
        location = Location(*entries[index].tolist())
        self._cache.remember(page, location, self._fetcher.is_pinning)
        return location

    def _read(self, region: int) -> Words:
        try:
            return self.regions.read(region)
        except LostRegion:
            # New files need the pages beyond the end of the catalog to be blank, which takes `give_up`.
            if is_catalog(region * self.regions.entries):
                raise
            return np.tile(GIVEN_UP, (self.regions.entries, 1))

    def move(self, page: int, location: Location, drops_deltas: bool) -> None:
        """Gives a page a new location, from the next checkpoint on."""
        self._roots.sequence += 1
        self._enter(page, location, frozen=False)
        self.unlogged.append((make_tag(self._roots.sequence, int(drops_deltas)), page, *location))

    def preload(self, pages: range) -> None:
        """Blocking call, for a mount. Caches the locations of consecutive pages, reading each region only once."""
        for region, some in itertools.groupby(pages, lambda page: page // self.regions.entries):
            with contextlib.suppress(Corruption, Unavailable):
                entries = self.regions.read(region)
                for page in some:
                    if self._cache.get(page) is None:
                        location = Location(*entries[page % len(entries)].tolist())
                        self._cache.remember(page, location, pinning=False)

    def replay(self, moves: Words) -> None:
        """Enters those of the journal's moves that the stored table lacks."""
        for tag, page, *location in moves[sequence_of(moves[:, 0]) > self._roots.table_floor].tolist():
            frozen = sequence_of(tag) <= self._roots.table_frozen
            if not (frozen and self.region_state(page // self.regions.entries) == RegionState.CONVERTED):
                self._enter(page, Location(*location), frozen)

    def _enter(self, page: int, location: Location, frozen: bool) -> None:
        self._counters.translation_predecessors += self._cache.log(page, location, frozen)
        self._cache.remember(page, location, self._fetcher.is_pinning)

    def region_state(self, region: int) -> RegionState:
        if region in self._converting:
            return RegionState.CONVERTING
        return RegionState.CONVERTED if region < self._roots.table_bookmark else RegionState.PENDING

    @property
    def is_frozen(self) -> bool:
        return self._roots.table_frozen > self._roots.table_floor

    def freeze(self) -> None:
        self._cache.freeze()
        self._carried = 0
        self._roots.table_frozen, self._roots.table_bookmark = self._roots.sequence, 0

    async def destage(self, most_carried: int) -> None:
        """Merges the frozen log into the stored table. It can be cancelled, and called again.

        If more than `most_carried` moves would have to be carried, it raises what reading the region did.
        """
        by_region = itertools.groupby(sorted(self._cache.frozen), lambda page: page // self.regions.entries)
        pending = [(region, list(pages)) for region, pages in by_region]
        for start in range(0, len(pending), _REGIONS_AT_ONCE):
            try:
                await self._convert(dict(pending[start : start + _REGIONS_AT_ONCE]), most_carried)
            finally:
                self._converting.clear()
        self._roots.table_floor = self._roots.table_frozen
        self._counters.translation_destages += 1

    async def _convert(self, moved: dict[int, list[int]], most_carried: int) -> None:
        """Converts or carries the moved pages of some regions, which are in order and are read side by side."""
        outcomes = await self._fetcher.look_each(self._try_read, list(moved))
        handled, changed, carried, failure = [], {}, self._carried, None
        for (region, pages), outcome in zip(moved.items(), outcomes, strict=True):
            require(self.region_state(region) == RegionState.PENDING, "a destage converts each region once")
            if not isinstance(outcome, EngineError):
                self._converting[region], changed[region] = outcome, outcome.copy()
                changed[region][self._indexes(pages)] = [self._cache.frozen[page][-1] for page in pages]
            elif (carried := carried + len(pages)) > most_carried:
                # The bookmark cannot pass this region, so none after it may be converted.
                failure = outcome
                break
            handled.append(region)
        await self.regions.replace(changed)
        with self._context.health.stopping_on_failure():
            for region in handled:
                self._roots.table_bookmark = region + 1
                if region in changed:
                    self._finish(self._converting.pop(region), moved[region])
                else:
                    self._carry(moved[region])
        if failure:
            raise failure

    def _try_read(self, region: int) -> Words | EngineError:
        try:
            return self._read(region)
        except (Corruption, Unavailable) as error:
            return error

    def _indexes(self, pages: list[int]) -> list[int]:
        return [page % self.regions.entries for page in pages]

    def _finish(self, stored: Words, pages: list[int]) -> None:
        superseded = [location for page in pages for location in self._cache.take_frozen(page)[:-1]]
        self._release(stored[self._indexes(pages)], superseded)
        self._counters.regions_converted += 1

    def _carry(self, pages: list[int]) -> None:
        """Logs the pages' frozen moves again. Their stored locations stay live until a conversion can read them."""
        for page in pages:
            history = self._cache.take_frozen(page)
            if page not in self._cache.active:
                self.move(page, history.pop(), drops_deltas=False)
            self._release(history)
        self._carried += len(pages)
        self._context.faults.work_postponed = True

    def _release(self, *parts: Words | list[Location]) -> None:
        locations = np.concatenate([np.array(part, np.int64).reshape(-1, 2) for part in parts])
        locations = locations[lengths_of(locations) > 0]
        self._descriptors.add_live_many(segments_of(locations), -lengths_of(locations) - ID_BYTES)

    async def give_up(self, region: int, page_count: int) -> None:
        """Marks the first pages of a region as lost, unless a log has them. Only a repair can recount live bytes."""
        entries = np.zeros((self.regions.entries, 2), np.int64)
        entries[: max(0, page_count)] = GIVEN_UP
        await self.regions.replace({region: entries})
        self._cache.forget_clean(range(region * self.regions.entries, (region + 1) * self.regions.entries))

    def stored(self, region: int) -> tuple[Words, Words]:
        """A look that returns the pages of a region that have a location there, and those locations."""
        entries = self._read(region)
        used = entries[:, 1].nonzero()[0]
        return region * self.regions.entries + used, entries[used]

    def lost(self, region: int) -> list[int]:
        """A look that returns the pages of a region that are marked as lost."""
        pages, locations = self.stored(region)
        marked = pages[(locations == GIVEN_UP).all(axis=1)].tolist()
        return [page for page in marked if self.lookup(page) == GIVEN_UP]

    def logged(self) -> tuple[Words, Words]:
        """Returns the pages in the logs and their locations, with a row for each location that a page had there."""
        logs = (self._cache.frozen, self._cache.active)
        logged = [(page, *location) for log in logs for page, history in log.items() for location in history]
        rows = np.array(logged, np.int64).reshape(-1, 3)
        return rows[:, 0], rows[:, 1:]

    async def numbers(self, skipped: list[int]) -> AsyncIterator[int]:
        """Yields the regions of this table. Parts of the directory that cannot be read are added to `skipped`."""
        async for region, _ in self.regions.directory.scan(skipped):
            if region < FIRST_DESCRIPTOR_REGION:
                yield region

    async def all_numbers(self) -> AsyncIterator[int]:
        """Yields the regions of this table, passing over damage. It ends by raising if anything gave no answer."""
        skipped: list[int] = []
        async for region in self.numbers(skipped):
            yield region
        if not self._context.faults.lost_regions.issuperset(skipped):
            raise Unavailable("part of the directory of regions cannot be read", LASTING_SECONDS)

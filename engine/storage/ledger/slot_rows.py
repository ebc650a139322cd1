"""Reads the table of descriptors by slot and by stretch. A *stretch* is some thousands of neighbouring slots."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from engine.arrays import Words
from engine.errors import Corruption, EngineError, Unavailable
from engine.storage.descriptors import DescriptorRows
from engine.storage.fetcher import each
from engine.storage.ledger.directory import FIRST_DESCRIPTOR_REGION
from engine.storage.ledger.table import Backing, Table

# A slot's key is its number, and in the fast tier this plus its place there.
_FIRST_FAST_KEY = 1 << 30
# The format ties a stretch to the journal, so that one transaction can change all descriptors of a stretch.
_JOURNAL_BYTES_PER_SLOT = 2048


def key_of(slot: int) -> int:
    return slot if slot >= 0 else _FIRST_FAST_KEY + ~slot


def slot_of(key: int) -> int:
    return key if key < _FIRST_FAST_KEY else ~(key - _FIRST_FAST_KEY)


def keys_of(slots: Words) -> Words:
    return np.where(slots >= 0, slots, _FIRST_FAST_KEY + ~slots)


def slots_of(keys: Words) -> Words:
    return np.where(keys < _FIRST_FAST_KEY, keys, ~(keys - _FIRST_FAST_KEY))


def by_slot(rows: Words) -> DescriptorRows:
    """Takes rows that each begin with their key, and orders them by slot."""
    slots = slots_of(rows[:, 0])
    return DescriptorRows(np.sort(slots), rows[slots.argsort(), 1:])


def raise_if_passing(errors: Iterable[EngineError]) -> None:
    """Raises the first error that may soon end, so that its region is tried again instead of being passed over."""
    for error in errors:
        if isinstance(error, Unavailable) and not error.is_lasting:
            raise error


class SlotRows(Table):
    def __init__(self, backing: Backing, width: int, journal_bytes: int) -> None:
        super().__init__(backing, FIRST_DESCRIPTOR_REGION, width)
        # A whole number of regions. With the usual journal it is 4,096 slots.
        self.stretch_slots = self.region_rows * max(
            1, journal_bytes // _JOURNAL_BYTES_PER_SLOT // self.region_rows
        )
        self._look = backing.fetcher.look

    def regions_of_stretch(self, is_fast: bool, stretch: int) -> range:
        first = self.region_of(_FIRST_FAST_KEY * is_fast + stretch * self.stretch_slots)
        return range(first, first + self.stretch_slots // self.region_rows)

    def look_at_stretch(
        self, is_fast: bool, stretch: int, high: int
    ) -> tuple[DescriptorRows, dict[int, EngineError]]:
        """A look that returns the slots of a stretch below `high`, less those in the regions that failed, and why."""
        failures: dict[int, EngineError] = {}

        def read(first: int) -> tuple[Words, Words]:
            region, count = self.region_of(base + first), min(self.region_rows, high - first)
            try:
                return base + np.arange(first, first + count), self.rows_in(region)[:count]
            except (Corruption, Unavailable) as error:
                failures[region] = error
                return nothing

        nothing = (np.empty(0, np.int64), np.empty((0, self.width), np.int64))
        base, start = _FIRST_FAST_KEY * is_fast, stretch * self.stretch_slots
        parts = each(read, range(start, min(high, start + self.stretch_slots), self.region_rows))
        keys, words = map(np.concatenate, zip(nothing, *parts, strict=True))
        return DescriptorRows(slots_of(keys), words), failures

    async def read_stretch(
        self, is_fast: bool, stretch: int, high: int
    ) -> tuple[DescriptorRows, dict[int, EngineError]]:
        """Loads a stretch, and returns what `look_at_stretch` does. Nothing is awaited after the rows are taken."""
        return await self._look(partial(self.look_at_stretch, is_fast, stretch, high))

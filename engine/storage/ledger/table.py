"""One table of the ledger: rows of a few words, each under a key, of which neighbours share a region.

A row is changed without reading anything. It is then *unfiled*: it stays in memory, in the journal and in the boot
area, and counts in place of what its region says, until the region is stored anew with it. A row that was never set
is zeros.

A pool without the feature `ledger` stores no such regions. It *holds* them all in memory instead, and its
checkpoints have the same facts in other forms.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from itertools import chain
from typing import TypeAlias

import numpy as np

from engine.arrays import Words, run_starts, spans
from engine.errors import Corruption, LostRegion, Unavailable
from engine.faults import Faults
from engine.storage.fetcher import Fetcher, each
from engine.storage.ledger.region_cache import RegionCache

Row: TypeAlias = tuple[int, ...]


@dataclass(frozen=True)
class Backing:
    """What all tables of a ledger share."""

    region_words: int
    # A look that returns the words of a region.
    read: Callable[[int], Words]
    cache: RegionCache
    fetcher: Fetcher
    faults: Faults


def keyed_rows(parts: Collection[Mapping[int, Row]], width: int) -> Words:
    """Returns the rows of some dictionaries as checkpoints store them: in order, each after its key."""
    keys = np.fromiter(chain.from_iterable(parts), np.int64)
    values = chain.from_iterable(chain.from_iterable(part.values() for part in parts))
    return np.column_stack((keys, np.fromiter(values, np.int64).reshape(-1, width)))[keys.argsort()]


class Table:
    def __init__(self, backing: Backing, first_region: int, width: int, lost_row: Row | None = None) -> None:
        """With `lost_row`, a region whose place was given up has only such rows, and does not count as damaged."""
        self._backing, self._cache, self._lost_row = backing, backing.cache, lost_row
        self.first_region, self.width = first_region, width
        self.region_rows = backing.region_words // width
        self._blank: Row = (0,) * width
        # The unfiled rows of each region, by key.
        self.unfiled: dict[int, dict[int, Row]] = {}
        self.unfiled_count = 0
        # The rows that no checkpoint holds yet, filed or not.
        self.changed: dict[int, Row] = {}
        self.held: dict[int, Words] = {}
        self.is_paged = False

    def region_of(self, key: int) -> int:
        return self.first_region + key // self.region_rows

    def first_key(self, region: int) -> int:
        return (region - self.first_region) * self.region_rows

    def peek(self, key: int) -> Row | None:
        """Returns a row if it is in memory. Any thread may call it."""
        region = self.region_of(key)
        if (unfiled := self.unfiled.get(region)) and (row := unfiled.get(key)):
            return row
        if (rows := self.held.get(region)) is None and (rows := self._cache.peek(region)) is None:
            return None if self.is_paged else self._blank
        return tuple(rows[key % self.region_rows].tolist())

    def get(self, key: int) -> Row:
        """A look that returns a row."""
        region = self.region_of(key)
        if (unfiled := self.unfiled.get(region)) and (row := unfiled.get(key)):
            return row
        # A row that says where its own region lies is never filed.
        if region == key or (rows := self._base(region)) is None:
            return self._blank
        return tuple(rows[key % self.region_rows].tolist())

    def _base(self, region: int) -> Words | None:
        """A look that returns a region without its unfiled rows, or None if that is all zeros."""
        if (rows := self.held.get(region)) is not None or not self.is_paged:
            return rows
        if (rows := self._cache.get(region)) is not None:
            return rows
        faults = self._backing.faults
        try:
            rows = self._backing.read(region).reshape(-1, self.width)
        except Corruption as error:
            if self._lost_row and isinstance(error, LostRegion):
                return np.tile(self._lost_row, (self.region_rows, 1))
            faults.lost_regions.add(region)
            raise
        except Unavailable as error:
            if not error.device_down:
                faults.unreadable_regions.add(region)
            raise
        faults.clear_region(region)
        if not rows.any():
            return None
        self._cache.put(region, rows, self._backing.fetcher.is_pinning)
        return rows

    def rows_in(self, region: int) -> Words:
        """A look that returns a copy of all rows of a region. It reads nothing if they are all unfiled."""
        unfiled = self.unfiled.get(region, {})
        base = None if len(unfiled) == self.region_rows else self._base(region)
        rows = np.zeros((self.region_rows, self.width), np.int64) if base is None else base.copy()
        if unfiled:
            rows[np.fromiter(unfiled, np.int64) - self.first_key(region)] = list(unfiled.values())
        return rows

    def rows_at(self, keys: Words) -> Words:
        """A look that returns a row for each key."""
        order = keys.argsort()
        numbers, indexes = np.divmod(keys[order], self.region_rows)
        rows = np.empty((len(keys), self.width), np.int64)

        def gather(span: tuple[int, int]) -> None:
            some = slice(*span)
            if span[1] - span[0] == 1:
                rows[order[some]] = self.get(keys.item(order[span[0]]))
            else:
                rows[order[some]] = self.rows_in(self.first_region + numbers.item(span[0]))[indexes[some]]

        each(gather, spans(run_starts(numbers)))
        return rows

    def set(self, key: int, row: Row) -> None:
        self.changed[key] = row
        self.keep(key, row)

    def keep(self, key: int, row: Row) -> None:
        """Takes in a row that a checkpoint has already. It stays in memory until it is filed."""
        region = self.region_of(key)
        if region in self.held or not self.is_paged:
            self._hold(region)[key % self.region_rows] = row
        else:
            unfiled = self.unfiled.setdefault(region, {})
            self.unfiled_count += key not in unfiled
            unfiled[key] = row

    def _hold(self, region: int) -> Words:
        if region not in self.held:
            self.held[region] = np.zeros((self.region_rows, self.width), np.int64)
        return self.held[region]

    def let_go(self, region: int) -> None:
        """Turns the rows of a region that is held, and was never stored, into unfiled ones."""
        rows = self.held.pop(region)
        used = np.flatnonzero(rows.any(axis=1))
        self.load(self.first_key(region) + used, rows[used])

    def load(self, keys: Words, rows: Words) -> None:
        """Keeps many rows that a checkpoint has already. Their keys must be in order."""
        if self.is_paged:
            for key, row in zip(keys.tolist(), rows.tolist(), strict=True):
                self.keep(key, tuple(row))
            return
        numbers, indexes = np.divmod(keys, self.region_rows)
        for start, stop in spans(run_starts(numbers)):
            self._hold(self.first_region + numbers.item(start))[indexes[start:stop]] = rows[start:stop]

    def overwrite(self, region: int, rows: Words) -> None:
        """Sets every row of a region, so that it can be filed although it cannot be read. Unfiled rows stay."""
        unfiled = self.unfiled.get(region, {})
        for key, row in enumerate(rows.tolist(), self.first_key(region)):
            self.set(key, unfiled.get(key) or tuple(row))
        self._backing.faults.clear_region(region)

    def note_filed(self, region: int, stored: Words, must_stay: Callable[[int, Row], bool]) -> None:
        """Lets go of the rows that a region's new version has, except those that must be found without it."""
        rows, first = self.rows_in(region) if region in self.held else None, self.first_key(region)
        unfiled = self.unfiled.get(region, {})
        current = unfiled.items() if rows is None else enumerate(map(tuple, rows.tolist()), first)
        staying = {
            key: row
            for key, row in current
            if row != tuple(stored[key - first].tolist()) or must_stay(key, row)
        }
        self._cache.put(region, stored, pinning=False)
        self.unfiled_count += len(staying) - len(unfiled)
        self.unfiled[region] = staying
        self.held.pop(region, None)
        if not staying:
            del self.unfiled[region]
        self._backing.faults.clear_region(region)

    def unfiled_rows(self) -> Words:
        return keyed_rows(self.unfiled.values(), self.width)

    def held_rows(self) -> tuple[Words, Words]:
        """Returns the keys, in order, and the rows of all that is held and is not zeros."""
        keys, rows = [np.empty(0, np.int64)], [np.empty((0, self.width), np.int64)]
        for region in sorted(self.held):
            used = np.flatnonzero(self.held[region].any(axis=1))
            keys.append(self.first_key(region) + used)
            rows.append(self.held[region][used])
        return np.concatenate(keys), np.concatenate(rows)

    def take_changed(self) -> Words:
        changed, self.changed = self.changed, {}
        return keyed_rows([changed], self.width)

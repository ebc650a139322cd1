"""Puts the tables of the ledger together, gives their rows to checkpoints, and files rows once they are many.

Every change is in the journal, filed or not, and a boot record has all unfiled rows. So the ledger as of any
checkpoint is its regions, under the boot record's rows, under those of the later records.
"""

from collections.abc import Awaitable, Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import trio

from engine.arrays import Words
from engine.context import Context
from engine.errors import Corruption, Unavailable
from engine.invariants import require
from engine.storage.descriptors import ID_WORDS, METADATA_KINDS, PLAIN_WORDS, Descriptor
from engine.storage.fetcher import Fetcher
from engine.storage.ledger.descriptor_table import Descriptors
from engine.storage.ledger.directory import GREATEST_HEIGHT, Directory
from engine.storage.ledger.region_cache import RegionCache
from engine.storage.ledger.slot_rows import SlotRows
from engine.storage.ledger.table import Backing, Row, Table, keyed_rows
from engine.storage.ledger.tallies import Tallies
from engine.storage.ledger.vacancy import Vacancy

# A row has at most nine words, so this leaves nearly half of a boot side for rows that cannot be filed.
_BOOT_BYTES_PER_ROW = 128
# Filing goes on until this share of the limit is left, in the regions that have fewest.
_LEFT_SHARE = 1 / 8
# Storing a region for the first time adds a row to the directory, so it must take more than that out.
_FEWEST_ROWS_FOR_NEW_REGION = 4
_REGIONS_AT_ONCE = 16
# What a row takes in a record at most. Keys, slots and shapes are mostly zero bits, which the codec drops.
_DESCRIPTOR_BYTES, _ID_BYTES, _OTHER_ROW_BYTES = 40, 32, 32

Replace = Callable[[Mapping[int, Words]], Awaitable[None]]


class Sizes(NamedTuple):
    """What the ledger needs of a pool's label. The layers above use the ledger, and must not know of labels."""

    slot_count: int
    fast_count: int
    spare_slots: int
    parity: int
    has_ids: bool
    region_entries: int
    journal_bytes: int
    boot_bytes: int


class LedgerRows(NamedTuple):
    """The ledger's part of a checkpoint. Each row begins with its key."""

    descriptors: Words
    directory: Words
    tallies: Words
    # slot, bytes to add to its live ones
    debits: Words

    @staticmethod
    def widths() -> tuple[int, ...]:
        return 1 + PLAIN_WORDS + ID_WORDS, 5, 5, 2

    @classmethod
    def empty(cls) -> "LedgerRows":
        return cls(*(np.empty((0, width), np.int64) for width in cls.widths()))


class Ledger:
    """The descriptors, the tallies and the directory of one pool."""

    def __init__(
        self,
        context: Context,
        sizes: Sizes,
        fetcher: Fetcher,
        cache: RegionCache,
        read: Callable[[int], Words],
        trusted: bool,
    ) -> None:
        """`read` is a look that returns a region. It uses this ledger, and is not called before recovery."""
        self._counters, self._fetcher, self._cache = context.counters, fetcher, cache
        backing = Backing(2 * sizes.region_entries, read, cache, fetcher, context.faults)
        width = PLAIN_WORDS + ID_WORDS * sizes.has_ids
        rows = SlotRows(backing, width, sizes.journal_bytes)
        self.tallies = Tallies(backing, rows.stretch_slots, sizes.parity)
        vacancy = Vacancy(context, rows, sizes.slot_count, sizes.fast_count, sizes.spare_slots)
        self.descriptors = Descriptors(context, fetcher, rows, self.tallies, vacancy, trusted)
        self.directory = Directory(backing)
        self.tables: tuple[Table, ...] = (rows, self.tallies.table, self.directory.table)
        self._most_unfiled = min(sizes.boot_bytes // _BOOT_BYTES_PER_ROW, context.settings.unfiled_rows)
        self._descriptor_bytes = _DESCRIPTOR_BYTES + _ID_BYTES * self.descriptors.has_ids
        # How many rows the last boot record had.
        self._left_count = 0
        # Whether the stored checkpoints still have the forms of a pool without a ledger, although this one is paged.
        self.is_switching = False
        # How many times `file` has stored regions.
        self.filing_count = 0
        self._filing = trio.Lock()

    @property
    def is_paged(self) -> bool:
        return self.directory.table.is_paged

    def begin_paging(self, is_switching: bool) -> None:
        """Lets rows be filed from now on. With `is_switching`, the stored checkpoints have no ledger yet."""
        self.is_switching = is_switching
        for table in self.tables:
            table.is_paged = True
        if is_switching:
            self.tallies.mark_all_changed()
            for table, region in self._sparse_regions():
                table.let_go(region)

    def _sparse_regions(self) -> list[tuple[Table, int]]:
        """Returns the held regions with fewest rows, as far as a boot record can take those instead."""
        counts = {
            (table, region): int(rows.any(axis=1).sum())
            for table in self.tables
            for region, rows in table.held.items()
        }
        ordered = sorted(counts, key=counts.__getitem__)
        return ordered[: np.cumsum([counts[key] for key in ordered]).searchsorted(self._most_unfiled)]

    def bytes_to_switch(self) -> int:
        """Returns the size of the regions that a pool has to store before it can use its ledger."""
        sizes = [rows.nbytes for table in self.tables for rows in table.held.values()]
        return sum(sizes[len(self._sparse_regions()) :])

    def finish_switching(self) -> None:
        """Ends the switch to the ledger, once a checkpoint has been taken with the ledger's own rows."""
        require(
            not any(table.held for table in self.tables),
            "all regions are filed before checkpoints rely on them",
        )
        self.is_switching = False

    def table_of(self, region: int) -> Table | None:
        """Returns the table that a region belongs to, or None for a region of the translation table."""
        return next((table for table in reversed(self.tables) if region >= table.first_region), None)

    @property
    def is_dirty(self) -> bool:
        is_changed = any(table.changed for table in self.tables) or self.descriptors.changed_debits
        return bool(is_changed or self.is_switching or (self.is_paged and self.tallies.changed_count))

    @property
    def unlogged_bytes(self) -> int:
        """The most that a record needs for the rows that have changed."""
        others = len(self.directory.table.changed) + len(self.descriptors.changed_debits)
        others += self.tallies.changed_count + len(self.tallies.table.changed)
        return len(self.descriptors.table.changed) * self._descriptor_bytes + others * _OTHER_ROW_BYTES

    def bytes_to_convert(self, move_count: int) -> int:
        """Returns the most that a record needs for the rows that change when so many moves enter the stored table."""
        counts = self.tallies.segment_count
        segments = min(move_count, sum(counts[kind] for kind in METADATA_KINDS))
        regions = min(move_count, self.directory.region_count)
        # Each descriptor may change its stretch, and by being filed the directory.
        return regions * _OTHER_ROW_BYTES + segments * (self._descriptor_bytes + _OTHER_ROW_BYTES)

    def _own_numbers(self) -> tuple[int, int, int]:
        """Returns the counters that are stored with the tallies, although they are no sums."""
        return self.descriptors.clock, self.descriptors.vacancy.fast.high, self.directory.region_count

    def take_changed(self) -> LedgerRows:
        descriptors = self.descriptors
        self.tallies.update_table(self._own_numbers())
        debits, descriptors.changed_debits = descriptors.changed_debits, set()
        return self._packed(
            [table.take_changed() for table in self.tables],
            {slot: (descriptors.debits.get(slot, 0),) for slot in debits},
        )

    def unfiled(self) -> LedgerRows:
        """Returns the rows for a boot record. From now on, only further ones count as crowding."""
        self._left_count = self._unfiled_count
        return self._packed(
            [table.unfiled_rows() for table in self.tables],
            {slot: (amount,) for slot, amount in self.descriptors.debits.items()},
        )

    @staticmethod
    def _packed(tables: list[Words], debits: dict[int, Row]) -> LedgerRows:
        descriptors, tallies, directory = tables
        padding = LedgerRows.widths()[0] - descriptors.shape[1]
        return LedgerRows(
            np.pad(descriptors, ((0, 0), (0, padding))), directory, tallies, keyed_rows([debits], 1)
        )

    @property
    def _unfiled_count(self) -> int:
        return sum(table.unfiled_count for table in self.tables)

    @property
    def crowding(self) -> float:
        """How many rows wait to be filed, as a share of the most that should."""
        return max(0, self._unfiled_count - self._left_count) / self._most_unfiled

    async def file(self, replace: Replace, must_stay: Callable[[Descriptor], bool]) -> None:
        """Stores the regions that are held, and those with most unfiled rows. It skips any that cannot be read.

        `must_stay` picks more descriptors to leave. It overwrites the versions before the current ones, so it must
        not be called before the last filing is durable, unless no durable checkpoint has a ledger yet.
        """

        def stays(table: Table, key: int, row: Row) -> bool:
            if table is self.descriptors.table:
                return self.descriptors.must_stay(key, row) or must_stay(Descriptor(*row))
            return table is self.directory.table and self.directory.must_stay(key, row)

        async with self._filing:
            await self.descriptors.pay_debits()
            self.tallies.update_table(self._own_numbers())
            # Filing a region changes its row in the directory, so the regions that list others come after those.
            for height in range(GREATEST_HEIGHT + 1):
                for table, regions in self._choose(height).items():
                    for start in range(0, len(regions), _REGIONS_AT_ONCE):
                        await trio.lowlevel.checkpoint()
                        some = regions[start : start + _REGIONS_AT_ONCE]
                        await self._file(table, some, replace, partial(stays, table))

    def _choose(self, height: int) -> dict[Table, list[int]]:
        """Returns the regions of one height that are worth filing, by table."""
        height_of = self.directory.height
        tables = self.tables if height == 0 else (self.directory.table,)
        chosen = {table: {region for region in table.held if height_of(region) == height} for table in tables}
        waiting = [
            (len(rows), region, table)
            for table in tables
            for region, rows in table.unfiled.items()
            if height_of(region) >= height
        ]
        surplus = sum(count for count, _, _ in waiting) - self._most_unfiled * _LEFT_SHARE
        for count, region, table in sorted(waiting, key=lambda item: (-item[0], item[1])):
            # One whose rows are all unfiled may have been damaged, and is mended by this.
            if (surplus > 0 or count == table.region_rows) and height_of(region) == height:
                chosen[table].add(region)
            surplus -= count
        return {table: sorted(regions) for table, regions in chosen.items()}

    async def _file(
        self, table: Table, regions: list[int], replace: Replace, stays: Callable[[int, Row], bool]
    ) -> None:
        def contents_of(region: int) -> Words | None:
            unfiled = table.unfiled.get(region, {})
            try:
                least = 1 if self.directory.get(region) else _FEWEST_ROWS_FOR_NEW_REGION
                is_worth = sum(not stays(*item) for item in unfiled.items()) >= least
                if is_worth or region in table.held or len(unfiled) == table.region_rows:
                    return table.rows_in(region)
            except Corruption:
                pass
            except Unavailable as error:
                if error.device_down:
                    raise
            return None

        found = await self._fetcher.look_each(contents_of, regions)
        contents = {region: rows for region, rows in zip(regions, found, strict=True) if rows is not None}
        if contents:
            self.filing_count += 1
            await replace({region: rows.reshape(-1, 2) for region, rows in contents.items()})
        for region, rows in contents.items():
            table.note_filed(region, rows, stays)
            self._counters.ledger_regions_written += 1

    def rescue(self, region: int) -> bool:
        """Has a region that cannot be read stored again, if its rows are in memory. Returns whether they are."""
        table, rows = self.table_of(region), self._cache.peek(region)
        if table is self.tallies.table:
            count = table.first_key(region) + table.region_rows
            rows = self.tallies.rows(count, self._own_numbers())[-table.region_rows :]
        if table is None or rows is None:
            return False
        table.overwrite(region, rows)
        return True

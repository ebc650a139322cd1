"""Says where the current version of each region lies. It is a table of the ledger, and so lies in regions itself.

The row of region `r` is in region `FIRST_DIRECTORY_REGION + r // rows`.
Repeating that step soon comes to a region that would hold its own row, so any lookup ends at an unfiled row, or
finds that the region was never stored.
"""

import contextlib
from collections.abc import AsyncIterator
from functools import partial
from typing import NamedTuple

import numpy as np
import trio

from engine.arrays import Words
from engine.errors import Corruption, LostRegion
from engine.patience import unless_unreadable
from engine.storage.descriptors import slot_in
from engine.storage.ledger.table import Backing, Row, Table

# The regions of the translation table have lower numbers than these, which begin the three tables of the ledger.
FIRST_DESCRIPTOR_REGION, FIRST_TALLY_REGION, FIRST_DIRECTORY_REGION = 1 << 38, 1 << 39, 1 << 40
# By then the directory has come to a region that lists itself.
GREATEST_HEIGHT = 8


class Entry(NamedTuple):
    """Where a region lies. On members this is all that a read needs, so reading a region needs no descriptor."""

    segment: int
    # On members, its place in the slot times two, plus the side. In a bucket, offset << 16 | length.
    position: int
    checksum: int
    # The `link_word` of the slot with the second copy, or 0.
    link: int = 0

    @property
    def copy(self) -> int | None:
        return slot_in(self.link)


# Stands for each entry of a region of the directory that was given up.
LOST = Entry(0, 0, 0, 2)


def describe_region(region: int) -> str:
    tables = {
        FIRST_DIRECTORY_REGION: "directory",
        FIRST_TALLY_REGION: "tallies",
        FIRST_DESCRIPTOR_REGION: "descriptors",
        0: "translation table",
    }
    first = next(first for first in tables if region >= first)
    return f"region {region - first} of the {tables[first]}"


class Directory:
    def __init__(self, backing: Backing) -> None:
        self.table = Table(backing, FIRST_DIRECTORY_REGION, len(LOST), lost_row=LOST)
        self._look = backing.fetcher.look
        # About how many regions there are.
        self.region_count = 0

    def get(self, region: int) -> Entry | None:
        """A look that returns None for a region that was never stored, and may return LOST."""
        row = self.table.get(region)
        return Entry(*row) if any(row) else None

    def find(self, region: int) -> Entry | None:
        """A look that returns None for a region that was never stored, and raises LostRegion if its entry is LOST."""
        if (entry := self.get(region)) == LOST:
            raise LostRegion("the place of a region was given up")
        return entry

    def set(self, region: int, entry: Entry, is_new: bool = False) -> None:
        self.table.set(region, entry)
        self.region_count += is_new

    def must_stay(self, region: int, row: Row) -> bool:
        """Returns whether a row says where its own region lies, and so must never be filed."""
        return self.table.region_of(region) == region

    def height(self, region: int) -> int:
        """Returns 0 for a region that is none of the directory's, and otherwise 1 more than for those it lists."""
        height = 0
        while region >= FIRST_DIRECTORY_REGION and height < GREATEST_HEIGHT:
            region, height = self.table.first_key(region), height + 1
        return height

    async def parts(self, skipped: list[int]) -> list[int]:
        """Returns the regions of the directory itself that have rows. Those it cannot read go to `skipped`."""
        table = self.table
        found = {*table.unfiled, *table.held}
        pending = [part for part in found if table.first_key(part) >= FIRST_DIRECTORY_REGION]
        while pending:
            children = (await self.entries_in(pending.pop(), skipped)).keys() - found
            found |= children
            pending += [part for part in children if table.first_key(part) >= FIRST_DIRECTORY_REGION]
        return sorted(found.difference(skipped))

    async def entries_in(self, part: int, skipped: list[int]) -> dict[int, Entry]:
        """Returns the entries in one region of the directory. If that cannot be read, only its unfiled ones."""
        await trio.lowlevel.checkpoint()
        with contextlib.suppress(Corruption):
            look = partial(self._look, partial(self.look_at, part))
            if (entries := await unless_unreadable(look)) is not None:
                return entries
        skipped.append(part)
        return {key: Entry(*row) for key, row in self.table.unfiled.get(part, {}).items() if any(row)}

    def look_at(self, part: int) -> dict[int, Entry]:
        """A look that returns the entries in one region of the directory."""
        rows = self.table.rows_in(part)
        used = np.flatnonzero(rows.any(axis=1))
        regions = (self.table.first_key(part) + used).tolist()
        return {region: Entry(*row) for region, row in zip(regions, rows[used].tolist(), strict=True)}

    async def scan(self, skipped: list[int]) -> AsyncIterator[tuple[int, Entry]]:
        """Yields every region that was stored when the scan began, with an entry that it has had since.

        The regions of the directory that cannot be read go to `skipped`. It raises if a device is down.
        """
        unread: list[int] = []
        parts = await self.parts(unread)
        for part in sorted({*parts, *unread}):
            for item in (await self.entries_in(part, skipped)).items():
                yield item
        skipped += set(unread).difference(skipped)

    def held_rows(self) -> Words:
        """Returns the region and the first three words of each entry, as a pool without a ledger stores them."""
        regions, rows = self.table.held_rows()
        return np.column_stack((regions, rows[:, :3]))

"""The slots that hold regions on members. Each has some *places*, of two sides each, which are given out in order.

A place is never used again: once regions have to leave a slot, all do, and the slot is freed.
"""

from collections.abc import Iterable

import trio

from engine.storage.descriptors import Kind
from engine.storage.ledger.descriptor_table import Descriptors
from engine.storage.ledger.directory import Entry
from engine.storage.ledger.slot_rows import key_of
from engine.storage.slots import Slots


class TableSlots:
    """Gives out the places for new regions. The caller makes sure that one task at a time takes places."""

    def __init__(self, descriptors: Descriptors, slots: Slots, places_each: int) -> None:
        self._descriptors, self._slots, self._places_each = descriptors, slots, places_each
        # The slots with vacant places. Their descriptors are never filed, and so are always in memory.
        self._open: set[int] = set()
        # Slots that must get no more regions for now.
        self.closed: set[int] = set()

    def load(self, entries: Iterable[Entry]) -> None:
        """Finds the vacant places. A pool without a ledger does not store them, and gives all its entries here."""
        table, rows = self._descriptors.table, self._descriptors.in_memory().of_kind(Kind.TABLE)
        if table.is_paged:
            self._open = {slot for slot in rows.slots.tolist() if self._descriptors.get(slot).vacant_places}
            return
        used = dict.fromkeys(rows.slots.tolist(), 0)
        for entry in entries:
            used[entry.segment] = max(used[entry.segment], entry.position // 2 + 1)
        for slot, count in used.items():
            descriptor = self._descriptors.get(slot)._replace(vacant_places=self._places_each - count)
            table.keep(key_of(slot), descriptor[: table.width])
            if count < self._places_each:
                self._open.add(slot)

    async def vacant(self, count: int) -> list[Entry]:
        """Returns the first sides of so many places, in the fast tier as far as it has room."""
        only_fast = bool(self._slots.fast.room)
        while True:
            places = [
                place
                for slot in sorted(self._open - self.closed)
                if (self._slots.fast.is_in_use if slot < 0 else not only_fast)
                for place in self._places(slot)
            ]
            if len(places) >= count:
                return places[:count]
            only_fast &= await self._add_slot() < 0

    def _places(self, slot: int) -> list[Entry]:
        descriptor = self._descriptors.get(slot)
        first = max(0, self._places_each - descriptor.vacant_places)
        return [Entry(slot, 2 * place, 0, descriptor.link) for place in range(first, self._places_each)]

    def occupy(self, places: list[Entry]) -> None:
        """Marks places that `vacant` has returned as used."""
        for place in places:
            old, left = self._descriptors.get(place.segment), self._places_each - place.position // 2 - 1
            self._descriptors.put(place.segment, old, old._replace(vacant_places=left))
            if not left:
                self._open.remove(place.segment)

    def abandon(self, slot: int) -> None:
        self._open.discard(slot)
        self._descriptors.abandon(slot)

    async def _add_slot(self) -> int:
        with trio.CancelScope(shield=True):
            segment = await self._slots.claim_allocated()
            self._descriptors.describe(segment, Kind.TABLE, vacant_places=self._places_each)
            self._open.add(segment)
            if (copy := await self._slots.claim_allocated_copy(segment)) is not None:
                self._descriptors.describe_copy(copy, segment)
        return segment

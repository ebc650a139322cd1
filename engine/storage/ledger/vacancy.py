"""The free slots of both tiers, and the surveys that keep enough of them known.

The slot of an emptied segment becomes free only once the checkpoint that emptied it is durable.
"""

from collections.abc import Iterator

import numpy as np

from engine.arrays import consecutive
from engine.context import Context
from engine.invariants import require
from engine.storage.ledger.free_slots import FreeSlots
from engine.storage.ledger.slot_rows import SlotRows, raise_if_passing

# Several times what the transactions that start together can take.
_FEWEST_KNOWN = 256
_RETRY_SECONDS = 10


class Vacancy:
    def __init__(
        self, context: Context, table: SlotRows, slot_count: int, fast_count: int, spare_slots: int
    ) -> None:
        self._now, self._table, self._spare_slots = context.runtime.monotonic, table, spare_slots
        self.ordinary = FreeSlots(slot_count, table.stretch_slots, spare_slots)
        self.fast = FreeSlots(fast_count, table.stretch_slots)
        # After a survey has failed, the next that can wait does so until then.
        self._retry_at = 0.0

    def _tier(self, slot: int) -> tuple[FreeSlots, int]:
        return (self.fast, ~slot) if slot < 0 else (self.ordinary, slot)

    def slots(self, *ranges: tuple[int, int]) -> Iterator[int]:
        """Yields the known slots in some ranges, or all, but no spare one. Unpunched ones come first."""
        ranges = ranges or ((0, self.ordinary.slot_count),)
        return self.ordinary.within(*((max(start, self._spare_slots), stop) for start, stop in ranges))

    def fast_slots(self, count: int) -> Iterator[int]:
        """Yields the known slots among the first so many of the fast tier, in order."""
        return (~slot for slot in self.fast.within((0, count)))

    def spare_slots(self) -> list[int]:
        return list(self.ordinary.within((0, self._spare_slots)))

    def is_free(self, slot: int) -> bool:
        tier, index = self._tier(slot)
        return tier.is_known(index)

    def take(self, slot: int) -> bool:
        """Takes a slot out of use, until `occupy` or `free`. Returns whether the host may hold bytes of it."""
        tier, index = self._tier(slot)
        return tier.take(index)

    def occupy(self, slot: int) -> None:
        """Records that a slot which was taken has got a descriptor."""
        tier, index = self._tier(slot)
        require(index in tier.taken, "a slot is taken before it is described")
        tier.taken.remove(index)

    def retire(self, slot: int) -> None:
        """Records that a slot has lost its descriptor. It stays out of use until `free`."""
        tier, index = self._tier(slot)
        tier.taken.add(index)

    def free(self, slots: list[int], unpunched: bool) -> None:
        for tier, index in map(self._tier, slots):
            tier.free(index, unpunched and tier is self.ordinary)

    def note_unpunched(self, slot: int) -> None:
        """Records that the host holds space for a free slot."""
        self.ordinary.take(slot)
        self.ordinary.free(slot, unpunched=True, may_forget=False)

    @property
    def unpunched_count(self) -> int:
        return self.ordinary.unpunched_count

    async def take_unpunched(self, most: int) -> list[tuple[int, int]]:
        """Takes runs of free slots out of use, to be punched and then given to `free`."""
        if (stretch := self.ordinary.suspect_stretch()) is not None:
            await self._survey(self.ordinary, stretch, is_needed=False)
        return consecutive(np.array(self.ordinary.take_unpunched(most), np.int64))

    def _is_lacking(self, tier: FreeSlots) -> bool:
        """Returns whether allocation could fail without a survey. Metadata spills from the fast tier instead."""
        return tier is self.ordinary and tier.has_unknown and tier.at_hand < _FEWEST_KNOWN

    def _wants_survey(self, tier: FreeSlots) -> bool:
        if tier.may_lack_spares:
            return True
        if tier.known_count >= _FEWEST_KNOWN or not (tier.has_unknown or tier.set_aside):
            return False
        return self._is_lacking(tier) or self._now() >= self._retry_at

    @property
    def is_prepared(self) -> bool:
        return not (self._wants_survey(self.ordinary) or self._wants_survey(self.fast))

    async def prepare(self) -> None:
        """Surveys stretches until enough free slots are known.

        It raises Unavailable if too few are, and the descriptors of the others may soon be readable.
        """
        for tier in (self.ordinary, self.fast):
            if self._wants_survey(tier):
                if tier.has_unknown:
                    await self._survey(tier, tier.most_promising(), self._is_lacking(tier))
                else:
                    await self._retry_set_aside(tier)
            while self._is_lacking(tier):
                await self._survey(tier, tier.most_promising(), is_needed=True)

    async def _retry_set_aside(self, tier: FreeSlots) -> None:
        """Surveys one stretch that could not be read before, and further ones while few slots are at hand."""
        for stretch in tier.set_aside:
            await self._survey(tier, stretch, is_needed=False)
            if tier.at_hand >= _FEWEST_KNOWN:
                return

    async def _survey(self, tier: FreeSlots, stretch: int, is_needed: bool) -> None:
        rows, failures = await self._table.read_stretch(tier is self.fast, stretch, tier.high)
        if failures:
            self._retry_at = self._now() + _RETRY_SECONDS
        if is_needed:
            raise_if_passing(failures.values())
        vacant = rows.slots[rows.shapes == 0]
        tier.adopt(stretch, ~vacant if tier is self.fast else vacant, is_whole=not failures)

    def set_fast_count(self, fast_count: int) -> None:
        require(self.fast.count == self.fast.slot_count, "only an empty tier changes its size")
        self.fast = FreeSlots(fast_count, self._table.stretch_slots)

"""Moves metadata to the fast tier while that has room, and the translation table off a tier that is going away.

New metadata chooses its tier by itself, in `engine.storage.slots`. This is for what was written before the tier
came, or while it was full.
"""

import logging
from collections.abc import Callable

from engine.chore import Chore
from engine.context import Context
from engine.errors import NoSpace
from engine.maintenance.collection_policy import FAST_ROOMY_SHARE
from engine.maintenance.collector import Collector
from engine.metadata.recovery import Metadata
from engine.storage.descriptors import METADATA_KINDS, PAGE_KINDS, DescriptorRows, Kind
from engine.storage.on_members import MemberStorage

log = logging.getLogger("lsfs")


class Tiering:
    """Moves metadata between the tiers, through the collector."""

    def __init__(
        self, context: Context, storage: MemberStorage, metadata: Metadata, collector: Collector
    ) -> None:
        self._pace, self._destager = context.pace, metadata.destager
        self._slots, self._regions = storage.slots, storage.regions
        self._descriptors = storage.segments.descriptors
        self._collector = collector
        # How many segments the last attempt could not move, which are no cause for another.
        self._stuck_count = 0
        self.chore = Chore(context.health, self.pull)

    @property
    def spilled_count(self) -> int:
        """How many slots of the ordinary members hold metadata."""
        descriptors = self._descriptors
        total = sum(descriptors.segment_count[kind] for kind in METADATA_KINDS)
        return max(0, total - (descriptors.fast_count - descriptors.fast_free_count))

    @property
    def _is_roomy(self) -> bool:
        return self._slots.fast.room > self._descriptors.fast_count * FAST_ROOMY_SHARE

    @property
    def has_work(self) -> bool:
        return self._is_roomy and self.spilled_count not in (0, self._stuck_count)

    def _spilled(self, rows: DescriptorRows) -> DescriptorRows:
        return rows.take((rows.slots >= 0) & self._is_roomy).of_kind(*PAGE_KINDS)

    async def pull(self, progress: Callable[[int, int], None] = lambda done, total: None) -> None:
        """Moves metadata into the fast tier. Whatever cannot be moved stays where it is, and is as safe there."""
        if not (self._is_roomy and self.spilled_count):
            return
        try:
            await self._vacate(is_fast=False, goes_on=lambda: self._is_roomy)
            await self._collector.move_all(self._spilled, progress)
        except NoSpace as error:
            log.info("some metadata stays outside the fast tier: %s", error)
        self._stuck_count = self.spilled_count if self._is_roomy else 0

    async def evict_table(self) -> bool:
        """Moves the table off a tier with too few members, once the pages have gone.

        Returns False if such a tier still holds anything.
        """
        if self._slots.fast.is_in_use:
            return True
        await self._vacate(is_fast=True, goes_on=lambda: True)
        return self._descriptors.fast_free_count == self._descriptors.fast_count

    async def _vacate(self, is_fast: bool, goes_on: Callable[[], bool]) -> None:
        async def step() -> bool:
            await self._pace.give_way()
            await self._destager.room()
            return goes_on()

        await self._regions.settle()
        slots = {
            slot
            async for rows in self._descriptors.scan([], Kind.TABLE)
            for slot in rows.slots.tolist()
            if (slot < 0) == is_fast
        }
        if slots:
            await self._regions.vacate(slots, step)
            await self._destager.checkpoint()

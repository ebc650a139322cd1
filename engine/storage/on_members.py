"""Builds the stores of `engine.storage.stores` on a pool's members."""

from engine.arrays import Words
from engine.context import Context
from engine.storage.checkpoints import Checkpoints, ledger_sizes
from engine.storage.fetcher import Fetcher
from engine.storage.ledger.ledger import Ledger
from engine.storage.ledger.region_cache import RegionCache
from engine.storage.logs import Logs
from engine.storage.members import Members
from engine.storage.mirror import Mirror
from engine.storage.reads import Reads
from engine.storage.regions import Regions
from engine.storage.segment_reader import SegmentReader
from engine.storage.segments import Segments
from engine.storage.slots import Slots
from engine.storage.stores import Contents
from engine.storage.stripe_io import StripeIO

# No more data than this can have been written, and never checkpointed, for each byte that the journal holds.
_DATA_PER_JOURNAL_BYTE = 512


class MemberStorage:
    """Implements `engine.storage.backend.Storage`, which describes the methods, and shows its parts.

    Only maintenance that concerns members, such as replace, uses those parts.
    """

    def __init__(
        self,
        context: Context,
        members: Members,
        reads: Reads,
        fetcher: Fetcher,
        cache: RegionCache,
        trusted: bool,
    ) -> None:
        """Without `trusted`, no segment is freed until a repair has recounted the live bytes."""
        self.members, self.reads = members, reads
        ledger = Ledger(context, ledger_sizes(members.label), fetcher, cache, self._read_region, trusted)
        descriptors = ledger.descriptors
        self.slots = slots = Slots(context, members, descriptors)
        io = StripeIO(members, reads, context.counters)
        self.segments = segments = Segments(context, members, io, descriptors, slots)
        self.segment_reader = SegmentReader(context, members, reads, io, segments, fetcher)
        mirrors = [
            Mirror(members, reads, context.counters, everywhere=True, is_fast=is_fast)
            for is_fast in (False, True)
        ]
        self.regions = Regions(context, mirrors, members.geometry, ledger, slots, fetcher)
        logs = Logs(context, members, reads)
        self.checkpoints = Checkpoints(context, members, logs, ledger, self.regions, members.flush)
        self.write_log = logs.write_log
        self.chores = (segments.writer, self.segment_reader.healer.chore, self.regions.healer)

    def _read_region(self, region: int) -> Words:
        """The ledger lies in regions, which it also locates, so it is built before the store that it reads."""
        return self.regions.read(region)

    def start(self, was_clean: bool) -> None:
        if not was_clean:
            geometry = self.members.geometry
            unnamed = geometry.journal_bytes * _DATA_PER_JOURNAL_BYTE // geometry.slot_bytes
            self.segments.descriptors.vacancy.ordinary.suspect_all(unnamed)

    async def examine(self, segment: int) -> Contents:
        return (await self.segment_reader.examine(segment))[1]

    async def heal_region(self, region: int) -> None:
        await self.regions.heal(region, blame=True)

    async def heal_reported(self) -> None:
        await self.segment_reader.healer.heal_waiting()
        await self.regions.heal_suspects()

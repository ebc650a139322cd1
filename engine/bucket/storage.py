"""Builds the stores of `engine.storage.stores` on a bucket, the local logs and the local copies."""

from dataclasses import dataclass
from functools import partial

from engine.arrays import Words
from engine.bucket.downloads import Downloads
from engine.bucket.limits import Limits
from engine.bucket.local_copies import LocalCopies
from engine.bucket.outbox import Outbox
from engine.bucket.ownership import Ownership
from engine.bucket.regions import BucketRegions
from engine.bucket.requests import Requests
from engine.bucket.segment_reader import BucketReader
from engine.bucket.segments import BucketSegments
from engine.context import Context
from engine.errors import Corruption
from engine.storage.checkpoints import Checkpoints, ledger_sizes
from engine.storage.fetcher import Fetcher
from engine.storage.ledger.directory import LOST
from engine.storage.ledger.ledger import Ledger
from engine.storage.ledger.region_cache import RegionCache
from engine.storage.logs import Logs
from engine.storage.members import Members
from engine.storage.reads import Reads
from engine.storage.stores import Contents


@dataclass(frozen=True)
class Link:
    """What ties an open pool to its bucket. It outlives the stores, which recovery may build more than once."""

    requests: Requests
    ownership: Ownership
    copies: LocalCopies
    limits: Limits
    # Whether a sync waits for the bucket too.
    syncs_to_bucket: bool = False
    # Where the logs of this host were set aside as the pool was opened, if they were.
    set_aside: str | None = None


class BucketStorage:
    """Implements `engine.storage.backend.Storage`, which describes the methods, and shows its parts."""

    def __init__(
        self,
        context: Context,
        members: Members,
        reads: Reads,
        fetcher: Fetcher,
        cache: RegionCache,
        trusted: bool,
        link: Link,
    ) -> None:
        """Without `trusted`, no segment is freed until a repair has recounted the live bytes."""
        self.members, self.reads, self.link = members, reads, link
        requests, copies, limits, geometry = link.requests, link.copies, link.limits, members.geometry
        self._look = fetcher.look
        ledger = Ledger(context, ledger_sizes(members.label), fetcher, cache, self._read_region, trusted)
        self.outbox = outbox = Outbox(context, limits, requests, link.ownership, copies)
        self.segments = segments = BucketSegments(
            context, ledger.descriptors, limits, requests, link.ownership, copies, outbox
        )
        self.downloads = Downloads(context, limits, requests, copies, segments)
        self.segment_reader = BucketReader(
            context, requests, copies, outbox, segments, self.downloads, fetcher
        )
        self._regions = BucketRegions(
            geometry.region_entries,
            geometry.boot_bytes,
            ledger.directory,
            segments,
            self.segment_reader,
            fetcher,
        )
        self.logs = Logs(context, members, reads)
        self.checkpoints = Checkpoints(
            context, members, self.logs, ledger, self._regions, outbox.flush, segments.may_be_unpublished
        )
        self.write_log = self.logs.write_log
        self.chores = (segments.writer, *outbox.chores)

    def _read_region(self, region: int) -> Words:
        return self._regions.read(region)

    def start(self, was_clean: bool) -> None:
        self.link.copies.start()

    async def examine(self, segment: int) -> Contents:
        return await self.segment_reader.examine(segment)

    async def heal_region(self, region: int) -> None:
        current = partial(self._look, partial(self._regions.directory.get, region))
        entry = await current()
        if entry and entry != LOST and self.segments.is_stored(entry.segment):
            with self.segments.descriptors.holding(entry.segment):
                contents = await self.examine(entry.segment)
            if not self._regions.is_in(entry, contents.payload.data) and await current() == entry:
                raise contents.no_answer or Corruption("a region of metadata is damaged")

    async def heal_reported(self) -> None:
        pass

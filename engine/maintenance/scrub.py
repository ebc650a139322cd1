"""Reads everything that is stored, checks it against its checksums and parity, and heals what it can."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from engine.arrays import NO_WORDS, Words
from engine.context import Context
from engine.datapath.write_log import WriteLog
from engine.dedup.index import Index
from engine.errors import Corruption
from engine.maintenance import contents
from engine.maintenance.blame import Affected, Blame
from engine.maintenance.release import Releaser
from engine.mapping.virtual_blocks import VirtualBlocks
from engine.metadata.pages import PageKind, describe
from engine.metadata.recovery import Metadata
from engine.storage.descriptors import Kind
from engine.storage.members import Members


@dataclass
class ScrubReport:
    segments: int = 0
    bytes_read: int = 0
    healed_sectors: int = 0
    damaged_blocks: int = 0
    damaged_metadata: list[str] = field(default_factory=list)
    affected: list[Affected] = field(default_factory=list)


class Scrubber:
    def __init__(
        self,
        context: Context,
        members: Members,
        metadata: Metadata,
        log: WriteLog,
        blocks: VirtualBlocks,
        index: Index,
        releaser: Releaser,
        blame: Blame,
    ) -> None:
        self._context = context
        self._members = members
        self._metadata, self._segments, self._store = metadata, metadata.segments, metadata.store
        self._log = log
        self._blocks = blocks
        self._index = index
        self._releaser = releaser
        self._blame = blame

    async def scrub(self, progress: Callable[[int, int], None]) -> ScrubReport:
        counters, descriptors = self._context.counters, self._segments.descriptors
        report = ScrubReport()
        healed, read = counters.sectors_healed + counters.copies_healed, counters.device_bytes_read
        await self._refresh_mirrored(report)
        damaged = [NO_WORDS]
        segments = descriptors.of_kind(Kind.DATA, Kind.TREE_PAGES, Kind.BLOCK_PAGES).tolist()
        for done, segment in enumerate(segments):
            progress(done, len(segments))
            await self._context.pace.give_way()
            if self._segments.is_stored(segment) and descriptors.kind(segment) != Kind.TABLE:
                with descriptors.holding(segment):
                    damaged.append(await self._scrub_segment(segment, report))
                report.segments += 1
                counters.segments_scrubbed += 1
        addresses = np.concatenate(damaged)
        self._blocks.damaged.update(addresses[self._blocks.counts.get(addresses, missing=0) > 0].tolist())
        report.damaged_blocks = len(addresses)
        report.affected = await self._blame.affected(addresses)
        if self._context.health.reason is None:
            await self._releaser.release()
            await self._metadata.destager.checkpoint()
            await self._context.runtime.offload(self._members.write_labels)
        report.healed_sectors = counters.sectors_healed + counters.copies_healed - healed
        report.bytes_read = counters.device_bytes_read - read
        return report

    async def _refresh_mirrored(self, report: ScrubReport) -> None:
        """The logs need no checking: emptying them leaves nothing that depends on their old records."""
        regions = self._store.table.regions
        for region in list(regions.directory):
            await self._context.pace.give_way()
            try:
                regions.read(region, heal=True)
            except Corruption as error:
                report.damaged_metadata.append(str(error))
        if self._context.health.reason is None and not report.damaged_metadata:
            await self._releaser.release()
            await self._log.checkpoint()
            for _ in range(2):
                await self._metadata.destager.destage()

    async def _scrub_segment(self, segment: int, report: ScrubReport) -> Words:
        """Returns the addresses of its damaged blocks."""
        payload = (await self._segments.examine(segment)).payload
        damaged = [NO_WORDS]
        if self._segments.descriptors.kind(segment) == Kind.DATA:
            buffer = contents.block_buffer()
            for addresses in contents.candidate_addresses(self._blocks, payload):
                live = contents.live_blocks(self._blocks, segment, addresses)
                good = await self._context.runtime.offload(partial(live.unpack, payload, buffer))
                bad = live.take(~good)
                # One that was freed meanwhile is no loss, and its address may be in new hands.
                damaged.append(bad.addresses[self._blocks.places(bad.addresses)[0] == bad.places])
            return np.concatenate(damaged)
        for page in contents.candidate_pages(self._store, payload, segment).tolist():
            try:
                contents.live_page(self._store, segment, payload, page)
            except Corruption as error:
                if PageKind.INDEX_OVERLAY <= page >> 40 <= PageKind.INDEX:
                    self._index.give_up(error)
                elif not await self._rewrite_from_cache(page):
                    report.damaged_metadata.append(f"{describe(page)} is damaged")
        return NO_WORDS

    async def _rewrite_from_cache(self, page: int) -> bool:
        if self._context.health.reason is not None:
            return False
        await self._metadata.destager.room()
        if not self._store.is_readable(page):
            return False
        with self._store.transaction():
            self._store.replace(page, self._store.page(page))
        return True

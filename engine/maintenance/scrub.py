"""Reads everything that is stored, checks it against its checksums and parity, and heals what it can."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from engine.arrays import words
from engine.context import Context
from engine.datapath.write_log import WriteLog
from engine.encoding.cell_words import kind_of, number_of
from engine.errors import Corruption
from engine.maintenance.blame import Affected, Blame, Blamed
from engine.maintenance.contents import Failures, Inventory
from engine.maintenance.release import Releaser
from engine.maintenance.restore import Restorer
from engine.mapping.tree import Tree
from engine.mapping.virtual_blocks import VirtualBlocks
from engine.metadata.locations import GIVEN_UP
from engine.metadata.pages import PageKind, describe, is_rebuildable, is_summary
from engine.metadata.recovery import Metadata
from engine.patience import thoroughly, unless_unreadable
from engine.storage.backend import Storage
from engine.storage.descriptors import STRIPED_KINDS
from engine.volumes.deferred import Merger


@dataclass
class ScrubReport:
    """What a scrub has read and healed, and what it found damaged or unreadable."""

    segments: int = 0
    bytes_read: int = 0
    healed_sectors: int = 0
    damaged_blocks: int = 0
    damaged_metadata: list[str] = field(default_factory=list)
    # What gave no answer, although its device did. Nothing is given up for that.
    unreadable_blocks: int = 0
    unreadable_metadata: list[str] = field(default_factory=list)
    affected: list[Affected] = field(default_factory=list)

    @property
    def is_clean(self) -> bool:
        return not (self.damaged_blocks or self.damaged_metadata or self.unreadable_metadata or self.affected)


class Scrubber:
    """Verifies and heals the whole pool. A scrub raises Unavailable if a whole device gives no answer for long."""

    def __init__(
        self,
        context: Context,
        storage: Storage,
        metadata: Metadata,
        log: WriteLog,
        trees: Tree,
        blocks: VirtualBlocks,
        inventory: Inventory,
        restorer: Restorer,
        releaser: Releaser,
        merger: Merger,
        blame: Blame,
    ) -> None:
        self._context = context
        self._storage, self._members, self._segments = storage, storage.members, storage.segments
        self._metadata = metadata
        self._log = log
        self._trees = trees
        self._blocks = blocks
        self._inventory = inventory
        self._restorer = restorer
        self._releaser = releaser
        self._merger = merger
        self._blame = blame

    async def scrub(self, progress: Callable[[int, int], None]) -> ScrubReport:
        counters, faults = self._context.counters, self._context.faults
        descriptors = self._segments.descriptors
        report, damaged, unreadable = ScrubReport(), Failures(), Failures()
        healed, read = counters.sectors_healed + counters.copies_healed, counters.device_bytes_read
        suspects = [*faults.lost_blocks, *faults.unreadable_blocks]
        await self._refresh_mirrored(report)
        total, skipped = sum(descriptors.segment_count[kind] for kind in STRIPED_KINDS), list[int]()
        async for rows in descriptors.scan(skipped, *STRIPED_KINDS):
            for segment in rows.slots.tolist():
                progress(min(report.segments, total), total)
                await self._context.pace.give_way()
                descriptor = await thoroughly(partial(descriptors.fetch, segment))
                if descriptor.kind in STRIPED_KINDS and self._segments.is_stored(segment):
                    with descriptors.holding(segment):
                        await self._scrub_segment(segment, damaged, unreadable, report)
                    report.segments += 1
                    counters.segments_scrubbed += 1
                elif descriptor.kind in STRIPED_KINDS and segment not in self._segments.drafts:
                    report.damaged_metadata.append(f"the descriptor of segment {segment} was given up")
        if skipped and not (report.damaged_metadata or report.unreadable_metadata):
            report.unreadable_metadata.append("the descriptors of some segments cannot be read")
        damaged.pages += await self._lost_pages()
        faults.clear_blocks(list(set(suspects).difference(damaged.blocks, unreadable.blocks)))
        self._conclude(
            report, damaged, unreadable, await self._blame.find(words(*damaged.blocks, *unreadable.blocks))
        )
        if self._context.health.reason is None:
            for step in (self._releaser.release, self._metadata.destager.checkpoint):
                await unless_unreadable(step)
            label = self._members.label
            label.has_loss, label.has_unreadable = faults.has_loss, faults.has_unreadable
            await self._context.runtime.offload(self._members.write_labels)
        report.healed_sectors = counters.sectors_healed + counters.copies_healed - healed
        report.bytes_read = counters.device_bytes_read - read
        return report

    async def _refresh_mirrored(self, report: ScrubReport) -> None:
        """Heals the regions, and rewrites both sides of the boot area by destaging twice.

        The logs need no checking: emptying them leaves nothing that depends on their old records.
        """
        destager, skipped = self._metadata.destager, list[int]()
        async for region, _ in self._metadata.checkpoints.regions.directory.scan(skipped):
            await self._context.pace.give_way()
            try:
                is_sound = await unless_unreadable(partial(self._heal_region, region))
                if not (is_sound or await self._rescue(region)):
                    report.unreadable_metadata.append("a region of metadata cannot be read")
                    self._context.faults.unreadable_regions.add(region)
            except Corruption as error:
                if not await self._rescue(region):
                    report.damaged_metadata.append(str(error))
        if skipped and not (report.damaged_metadata or report.unreadable_metadata):
            report.unreadable_metadata.append("part of the directory of regions cannot be read")
        if self._context.health.reason is None and not report.damaged_metadata:
            steps = (self._log.checkpoint, self._merger.merge_all, self._releaser.release)
            for step in (*steps, destager.destage, destager.destage):
                await unless_unreadable(step)

    async def _rescue(self, region: int) -> bool:
        ledger = self._metadata.checkpoints.ledger
        if not (self._context.health.reason is None and ledger.table_of(region)):
            return False
        await unless_unreadable(self._metadata.destager.room)
        return ledger.rescue(region)

    async def _heal_region(self, region: int) -> bool:
        await self._storage.heal_region(region)
        return True

    async def _scrub_segment(
        self, segment: int, damaged: Failures, unreadable: Failures, report: ScrubReport
    ) -> None:
        contents = await thoroughly(partial(self._storage.examine, segment))
        failures = await unless_unreadable(partial(self._inventory.failures, segment, contents.payload))
        if failures is None:
            report.unreadable_metadata.append(f"the metadata that describes segment {segment} cannot be read")
            return
        if contents.no_answer:
            self._context.faults.unreadable_blocks.update(failures.blocks)
        else:
            self._blocks.note_lost(failures.blocks)
        failures.pages = [
            page
            for page in failures.pages
            if not (await unless_unreadable(partial(self._restorer.restore, page)) or is_rebuildable(page))
        ]
        (unreadable if contents.no_answer else damaged).extend(failures)

    async def _lost_pages(self) -> list[int]:
        """Returns the pages of the catalog, counts and weights that were given up earlier, and so lie in no segment.

        Walking the maps finds the other kinds. Summaries that were given up are replaced.
        """
        table, look = self._metadata.store.table, self._metadata.fetcher.look
        pages, locations = table.logged()
        lost = {
            page
            for page in pages[(locations == GIVEN_UP).all(axis=1)].tolist()
            if table.lookup(page) == GIVEN_UP
        }
        async for region in table.numbers([]):
            with contextlib.suppress(Corruption):
                lost.update(await unless_unreadable(partial(look, partial(table.lost, region))) or ())
        for page in sorted(filter(is_summary, lost)):
            await unless_unreadable(partial(self._restorer.restore, page))
        tree_pages, block_pages = (len(owner.counts.summaries) for owner in (self._trees, self._blocks))
        in_use: dict[int, float] = {
            **dict.fromkeys((PageKind.INODES, PageKind.NAMES, PageKind.BUCKETS, PageKind.NOTES), math.inf),
            PageKind.TREE_COUNTS: tree_pages,
            PageKind.TREE_WEIGHTS: tree_pages,
            PageKind.BLOCK_COUNTS: block_pages,
        }
        return sorted(page for page in lost if number_of(page) < in_use.get(kind_of(page), 0))

    def _conclude(self, report: ScrubReport, damaged: Failures, unreadable: Failures, blamed: Blamed) -> None:
        """Fills in the report, and updates the faults that decide the pool's health to match it."""
        faults = self._context.faults
        if blamed.lost_inodes:
            report.damaged_metadata.append(
                f"the records of {blamed.lost_inodes:,} files or directories are lost"
            )
        faults.unlisted_loss = blamed.has_lost_maps or bool(report.damaged_metadata)
        faults.lost_pages, faults.unlisted_unreadable = set(damaged.pages), False
        faults.unreadable_pages.update(unreadable.pages)
        report.damaged_blocks, report.unreadable_blocks = len(damaged.blocks), len(unreadable.blocks)
        report.damaged_metadata += [f"{describe(page)} is damaged" for page in damaged.pages]
        report.unreadable_metadata += [f"{describe(page)} cannot be read" for page in unreadable.pages]
        report.affected = blamed.affected

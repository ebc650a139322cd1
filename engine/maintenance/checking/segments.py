"""The segments' part of a check: recounts the live bytes of each, and compares them with its descriptor."""

import itertools
from collections.abc import Iterator

import numpy as np

from engine.arrays import NO_WORDS, Mask, Words, run_starts, spans, totals, words
from engine.encoding.block_words import blocks_in_group, bytes_in_group, segment_of
from engine.encoding.cell_words import PAGE_CELLS, index_of, page_of
from engine.maintenance.checking.report import CheckReport
from engine.mapping.virtual_blocks import VirtualBlocks
from engine.metadata.locations import lengths_of, segments_of
from engine.metadata.recovery import Metadata
from engine.scratch import ScratchRows
from engine.storage.descriptors import PAGE_KINDS, STRIPED_KINDS, DescriptorRows, Kind
from engine.storage.ledger.directory import FIRST_DESCRIPTOR_REGION
from engine.storage.ledger.loading import recount
from engine.storage.stream import ID_BYTES

_MOST_UNMERGED = 1024


class SegmentCheck:
    """Recounts the live bytes of all segments.

    It raises if a region cannot be read, since what that refers to would look unused.
    """

    def __init__(
        self,
        metadata: Metadata,
        blocks: VirtualBlocks,
        scratch: ScratchRows,
        report: CheckReport,
        repair: bool,
    ) -> None:
        """`scratch` gets a word for each slot, with the live bytes of its blocks."""
        self._store, self._destager = metadata.store, metadata.destager
        self._segments, self._descriptors = metadata.segments, metadata.segments.descriptors
        self._ledger = metadata.checkpoints.ledger
        self._blocks, self._scratch = blocks, scratch
        self._report, self._repair = report, repair

    def _are_buried(self, rows: DescriptorRows) -> Mask:
        """Returns which have tombstones. One of those must stay while anything lies in its slot."""
        is_open = np.isin(rows.slots, list(self._segments.drafts))
        return np.isin(rows.kinds, STRIPED_KINDS) & (rows.member_masks == 0) & ~is_open

    def _judge(self, segments: Words, kinds: tuple[Kind, ...]) -> tuple[Mask, Mask]:
        """Returns which items count towards their segments, and which of them lie in no segment of these kinds."""
        distinct, positions = np.unique(segments, return_inverse=True)
        rows = self._descriptors.rows(distinct)
        is_buried = self._are_buried(rows)
        is_sound = np.isin(rows.kinds, kinds) & ~is_buried
        return (is_sound | is_buried)[positions], ~is_sound[positions]

    async def add_blocks(self, first: int, tally: Words) -> None:
        """Takes the true number of references to each block from the address `first` on."""
        for start in range(first, first + len(tally), 8 * PAGE_CELLS):
            addresses = np.arange(start, min(first + len(tally), start + 8 * PAGE_CELLS))
            addresses = addresses[
                (tally[addresses - first] > 0) | (self._blocks.counts.get(addresses, missing=0) > 0)
            ]
            places, seals = self._blocks.places(addresses)
            is_lost, placed = seals == 0, seals != 0
            group_sizes = blocks_in_group(places[placed])
            shares = (bytes_in_group(seals[placed]) + group_sizes - 1) // group_sizes + ID_BYTES
            segments = segment_of(places[placed])
            counts, is_lost[placed] = self._judge(segments, (Kind.DATA,))
            segments, shares = totals(segments[counts], shares[counts])
            for begin, end in spans(run_starts(page_of(segments))):
                row = await self._scratch.change(page_of(segments.item(begin)))
                row[index_of(segments[begin:end])] += shares[begin:end]
            self._report.blocks += len(addresses)
            self._report.note("blocks whose place is lost", (is_lost & (tally[addresses - first] > 0)).sum())
            if self._repair:
                self._blocks.note_lost(addresses[is_lost & placed].tolist())

    async def _directory_parts(self) -> list[int]:
        """Returns all regions of the directory, as they are when it returns."""
        directory = self._ledger.directory
        while True:
            if self._repair:
                await self._destager.room()
            region_count, skipped = directory.region_count, list[int]()
            parts = await directory.parts(skipped)
            for part in skipped:
                directory.look_at(part)
            if not skipped and region_count == directory.region_count:
                return parts

    def _pages(self, locations: Words) -> tuple[Words, Words]:
        locations = locations[lengths_of(locations) > 0]
        counts, is_lost = self._judge(segments_of(locations), PAGE_KINDS)
        self._report.note("pages whose place is lost", is_lost.sum())
        return segments_of(locations)[counts], lengths_of(locations)[counts] + ID_BYTES

    def _count_metadata(self, parts: list[int]) -> tuple[Words, Words]:
        """Returns the segments that have pages or regions, in order, and their live bytes.

        A superseded page is live until its region is converted.
        """
        table, found = self._store.table, [(NO_WORDS, NO_WORDS)]

        def merged() -> tuple[Words, Words]:
            return totals(*map(np.concatenate, zip(*found, strict=True)))

        found.append(self._pages(table.logged()[1]))
        for part in parts:
            for region, entry in self._ledger.directory.look_at(part).items():
                if region < FIRST_DESCRIPTOR_REGION:
                    found.append(totals(*self._pages(table.stored(region)[1])))
                if amount := table.regions.live_bytes(entry):
                    found.append((words(entry.segment), words(amount)))
            if len(found) > _MOST_UNMERGED:
                found = [merged()]
        return merged()

    async def compare(self) -> None:
        """Adds the pages and regions to the blocks, and compares the result with the descriptors."""
        descriptors, parts = self._descriptors, await self._directory_parts()
        # Destage changes the live bytes of metadata, so nothing is awaited until those have been compared.
        segments, amounts = self._count_metadata(parts)

        def of_metadata(rows: DescriptorRows) -> Words:
            starts, stops = (segments.searchsorted(rows.slots, side) for side in ("left", "right"))
            return np.append(amounts, 0)[starts] * (stops - starts)

        for segment in list(descriptors.debits):
            descriptors.correct_live(segment, 0)
        if not descriptors.tallies.agree_with(self._stretches()):
            self._report.note("wrong sums over the descriptors of segments", repaired=self._repair)
            if self._repair:
                recount(self._ledger)
        for rows in self._stretches():
            rows = rows.take(rows.kinds != Kind.DATA)
            self._compare(rows, of_metadata(rows))
        for is_fast, stretch in descriptors.stretches():
            start = stretch * descriptors.table.stretch_slots
            pages = range(page_of(start), page_of(start + descriptors.table.stretch_slots - 1) + 1)
            live = np.concatenate([(await self._scratch.read(page)).copy() for page in pages])
            if self._repair:
                await self._destager.room()
            rows = self._stretch(is_fast, stretch).of_kind(Kind.DATA)
            rows_live = live[rows.slots - pages[0] * PAGE_CELLS]
            self._compare(rows, rows_live + of_metadata(rows) * self._are_buried(rows))
        if self._repair:
            descriptors.note_recounted()

    def _compare(self, rows: DescriptorRows, live: Words) -> None:
        errors = live - rows.live_bytes
        self._report.note("segments with a wrong count of live bytes", (errors != 0).sum(), self._repair)
        for index in errors.nonzero()[0].tolist() if self._repair else ():
            self._descriptors.correct_live(rows.slots.item(index), errors.item(index))

    def _stretch(self, is_fast: bool, stretch: int) -> DescriptorRows:
        descriptors = self._descriptors
        high = descriptors.vacancy.fast.high if is_fast else descriptors.high
        rows, failures = descriptors.table.look_at_stretch(is_fast, stretch, high)
        for error in failures.values():
            raise error
        return rows.take(rows.shapes != 0)

    def _stretches(self) -> Iterator[DescriptorRows]:
        return itertools.starmap(self._stretch, self._descriptors.stretches())

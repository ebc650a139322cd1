"""The segments' part of a check: recounts the live bytes of each, and compares them with its descriptor."""

import numpy as np

from engine.arrays import Words
from engine.encoding.block_words import blocks_in_group, bytes_in_group, segment_of
from engine.encoding.cell_words import PAGE_CELLS
from engine.maintenance.check_report import CheckReport
from engine.mapping.virtual_blocks import VirtualBlocks
from engine.metadata.locations import lengths_of, segments_of
from engine.metadata.recovery import Metadata
from engine.storage.descriptors import PAGE_KINDS, Kind
from engine.storage.stream import ID_BYTES


class SegmentCheck:
    def __init__(self, metadata: Metadata, blocks: VirtualBlocks, report: CheckReport, repair: bool) -> None:
        self._store, self._destager = metadata.store, metadata.destager
        self._descriptors = metadata.segments.descriptors
        self._blocks = blocks
        self._report, self._repair = report, repair
        self._live = np.zeros(len(self._descriptors.live), np.int64)

    def add_blocks(self, first: int, tally: Words) -> None:
        """Takes the true number of references to each block from the address `first` on."""
        for start in range(first, first + len(tally), 8 * PAGE_CELLS):
            addresses = np.arange(start, min(first + len(tally), start + 8 * PAGE_CELLS))
            addresses = addresses[
                (tally[addresses - first] > 0) | (self._blocks.counts.get(addresses, missing=0) > 0)
            ]
            places, seals = self._blocks.places(addresses)
            segments = segment_of(places)
            known = (seals != 0) & self._descriptors.are_slots(segments)
            known[known] = self._descriptors.kinds(segments[known]) == Kind.DATA
            self._report.blocks += len(addresses)
            self._report.note("blocks whose place is lost", (~known & (tally[addresses - first] > 0)).sum())
            group_sizes = blocks_in_group(places[known])
            np.add.at(
                self._live,
                segments[known],
                (bytes_in_group(seals[known]) + group_sizes - 1) // group_sizes + ID_BYTES,
            )

    async def compare(self) -> None:
        """Adds the pages and regions to the blocks, and compares the result with the descriptors."""
        descriptors, live = self._descriptors, self._live
        if self._repair:
            await self._destager.room()
        for _, locations in self._store.table.scan():
            segments, lengths = segments_of(locations), lengths_of(locations)
            known = (lengths > 0) & descriptors.are_slots(segments)
            known[known] = np.isin(descriptors.kinds(segments[known]), PAGE_KINDS)
            self._report.note("pages whose place is lost", ((lengths > 0) & ~known).sum())
            np.add.at(live, segments[known], lengths[known] + ID_BYTES)
        np.add.at(live, *self._store.table.regions.live_bytes())
        wrong = descriptors.numbers()
        wrong = wrong[live[wrong] != descriptors.live[wrong]]
        self._report.note("segments with a wrong count of live bytes", len(wrong), self._repair)
        if self._repair:
            descriptors.add_live_many(wrong, live[wrong] - descriptors.live[wrong])
            descriptors.note_recounted()

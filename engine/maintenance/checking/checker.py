"""Recounts every reference and live byte from the trees, and compares. Nothing else may be running.

It reads pages through the store but shares no logic with the code that keeps the counts. Its tallies of tree pages
go to a scratch file if they outgrow their memory. References to virtual blocks are only summed, and the maps are read
again just for those ranges of addresses whose sums are wrong.
It raises Unavailable, and bases no repair on the page, if a page gives no answer.
"""

from collections.abc import AsyncIterator, Callable
from functools import partial

import numpy as np
import trio

from engine.arrays import NO_WORDS, Words, slices
from engine.context import Context
from engine.encoding.cell_words import PAGE_CELLS, first_cell_of, page_of
from engine.maintenance.blame import Blame
from engine.maintenance.checking.catalog import CatalogCheck
from engine.maintenance.checking.counts import MOST_NAMED, CountsCheck
from engine.maintenance.checking.notes import NotesCheck
from engine.maintenance.checking.report import CheckReport
from engine.maintenance.checking.segments import SegmentCheck
from engine.maintenance.checking.sums import ReferenceSums
from engine.maintenance.checking.trees import LOST_MAPS, ROW_WORDS, TreeRecount
from engine.mapping.entries import value_of
from engine.mapping.tree import FIRST_PAGE, WEIGHTS, Tree
from engine.mapping.virtual_blocks import VirtualBlocks
from engine.metadata.recovery import Metadata
from engine.scratch import ScratchRows
from engine.volumes.catalog import Catalog

# No pool has more, so a region beyond these holds pages of another kind, or none that a map could name.
_MOST_TREE_PAGES = 1 << 32


def _joined(named: Words, more: Words) -> Words:
    return np.concatenate((named, more))[:MOST_NAMED] if len(more) and len(named) < MOST_NAMED else named


class Checker:
    """Runs one consistency check and, with `repair`, corrects the counts that it finds wrong."""

    def __init__(
        self,
        context: Context,
        metadata: Metadata,
        catalog: Catalog,
        trees: Tree,
        blocks: VirtualBlocks,
        decode_note: Callable[[bytes], object],
        repair: bool,
    ) -> None:
        self._metadata, self._store = metadata, metadata.store
        self._fetcher = metadata.fetcher
        self._context = context
        # Nothing is looked up in the index, so the sums and the tallies each get half the memory of its filters.
        self._window = max(PAGE_CELLS, context.settings.filter_bytes // 16 // PAGE_CELLS * PAGE_CELLS)
        self._catalog = catalog
        self._trees = trees
        self._blocks = blocks
        self._repair = repair
        self.report = CheckReport()
        self._inodes = CatalogCheck(catalog, self._store.roots, self.report, repair)
        self._counts = CountsCheck(metadata, trees.counts, self._inodes, self.report, repair)
        self._notes = NotesCheck(self._store, catalog, decode_note, self.report, repair, self._counts.fix)
        self._block_high = self._counted_high = blocks.counts.high
        self._sums = ReferenceSums(blocks.counts.high, self._window, context.runtime.random_bits(63))

    async def check(self, progress: Callable[[int, int], None]) -> CheckReport:
        self._inodes.check()
        await self._notes.check(self._inodes.note_owners)
        with ScratchRows(self._context, ROW_WORDS, self._context.settings.working_bytes) as scratch:
            recount = TreeRecount(scratch, self._store, self._trees.counts, self.report, self._note_blocks)
            bad_pages = await self._check_trees(recount)
            bad_blocks = await self._check_blocks(recount, progress)
        for owner in (self._trees, self._blocks):
            await self._counts.finish_summaries(owner.counts)
        if self.report.problems:
            blame = Blame(self._context, self._fetcher, self._catalog, self._trees, self._blocks)
            self.report.affected = (await blame.find(bad_blocks, bad_pages)).affected
        self.report.finished = True
        return self.report

    async def _check_trees(self, recount: TreeRecount) -> Words:
        """Returns the first of the tree pages whose counts are wrong."""
        counts, bad = self._trees.counts, NO_WORDS
        trees = (tree for inode in self._inodes.with_maps() for tree in (inode.map, inode.patch))
        roots = ((tree.root, tree.height) for tree in trees if tree.root)
        await recount.count(roots, max(counts.high, await self._stored_tree_high()))
        await self._counts.check_summaries(counts, "tree pages")
        for first in range(0, recount.high, PAGE_CELLS):
            wrong = await self._counts.compare(counts, first, await recount.references(first), "tree pages")
            bad = _joined(bad, wrong)
        if LOST_MAPS not in self.report.problems:
            await self._compare_weights(recount)
        return bad

    async def _check_blocks(self, recount: TreeRecount, progress: Callable[[int, int], None]) -> Words:
        """Returns the first of the blocks whose counts are wrong."""
        await self._counts.check_summaries(self._blocks.counts, "blocks")
        with ScratchRows(self._context, PAGE_CELLS, self._context.settings.working_bytes // 2) as scratch:
            segments = SegmentCheck(self._metadata, self._blocks, scratch, self.report, self._repair)
            bad = NO_WORDS
            async for first, tally in self._block_references(recount, progress):
                bad = _joined(bad, await self._counts.compare(self._blocks.counts, first, tally, "blocks"))
                await segments.add_blocks(first, tally)
            await segments.compare()
        return bad

    def _note_blocks(self, addresses: Words) -> None:
        possible = addresses < self._store.most_items
        self._sums.add(addresses)
        self.report.note("blocks whose place is lost", (~possible).sum())
        highest = int(addresses[possible].max(initial=-1))
        self._block_high = max(self._block_high, first_cell_of(page_of(highest) + 1))

    async def _stored_tree_high(self) -> int:
        """Returns a bound on the numbers of stored tree pages, even if their counts' summaries are lost."""
        table, high = self._store.table, 0
        limit = min(_MOST_TREE_PAGES, self._store.most_items)
        async for region in table.all_numbers():
            if (top := (region + 1) * table.regions.entries - FIRST_PAGE) < limit:
                high = max(high, top)
        return -(-high // PAGE_CELLS) * PAGE_CELLS

    async def _block_references(
        self, recount: TreeRecount, progress: Callable[[int, int], None]
    ) -> AsyncIterator[tuple[int, Words]]:
        """Yields the first address of each range, and the true number of references to each block in it."""
        counts, length, high = self._blocks.counts, self._sums.range_length, self._block_high
        is_doubtful = np.zeros(-(-high // length), np.bool_)
        for first in range(0, high, length):
            progress(first, high)
            await trio.lowlevel.checkpoint()
            stop = min(first + length, high)
            if stop <= self._counted_high:
                stored = counts.get(np.arange(first, stop), missing=-1)
                references = np.maximum(stored - 1, 0)
                if stored.min() >= 0 and self._sums.agree(first, references):
                    yield first, references
                    continue
            is_doubtful[first // length] = True
        for ranges in slices(is_doubtful.nonzero()[0], max(1, self._window // length)):
            tallies = await self._count_blocks(recount, ranges, length)
            for first, tally in zip((ranges * length).tolist(), tallies, strict=True):
                yield first, tally[: high - first].copy()
            # Otherwise the next tallies would be in memory beside these.
            del tallies, tally

    async def _count_blocks(self, recount: TreeRecount, ranges: Words, length: int) -> Words:
        """Returns a row of references for each of the ranges, which are given by their numbers in order."""
        tallies = np.zeros((len(ranges), length), np.int64)
        async for addresses in recount.named_blocks():
            numbers, offsets = np.divmod(addresses, length)
            rows = np.minimum(ranges.searchsorted(numbers), len(ranges) - 1)
            wanted = ranges[rows] == numbers
            np.add.at(tallies, (rows[wanted], offsets[wanted]), 1)
        return tallies

    async def _compare_weights(self, recount: TreeRecount) -> None:
        for first in range(0, recount.high, PAGE_CELLS):
            own = await recount.weights(first)
            stored = self._store.get(WEIGHTS + np.arange(first, first + PAGE_CELLS), missing=-1)
            right = np.where(own >= 0, own, np.maximum(stored, 0))
            if (stored != right).any():
                self.report.note(
                    "tree pages with a wrong count of mapped blocks", (stored != right).sum(), self._repair
                )
                await self._counts.fix(partial(self._store.replace, page_of(WEIGHTS + first), right))
        for inode in self._inodes.with_maps():
            mapped = await recount.weight_of(value_of(inode.map.root)) if inode.map.root else 0
            if inode.map.mapped_blocks != mapped:
                self.report.note("LUNs with a wrong count of mapped blocks", repaired=self._repair)
                inode.map.mapped_blocks = mapped
                await self._counts.fix(partial(self._catalog.save, inode))

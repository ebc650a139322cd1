"""Recounts every reference and live byte from the trees, and compares. Nothing else may be running.

It reads pages through the store but shares no logic with the code that keeps the counts. Memory is a few
bytes for each tree page and each segment. References to virtual blocks are only summed, and the maps are read again
just for those ranges of addresses whose sums are wrong.
It raises Unavailable, and bases no repair on the page, if a page gives no answer.
"""

from collections.abc import AsyncIterator, Callable, Iterable
from functools import partial

import numpy as np
import trio

from engine.arrays import NO_WORDS, Words, slices, words
from engine.context import Context
from engine.encoding.cell_words import PAGE_CELLS, first_cell_of, page_of
from engine.errors import Corruption
from engine.maintenance.blame import Blame
from engine.maintenance.check_catalog import CatalogCheck
from engine.maintenance.check_counts import MOST_NAMED, CountsCheck
from engine.maintenance.check_report import CheckReport
from engine.maintenance.check_segments import SegmentCheck
from engine.maintenance.check_sums import ReferenceSums
from engine.mapping.entries import BLOCK, LOST, MAX_HEIGHT, PAGE, blocks_per_entry, tag_of, tagged, value_of
from engine.mapping.tree import FIRST_PAGE, WEIGHTS, Tree
from engine.mapping.virtual_blocks import VirtualBlocks
from engine.metadata.recovery import Metadata
from engine.volumes.catalog import Catalog

_PAGES_PER_SLICE = 64


class Checker:
    """Runs one consistency check and, with `repair`, corrects the counts that it finds wrong."""

    def __init__(
        self,
        context: Context,
        metadata: Metadata,
        catalog: Catalog,
        trees: Tree,
        blocks: VirtualBlocks,
        repair: bool,
    ) -> None:
        self._metadata, self._store = metadata, metadata.store
        self._fetcher = metadata.fetcher
        self._window = max(PAGE_CELLS, context.settings.filter_bytes // 8 // PAGE_CELLS * PAGE_CELLS)
        self._catalog = catalog
        self._trees = trees
        self._blocks = blocks
        self._repair = repair
        self.report = CheckReport()
        self._counts = CountsCheck(metadata, trees.counts, self.report, repair)
        self._dying = np.zeros(0, np.bool_)
        self._block_high = self._counted_high = blocks.counts.high
        self._sums = ReferenceSums(blocks.counts.high, self._window, context.runtime.random_bits(63))

    async def check(self, progress: Callable[[int, int], None]) -> CheckReport:
        catalog = CatalogCheck(self._catalog, self._store.roots, self.report.note, self._repair)
        catalog.check()
        inodes = map(self._catalog.get, catalog.with_maps)
        roots = (
            (tree.root, tree.height) for inode in inodes for tree in (inode.map, inode.patch) if tree.root
        )
        self._counts.is_blind = catalog.unreadable
        references, weights = await self._count_tree_pages(roots)
        await self._counts.check_summaries(self._trees.counts, "tree pages")
        bad_pages = await self._counts.compare(self._trees.counts, 0, references, "tree pages")
        await self._compare_weights(weights, catalog)
        segments = SegmentCheck(self._metadata, self._blocks, self.report, self._repair)
        await self._counts.check_summaries(self._blocks.counts, "blocks")
        bad_blocks = NO_WORDS
        async for first, tally in self._block_references(
            ((references > 0) | self._dying).nonzero()[0], progress
        ):
            wrong = await self._counts.compare(self._blocks.counts, first, tally, "blocks")
            bad_blocks = np.concatenate((bad_blocks, wrong))[:MOST_NAMED] if len(wrong) else bad_blocks
            segments.add_blocks(first, tally)
        await segments.compare()
        if self.report.problems:
            blame = Blame(self._fetcher, self._catalog, self._trees, self._blocks)
            blamed = await blame.find(bad_blocks, bad_pages)
            self.report.affected = blamed.affected
        self.report.finished = True
        return self.report

    def _entries(self, page: int) -> Words:
        try:
            return self._store.page(FIRST_PAGE + page).copy()
        except Corruption:
            return np.full(PAGE_CELLS, LOST)

    async def _count_tree_pages(self, roots: Iterable[tuple[int, int]]) -> tuple[Words, Words]:
        """Returns the true number of references to each tree page, and its true weight or -1.

        References come from inodes, and from pages that are in use or await release.
        """
        size = max(self._trees.counts.high, await self._stored_tree_high())
        references, weights = np.zeros(size, np.int64), np.full(size, -1)

        async def visit(entry: int, level: int) -> int:
            page = value_of(entry)
            if tag_of(entry) != PAGE or page >= size or level < 0:
                self.report.note("parts of LUNs whose map is lost")
                return blocks_per_entry(level + 1)
            references[page] += 1
            if references[page] == 1 and not self._dying[page]:
                await expand(page, level)
            return max(0, int(weights[page]))

        async def expand(page: int, level: int) -> None:
            self.report.tree_pages += 1
            if self.report.tree_pages % _PAGES_PER_SLICE == 0:
                await trio.lowlevel.checkpoint()
            entries = self._entries(page)
            self.report.note("parts of LUNs whose map is lost", bool((entries == LOST).any()))
            stored = value_of(entries[tagged(entries, BLOCK)])
            possible = stored < self._store.most_items
            self._sums.add(stored)
            self.report.note("blocks whose place is lost", (~possible).sum())
            self._block_high = max(
                self._block_high, first_cell_of(page_of(int(stored[possible].max(initial=-1))) + 1)
            )
            below = entries[tagged(entries, PAGE)].tolist()
            weight = (int(np.count_nonzero(entries)) - len(below)) * blocks_per_entry(level)
            for entry in below:
                weight += await visit(entry, level - 1)
            weights[page] = weight

        self._dying = np.zeros(size, np.bool_)
        for root, height in roots:
            await visit(root, height)
        reached = references > 0
        # A page that awaits release still holds its references. Its level is unknown, and does not matter.
        for first in range(0, self._trees.counts.high, PAGE_CELLS):
            pages = np.arange(first, first + PAGE_CELLS)
            for page in pages[self._trees.counts.get(pages, missing=0) == 1].tolist():
                if not references[page]:
                    self._dying[page] = True
                    await expand(page, MAX_HEIGHT)
        weights[~reached] = -1
        return references, weights

    async def _stored_tree_high(self) -> int:
        """Returns a bound on the numbers of stored tree pages, even if their counts' summaries are lost."""
        regions = self._store.table.regions
        tops = [(region + 1) * regions.entries - FIRST_PAGE for region in regions.numbers()]
        possible = [top for top in tops if top < min(1 << 32, self._store.most_items)]
        return -(-max([0, *possible]) // PAGE_CELLS) * PAGE_CELLS

    async def _block_references(
        self, pages: Words, progress: Callable[[int, int], None]
    ) -> AsyncIterator[tuple[int, Words]]:
        """Yields the first address of each range, and the true number of references to each block in it."""
        counts, length, high = self._blocks.counts, self._sums.range_length, self._block_high
        doubtful = []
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
            doubtful.append(first // length)
        for ranges in slices(words(*doubtful), max(1, self._window // length)):
            tallies = await self._count_blocks(pages, ranges, length)
            for first, tally in zip((ranges * length).tolist(), tallies, strict=True):
                yield first, tally[: high - first]

    async def _count_blocks(self, pages: Words, ranges: Words, length: int) -> Words:
        """Returns a row of references for each of the ranges, which are given by their numbers in order."""
        tallies = np.zeros((len(ranges), length), np.int64)
        for some in slices(pages, _PAGES_PER_SLICE):
            await trio.lowlevel.checkpoint()
            entries = np.concatenate([self._entries(page) for page in some.tolist()])
            numbers, offsets = np.divmod(value_of(entries[tagged(entries, BLOCK)]), length)
            rows = np.minimum(ranges.searchsorted(numbers), len(ranges) - 1)
            wanted = ranges[rows] == numbers
            np.add.at(tallies, (rows[wanted], offsets[wanted]), 1)
        return tallies

    async def _compare_weights(self, weights: Words, catalog: CatalogCheck) -> None:
        if "parts of LUNs whose map is lost" in self.report.problems:
            return
        for first in range(0, len(weights), PAGE_CELLS):
            own = weights[first : first + PAGE_CELLS]
            stored = self._store.get(WEIGHTS + np.arange(first, first + PAGE_CELLS), missing=-1)
            right = np.where(own >= 0, own, np.maximum(stored, 0))
            if (stored != right).any():
                self.report.note(
                    "tree pages with a wrong count of mapped blocks", (stored != right).sum(), self._repair
                )
                await self._counts.fix(partial(self._store.replace, page_of(WEIGHTS + first), right))
        for number in catalog.with_maps:
            inode = self._catalog.get(number)
            mapped = int(weights[value_of(inode.map.root)]) if inode.map.root else 0
            if inode.map.mapped_blocks != mapped:
                self.report.note("LUNs with a wrong count of mapped blocks", repaired=self._repair)
                inode.map.mapped_blocks = mapped
                await self._counts.fix(partial(self._catalog.save, inode))

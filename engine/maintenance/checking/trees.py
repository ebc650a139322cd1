"""The maps' part of a check: walks every tree page once, and recounts its references and its weight."""

from collections.abc import AsyncIterator, Callable, Iterable

import numpy as np
import trio

from engine.arrays import Mask, Words, slices
from engine.encoding.cell_words import PAGE_CELLS, index_of, page_of
from engine.errors import Corruption
from engine.maintenance.checking.report import CheckReport
from engine.mapping.counts import UNREFERENCED, Counts
from engine.mapping.entries import BLOCK, LOST, MAX_HEIGHT, PAGE, blocks_per_entry, tag_of, tagged, value_of
from engine.mapping.tree import FIRST_PAGE
from engine.metadata.page_store import PageStore
from engine.scratch import ScratchRows

LOST_MAPS = "parts of LUNs whose map is lost"
_PAGES_PER_SLICE = 64
# A row of scratch covers the tree pages of one page of counts. It has their references, and then their marks.
ROW_WORDS = 2 * PAGE_CELLS
# A mark is 1 plus the weight of a page that an inode leads to, or else one of these.
_UNSEEN, _AWAITS_RELEASE = 0, -1


class TreeRecount:
    """Counts the references to tree pages, which come from inodes and from pages in use or awaiting release."""

    def __init__(
        self,
        scratch: ScratchRows,
        store: PageStore,
        counts: Counts,
        report: CheckReport,
        note_blocks: Callable[[Words], None],
    ) -> None:
        """`scratch` has blank rows of `ROW_WORDS`. `note_blocks` gets the addresses that each page names."""
        self._scratch = scratch
        self._store, self._counts = store, counts
        self._report, self._note_blocks = report, note_blocks
        # No tree page has this number, or a higher one. It is a whole number of pages of counts.
        self.high = 0

    async def count(self, roots: Iterable[tuple[int, int]], high: int) -> None:
        """Takes the root and the height of every tree."""
        self.high = high
        for root, height in roots:
            await self._visit(root, height, is_reachable=True)
        # A page that awaits release still holds its references. Its level is unknown, and does not matter.
        for first in range(0, self._counts.high, PAGE_CELLS):
            await trio.lowlevel.checkpoint()
            pages = np.arange(first, first + PAGE_CELLS)
            for page in pages[self._counts.get(pages, missing=0) == UNREFERENCED].tolist():
                if await self._mark_of(page) == _UNSEEN:
                    await self._expand(page, MAX_HEIGHT, is_reachable=False)

    async def references(self, first: int) -> Words:
        """Returns the true number of references to the pages of one page of counts, from `first` on."""
        return (await self._scratch.read(page_of(first)))[:PAGE_CELLS].copy()

    async def weights(self, first: int) -> Words:
        """Returns the true weights of the same pages, with -1 for those that no inode leads to."""
        return np.maximum((await self._scratch.read(page_of(first)))[PAGE_CELLS:] - 1, -1)

    async def weight_of(self, page: int) -> int:
        return max(0, await self._mark_of(page) - 1)

    async def named_blocks(self) -> AsyncIterator[Words]:
        """Reads all the pages that were counted again, and yields the addresses that they name."""
        for first in range(0, self.high, PAGE_CELLS):
            were_counted: Mask = (await self._scratch.read(page_of(first)))[PAGE_CELLS:] != _UNSEEN
            for pages in slices(first + were_counted.nonzero()[0], _PAGES_PER_SLICE):
                await trio.lowlevel.checkpoint()
                entries = np.concatenate([self._entries(page) for page in pages.tolist()])
                yield value_of(entries[tagged(entries, BLOCK)])

    def _entries(self, page: int) -> Words:
        try:
            return self._store.build(FIRST_PAGE + page).copy()
        except Corruption:
            return np.full(PAGE_CELLS, LOST)

    async def _mark_of(self, page: int) -> int:
        return int((await self._scratch.read(page_of(page)))[PAGE_CELLS + index_of(page)])

    async def _set_mark(self, page: int, mark: int) -> None:
        (await self._scratch.change(page_of(page)))[PAGE_CELLS + index_of(page)] = mark

    async def _visit(self, entry: int, level: int, is_reachable: bool) -> int:
        """Counts one reference to a page of a level, and returns the page's weight."""
        page = value_of(entry)
        if tag_of(entry) != PAGE or page >= self.high or level < 0:
            self._report.note(LOST_MAPS)
            return blocks_per_entry(level + 1)
        row = await self._scratch.change(page_of(page))
        row[index_of(page)] += 1
        mark = row.item(PAGE_CELLS + index_of(page))
        return await self._expand(page, level, is_reachable) if mark == _UNSEEN else max(0, mark - 1)

    async def _expand(self, page: int, level: int, is_reachable: bool) -> int:
        self._report.tree_pages += 1
        if self._report.tree_pages % _PAGES_PER_SLICE == 0:
            await trio.lowlevel.checkpoint()
        # It is marked before its children are visited, since damage could make it one of them.
        await self._set_mark(page, 1 if is_reachable else _AWAITS_RELEASE)
        entries = self._entries(page)
        self._report.note(LOST_MAPS, bool((entries == LOST).any()))
        self._note_blocks(value_of(entries[tagged(entries, BLOCK)]))
        below = entries[tagged(entries, PAGE)].tolist()
        weight = (int(np.count_nonzero(entries)) - len(below)) * blocks_per_entry(level)
        for entry in below:
            weight += await self._visit(entry, level - 1, is_reachable)
        if is_reachable:
            await self._set_mark(page, 1 + weight)
        return weight

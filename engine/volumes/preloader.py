"""Reads the maps of LUNs, and all places, into the page cache in the background, if they take a small part of it.

Each such page covers at most 2 MiB of a LUN. So after a mount, most of a guest's first random reads would otherwise
wait for a page before they could ask for their block. Snapshots are left out, since a protected LUN has many.
"""

import contextlib
from collections.abc import Callable
from functools import partial

import numpy as np
import trio

from engine.arrays import NO_WORDS, Words, distinct, slices, words
from engine.chore import Wakeup
from engine.context import Context
from engine.encoding.cell_words import PAGE_CELLS, cells_of
from engine.errors import Corruption, Unavailable
from engine.mapping.counts import UNREFERENCED
from engine.mapping.entries import MAX_HEIGHT, PAGE, tagged, target_of
from engine.mapping.summaries import TOTAL_USED, USED
from engine.mapping.tree import FIRST_PAGE, Tree
from engine.mapping.virtual_blocks import VirtualBlocks
from engine.metadata.recovery import Metadata
from engine.volumes.catalog import Catalog

_SHARE_OF_CACHE = 1 / 4
_PAGES_PER_LOOK = 64
# The blocks that one page of counts covers have two pages of places.
_PLACES_PER_COUNT_PAGE = 2


class Preloader:
    """Is a background task that preloads once, if a front end asks for it."""

    def __init__(
        self, context: Context, metadata: Metadata, catalog: Catalog, trees: Tree, blocks: VirtualBlocks
    ) -> None:
        self._context = context
        self._store, self._fetcher = metadata.store, metadata.fetcher
        self._catalog = catalog
        self._trees = trees
        self._blocks = blocks
        self._wanted = Wakeup()

    def request(self) -> None:
        self._wanted.wake()

    async def run(self) -> None:
        """Waits for a request, and then makes one pass. What it cannot read is left to whoever needs it."""
        await self._wanted.wait()
        most_pages = int(self._context.settings.cached_pages * _SHARE_OF_CACHE)
        most_used, summaries = most_pages // _PLACES_PER_COUNT_PAGE, self._blocks.counts.summaries
        if summaries.used > most_used * PAGE_CELLS or len(self._catalog.numbers()) > most_pages:
            return
        used = NO_WORDS
        for number in summaries.having(TOTAL_USED).tolist():
            used = np.concatenate((used, await self._look(partial(summaries.used_in, number))))
            if len(used) > most_used:
                return
        if await self._load_maps(most_pages - _PLACES_PER_COUNT_PAGE * len(used)):
            await self._in_steps(self._load_places, used, _PAGES_PER_LOOK // _PLACES_PER_COUNT_PAGE)

    async def _look(self, look: Callable[[], Words]) -> Words:
        await trio.lowlevel.checkpoint()
        with contextlib.suppress(Corruption, Unavailable):
            return await self._fetcher.look(look)
        return NO_WORDS

    async def _in_steps(
        self, look: Callable[[Words], Words], numbers: Words, step: int = _PAGES_PER_LOOK
    ) -> Words:
        return np.concatenate(
            [NO_WORDS, *[await self._look(partial(look, some)) for some in slices(numbers, step)]]
        )

    async def _load_maps(self, most_pages: int) -> bool:
        """Loads them from the roots down. Returns False at the first level for which there is no room."""
        found = await self._in_steps(self._roots_and_heights, words(*self._catalog.numbers()))
        roots, heights, entries = found[0::2], found[1::2], NO_WORDS
        for level in reversed(range(MAX_HEIGHT + 1)):
            entries = np.concatenate((entries, roots[heights == level]))
            numbers = distinct(target_of(entries[tagged(entries, PAGE)]))
            if (most_pages := most_pages - len(numbers)) < 0:
                return False
            entries = await self._in_steps(partial(self._load_tree_pages, level), numbers)
        return True

    def _roots_and_heights(self, numbers: Words) -> Words:
        luns = (
            each for each in map(self._catalog.get, numbers.tolist()) if each.is_file and not each.is_snapshot
        )
        return words(*(value for lun in luns for value in (lun.map.root, lun.map.height)))

    def _load_tree_pages(self, level: int, numbers: Words) -> Words:
        """Returns the entries that lead further down. It skips pages that have been freed meanwhile."""
        counts = self._store.get_advice(self._trees.counts.first_cell + numbers)
        pages = FIRST_PAGE + numbers[counts > UNREFERENCED]
        if not level:
            self._store.preload(pages)
            return NO_WORDS
        entries = self._store.get_advice(cells_of(pages))
        return distinct(entries[tagged(entries, PAGE)])

    def _load_places(self, count_pages: Words) -> Words:
        count_pages = count_pages[self._blocks.counts.summaries.get_advice(count_pages, missing=0) & USED > 0]
        self._blocks.preload_places(count_pages)
        return count_pages

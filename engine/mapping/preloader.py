"""Reads all maps and places into the page cache in the background, if they take only a small part of it.

Each such page covers at most 2 MiB of a LUN. So after a mount, most of a guest's first random reads would otherwise
wait for a page before they could ask for their block.
"""

import contextlib
from collections.abc import Callable
from functools import partial

import numpy as np
import trio

from engine.arrays import NO_WORDS, Words, slices
from engine.chore import Wakeup
from engine.context import Context
from engine.encoding.cell_words import PAGE_CELLS, first_cell_of
from engine.errors import Corruption, Unavailable
from engine.mapping.counts import UNREFERENCED
from engine.mapping.summaries import TOTAL_USED, USED
from engine.mapping.tree import FIRST_PAGE, Tree
from engine.mapping.virtual_blocks import VirtualBlocks
from engine.metadata.recovery import Metadata

_SHARE_OF_CACHE = 1 / 4
_PAGES_PER_LOOK = 64


class Preloader:
    """Is a background task that preloads once, if a front end asks for it."""

    def __init__(self, context: Context, metadata: Metadata, trees: Tree, blocks: VirtualBlocks) -> None:
        self._context = context
        self._store, self._fetcher = metadata.store, metadata.fetcher
        self._trees = trees
        self._blocks = blocks
        self._wanted = Wakeup()

    def request(self) -> None:
        self._wanted.wake()

    async def run(self) -> None:
        """Waits for a request, and then makes one pass. What it cannot read is left to whoever needs it."""
        await self._wanted.wait()
        tree_counts, summaries = self._trees.counts, self._blocks.counts.summaries
        most_used = (self._context.settings.cached_pages * _SHARE_OF_CACHE - tree_counts.high) / 2
        if summaries.used > most_used * PAGE_CELLS:
            return
        used = NO_WORDS
        for number in summaries.having(TOTAL_USED).tolist():
            await trio.lowlevel.checkpoint()
            with contextlib.suppress(Corruption, Unavailable):
                used = np.concatenate((used, await self._fetcher.look(partial(summaries.used_in, number))))
            if len(used) > most_used:
                return
        for numbers in slices(np.arange(tree_counts.high), _PAGES_PER_LOOK):
            await self._look(partial(self._load_tree_pages, numbers))
        for count_pages in slices(used, _PAGES_PER_LOOK // 2):
            await self._look(partial(self._load_places, count_pages))

    async def _look(self, look: Callable[[], None]) -> None:
        await trio.lowlevel.checkpoint()
        await self._fetcher.look(look)

    def _load_tree_pages(self, numbers: Words) -> None:
        counts = self._store.get_advice(self._trees.counts.first_cell + numbers)
        self._store.get_advice(first_cell_of(FIRST_PAGE + numbers[counts > UNREFERENCED]))

    def _load_places(self, count_pages: Words) -> None:
        count_pages = count_pages[self._blocks.counts.summaries.get_advice(count_pages, missing=0) & USED > 0]
        self._blocks.preload_places(count_pages)

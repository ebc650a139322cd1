"""Frees tree pages and virtual blocks that nothing refers to, in bounded steps.

The flags that say where to look are stored with the counts, so the work resumes after a crash.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import trio

from engine.arrays import Words, slices, words
from engine.context import Context
from engine.datapath.space import Space
from engine.dedup.index import Index
from engine.mapping.counts import SUSPECT
from engine.mapping.tree import Tree
from engine.mapping.virtual_blocks import VirtualBlocks
from engine.metadata.recovery import Metadata

# Small enough that a request never waits more than a millisecond or so for a step.
_STEP_PAGES = 16


class Releaser:
    def __init__(
        self,
        context: Context,
        metadata: Metadata,
        trees: Tree,
        blocks: VirtualBlocks,
        index: Index,
        space: Space,
    ) -> None:
        self._counters = context.counters
        self._store, self._room = metadata.store, metadata.destager.room
        self._step_pages = min(_STEP_PAGES, metadata.destager.step_pages)
        self._pace = context.pace
        self._trees = trees
        self._blocks = blocks
        self._index = index
        self._space = space
        self.paused = False
        self._lock = trio.Lock()

    @property
    def pending_pages(self) -> int:
        """Pages of counts that are still to be looked at."""
        return len(self._trees.counts.suspect_pages()) + len(self._blocks.counts.suspect_pages())

    async def _take(self, step: Callable[[], None]) -> None:
        await self._pace.give_way()
        await self._room()
        with self._store.transaction():
            step()

    async def forget_damaged(self) -> None:
        while self._blocks.damaged:
            await self._take(partial(self._blocks.forget_damaged, self._step_pages))

    async def release(self) -> None:
        """Frees all that is unreferenced now, except what the batch being flushed has matched.

        Release rewrites pages before it frees any space. In a full pool it therefore stops early, once it
        has freed something, and sets `paused` so that the collector refills the reserve and calls it again.
        """
        async with self._lock:
            self.paused = False
            await self.forget_damaged()
            freed = self._counters.tree_pages_released, self._counters.blocks_released
            for step in self._steps():
                advanced = freed != (self._counters.tree_pages_released, self._counters.blocks_released)
                if advanced and self._space.is_reserve_low:
                    self.paused = True
                    return
                await self._take(step)

    def _steps(self) -> Iterator[Callable[[], None]]:
        counts = self._trees.counts
        # Freeing a page can leave its children unreferenced, one level in each pass.
        for _ in range(6):
            for page in counts.suspect_pages().tolist():
                while counts.summaries.values[page] & SUSPECT:
                    yield partial(self._release_tree_pages, words(page))
        for pages in slices(self._blocks.counts.suspect_pages(), self._step_pages):
            yield partial(self._release_blocks, pages)

    def _release_tree_pages(self, count_page: Words) -> None:
        dead = self._trees.counts.unreferenced(count_page)[: self._step_pages]
        if len(dead):
            self._trees.free(dead)
            self._counters.tree_pages_released += len(dead)
        else:
            self._trees.counts.acquit(count_page)

    def _release_blocks(self, count_pages: Words) -> None:
        counts = self._blocks.counts
        dead = counts.unreferenced(count_pages)
        pinned = np.isin(dead, self._blocks.pinned)
        counts.acquit(np.setdiff1d(count_pages, dead[pinned] >> 9))
        if not pinned.all():
            self._index.forget(self._blocks.free(dead[~pinned]))
            self._counters.blocks_released += int((~pinned).sum())

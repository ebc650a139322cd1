"""Frees tree pages and virtual blocks that nothing refers to, in bounded steps.

The flags that say where to look are stored with the counts, so the work resumes after a crash.
"""

import numpy as np
import trio

from engine.arrays import Words, slices, words
from engine.context import Context
from engine.dedup.index import Index
from engine.mapping.tree import Tree
from engine.mapping.virtual_blocks import VirtualBlocks
from engine.metadata.recovery import Metadata

# Small enough that a request never waits more than a millisecond or so for a step.
_STEP_PAGES = 16


class Releaser:
    def __init__(
        self, context: Context, metadata: Metadata, trees: Tree, blocks: VirtualBlocks, index: Index
    ) -> None:
        self._counters = context.counters
        self._store, self._room = metadata.store, metadata.destager.room
        self._step_pages = min(_STEP_PAGES, metadata.destager.step_pages)
        self._pace = context.pace
        self._trees = trees
        self._blocks = blocks
        self._index = index
        self._lock = trio.Lock()

    @property
    def pending_pages(self) -> int:
        """Pages of counts that are still to be looked at."""
        return len(self._trees.counts.suspect_pages()) + len(self._blocks.counts.suspect_pages())

    async def _step(self) -> None:
        await self._pace.give_way()
        await self._room()

    async def forget_damaged(self) -> None:
        while self._blocks.damaged:
            await self._step()
            with self._store.transaction():
                self._blocks.forget_damaged(self._step_pages)

    async def release(self) -> None:
        """Frees all that is unreferenced now, except what the batch being flushed has matched."""
        async with self._lock:
            await self.forget_damaged()
            # Freeing a page can leave its children unreferenced, one level in each pass.
            for _ in range(6):
                for page in self._trees.counts.suspect_pages().tolist():
                    await self._release_tree_pages(words(page))
            for pages in slices(self._blocks.counts.suspect_pages(), self._step_pages):
                await self._step()
                with self._store.transaction():
                    self._release_blocks(pages)

    async def _release_tree_pages(self, count_page: Words) -> None:
        counts = self._trees.counts
        while True:
            await self._step()
            with self._store.transaction():
                dead = counts.unreferenced(count_page)
                if len(dead):
                    self._trees.free(dead[: self._step_pages])
                    self._counters.tree_pages_released += len(dead[: self._step_pages])
                else:
                    counts.acquit(count_page)
                    return

    def _release_blocks(self, count_pages: Words) -> None:
        counts = self._blocks.counts
        dead = counts.unreferenced(count_pages)
        pinned = np.isin(dead, self._blocks.pinned)
        counts.acquit(np.setdiff1d(count_pages, dead[pinned] >> 9))
        if not pinned.all():
            self._index.forget(self._blocks.free(dead[~pinned]))
            self._counters.blocks_released += int((~pinned).sum())

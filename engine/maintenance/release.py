"""Frees tree pages and virtual blocks that nothing refers to, in bounded steps.

The flags that say where to look are stored with the counts, so the work resumes after a crash. What gives no
answer keeps its flag, and is looked at again later.
"""

from collections.abc import Awaitable, Callable
from functools import partial

import numpy as np
import trio

from engine.arrays import NO_WORDS, Words, slices, words
from engine.context import Context
from engine.datapath.space import Space
from engine.dedup.index import Index
from engine.encoding.cell_words import page_of
from engine.errors import Corruption, Unavailable
from engine.mapping.entries import MAX_HEIGHT
from engine.mapping.summaries import ANY_SUSPECT, UNCOUNTED, Summaries
from engine.mapping.tree import FIRST_PAGE, Tree
from engine.mapping.virtual_blocks import VirtualBlocks
from engine.metadata.recovery import Metadata
from engine.storage.fetcher import each

# Small enough that a request never waits more than a millisecond or so for a step.
_STEP_PAGES = 16
# Random overwrites leave a block or two to free in each page of counts. A step covers this many times more pages if
# they are cached, and if it then frees at most so many blocks for each page of a usual step.
_WIDENING, _FEW_BLOCKS_PER_STEP_PAGE = 4, 32
# Erasing so many fingerprints, each with one delta, counts as one page of a step.
_FINGERPRINTS_PER_STEP_PAGE = 16


class Releaser:
    """Scans the flagged pages of counts, and frees the tree pages and blocks that have no references."""

    def __init__(
        self,
        context: Context,
        metadata: Metadata,
        trees: Tree,
        blocks: VirtualBlocks,
        index: Index,
        space: Space,
    ) -> None:
        self._counters, self._faults = context.counters, context.faults
        self._store, self._destager = metadata.store, metadata.destager
        self._segment_reader, self._fetcher = metadata.segment_reader, metadata.fetcher
        self._step_pages = min(_STEP_PAGES, metadata.destager.step_pages)
        self._pace = context.pace
        self._trees = trees
        self._blocks = blocks
        self._index = index
        self._space = space
        self.paused = False
        # How many tree pages and blocks it has freed, by which the collector sees whether it makes progress.
        self.freed_count = 0
        # Pages of the trees, and of their counts, that gave no answer in the present call of `release`.
        self._passed_over: set[int] = set()
        self._lock = trio.Lock()

    @property
    def pending_pages(self) -> int:
        """The number of pages of summaries that still have pages of counts to be scanned."""
        return sum(len(owner.counts.summaries.having(ANY_SUSPECT)) for owner in (self._trees, self._blocks))

    async def forget_damaged(self) -> None:
        """Erases the fingerprints of all blocks that were found damaged, in bounded transactions."""
        while self._blocks.damaged:
            await self._pace.give_way()
            await self._destager.room()
            with self._store.transaction():
                self._blocks.forget_damaged(self._step_pages * _FINGERPRINTS_PER_STEP_PAGE)

    async def release(self) -> None:
        """Frees all that is unreferenced now, except what the batch being flushed has matched.

        Release rewrites pages before it frees any space. In a full pool it therefore stops early, once it
        has freed something, and sets `paused` so that the collector refills the reserve and calls it again.
        """
        async with self._lock:
            self.paused, self._passed_over = False, set()
            await self.forget_damaged()
            await self._release_all(partial(self._may_go_on, self.freed_count))

    async def _may_go_on(self, freed_before: int) -> bool:
        """Gives way to clients before a step, and returns False if release must pause for the collector."""
        self.paused = self.paused or (self.freed_count > freed_before and self._space.is_reserve_low)
        if not self.paused:
            await self._pace.give_way()
        return not self.paused

    async def _release_all(self, may_go_on: Callable[[], Awaitable[bool]]) -> None:
        counts = self._trees.counts
        # Freeing a page can leave its children unreferenced, one level in each pass.
        for _ in range(MAX_HEIGHT + 2):
            for numbers in slices(counts.summaries.having(ANY_SUSPECT), self._step_pages):
                for page in (await self._suspects(counts.summaries, numbers)).tolist():
                    while counts.first_page + page not in self._passed_over:
                        if not await may_go_on():
                            return
                        if not await self._release_tree_pages(page):
                            break
        summaries = self._blocks.counts.summaries
        for numbers in slices(summaries.having(ANY_SUSPECT), self._step_pages):
            pages = await self._suspects(summaries, numbers)
            while len(pages):
                if not await may_go_on():
                    return
                pages = pages[await self._release_blocks(pages) :]

    async def _suspects(self, summaries: Summaries, numbers: Words) -> Words:
        """Returns the suspect pages of counts in some pages of summaries.

        A page of summaries that is damaged, or stays unreadable, is replaced by one that suspects every page.
        """

        def suspects_in(number: int) -> Words | None:
            """Returns None for a page that may yet answer, and no pages for one that needs correcting."""
            try:
                return summaries.suspects_in(number)
            except (Corruption, Unavailable) as error:
                if not error.is_lasting:
                    self._postpone()
                    return None
                return NO_WORDS

        await trio.lowlevel.checkpoint()
        found = await self._fetcher.look_each(suspects_in, numbers.tolist())
        for at, number in enumerate(numbers.tolist()):
            if (pages := found[at]) is not None and not len(pages):
                async with self._destager.prepared(partial(suspects_in, number)) as pages:
                    if pages is not None:
                        summaries.mend(number, UNCOUNTED)
                        found[at] = summaries.suspects_in(number)
        return np.concatenate([NO_WORDS, *(pages for pages in found if pages is not None)])

    def _postpone(self) -> None:
        """Notes that unreadable work was skipped, for the prober to retry.

        Raises Unavailable if too many members are down.
        """
        self._faults.work_postponed = True
        self._segment_reader.require_up()

    async def _release_tree_pages(self, count_page: int) -> bool:
        """Frees some of the tree pages that a page counts. Returns whether that page needs another step."""
        counts = self._trees.counts

        def is_loaded(page: int) -> bool:
            try:
                self._store.load(words(FIRST_PAGE + page))
            except Unavailable:
                self._passed_over.add(FIRST_PAGE + page)
                # Nothing refers to it, so it holds no one's data.
                self._faults.clear_page(FIRST_PAGE + page)
                self._postpone()
                return False
            return True

        def look() -> tuple[Words, list[int]]:
            dead = counts.unreferenced(words(count_page))
            untried = [page for page in dead.tolist() if FIRST_PAGE + page not in self._passed_over]
            untried = untried[: self._step_pages]
            return words(*untried)[each(is_loaded, untried)], dead.tolist()

        try:
            async with self._destager.prepared(look) as (loaded, dead):
                if len(loaded):
                    self._trees.free(loaded)
                    self._counters.tree_pages_released += len(loaded)
                    self.freed_count += len(loaded)
                elif not dead:
                    counts.review(words(count_page))
                    return False
                elif all(FIRST_PAGE + page in self._passed_over for page in dead):
                    self._passed_over.add(counts.first_page + count_page)
        except Unavailable:
            self._passed_over.add(counts.first_page + count_page)
            self._postpone()
        return True

    def _find_dead(self, count_pages: Words) -> tuple[Words, Words]:
        """A look that returns those of some pages of counts that answer, and their unreferenced blocks."""
        try:
            dead = self._blocks.counts.unreferenced(count_pages)
            self._blocks.places(dead)
        except Unavailable:
            if len(count_pages) == 1:
                self._postpone()
                return NO_WORDS, NO_WORDS
            # A page that gives no answer must not hold up the others.
            pages, blocks = zip(*each(self._find_dead, slices(count_pages, 1)), strict=True)
            return np.concatenate(pages), np.concatenate(blocks)
        return count_pages, dead

    def _choose_step(self, count_pages: Words) -> Words:
        """A look that returns the pages, from the start of these, that the next step covers."""
        wide, few = count_pages[: self._step_pages * _WIDENING], self._step_pages * _FEW_BLOCKS_PER_STEP_PAGE
        if self._blocks.are_cached(wide) and len(self._blocks.counts.unreferenced(wide)) <= few:
            return wide
        return count_pages[: self._step_pages]

    async def _release_blocks(self, count_pages: Words) -> int:
        """Frees the unreferenced blocks in the first of these pages of counts. Returns how many pages it covered."""

        def look() -> tuple[Words, Words, Words]:
            step = self._choose_step(count_pages)
            return step, *self._find_dead(step)

        async with self._destager.prepared(look) as (step, answering, dead):
            pinned = self._blocks.are_pinned(dead)
            self._blocks.counts.review(answering[~np.isin(answering, page_of(dead))])
            if not pinned.all():
                self._index.forget(self._blocks.free(dead[~pinned]))
                self._counters.blocks_released += int((~pinned).sum())
                self.freed_count += int((~pinned).sum())
        return len(step)

"""Deduplication after the fact: finds virtual blocks with equal content, and makes the maps name only one of each.

A leaf is changed where it is, however many files share it. Its content stays the same, so snapshots stay shared and
a crash may keep any part of the work. Release then frees the copies, which have lost their references.
"""

from collections.abc import Awaitable, Callable
from functools import partial
from itertools import compress

import numpy as np

from engine.arrays import Mask, Words, run_starts, slices
from engine.context import Context
from engine.dedup.index import Index
from engine.dedup.repeats import repeated_rows
from engine.encoding.block_words import segment_of
from engine.errors import Corruption, Unavailable
from engine.maintenance.optimizing.fetching import fetch_blocks
from engine.maintenance.optimizing.leaves import entries_in_use
from engine.maintenance.optimizing.pairs import Pairs, agree, kept_of
from engine.mapping.counts import UNREFERENCED
from engine.mapping.entries import BLOCK, tagged, target_of
from engine.mapping.tree import FIRST_PAGE, Tree
from engine.mapping.virtual_blocks import VirtualBlocks
from engine.metadata.recovery import Metadata
from engine.patience import thoroughly, unless_unreadable
from engine.storage.fetcher import each

# Each entry may touch pages of its own, all of which stay in memory until its transaction ends.
_ENTRIES_PER_STEP = 128
_PAGES_PER_STEP = 32
_NO_PAIRS = np.empty((0, 2), np.int64)

Step = Callable[[int, int], Awaitable[None]]


class Deduplicator:
    """Merges the duplicates of one pass. Each call of `find` gives `merge` as many pairs as memory allows."""

    def __init__(
        self,
        context: Context,
        metadata: Metadata,
        trees: Tree,
        blocks: VirtualBlocks,
        index: Index,
        make_room: Callable[[], Awaitable[object]],
    ) -> None:
        self._context, self._counters = context, context.counters
        self._store, self._destager, self._look = metadata.store, metadata.destager, metadata.fetcher.look
        self._segments, self._source = metadata.segments, metadata.segment_reader
        self._trees, self._blocks = trees, blocks
        self._make_room = make_room
        self._scan = index.scan()
        self._pairs = Pairs(context.settings.working_bytes)
        # What the index has given beyond that.
        self._surplus = _NO_PAIRS

    async def find(self, step: Step) -> bool:
        """Goes on through the index. Returns False at its end, with nothing more to merge."""
        pairs = self._pairs
        while len(self._surplus) or not self._scan.is_finished:
            pairs.clear()
            self._surplus = pairs.add(self._surplus)
            while not (pairs.is_full or self._scan.is_finished):
                self._surplus = pairs.add(await self._next_candidates(step))
            # In this order, the pages that describe the blocks are read once and the data mostly in runs.
            await self._context.runtime.offload(pairs.sort)
            for start in range(0, pairs.added_count, _ENTRIES_PER_STEP):
                await step(*self._scan.progress)
                part = slice(start, start + _ENTRIES_PER_STEP)
                if (
                    seals := await unless_unreadable(partial(self._verify, pairs.candidates(part)))
                ) is not None:
                    pairs.confirm(part, seals)
            if pairs.confirmed_count:
                return True
        return False

    async def _next_candidates(self, step: Step) -> Words:
        """Returns pairs of a likely copy and the block to keep. That is the newest, which lookups find first."""
        await step(*self._scan.progress)
        runs = await thoroughly(partial(self._look, self._scan.next_runs))
        rows = await self._context.runtime.offload(partial(repeated_rows, runs))
        in_use = [np.empty(0, np.bool_)]
        for some in slices(rows, _ENTRIES_PER_STEP):
            await step(*self._scan.progress)
            visible = await thoroughly(partial(self._look, partial(self._scan.are_visible, some)))
            in_use.append(visible & await self._look(partial(self._blocks.are_in_use, some[:, 1])))
        keys, addresses, _ = rows[np.concatenate(in_use)].T
        is_first = run_starts(keys)
        kept = addresses[is_first][is_first.cumsum() - 1]
        candidates: Words = np.column_stack((addresses, kept))[addresses != kept]
        return candidates

    async def _verify(self, pairs: Words) -> Words:
        """Returns the seal of each pair of which both blocks read back right and equal, and 0 for the others."""
        places, seals = await self._look(partial(self._blocks.places, pairs.ravel()))
        # A segment that is still in memory proves nothing about the medium.
        is_stored = (seals != 0) & ~np.isin(segment_of(places), list(self._segments.drafts))
        usable = is_stored.reshape(-1, 2).all(axis=1)
        if usable.any():
            both = usable.repeat(2)
            blocks, good = await fetch_blocks(self._context, self._source, places[both], seals[both])
            usable[usable] = good[0::2] & good[1::2] & (blocks[0::2] == blocks[1::2]).all(axis=1)
        return np.where(usable, seals[0::2], 0)

    async def merge(self, step: Step) -> None:
        """Reads the tree pages by their numbers, so each is met once however many maps share it."""
        high = self._trees.counts.high
        for first in range(0, high, _PAGES_PER_STEP):
            await step(first, high)
            look = partial(self._pages_with_copies, np.arange(first, first + _PAGES_PER_STEP))
            leaves = await unless_unreadable(partial(self._look, look))
            for leaf in leaves or ():
                await step(first, high)
                await unless_unreadable(partial(self._merge_leaf, leaf))

    def _pages_with_copies(self, pages: Words) -> list[int]:
        """A look that returns which tree pages may name copies, and keeps them out of the cache.

        One that has only just failed to be read counts as having some.
        """

        def has_copies(page: int) -> bool:
            try:
                return len(self._copies_in(self._store.build(FIRST_PAGE + page))[0]) > 0
            except (Corruption, Unavailable) as error:
                if error.device_down:
                    raise
                return not error.is_lasting

        pages = pages[self._trees.counts.get(pages, missing=0) > UNREFERENCED]
        return list(compress(pages.tolist(), each(has_copies, pages.tolist())))

    async def _merge_leaf(self, page: int) -> None:
        entries = await self._look(partial(entries_in_use, self._trees, page))
        for indexes in slices(self._copies_in(entries)[0], _ENTRIES_PER_STEP):
            await self._make_room()
            async with self._destager.prepared(partial(self._replacements, page, indexes)) as (some, kept):
                self._trees.repoint(page, some, BLOCK | kept)
                self._counters.references_merged += len(some)

    def _copies_in(self, entries: Words) -> tuple[Words, Words]:
        """Returns the indexes of the entries that name copies, and the value that the pairs have for each."""
        indexes = tagged(entries, BLOCK).nonzero()[0]
        is_copy, values = self._pairs.find(target_of(entries[indexes]))
        return indexes[is_copy], values

    def _replacements(self, page: int, wanted: Words) -> tuple[Words, Words]:
        """A look that returns indexes in a leaf, and the blocks that they should name."""
        entries = entries_in_use(self._trees, page)
        indexes, values = self._copies_in(entries)
        chosen = np.isin(indexes, wanted)
        indexes, values = indexes[chosen], values[chosen]
        still = self._are_unchanged(target_of(entries[indexes]), values)
        return indexes[still], kept_of(values[still])

    def _are_unchanged(self, copies: Words, values: Words) -> Mask:
        """A look that returns which pairs are still equal and sound.

        Since they were verified, either address may have been freed and reused, or found damaged.
        """
        kept, fingerprints = kept_of(values), self._blocks.fingerprints(copies)
        unchanged: Mask = (fingerprints[:, 0] != 0) & self._blocks.are_matches(kept, fingerprints)
        return unchanged & agree(values, self._blocks.places(kept)[1])

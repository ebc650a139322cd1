"""Moves deferred writes from a file's patch into its map, once the pages that they belong in can be read.

A block with layers of fragments is first made whole, once what lies beneath them can be read. If that is damaged it
stays in the patch until it is overwritten. A page that still cannot be read is given up only when the patch overrides
every block under it.
"""

import contextlib
from functools import partial

import numpy as np

from engine.arrays import BLOCK_BYTES, NO_WORDS, Words, slices
from engine.chore import Chore
from engine.context import Context
from engine.datapath.block_reader import BlockReader
from engine.datapath.flush import Flusher
from engine.datapath.fragment import Fragment
from engine.datapath.map_changes import drop_patch
from engine.datapath.routing import Router
from engine.datapath.space import POOL_FULL, Space
from engine.encoding.cell_words import index_of
from engine.errors import Corruption, EngineError, NoSpace, Unavailable
from engine.mapping import ranges, walk
from engine.mapping.entries import (
    FRAGMENTED,
    LEAF_BLOCKS,
    ZEROS,
    Map,
    blocks_per_entry,
    first_below,
    index_above,
    tag_of,
    tagged,
)
from engine.mapping.layers import may_have_fragments
from engine.mapping.tree import Tree
from engine.metadata.recovery import Metadata
from engine.storage.fetcher import each
from engine.volumes.catalog import Catalog
from engine.volumes.inode import Inode

_INODES_PER_LOOK = 256


class Merger:
    """Empties patches, in the background or for an operation that needs a file to have none."""

    def __init__(
        self,
        context: Context,
        metadata: Metadata,
        catalog: Catalog,
        trees: Tree,
        flusher: Flusher,
        space: Space,
        router: Router,
        reader: BlockReader,
    ) -> None:
        self._context = context
        self._destager, self._fetcher = metadata.destager, metadata.fetcher
        self._segment_reader = metadata.segment_reader
        self._catalog = catalog
        self._trees = trees
        self._flusher = flusher
        self._space = space
        self._router = router
        self._reader = reader
        # Whether the catalog has loaded every inode that an earlier mount left with a patch.
        self._knows_all = not router.is_deferring
        # Whether nothing but a lack of space kept the last pass from merging everything.
        self.waits_for_space = False
        self.chore = Chore(context.health, self.merge_all)

    async def merge_all(self) -> None:
        """Merges what it can, and clears the feature flag if that was all."""
        if not self._router.is_deferring:
            return
        try:
            await self._find_patches()
        except Unavailable:
            self._postpone()
        failures: list[EngineError] = []
        for inode in list(self._catalog.patched.values()):
            try:
                await self.merge(inode)
            except (Corruption, NoSpace, Unavailable) as error:
                failures.append(error)
                self._postpone()
        self.waits_for_space = {type(error) for error in failures} == {NoSpace}
        async with self._flusher.lock:
            if self._knows_all and not self._catalog.patched:
                await self._destager.checkpoint()
                await self._router.stop_deferring()

    def _postpone(self) -> None:
        self._context.faults.work_postponed = True
        self._segment_reader.require_up()

    async def _find_patches(self) -> None:
        def load(number: int) -> None:
            # Nothing can reach the patch of an inode that is lost.
            with contextlib.suppress(Corruption):
                self._catalog.get(number)

        if not self._knows_all:
            for numbers in slices(np.array(self._catalog.numbers()), _INODES_PER_LOOK):
                await self._context.pace.give_way()
                await self._fetcher.look_each(load, numbers.tolist())
            self._knows_all = True

    async def remove_patches(self, *inodes: Inode) -> None:
        """Brings all that replay has written to these files into their maps, even if nothing can be stored."""
        await self._flusher.drain(urgent=True)
        for inode in inodes:
            await self.merge(inode, is_replay=True)

    async def merge(self, inode: Inode, is_replay: bool = False) -> None:
        """Merges every block that it can. If some are left, it raises the reason."""
        start = 0
        failure: EngineError | None = None
        while inode.patch.root:
            await self._context.pace.give_way()
            found = await self._fetcher.look(partial(walk.next_data, self._trees, inode.patch, start))
            if found is None or found * BLOCK_BYTES >= inode.size:
                if failure:
                    raise failure
                if not start:
                    await self._drop_remains(inode, is_replay)
                start = 0
                continue
            try:
                failure = await self._complete_leaf(inode, found) or failure
                if self._space.is_reserve_low and not is_replay:
                    raise NoSpace(POOL_FULL)
                await self._merge_leaf(inode, found)
            except Unavailable as error:
                if error.device_down:
                    raise
                if await self._give_up_overridden(inode, found):
                    continue
                failure = error
            start = first_below(index_above(found) + 1)

    async def _complete_leaf(self, inode: Inode, first: int) -> EngineError | None:
        """Makes whole the blocks with fragments, from `first` to the end of its leaf. Returns why some are left."""
        count, failure = LEAF_BLOCKS - index_of(first), None
        entries = await self._fetcher.look(partial(self._trees.entries_in, inode.patch, first, count))
        for number in (first + tagged(entries, FRAGMENTED).nonzero()[0]).tolist():
            await self._context.pace.give_way()
            try:
                await self._complete(inode, number)
            except NoSpace as error:
                # Merging the blocks that are whole by now frees their bases, which may make room for the others.
                return error
            except (Corruption, Unavailable) as error:
                if error.device_down:
                    raise
                failure = error
        return failure

    async def _complete(self, inode: Inode, number: int) -> None:
        def look() -> dict[int, bytes]:
            if tag_of(self._trees.entry(inode.patch, number)) != FRAGMENTED:
                return {}
            fragment = Fragment.unknown()
            self._reader.complete(inode, number, fragment)
            contents = {number: fragment.data.tobytes()}
            self._flusher.prepare_now(inode, contents)
            return contents

        # It is tried without the lock first, so that flushes do not wait for what still cannot be read.
        await self._fetcher.look(look)
        await self._space.measure()
        async with self._flusher.lock, self._destager.prepared(look) as contents:
            if contents:
                # The whole block may take much more than its layers, while a snapshot keeps its base.
                if not self._space.admit_as_measured(1):
                    raise NoSpace(POOL_FULL)
                self._flusher.store_now(inode, contents)
                self._catalog.save_flushed(inode, None)

    async def _merge_leaf(self, inode: Inode, first: int) -> None:
        def look() -> tuple[Words, Words]:
            found = walk.next_difference(self._trees, Map(), inode.patch, first)
            numbers, entries = found or (NO_WORDS, NO_WORDS)
            is_whole = ~tagged(entries, FRAGMENTED) & (index_above(numbers) == index_above(first))
            numbers, entries = numbers[is_whole], entries[is_whole]
            each(lambda tree: self._trees.prepare(tree, numbers), (inode.map, inode.patch))
            return numbers, entries

        async with self._destager.prepared(look) as (numbers, entries):
            if len(numbers):
                inside = numbers * BLOCK_BYTES < inode.size
                self._trees.assign(inode.map, numbers[inside], np.where(entries == ZEROS, 0, entries)[inside])
                self._trees.assign(inode.patch, numbers, numbers * 0)
                self._catalog.save_flushed(inode, None)

    async def _drop_remains(self, inode: Inode, is_replay: bool) -> None:
        """Drops a patch that has nothing left within its file. Beyond the end lie only spent layers, or damage."""

        def is_spent() -> bool:
            found = walk.next_data(self._trees, inode.patch, 0)
            return bool(inode.patch.root) and (found is None or found * BLOCK_BYTES >= inode.size)

        if not is_replay:
            # Without its patch the file may share blocks, and replaying that must not have to complete layers first.
            await self._destager.checkpoint()
        async with self._flusher.lock, self._destager.prepared(is_spent) as spent:
            if spent:
                drop_patch(self._trees, inode)
                self._catalog.save_flushed(inode, None)

    async def _give_up_overridden(self, inode: Inode, block: int) -> bool:
        """Detaches the largest subtree around a block that the patch wholly overrides, if it is not empty."""

        def look() -> tuple[int, int] | None:
            end = -(-inode.stored_attributes.size // BLOCK_BYTES)
            for level in range(inode.map.height + 1, 0, -1):
                count = blocks_per_entry(level)
                first = block - block % count
                is_covered = (
                    walk.next_hole(self._trees, inode.patch, first) >= min(first + count, end) > first
                )
                if is_covered and not may_have_fragments(self._trees, inode.patch, first, count):
                    ranges.prepare_clear(self._trees, inode.map, first, count)
                    return (first, count) if self._trees.entry(inode.map, first // count, level) else None
            return None

        try:
            async with self._flusher.lock, self._destager.prepared(look) as overridden:
                if overridden:
                    ranges.clear(self._trees, inode.map, *overridden)
                    self._catalog.save_flushed(inode, None)
        except Unavailable:
            return False
        return overridden is not None

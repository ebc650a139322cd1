"""Questions about LUNs that the maps answer alone, without reading data."""

from collections import Counter
from collections.abc import AsyncIterator, Callable
from functools import partial

import numpy as np
import trio

from engine.arrays import BLOCK_BYTES, Words, consecutive, words
from engine.encoding.frames import Frames
from engine.errors import Corruption
from engine.mapping import walk
from engine.mapping.counts import UNREFERENCED
from engine.mapping.entries import BLOCK, LOST, PAGE, tag_of, tagged, target_of
from engine.mapping.tree import Tree
from engine.mapping.virtual_blocks import VirtualBlocks, live_shares
from engine.metadata.pages import PageKind
from engine.patience import patiently
from engine.reading.extents import ExtentSearch
from engine.volumes.deferred import Merger
from engine.volumes.inode import Inode
from engine.volumes.namespace import Namespace

# Addresses tallied in one pass, at four bytes each.
_WINDOW = 1 << 22


class Inspector:
    """Finds holes, differences and a LUN's own space.

    Except for `seek_nowait` it sees only what has been flushed, so callers drain the write cache first.
    """

    def __init__(
        self, trees: Tree, blocks: VirtualBlocks, namespace: Namespace, merger: Merger, frames: Frames
    ) -> None:
        self._search = ExtentSearch(frames, PageKind.TREE.first_page, PageKind.TREE_WEIGHTS.first_page).next
        self._look = namespace.look
        self._merger = merger
        self._trees = trees
        self._blocks = blocks

    def seek_nowait(self, lun: Inode, offset: int, wants_data: bool) -> int | None:
        """Returns the offset of the next data, if any, or of the next hole. Raises WouldBlock if that would wait."""
        if not 0 <= offset < lun.size:
            return None
        if (block := self._search(lun, offset // BLOCK_BYTES, wants_data)) < 0:
            raise trio.WouldBlock
        found = min(lun.size, max(offset, block * BLOCK_BYTES))
        return None if wants_data and found == lun.size else found

    async def next_data(self, lun: Inode, offset: int) -> int | None:
        """Returns the offset of the next data, if any. A file with deferred writes is taken to have no holes."""

        def look() -> int | None:
            start = offset // BLOCK_BYTES
            return start if lun.patch.root else walk.next_data(self._trees, lun.map, start)

        block = await self._look(look)
        return None if block is None or block * BLOCK_BYTES >= lun.size else max(offset, block * BLOCK_BYTES)

    async def next_hole(self, lun: Inode, offset: int) -> int:
        def look() -> int:
            if lun.patch.root:
                return lun.size
            return walk.next_hole(self._trees, lun.map, offset // BLOCK_BYTES) * BLOCK_BYTES

        return min(lun.size, max(offset, await self._look(look)))

    async def changed_blocks(
        self, old: Inode, new: Inode, size: int, start: int = 0
    ) -> AsyncIterator[tuple[Words, Words]]:
        """Yields by leaf the blocks from `start` on, within `size`, that differ, and their entries in `new`."""
        for inode in (old, new):
            await patiently(partial(self._merger.merge, inode))
        while start * BLOCK_BYTES < size and (
            found := await self._look(partial(walk.next_difference, self._trees, old.map, new.map, start))
        ):
            blocks, entries = (column[found[0] * BLOCK_BYTES < size] for column in found)
            if (entries == LOST).any():
                raise Corruption(f"the map is damaged near byte {blocks[0] * BLOCK_BYTES}; run 'lsfs scrub'")
            if len(blocks):
                yield blocks, entries
            start = int(found[0][-1]) + 1
            await trio.lowlevel.checkpoint()

    async def diff(self, old: Inode, new: Inode) -> AsyncIterator[tuple[int, int]]:
        """Yields the offset and length of each range that differs. What only the larger file has differs too."""
        common, size = sorted((old.size, new.size))
        start = stop = 0
        async for blocks, _ in self.changed_blocks(old, new, common):
            for first, count in consecutive(blocks):
                if first * BLOCK_BYTES != stop:
                    if stop:
                        yield start, stop - start
                    start = first * BLOCK_BYTES
                stop = min(common, (first + count) * BLOCK_BYTES)
        if stop != common and size > common:
            if stop:
                yield start, stop - start
            start = common
        stop = size if size > common else stop
        if stop:
            yield start, stop - start

    async def exclusive_bytes(self, lun: Inode) -> int:
        """Returns the stored bytes of data that deleting this LUN alone would free."""
        total, windows = 0, set()

        def count_lone(addresses: Words, references: Words, shares: Words) -> None:
            nonlocal total
            total += int(shares[references == 1].sum())
            windows.update(np.unique(addresses[references != 1] // _WINDOW).tolist())

        await self._visit_exclusive_leaves(lun, count_lone)
        for window in sorted(windows):
            total += await self._repeated_bytes(lun, window * _WINDOW)
        return total

    async def _repeated_bytes(self, lun: Inode, first: int) -> int:
        """Returns the stored bytes of the blocks in one window that have several references, all in this LUN."""
        tally, total = np.zeros(_WINDOW, np.uint32), 0

        def count(addresses: Words, references: Words, shares: Words) -> None:
            nonlocal total
            inside = (addresses // _WINDOW == first // _WINDOW).nonzero()[0]
            addresses, at, repeats = np.unique(addresses[inside], return_index=True, return_counts=True)
            tally[addresses - first] += repeats.astype(np.uint32)
            seen = tally[addresses - first]
            total += int(shares[inside[at]][(seen > 1) & (references[inside[at]] == seen)].sum())

        await self._visit_exclusive_leaves(lun, count)
        return total

    def _describe(self, page: int) -> tuple[Words, Words, Words, Words]:
        """Returns the pages under a page, its blocks, and each block's references and stored bytes."""
        entries = self._trees.children(page)
        addresses = target_of(entries[tagged(entries, BLOCK)])
        references = self._blocks.counts.get(addresses, missing=0) - UNREFERENCED
        return (
            entries[tagged(entries, PAGE)],
            addresses,
            references,
            live_shares(*self._blocks.places(addresses)),
        )

    async def _visit_exclusive_leaves(self, lun: Inode, visit: Callable[[Words, Words, Words], None]) -> None:
        """Visits the blocks in each leaf that would lose its last reference with the LUN."""
        dropped: Counter[int] = Counter()
        pending = [tree.root for tree in (lun.map, lun.patch) if tag_of(tree.root) == PAGE]
        unvisited = self._trees.counts.high
        while pending:
            await trio.lowlevel.checkpoint()
            page = pending.pop()
            dropped[page] += 1
            (count,) = await self._look(partial(self._trees.counts.get, words(target_of(page)), missing=0))
            if count == dropped[page] + UNREFERENCED:
                del dropped[page]
                if (unvisited := unvisited - 1) < 0:
                    raise Corruption("a LUN's map runs in a circle; run 'lsfs check'")
                below, addresses, references, shares = await self._look(partial(self._describe, page))
                pending += below.tolist()
                visit(addresses, references, shares)

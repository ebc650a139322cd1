"""Works out which LUNs, and which ranges of them, depend on given blocks or on pages that cannot be read."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

import numpy as np
import trio

from engine.arrays import BLOCK_BYTES, NO_WORDS, Mask, Words, consecutive
from engine.context import Context
from engine.errors import Corruption
from engine.mapping.entries import (
    BLOCK,
    FRAGMENTED,
    PAGE,
    PATTERN,
    blocks_per_entry,
    first_below,
    tag_of,
    tagged,
    target_of,
)
from engine.mapping.tree import Tree
from engine.mapping.virtual_blocks import VirtualBlocks
from engine.patience import unless_unreadable
from engine.scratch import ScratchSet
from engine.storage.fetcher import Fetcher
from engine.volumes.catalog import Catalog
from engine.volumes.inode import Inode

T = TypeVar("T")

# For one LUN, and for all together. Beyond the second, each further LUN gets one range.
_MOST_RANGES, _MOST_RANGES_IN_ALL = 10_000, 200_000
# A bit for each tree page of 16 TiB.
_CLEAN_BYTES = 1 << 20


@dataclass
class Affected:
    """The damaged or unreadable byte ranges of one LUN, each as (offset, length)."""

    # None for a LUN that is deleted but still open.
    path: bytes | None
    ranges: list[tuple[int, int]] = field(default_factory=list)

    def add(self, offset: int, length: int, most: int = _MOST_RANGES) -> None:
        """Appends a range, which must not start before the last.

        Once there are `most`, the last range grows to cover the rest.
        """
        if self.ranges and (sum(self.ranges[-1]) >= offset or len(self.ranges) >= most):
            last = self.ranges.pop()
            offset, length = last[0], max(sum(last), offset + length) - last[0]
        self.ranges.append((offset, length))


@dataclass
class Blamed:
    """The LUNs that a search found affected, and how many inodes it could not examine."""

    affected: list[Affected] = field(default_factory=list)
    # Whether some range is affected because its map is lost, and not by one of the blocks.
    has_lost_maps: bool = False
    lost_inodes: int = 0
    unreadable_inodes: int = 0


@dataclass
class _Search:
    addresses: Words
    pointers: Words
    # Shared pages that have nothing wrong under them are not walked again.
    clean: ScratchSet
    result: Blamed = field(default_factory=Blamed)


class Blame:
    """Walks the maps of all LUNs to turn bad blocks and pages into paths and byte ranges."""

    def __init__(
        self, context: Context, fetcher: Fetcher, catalog: Catalog, trees: Tree, blocks: VirtualBlocks
    ) -> None:
        self._context, self._fetcher = context, fetcher
        self._catalog = catalog
        self._trees = trees
        self._blocks = blocks

    async def _look(self, look: Callable[[], T]) -> T | None:
        return await unless_unreadable(partial(self._fetcher.look, look))

    async def find(self, addresses: Words, tree_pages: Words = NO_WORDS) -> Blamed:
        """Returns every LUN that refers to one of these blocks or tree pages, or whose map is partly unreadable."""
        with ScratchSet(self._context, _CLEAN_BYTES) as clean:
            return await self._search(_Search(np.unique(addresses), PAGE | tree_pages, clean))

    async def _search(self, search: _Search) -> Blamed:
        spare_ranges = _MOST_RANGES_IN_ALL
        for number in self._catalog.numbers():
            try:
                named = await self._look(partial(self._named, number))
            except Corruption:
                search.result.lost_inodes += 1
                continue
            if named is None:
                search.result.unreadable_inodes += 1
                continue
            inode, path = named
            parts = [Affected(path), Affected(path)]
            for tree, part in zip((inode.map, inode.patch), parts, strict=True):
                if tree.root:
                    await self._walk(search, inode, part, (tree.root, tree.height, 0))
            both = Affected(path)
            for offset, length in sorted(parts[0].ranges + parts[1].ranges):
                both.add(offset, length, min(_MOST_RANGES, spare_ranges))
            spare_ranges -= len(both.ranges)
            if both.ranges:
                search.result.affected.append(both)
        return search.result

    def _named(self, number: int) -> tuple[Inode, bytes | None]:
        inode = self._catalog.get(number)
        return inode, self._catalog.path(inode) if inode.mode else None

    async def _walk(self, search: _Search, inode: Inode, entry: Affected, node: tuple[int, int, int]) -> bool:
        """Adds to `entry` the affected ranges under a node (pointer, level, first block).

        Returns whether any is bad.
        """
        pointer, level, first = node
        is_page = tag_of(pointer) == PAGE
        if first * BLOCK_BYTES >= inode.size or (is_page and await search.clean.has(target_of(pointer))):
            return False
        await trio.lowlevel.checkpoint()
        # A page that is lost, or gives no answer, affects all that lies under it.
        runs = [(0, blocks_per_entry(level + 1))]
        if not is_page or pointer in search.pointers:
            search.result.has_lost_maps = True
        elif (found := await self._look(partial(self._read, pointer, level))) is not None:
            entries, lost = found
            search.result.has_lost_maps |= bool(lost.any())
            # A block keeps its fragments only for as long as some of it cannot be read.
            is_bad = lost | tagged(entries, FRAGMENTED) | self._is_listed(search, entries)
            runs = [] if level else consecutive(is_bad.nonzero()[0])
            damaged = bool(runs)
            for index in entries.nonzero()[0].tolist() if level else ():
                child = (int(entries[index]), level - 1, first + first_below(index, level))
                damaged |= await self._walk(search, inode, entry, child)
            if not damaged:
                await search.clean.add(target_of(pointer))
            if level:
                return damaged
        for start, count in runs:
            offset = (first + start) * BLOCK_BYTES
            if offset < inode.size:
                entry.add(offset, min(count * BLOCK_BYTES, inode.size - offset))
        return bool(runs)

    def _read(self, pointer: int, level: int) -> tuple[Words, Mask]:
        """A look that returns a page's entries and, for a leaf, which are lost or name a block with no place."""
        entries = self._trees.children(pointer)
        if level:
            return entries, np.zeros(len(entries), np.bool_)
        stored = tagged(entries, BLOCK)
        lost = (entries != 0) & ~stored & ~tagged(entries, PATTERN) & ~tagged(entries, FRAGMENTED)
        lost[stored] = self._blocks.places(target_of(entries[stored]))[1] == 0
        return entries, lost

    @staticmethod
    def _is_listed(search: _Search, entries: Words) -> Mask:
        """Returns which entries name a block that is searched for.

        It uses binary search, since a million addresses must not be sorted again for each leaf.
        """
        addresses, own = search.addresses, target_of(entries)
        if not len(addresses):
            return np.zeros(len(entries), np.bool_)
        nearest = addresses[np.minimum(addresses.searchsorted(own), len(addresses) - 1)]
        listed: Mask = tagged(entries, BLOCK) & (nearest == own)
        return listed

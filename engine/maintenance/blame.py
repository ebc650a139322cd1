"""Works out which LUNs, and which ranges of them, depend on given blocks or on unreadable pages."""

from dataclasses import dataclass, field

import numpy as np
import trio

from engine.arrays import BLOCK_BYTES, NO_WORDS, Words, consecutive
from engine.errors import Corruption
from engine.mapping.entries import BLOCK, LEVEL_BITS, PAGE, PATTERN, VALUE, tagged
from engine.mapping.tree import Tree
from engine.mapping.virtual_blocks import VirtualBlocks
from engine.volumes.catalog import Catalog
from engine.volumes.inode import Inode

_MOST_RANGES = 10_000
_MOST_REMEMBERED_PAGES = 1 << 18


@dataclass
class Affected:
    # None for a LUN that is deleted but still open.
    path: bytes | None
    ranges: list[tuple[int, int]] = field(default_factory=list)

    def add(self, offset: int, length: int) -> None:
        """Ranges come in order. Past a limit, the last one grows to cover the rest."""
        if self.ranges and (sum(self.ranges[-1]) == offset or len(self.ranges) >= _MOST_RANGES):
            start = self.ranges.pop()[0]
            offset, length = start, offset + length - start
        self.ranges.append((offset, length))


class Blame:
    def __init__(self, catalog: Catalog, trees: Tree, blocks: VirtualBlocks) -> None:
        self._catalog = catalog
        self._trees = trees
        self._blocks = blocks

    async def affected(self, addresses: Words, tree_pages: Words = NO_WORDS) -> list[Affected]:
        """Every LUN that refers to one of these, or has a part that cannot be looked up."""
        found = []
        # Shared pages that have nothing wrong under them are not walked again.
        clean: set[int] = set()
        for number in self._catalog.numbers():
            try:
                inode = self._catalog.get(number)
                entry = Affected(self._catalog.path(inode) if inode.mode else None)
            except Corruption:
                continue
            if inode.map.root:
                await self._walk(
                    inode, entry, (addresses, PAGE | tree_pages), clean, (inode.map.root, inode.map.height, 0)
                )
            if entry.ranges:
                found.append(entry)
        return found

    async def _walk(
        self,
        inode: Inode,
        entry: Affected,
        bad: tuple[Words, Words],
        clean: set[int],
        node: tuple[int, int, int],
    ) -> bool:
        pointer, level, first = node
        if pointer in clean or first * BLOCK_BYTES >= inode.size:
            return False
        if pointer & ~VALUE != PAGE or pointer in bad[1]:
            runs = [(0, 1 << LEVEL_BITS * (level + 1))]
        else:
            await trio.lowlevel.checkpoint()
            entries = self._trees.children(pointer)
            runs = [] if level else consecutive(self._bad_in_leaf(entries, bad[0]))
            damaged = bool(runs)
            for index in entries.nonzero()[0].tolist() if level else ():
                child = (int(entries[index]), level - 1, first + (index << LEVEL_BITS * level))
                damaged |= await self._walk(inode, entry, bad, clean, child)
            if not damaged and len(clean) < _MOST_REMEMBERED_PAGES:
                clean.add(pointer)
            if level:
                return damaged
        for start, count in runs:
            offset = (first + start) * BLOCK_BYTES
            if offset < inode.size:
                entry.add(offset, min(count * BLOCK_BYTES, inode.size - offset))
        return bool(runs)

    def _bad_in_leaf(self, entries: Words, addresses: Words) -> Words:
        stored = tagged(entries, BLOCK)
        bad = (entries != 0) & ~stored & ~tagged(entries, PATTERN)
        own = entries[stored] & (1 << 40) - 1
        bad[stored] = np.isin(own, addresses) | (self._blocks.places(own)[1] == 0)
        return bad.nonzero()[0]

"""Visits every leaf of every map once, in the order of the LUNs, while clients go on changing them."""

import contextlib
from collections.abc import Awaitable, Callable
from functools import partial

from engine.arrays import NO_WORDS, Words, words
from engine.errors import Corruption
from engine.mapping.counts import UNREFERENCED
from engine.mapping.entries import PAGE, tagged, target_of
from engine.mapping.tree import Tree
from engine.patience import unless_unreadable
from engine.scratch import ScratchSet
from engine.storage.fetcher import Fetcher
from engine.volumes.catalog import Catalog


def entries_in_use(trees: Tree, page: int) -> Words:
    """A look that returns the entries of a tree page, or none if it has been freed meanwhile."""
    if page >= trees.counts.high or trees.counts.get(words(page), missing=0)[0] <= UNREFERENCED:
        return NO_WORDS
    return trees.children(PAGE | page)


class LeafWalk:
    """Walks the maps for one pass.

    What it finds is only advice: by the time of its visit, a page may be free or have another use.
    """

    def __init__(
        self,
        fetcher: Fetcher,
        catalog: Catalog,
        trees: Tree,
        visited: ScratchSet,
        step: Callable[[int, int], Awaitable[None]],
    ) -> None:
        """`step` is awaited before each file and page, with the pages visited so far and about how many there are."""
        self._look, self._catalog, self._trees, self._step = fetcher.look, catalog, trees, step
        # With this, snapshots and clones cost only what they do not share.
        self._visited = visited
        self._count = 0
        # Whether some file or page gave no answer, and was passed over.
        self.has_skipped = False

    async def run(self, visit: Callable[[int], Awaitable[bool]]) -> None:
        """`visit` gets the number of a leaf, and returns True. LUNs, which guests read, come before snapshots."""
        for snapshots in (False, True):
            for number in self._catalog.numbers():
                await self._step(self._count, self._trees.counts.allocated)
                root = await unless_unreadable(partial(self._look, partial(self._root, number, snapshots)))
                self.has_skipped |= root is None
                if root and root[0]:
                    await self._descend(target_of(root[0]), root[1], visit)

    def _root(self, number: int, snapshots: bool) -> tuple[int, int]:
        with contextlib.suppress(Corruption):
            inode = self._catalog.get(number)
            if inode.is_file and inode.is_snapshot == snapshots:
                return inode.map.root, inode.map.height
        return 0, 0

    async def _descend(self, page: int, level: int, visit: Callable[[int], Awaitable[bool]]) -> None:
        if await self._visited.has(page):
            return
        await self._visited.add(page)
        self._count += 1
        await self._step(self._count, self._trees.counts.allocated)
        if not level:
            self.has_skipped |= await unless_unreadable(partial(visit, page)) is None
            return
        entries = await unless_unreadable(partial(self._look, partial(entries_in_use, self._trees, page)))
        if entries is None:
            self.has_skipped = True
            return
        for child in target_of(entries[tagged(entries, PAGE)]).tolist():
            await self._descend(child, level - 1, visit)

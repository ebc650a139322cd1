"""The map trees of all LUNs: radix trees of reference-counted pages, copied on write.

An entry of level n lies in a page of level n. A page is private only if
every page on its path has one reference. A page's weight is the number of blocks mapped under it.
"""

from dataclasses import dataclass

import numpy as np

from engine.arrays import Mask, Words, distinct, run_starts, totals, words
from engine.context import Context
from engine.encoding.cell_words import PAGE_CELLS, first_cell_of, index_of, page_of
from engine.errors import Corruption
from engine.invariants import require
from engine.mapping.counts import UNREFERENCED, Counts
from engine.mapping.entries import (
    BLOCK,
    LEVEL_BITS,
    LOST,
    NUMBER_MASK,
    PAGE,
    TAG_MASK,
    Map,
    blocks_per_entry,
    first_below,
    index_above,
    tag_of,
    tagged,
    target_of,
)
from engine.mapping.summaries import Summaries
from engine.metadata.page_store import PageStore
from engine.metadata.pages import PageKind
from engine.reading.views import Views

FIRST_PAGE = PageKind.TREE.first_page
WEIGHTS = PageKind.TREE_WEIGHTS.first_cell
_WEIGHT_PAGES = PageKind.TREE_WEIGHTS.first_page
_CELLS = PageKind.TREE.first_cell
_PRIVATE = UNREFERENCED + 1


@dataclass
class _PathLevel:
    """The pages of one level that a change passes through."""

    prefixes: Words
    pages: Words
    # The cells that point at them, or None for the root.
    parents: Words | None
    # Weight that they gained by standing in for damaged pages.
    gained: Words


def _cells(pages: Words, indexes: Words) -> Words:
    """Returns the address of each entry, given the number of the tree page that holds it."""
    return _CELLS + (first_cell_of(pages) | index_of(indexes))


class Tree:
    """Reads and changes the pages of all map trees. A `Map` argument says which tree."""

    def __init__(
        self, store: PageStore, block_counts: Counts, views: Views, context: Context, is_paged: bool
    ) -> None:
        self._store = store
        self._descend = store.descend
        self._block_counts = block_counts
        self._views = views
        self._counters, self._faults = context.counters, context.faults
        # While this stays the same, so do the entries of a snapshot and the content of the blocks that they name.
        self.repoint_count = 0
        summaries = Summaries(store, PageKind.TREE_SUMMARIES, PageKind.TREE_TOTALS, is_paged)
        self.counts = Counts(store, PageKind.TREE_COUNTS, summaries, lambda page: [_WEIGHT_PAGES + page])

    def entry(self, tree: Map, index: int, level: int = 0) -> int:
        """A look that returns one entry, without the cost of arrays. Raises Corruption for a damaged page."""
        shift = LEVEL_BITS * (tree.height - level)
        if index >> shift + LEVEL_BITS:
            return 0
        return self._descend(_CELLS, PAGE, TAG_MASK, NUMBER_MASK, tree.root, index, shift)

    def children(self, entry: int) -> Words:
        """A look that returns a copy of the 512 entries below an entry. All are LOST if their page is damaged."""
        if tag_of(entry) != PAGE:
            return np.full(PAGE_CELLS, LOST if entry else 0)
        try:
            return self._store.page(FIRST_PAGE + target_of(entry)).copy()
        except Corruption:
            return np.full(PAGE_CELLS, LOST)

    def entries_in(self, tree: Map, first: int, count: int) -> Words:
        """A look that returns the leaf entries of consecutive blocks."""
        leaves = []
        for leaf in range(index_above(first), index_above(first + count - 1) + 1):
            try:
                leaves.append(self.children(self.entry(tree, leaf, 1)))
            except Corruption:
                leaves.append(self.children(LOST))
        return (leaves[0] if len(leaves) == 1 else np.concatenate(leaves))[index_of(first) :][:count]

    def entries(self, tree: Map, indexes: Words, level: int = 0) -> Words:
        """A look that returns the entries of a level at these indexes, with LOST for those under a damaged page."""
        require(level <= tree.height + 1, "entries are asked of a level that the tree has")
        entries = np.where(index_above(indexes, tree.height + 1 - level) == 0, tree.root, 0)
        for above in range(tree.height, level - 1, -1):
            below = tagged(entries, PAGE)
            cells = _cells(target_of(entries[below]), index_above(indexes[below], above - level))
            entries[below] = self._store.get(cells, missing=LOST)
        return entries

    def weights(self, entries: Words, level: int) -> Words:
        """A look that returns how many blocks are mapped under each of these entries of a level."""
        weights = (entries != 0) * blocks_per_entry(level)
        if level:
            pages = tagged(entries, PAGE)
            weights[pages] = self._store.get(WEIGHTS + target_of(entries[pages]), missing=1)
        return weights

    def reference(self, entries: Words) -> None:
        """Adds a reference to each block and page that these entries name."""
        self._block_counts.increment(target_of(entries[tagged(entries, BLOCK)]))
        self.counts.increment(target_of(entries[tagged(entries, PAGE)]))

    def unreference(self, entries: Words) -> None:
        """Takes a reference from each block and page that these entries name."""
        self._block_counts.decrement(target_of(entries[tagged(entries, BLOCK)]))
        self.counts.decrement(target_of(entries[tagged(entries, PAGE)]))

    def prepare(self, tree: Map, indexes: Words, level: int = 0) -> None:
        """A look that loads all that `assign` reads for these ascending indexes, but the new entries' weights."""
        if not len(indexes):
            return
        if not level:
            indexes = first_below(distinct(index_above(indexes)))
        self.weights(words(tree.root), tree.height + 1)
        entries = np.where(index_above(indexes, max(0, tree.height + 1 - level)) == 0, tree.root, 0)
        for above in range(tree.height, level - 1, -1):
            below = tagged(entries, PAGE)
            numbers = target_of(entries[below])
            pages = distinct(numbers)
            groups = distinct(page_of(pages))
            self._store.load(
                np.concatenate((FIRST_PAGE + pages, self.counts.first_page + groups, _WEIGHT_PAGES + groups))
            )
            if above:
                cells = _cells(numbers, index_above(indexes[below], above - level))
                entries[below] = self._store.get(cells, missing=LOST)
        if 0 < level <= tree.height:
            self.weights(entries, level)
        self.counts.prepare(min(len(indexes), PAGE_CELLS) + 2 * tree.height + 2)

    def assign(
        self, tree: Map, indexes: Words, entries: Words, level: int = 0, counted: Mask | None = None
    ) -> None:
        """Sets entries at ascending indexes. Takes a reference for each, except those already `counted`."""
        if not len(indexes):
            return
        self._views.withdraw(tree.viewed_as)
        self.grow(tree, first_below(int(indexes[-1]), level), level)
        old = self.entries(tree, indexes, level)
        changed = old != entries
        if not changed.any():
            return
        self.reference(entries[changed if counted is None else changed & ~counted])
        indexes, entries, old = indexes[changed], entries[changed], old[changed]
        gains = self.weights(entries, level) - self.weights(old, level)
        path = self._own_path(tree, indexes, level)
        self._store.set(self._cells_in(path[-1], indexes), entries)
        self.unreference(old)
        self._settle(tree, path, indexes, gains, prune=not entries.all())
        if level:
            self._counters.subtrees_shared += int(np.count_nonzero(entries))
            self._counters.subtrees_detached += int(np.count_nonzero(old))

    def repoint(self, leaf: int, indexes: Words, entries: Words) -> None:
        """Makes entries of a leaf name other blocks with the same content, for all the trees that share it."""
        if len(indexes):
            cells = _cells(np.full(len(indexes), leaf), indexes)
            old = self._store.get(cells)
            self.reference(entries)
            self._store.set(cells, entries)
            self.unreference(old)
            self.repoint_count += 1

    def shared(self, tree: Map, leaves: Words) -> Words:
        """A look that returns those of the leaves, by index, for which a write would have to copy a page."""
        shared = np.zeros(len(leaves), np.bool_)
        for level in range(1, tree.height + 2):
            entries = self.entries(tree, index_above(leaves, level - 1), level)
            pages = tagged(entries, PAGE)
            shared[pages] |= self.counts.get(target_of(entries[pages]), missing=0) != _PRIVATE
        return leaves[shared]

    def unshare(self, tree: Map, leaves: Words) -> None:
        """Makes leaves private without changing what they map, so that a later `assign` is small."""
        self._views.withdraw(tree.viewed_as)
        blocks = first_below(leaves)
        self._settle(tree, self._own_path(tree, blocks, 0), blocks, leaves * 0, prune=False)

    def detach(self, tree: Map) -> None:
        """Empties a map by dropping its reference to the root. Release frees the pages later."""
        self._views.withdraw(tree.viewed_as)
        self.unreference(words(tree.root))
        self._counters.subtrees_detached += tree.root != 0
        tree.root = tree.height = tree.mapped_blocks = 0

    def free(self, pages: Words) -> None:
        """Frees unreferenced pages. What a damaged one referred to leaks."""
        self.unreference(np.concatenate([self.children(PAGE | page) for page in pages.tolist()]))
        for page in pages.tolist():
            self._store.delete(FIRST_PAGE + page)
        self._store.set(WEIGHTS + pages, 0)
        self.counts.free(pages)

    def grow(self, tree: Map, block: int, level: int) -> None:
        """Adds roots until the tree spans `block` and is at least `level` high."""
        while block >= tree.span_blocks or tree.height < level:
            self._views.withdraw(tree.viewed_as)
            if tree.root:
                page = self._allocate(1)
                self._store.set(_CELLS + first_cell_of(page), tree.root)
                self._store.set(WEIGHTS + page, tree.mapped_blocks)
                tree.root = PAGE | int(page[0])
            tree.height += 1

    def _allocate(self, count: int) -> Words:
        pages = self.counts.allocate(np.ones(count, np.int64))
        for page in pages.tolist():
            self._store.clear(FIRST_PAGE + page)
        return pages

    @staticmethod
    def _cells_in(step: _PathLevel, indexes: Words) -> Words:
        return _cells(step.pages[step.prefixes.searchsorted(index_above(indexes))], indexes)

    def _own_path(self, tree: Map, indexes: Words, level: int) -> list[_PathLevel]:
        """Makes private, from the root down, every page that holds or leads to these entries."""
        path: list[_PathLevel] = []
        for at in range(tree.height, level - 1, -1):
            prefixes = index_above(indexes, at - level + 1)
            prefixes = prefixes[run_starts(prefixes)]
            parents = self._cells_in(path[-1], prefixes) if path else None
            pointers = words(tree.root) if parents is None else self._store.get(parents)
            pages, gained = self._own(pointers, at)
            self._point(tree, parents, PAGE | pages, PAGE | pages != pointers)
            path.append(_PathLevel(prefixes, pages, parents, gained))
        return path

    def _point(self, tree: Map, parents: Words | None, pointers: Words, which: Mask) -> None:
        if parents is not None:
            self._store.set(parents[which], pointers[which])
        elif which[0]:
            tree.root = int(pointers[0])

    def _own(self, pointers: Words, level: int) -> tuple[Words, Words]:
        """Returns a private page for each pointer, copied or new if need be, and the weight that each gained."""
        pages, gained = target_of(pointers), np.zeros(len(pointers), np.int64)
        private = tagged(pointers, PAGE)
        private[private] = self.counts.get(pages[private], missing=0) == _PRIVATE
        private[private] = self._store.get(_CELLS + first_cell_of(pages[private]), missing=-1) != -1
        if private.all():
            return pages, gained
        pages[~private] = self._allocate(len(pages) - int(private.sum()))
        copied = ~private & (pointers != 0)
        if copied.any():
            images = np.stack([self.children(pointer) for pointer in pointers[copied].tolist()])
            for page, image in zip(pages[copied].tolist(), images, strict=True):
                self._store.replace(FIRST_PAGE + page, image)
            before = self.weights(pointers[copied], level + 1)
            lost = (images == LOST).all(axis=1)
            self._faults.unlisted_loss |= bool(lost.any())
            after = np.where(lost, blocks_per_entry(level + 1), before)
            self._store.set(WEIGHTS + pages[copied], after)
            gained[copied] = after - before
            self.reference(images.ravel())
            self.unreference(pointers[copied])
            self._counters.tree_pages_copied += len(images)
        return pages, gained

    def _settle(self, tree: Map, path: list[_PathLevel], indexes: Words, gains: Words, prune: bool) -> None:
        """Carries changes of weight up the path, and detaches the pages that now map nothing."""
        for step in reversed(path):
            indexes, gains = totals(index_above(indexes), gains)
            if gains.any():
                self._store.add(WEIGHTS + step.pages[gains != 0], gains[gains != 0])
            if prune:
                empty = np.array(
                    [not self._store.page(FIRST_PAGE + page).any() for page in step.pages.tolist()]
                )
                self._point(tree, step.parents, step.pages * 0, empty)
                self.counts.decrement(step.pages[empty])
            gains = gains + step.gained
        tree.mapped_blocks += int(gains[0])

"""What one transaction changes in the trees of one LUN: ranges are cleared first, and then blocks are assigned."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from engine.arrays import Mask, Words, distinct
from engine.datapath.lun import MAX_LUN_BLOCKS, Lun
from engine.mapping import ranges
from engine.mapping.entries import MAX_HEIGHT, ZEROS, Map, index_above
from engine.mapping.layers import base_index, prepare_push, push_layers
from engine.mapping.tree import Tree
from engine.storage.fetcher import each

NO_FRAGMENTS: Words = np.empty((0, 3), np.int64)


class _Target(NamedTuple):
    tree: Map
    # Which of the whole blocks go into the tree.
    positions: slice | Mask


class MapChanges:
    """Prepares and makes the changes to the map and the patch of one LUN.

    `numbers` and `slots` list the blocks that need entries: the whole ones, and then two for each fragment.
    """

    def __init__(
        self,
        trees: Tree,
        lun: Lun,
        rows: Words,
        deferred: Mask,
        cleared: Sequence[tuple[int, int]] = (),
        fragments: Words = NO_FRAGMENTS,
    ) -> None:
        """`rows` are block numbers, in order, with their slots, and the `deferred` ones go into the patch.

        `cleared` has the start and the end of each range of blocks. `fragments` are rows too, with a third column
        that says how many stored layers each has absorbed.
        """
        self._trees = trees
        self.lun = lun
        self._cleared = cleared
        self._whole, self._fragments = rows[:, 0], fragments
        self._targets = [_Target(lun.map, slice(None))]
        if deferred.any():
            self._targets = [_Target(lun.map, ~deferred), _Target(lun.patch, deferred)]
        self.numbers = np.concatenate((self._whole, fragments[:, 0].repeat(2)))
        self.slots = np.concatenate((rows[:, 1], (fragments[:, 1:2] + np.arange(2)).ravel()))

    def leaves(self) -> list[tuple[Map, Words]]:
        """Returns the indexes of the leaves that get entries, with their trees."""
        indexes = [(tree, self._whole[positions]) for tree, positions in self._targets]
        if len(blocks := self._fragments[:, 0]):
            indexes.append((self.lun.patch, np.concatenate((blocks, base_index(blocks)))))
        return [(tree, distinct(index_above(some))) for tree, some in indexes]

    def prepare(self) -> None:
        """The look for `apply`."""
        trees = self._trees
        looks = [partial(trees.prepare, tree, self._whole[positions]) for tree, positions in self._targets]
        looks += [
            partial(prepare_clear_blocks, trees, self.lun, start, stop - start)
            for start, stop in self._cleared
        ]
        if len(self._fragments):
            looks.append(
                partial(prepare_push, trees, self.lun.patch, self._fragments[:, 0], self._fragments[:, 2])
            )
        each(lambda look: look(), looks)

    def apply(self, entries: Words, counted: Mask) -> None:
        """Changes the trees, given the entries that `Reducer.store` has made of the blocks."""
        trees, lun, count = self._trees, self.lun, len(self._whole)
        for start, stop in self._cleared:
            clear_blocks(trees, lun, start, stop - start)
        for tree, positions in self._targets:
            own = entries[:count][positions]
            own = own if tree is lun.map else _for_patch(own)
            trees.assign(tree, self._whole[positions], own, counted=counted[:count][positions])
        if len(self._fragments):
            blocks, _, absorbed = self._fragments.T
            push_layers(trees, lun.patch, blocks, absorbed, _for_patch(entries[count:]), counted[count:])


def _for_patch(entries: Words) -> Words:
    return np.where(entries, entries, ZEROS)


def _is_everything(first: int, count: int) -> bool:
    return first == 0 and count >= MAX_LUN_BLOCKS


def prepare_clear_blocks(trees: Tree, lun: Lun, first: int, count: int) -> None:
    """The look for `clear_blocks`."""
    ranges.prepare_clear(trees, lun.map, first, count)
    if not _is_everything(first, count):
        ranges.prepare_clear(trees, lun.patch, first, count)


def clear_blocks(trees: Tree, lun: Lun, first: int, count: int) -> None:
    """Unmaps a range of blocks in a LUN's map and in its patch."""
    ranges.clear(trees, lun.map, first, count)
    if _is_everything(first, count):
        drop_patch(trees, lun)
    else:
        ranges.clear(trees, lun.patch, first, count)


def drop_patch(trees: Tree, lun: Lun) -> None:
    """Lets go of a LUN's whole patch, without reading it."""
    trees.detach(lun.patch)
    lun.patch.height = MAX_HEIGHT

"""Puts the feature PAGED_SUMMARIES into effect, and replaces bad pages of the arrays that it concerns.

The flag comes first, and then each upper array is stored in one transaction. An upper array that is missing or
damaged is computed at mount, so an interrupted upgrade only leaves the next mount to finish it.
"""

from engine.context import Context
from engine.dedup.index import Index
from engine.encoding.cell_words import kind_of, number_of
from engine.mapping.summaries import UNCOUNTED
from engine.mapping.tree import Tree
from engine.mapping.virtual_blocks import VirtualBlocks
from engine.metadata.paged import PagedArray
from engine.metadata.recovery import Metadata
from engine.storage.features import Feature, FeatureFlags


class Paging:
    def __init__(
        self,
        context: Context,
        flags: FeatureFlags,
        metadata: Metadata,
        trees: Tree,
        blocks: VirtualBlocks,
        index: Index,
    ) -> None:
        self._health, self._flags = context.health, flags
        self._store, self._destager = metadata.store, metadata.destager
        self._summaries = (trees.counts.summaries, blocks.counts.summaries)
        self.arrays: tuple[PagedArray, ...] = (
            *self._summaries,
            index.levels.overlay,
            index.levels.chunks.table,
        )

    async def start(self) -> None:
        """Stores the upper arrays that are only in memory, if the pool has the feature.

        A mount must do so before it changes anything. One that gave no answer might otherwise return, outdated.
        """
        for array in self.arrays if Feature.PAGED_SUMMARIES in self._flags.features else ():
            if not array.upper.is_stored:
                await self._destager.room()
                with self._store.transaction():
                    array.start_paging()

    async def upgrade(self) -> bool:
        """Gives a pool of format 2 the feature. Returns whether it lacked it."""
        self._health.require_writable()
        if is_missing := Feature.PAGED_SUMMARIES not in self._flags.features:
            await self._flags.set_feature(Feature.PAGED_SUMMARIES, True)
        await self.start()
        return is_missing

    def restore(self, page: int) -> None:
        """Replaces a page of summaries or of an upper array, in a transaction. It reads nothing."""
        kind, number = kind_of(page), number_of(page)
        for array in self.arrays:
            if kind == array.upper.kind and array.upper.is_stored:
                array.upper.rewrite()
        for summaries in self._summaries:
            if kind == summaries.kind and not number:
                summaries.mend_length()
            elif kind == summaries.kind and number <= summaries.page_count:
                summaries.mend(number - 1, UNCOUNTED)

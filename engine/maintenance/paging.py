"""Puts the features PAGED_SUMMARIES and LEDGER into effect, and replaces bad pages of the paged arrays.

The flags come first. Then each upper array is stored in one transaction, and the ledger by one checkpoint. An upper
array that is missing or damaged is computed at mount, so an interrupted upgrade is only unfinished.
"""

import errno

from engine.context import Context
from engine.datapath.space import Space
from engine.dedup.index import Index
from engine.encoding.cell_words import kind_of, number_of
from engine.errors import Refused
from engine.mapping.summaries import UNCOUNTED
from engine.mapping.tree import Tree
from engine.mapping.virtual_blocks import VirtualBlocks
from engine.metadata.paged import PagedArray
from engine.metadata.recovery import Metadata
from engine.storage.features import PAGING_FEATURES, Feature, FeatureFlags

# A region has two sides, in half of a slot that may have a second copy, and encryption may double it.
_SLOT_BYTES_PER_REGION_BYTE = 16


class Paging:
    """Knows all paged arrays of a pool, and whether each is stored as its features ask."""

    def __init__(
        self,
        context: Context,
        flags: FeatureFlags,
        metadata: Metadata,
        trees: Tree,
        blocks: VirtualBlocks,
        index: Index,
        space: Space,
    ) -> None:
        self._health, self._flags = context.health, flags
        self._store, self._destager = metadata.store, metadata.destager
        self._ledger, self._slot_bytes = metadata.checkpoints.ledger, metadata.segments.slot_bytes
        self._space = space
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

    @property
    def awaits_ledger(self) -> bool:
        return Feature.LEDGER in self._flags.features and not self._ledger.is_paged

    def _lacking_bytes(self) -> int:
        """Returns how much more room the ledger's first filing needs. It may use half of the reserve."""
        slots = self._ledger.bytes_to_switch() * _SLOT_BYTES_PER_REGION_BYTE // self._slot_bytes
        lacking = slots + self._space.reserve_segments // 2 - self._space.writable_segments()
        return 0 if self._ledger.is_paged else max(0, lacking) * self._space.segment_bytes

    def require_room(self) -> None:
        if lacking := self._lacking_bytes():
            raise Refused(errno.ENOSPC, f"the ledger needs {lacking:,} more free bytes")

    async def adopt_ledger(self) -> None:
        """Has checkpoints use the ledger from now on, if the pool has the feature and the room."""
        if self.awaits_ledger and not self._lacking_bytes():
            await self._destager.adopt_ledger()

    async def upgrade(self) -> bool:
        """Gives a pool of format 2 the features. Returns whether it lacked any."""
        self._health.require_writable()
        self.require_room()
        if missing := PAGING_FEATURES & ~self._flags.features:
            await self._flags.set_feature(missing, True)
        await self.start()
        await self.adopt_ledger()
        return bool(missing)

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

"""Stores a page afresh whose stored copy is bad, where memory or the data can give its content again."""

import contextlib
from functools import partial

import numpy as np

from engine.arrays import BLOCK_BYTES, Words
from engine.context import Context
from engine.datapath.block_reader import ZERO_BLOCK, BlockReader
from engine.datapath.digests import Digests
from engine.dedup.index import Index
from engine.encoding.cell_words import PAGE_CELLS, kind_of
from engine.errors import Corruption, Unavailable
from engine.maintenance.paging import Paging
from engine.mapping.virtual_blocks import FINGERPRINT_CELLS, VirtualBlocks
from engine.metadata.descriptor_pages import is_descriptor_page
from engine.metadata.pages import PageKind, describe, is_index, is_summary
from engine.metadata.recovery import Metadata
from engine.storage.fetcher import each

_FINGERPRINTS_PER_PAGE = PAGE_CELLS // FINGERPRINT_CELLS


class Restorer:
    """Replaces bad stored pages from the page cache, by rehashing blocks, or by having the index rebuilt."""

    def __init__(
        self,
        context: Context,
        metadata: Metadata,
        blocks: VirtualBlocks,
        index: Index,
        reader: BlockReader,
        paging: Paging,
    ) -> None:
        self._health, self._key = context.health, context.cipher.fingerprint_key
        self._store, self._destager = metadata.store, metadata.destager
        self._look = metadata.fetcher.look
        self._blocks = blocks
        self._index = index
        self._reader = reader
        self._paging = paging

    async def restore(self, page: int) -> bool:
        """Tries to replace a page whose stored copy is bad. Returns whether that copy is no longer needed."""
        if is_index(page):
            self._index.give_up(Corruption(f"{describe(page)} cannot be read"))
            return True
        if self._health.reason is not None:
            return False
        async with self._destager.prepared(partial(self._content, page)) as cells:
            if cells is not None:
                self._store.replace(page, cells)
            elif is_summary(page):
                self._paging.restore(page)
                return True
        if cells is None and is_descriptor_page(page):
            # The failed read has marked it, and a checkpoint writes such a page from memory.
            await self._destager.checkpoint()
            return await self._look(partial(self._store.is_readable, page))
        return cells is not None

    def _content(self, page: int) -> Words | None:
        if self._store.is_readable(page):
            return self._store.page(page)
        if kind_of(page) == PageKind.FINGERPRINTS:
            return self._fingerprints(page - PageKind.FINGERPRINTS.first_page)
        return None

    def _fingerprints(self, number: int) -> Words:
        """A look that recomputes a page of fingerprints.

        A block that cannot be read gets none, and is never matched.
        """

        def read(block: tuple[int, int, int, int]) -> bytes:
            count, address, place, seal = block
            with contextlib.suppress(Corruption, Unavailable):
                if count > 0 and seal:
                    return self._reader.stored_block(address, place, seal)
            return ZERO_BLOCK

        slots = np.arange(_FINGERPRINTS_PER_PAGE)
        addresses = number * _FINGERPRINTS_PER_PAGE + slots
        columns = (self._blocks.counts.get(addresses, missing=0), addresses, *self._blocks.places(addresses))
        blocks = each(read, map(tuple, np.column_stack(columns).tolist()))
        digests = Digests(np.frombuffer(b"".join(blocks), np.uint8).reshape(-1, BLOCK_BYTES), self._key)
        digests.take(slots)
        return np.where(digests.patterns[:, None] < 0, digests.fingerprints, 0).ravel()

"""Gives the cache of unpacked blocks the memory that the pages and the index's filters leave unused."""

import trio

from engine.arrays import BLOCK_BYTES, aligned_buffer
from engine.dedup.index import Index
from engine.metadata.page_store import PageStore
from engine.reading.block_cache import ENTRY_BYTES, BlockCache
from engine.settings import Settings

_TICK_SECONDS = 1.0


def new_block_cache(settings: Settings) -> BlockCache:
    capacity = settings.caches_bytes // ENTRY_BYTES
    memory = aligned_buffer(max(1, capacity) * BLOCK_BYTES)
    return BlockCache(memory.reshape(-1, BLOCK_BYTES)[:capacity])


class CacheSizing:
    """Is a background task that resizes the block cache once a second."""

    def __init__(self, settings: Settings, blocks: BlockCache, store: PageStore, index: Index) -> None:
        self._settings = settings
        self._blocks = blocks
        self._store = store
        self._index = index

    def adjust(self) -> None:
        taken = self._store.cache_bytes + min(self._index.memory_bytes, self._settings.filter_bytes)
        self._blocks.resize((self._settings.caches_bytes - taken) // ENTRY_BYTES)

    async def run(self) -> None:
        while True:
            self.adjust()
            await trio.sleep(_TICK_SECONDS)

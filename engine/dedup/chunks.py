"""A stored level is a series of chunks, each a Bloom filter, a directory of first keys, and sorted pages.

`engine.dedup.chunk_table` has the chunks' own first keys. Filters and directories stay in memory as far
as the budget allows. A chunk without them there can still be searched, at two more reads for each key.
"""

from functools import partial

import numpy as np

from engine.arrays import Octets, Words, aligned_buffer
from engine.context import Context
from engine.dedup.chunk_table import ChunkTable
from engine.encoding import bloom, tuples
from engine.encoding.tables import fill_page
from engine.errors import Corruption, Unavailable
from engine.invariants import require
from engine.metadata.page_store import PageStore
from engine.metadata.pages import PageKind
from engine.storage.fetcher import each

BITS_PER_KEY = 10
PAGE_TARGET_BYTES = 4096
# The length of a filter is part of the format. It keeps a chunk's tuples to a small part of a slot.
_MOST_FILTER_BYTES, _SLOT_BYTES_PER_FILTER_BYTE = 40960, 32
_FILTER, _DIRECTORY, _FIRST_PAGE, _PAGES_PER_CHUNK = 0, 1, 2, 128
# A directory's array and its place in a hash table take about this much memory.
_DIRECTORY_BYTES = 800


class Chunks:
    """Writes, searches and deletes the chunks of all levels, and caches their filters and directories."""

    def __init__(self, context: Context, store: PageStore, slot_bytes: int, is_paged: bool) -> None:
        self._counters = context.counters
        self._store = store
        self.table = ChunkTable(store, is_paged)
        self.filter_bytes = min(_MOST_FILTER_BYTES, slot_bytes // _SLOT_BYTES_PER_FILTER_BYTE)
        self.tuples_per_chunk = self.filter_bytes * 8 // BITS_PER_KEY
        self.memory_bytes_each = self.filter_bytes + _DIRECTORY_BYTES
        frames = max(1, context.settings.filter_bytes // self.memory_bytes_each)
        self._filters: Octets = aligned_buffer(frames * self.filter_bytes).reshape(frames, -1)
        self._vacant = list(range(frames))[::-1]
        self._directories: dict[int, Words] = {}
        self._tuples_per_page = 512

    @staticmethod
    def _page(chunk: int, part: int) -> int:
        return PageKind.INDEX.first_page + chunk * _PAGES_PER_CHUNK + part

    def _read(self, chunk: int, part: int) -> bytes:
        data = self._store.stored.read(self._page(chunk, part))
        if data is None:
            raise Corruption("a page of the dedup index is missing")
        return data

    def write(self, owner: int, rows: Words) -> None:
        """Stores sorted (key, address) rows as the next chunk of the level with serial number `owner`."""
        bits = np.zeros(self.filter_bytes, np.uint8)
        bloom.add(bits, rows[:, 0])
        starts, pages = [0], []
        while starts[-1] < len(rows):
            page, count = fill_page(rows[starts[-1] :], PAGE_TARGET_BYTES, self._tuples_per_page)
            pages.append(page)
            starts.append(starts[-1] + count)
            if starts[-1] < len(rows):
                self._tuples_per_page = count
        require(_FIRST_PAGE + len(pages) <= _PAGES_PER_CHUNK, "a chunk stays within its own page ids")
        chunk = self.table.append(owner, len(pages), len(rows), rows.item(0))
        for part, page in enumerate(pages, _FIRST_PAGE):
            self._store.stored.write(self._page(chunk, part), page)
        self._store.stored.write(self._page(chunk, _FILTER), bits.tobytes())
        self._store.stored.write(self._page(chunk, _DIRECTORY), tuples.encode(rows[starts[:-1], :1]))

    def _parts(self, owner: int, chunk: int) -> int:
        return min(_PAGES_PER_CHUNK, _FIRST_PAGE + self.table.page_count_of(owner, chunk))

    def read(self, owner: int, chunk: int) -> Words:
        """A look that returns the rows of a level's chunk."""
        stored = each(partial(self._read, chunk), range(_FIRST_PAGE, self._parts(owner, chunk)))
        pages = [tuples.decode(page, 2)[0] for page in stored]
        return np.concatenate([np.empty((0, 2), np.int64), *pages])

    def pages_of_last(self, row: int) -> range:
        """A look that returns the pages of a run's last chunk, or all it may have if its record is unreadable."""
        owner, chunk = self.table.last_of(row)
        try:
            parts = self._parts(owner, chunk)
        except (Corruption, Unavailable):
            parts = _PAGES_PER_CHUNK
        return range(self._page(chunk, 0), self._page(chunk, parts))

    @property
    def vacant_frame_count(self) -> int:
        return len(self._vacant)

    def load_filters(self, chunks: list[int]) -> list[int]:
        """A look that caches the filters and directories of all these chunks or of none, and returns their rows."""
        loaded = each(self._read_filter, chunks)
        frames = [self._vacant.pop() for _ in chunks]
        for chunk, frame, (bits, directory) in zip(chunks, frames, loaded, strict=True):
            self._filters[frame], self._directories[chunk] = np.frombuffer(bits, np.uint8), directory
        return frames

    def _read_filter(self, chunk: int) -> tuple[bytes, Words]:
        bits, _ = each(partial(self._read, chunk), (_FILTER, _DIRECTORY))
        if len(bits) != self.filter_bytes:
            raise Corruption("a filter of the dedup index has the wrong length")
        return bits, self._directory(chunk)

    def evict(self, chunks: Words, frames: Words) -> None:
        self._vacant += frames.tolist()
        for chunk in chunks.tolist():
            self._directories.pop(chunk, None)

    def _directory(self, chunk: int) -> Words:
        if chunk in self._directories:
            return self._directories[chunk]
        self._counters.index_directory_reads += 1
        return tuples.decode(self._read(chunk, _DIRECTORY), 1)[0].ravel()

    def sift(
        self, frames: Words, first_keys: Words, keys: Words, found: Words, thorough: bool
    ) -> list[tuple[int, int]]:
        """Returns the positions of key and chunk for each key, not yet found, that a level may hold."""
        passed, stopped = bloom.probe(self._filters, frames, first_keys, keys, found, thorough)
        self._counters.index_filter_skips += stopped
        return passed

    def search(self, chunk: int, key: int) -> int:
        """A look that returns the address that a chunk has for a key, or -1."""
        self._counters.index_pages_searched += 1
        page = int(self._directory(chunk).searchsorted(key, "right"))
        return tuples.search(self._read(chunk, _FIRST_PAGE + page - 1), key) if page else -1

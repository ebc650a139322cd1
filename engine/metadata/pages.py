"""Kinds of page, their ids, and their stored form.

A page is 512 cells, and one that was never written reads as zeros. `engine.encoding.cell_words` packs the ids.
"""

import enum
import struct

from engine.arrays import Words, words
from engine.encoding import tuples
from engine.encoding.cell_words import PAGE_CELLS, first_cell_of, first_page_of_kind, kind_of, number_of
from engine.errors import Corruption

# page id, and the last sequence whose deltas the image includes
_HEADER = struct.Struct("<qq")


class PageKind(enum.IntEnum):
    TREE = 1
    TREE_COUNTS = 2
    TREE_SUMMARIES = 3
    TREE_WEIGHTS = 4
    INODES = 5
    NAMES = 6
    BUCKETS = 7
    PLACES = 8
    FINGERPRINTS = 9
    BLOCK_COUNTS = 10
    BLOCK_SUMMARIES = 11
    DESCRIPTORS = 12
    INDEX_OVERLAY = 13
    INDEX_LEVELS = 14
    INDEX_CHUNKS = 15
    INDEX = 16  # opaque bytes instead of cells
    SEGMENT_IDS = 17
    TREE_TOTALS = 18
    BLOCK_TOTALS = 19
    INDEX_NEWEST_MARKS = 20
    INDEX_RUNS = 21
    NOTES = 24

    @property
    def first_page(self) -> int:
        return first_page_of_kind(self)

    @property
    def first_cell(self) -> int:
        return first_cell_of(self.first_page)


def is_catalog(page: int) -> bool:
    return PageKind.INODES <= kind_of(page) <= PageKind.BUCKETS


def is_summary(page: int) -> bool:
    """Returns whether the page only sums up others, as summaries of counts and upper arrays do."""
    kind = kind_of(page)
    is_upper = PageKind.TREE_TOTALS <= kind <= PageKind.INDEX_RUNS
    return is_upper or kind in (PageKind.TREE_SUMMARIES, PageKind.BLOCK_SUMMARIES)


def is_recountable(page: int) -> bool:
    """Returns whether a repair can work the page out from the trees. Until then, what it counts is not freed."""
    counts = (PageKind.TREE_COUNTS, PageKind.TREE_WEIGHTS, PageKind.BLOCK_COUNTS)
    return kind_of(page) in counts or is_summary(page)


def is_index(page: int) -> bool:
    return PageKind.INDEX_OVERLAY <= kind_of(page) <= PageKind.INDEX


def is_rebuildable(page: int) -> bool:
    """Returns whether the page only serves deduplication, so that losing it loses no data."""
    return kind_of(page) == PageKind.FINGERPRINTS or is_index(page)


_COLUMNS: dict[int, int] = {
    PageKind.INODES: 16,
    PageKind.PLACES: 2,
    PageKind.FINGERPRINTS: 4,
    PageKind.DESCRIPTORS: 2,
    PageKind.INDEX_LEVELS: 2,
    PageKind.INDEX_CHUNKS: 2,
    PageKind.SEGMENT_IDS: 4,
    PageKind.INDEX_RUNS: 4,
    PageKind.NOTES: 16,
}
# Hashes have no clusters, so searching their columns for bases only costs time.
_SEARCHED: dict[int, int] = {PageKind.PLACES: 0b01, PageKind.FINGERPRINTS: 0}
_ALL_COLUMNS = 0xFFFF


def encode_pages(pages: list[int], images: Words, included: int) -> list[bytes]:
    """Returns the stored form of each page. Any thread may call it, and most of it runs without the GIL."""
    columns = words(*(_COLUMNS.get(kind_of(page), 1) for page in pages))
    searched = words(*(_SEARCHED.get(kind_of(page), _ALL_COLUMNS) for page in pages))
    tables = tuples.encode_each(images, columns, searched)
    return [_HEADER.pack(page, included) + table for page, table in zip(pages, tables, strict=True)]


def encode_page(page: int, cells: Words, included: int) -> bytes:
    """Returns the stored form of one page, without giving up the GIL in the middle of a transaction."""
    table = cells.reshape(-1, _COLUMNS.get(kind_of(page), 1))
    return _HEADER.pack(page, included) + tuples.encode(table, _SEARCHED.get(kind_of(page), _ALL_COLUMNS))


def decode_page(page: int, data: bytes) -> tuple[Words, int]:
    """Returns the cells, and the sequence number of the last delta that they include."""
    table, _ = tuples.decode(data, _COLUMNS.get(kind_of(page), 1), _HEADER.size)
    stored_page, included = _HEADER.unpack_from(data)
    if stored_page != page or table.size != PAGE_CELLS:
        raise Corruption(f"{describe(page)} is malformed")
    return table.ravel(), included


def describe(page: int) -> str:
    kinds = {kind.value: kind.name.lower().replace("_", " ") for kind in PageKind}
    return f"{kinds.get(kind_of(page), 'unknown')} page {number_of(page)}"

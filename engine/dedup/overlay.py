"""Hides the outdated tuples of stored levels.

Each memory level has a generation. The overlay has a *mark* for each range of 512 addresses: the generation in
which the range was last freed or indexed whole. Tuples for it in older levels are hidden. The upper array has the
highest generation in each page of marks, so a page needs no reading for a level that is at least as new.
"""

from functools import partial

import numpy as np
import trio
from numpy.typing import NDArray

from engine.arrays import Mask, Words, distinct, slices
from engine.encoding.cell_words import PAGE_CELLS, first_cell_of, index_of, page_of
from engine.errors import LASTING_SECONDS
from engine.metadata.page_store import PageStore
from engine.metadata.paged import SummarizedArray
from engine.metadata.pages import PageKind
from engine.patience import patiently
from engine.storage.fetcher import Fetcher, each

# The mark of a range whose tuples are hidden in every stored level, and which awaits reindexing. In the upper array
# it is a flag beside the highest generation.
UNINDEXED = 1 << 40
_GENERATION = UNINDEXED - 1

_PAGES_PER_LOOK = 32
_BITMAP_BYTES = PAGE_CELLS // 8
# The first rows of `HiddenRanges`, which many pages share.
_NOT_READ, _NONE_HIDDEN, _ALL_HIDDEN, _SHARED_ROWS = range(4)


class Overlay(SummarizedArray):
    """Holds a mark for each range, at the index that is the number of the range's page of counts."""

    UNKNOWN = UNINDEXED | _GENERATION

    def __init__(self, store: PageStore, is_paged: bool) -> None:
        super().__init__(store, PageKind.INDEX_OVERLAY, PageKind.INDEX_NEWEST_MARKS, is_paged)

    @staticmethod
    def _summarize(values: Words) -> int:
        is_indexed = values < UNINDEXED
        return int(values.max(where=is_indexed, initial=0)) | UNINDEXED * (not is_indexed.all())

    def mark(self, ranges: Words, mark: int) -> None:
        """Gives distinct ranges a generation, or UNINDEXED."""
        if self.fault:
            # Up to the true end there may be very many pages, which the rebuild that is due adds a few at a time.
            ranges = ranges[ranges < len(self)]
        if len(ranges):
            self.set(ranges, mark)
            numbers = distinct(page_of(ranges))
            old = self.upper.values[numbers]
            newest = np.maximum(old & _GENERATION, mark & _GENERATION)
            self.refresh(numbers, newest | (old | mark) & UNINDEXED)

    def marked_after(self, generation: int) -> tuple[Words, Words]:
        """A look that returns the ranges that have a later generation, and their marks."""
        found = [np.empty((2, 0), np.int64)]
        for number in (self.upper.values & _GENERATION > generation).nonzero()[0].tolist():
            marks = self.page(number)
            indexes = ((marks > generation) & (marks < UNINDEXED)).nonzero()[0]
            found.append(np.stack((first_cell_of(number) + indexes, marks[indexes])))
        ranges, marks = np.concatenate(found, axis=1)
        return ranges, marks

    def next_unindexed(self, number: int) -> int | None:
        """Returns the first page from this one on that may have ranges which await reindexing."""
        flagged = self.upper.values[number:] & UNINDEXED != 0
        return number + int(flagged.argmax()) if flagged.any() else None

    def unindexed_in(self, number: int) -> Words:
        """A look that returns the ranges of a page that await reindexing."""
        return first_cell_of(number) + (self.page(number) >= UNINDEXED).nonzero()[0]

    def sift(self, addresses: Words, generations: Words | int) -> tuple[Mask, Mask]:
        """Returns which addresses are possible, and which of those may be hidden, as only their marks can tell."""
        possible: Mask = (addresses >= 0) & (page_of(addresses) < len(self))
        newest = np.zeros(len(addresses), np.int64)
        newest[possible] = self.upper.values[page_of(page_of(addresses[possible]))]
        return possible, possible & (newest > generations)

    def visible(self, addresses: Words, generations: Words | int) -> Mask:
        """A look that returns which of a few tuples are not hidden, given the generations of their levels."""
        visible, doubtful = self.sift(addresses, generations)
        if doubtful.any():
            marks = np.zeros(len(addresses), np.int64)
            marks[doubtful] = self.get(page_of(addresses[doubtful]))
            visible &= marks <= generations
        return visible


class HiddenRanges:
    """Tells a merge which of its tuples are hidden, reading each page of marks at most once for each level.

    Tuples come in the order of their keys, and so at random addresses. A page is therefore kept, as a bitmap.
    A mark that changes meanwhile also hides the tuples in the merged level, so a bitmap needs no updating.
    """

    def __init__(self, overlay: Overlay, fetcher: Fetcher, most_bytes: int) -> None:
        self._overlay, self._fetcher = overlay, fetcher
        self._bitmaps = np.zeros((_SHARED_ROWS + most_bytes // _BITMAP_BYTES, _BITMAP_BYTES), np.uint8)
        self._bitmaps[_ALL_HIDDEN] = 0xFF
        self._row_count = _SHARED_ROWS
        # For each generation, the row of each page's bitmap.
        self._rows: dict[int, NDArray[np.int32]] = {}
        # How many tuples were let through since there was no memory left for their bitmaps.
        self.unchecked_count = 0

    async def visible(self, addresses: Words, generation: int) -> Mask:
        visible, doubtful = self._overlay.sift(addresses, generation)
        if doubtful.any():
            ranges = page_of(addresses[doubtful])
            rows = await self._rows_of(page_of(ranges), generation)
            byte, bit = np.divmod(index_of(ranges), 8)
            visible[doubtful] = self._bitmaps[rows, byte] >> bit & 1 == 0
            self.unchecked_count += int((rows == _NOT_READ).sum())
        return visible

    async def _rows_of(self, numbers: Words, generation: int) -> NDArray[np.int32]:
        rows = self._rows.get(generation, np.zeros(0, np.int32))
        if len(rows) < self._overlay.page_count:
            rows = self._rows[generation] = np.pad(rows, (0, self._overlay.page_count - len(rows)))
        for some in slices(distinct(numbers[rows[numbers] == _NOT_READ]), _PAGES_PER_LOOK):
            if self._row_count == len(self._bitmaps):
                break
            await trio.lowlevel.checkpoint()
            look = partial(each, partial(self._hidden, generation), some.tolist())
            pages = await patiently(partial(self._fetcher.look, look), LASTING_SECONDS)
            rows[some] = [self._keep(hidden) for hidden in pages]
        return rows[numbers]

    def _hidden(self, generation: int, number: int) -> Mask:
        return self._overlay.page(number) > generation

    def _keep(self, hidden: Mask) -> int:
        if hidden.all() or not hidden.any():
            return _ALL_HIDDEN if hidden[0] else _NONE_HIDDEN
        if self._row_count == len(self._bitmaps):
            return _NOT_READ
        bitmap = np.packbits(hidden, bitorder="little")
        self._bitmaps[self._row_count, : len(bitmap)] = bitmap
        self._row_count += 1
        return self._row_count - 1

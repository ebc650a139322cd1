"""Allocation and reference counts, for tree pages and for virtual blocks.

A cell is 0 if its item is free, and otherwise 1 plus the references. A decrement reads nothing, so a cell of 1
frees nothing: its page is made suspect in `engine.mapping.summaries`, and `engine.maintenance.release` looks at it
later.
"""

import contextlib
from collections.abc import Callable

import numpy as np

from engine.arrays import NO_WORDS, Words, distinct, totals, words
from engine.encoding.cell_words import PAGE_CELLS, first_cell_of, index_of, page_of
from engine.errors import Corruption, Unavailable
from engine.mapping.summaries import ANY_SPARSE, SUSPECT, USED, Summaries
from engine.metadata.page_store import PageStore
from engine.metadata.pages import PageKind
from engine.storage.fetcher import each

UNREFERENCED = 1


def _summaries_of(rows: Words) -> Words:
    """Returns the summary of each page of counts, given as a row."""
    summaries: Words = (rows != 0).sum(axis=1) | SUSPECT * (rows == UNREFERENCED).any(axis=1)
    return summaries


class Counts:
    """Allocates items of one kind, tree pages or virtual blocks, and counts the references to each."""

    def __init__(
        self, store: PageStore, cells: PageKind, summaries: Summaries, beside: Callable[[int], list[int]]
    ) -> None:
        """`beside` returns the other pages that describe the items of one page of counts."""
        self._store = store
        self.first_page, self.first_cell = cells.first_page, cells.first_cell
        self.summaries = summaries
        self._beside = beside
        # Free items of the pages that are being filled, pages to fill next, and pages of summaries that list more.
        self._vacant = NO_WORDS
        self._sparse_pages: list[int] = []
        self._unscanned = NO_WORDS
        # Pages of summaries whose totals promised a sparse page in vain. The next allocation corrects them.
        self._scanned_in_vain: set[int] = set()
        self._freed_since_scan = self.high

    @property
    def high(self) -> int:
        """One more than the highest item that the pages of counts cover."""
        return len(self.summaries) * PAGE_CELLS

    @property
    def allocated(self) -> int:
        return self.summaries.used

    def get(self, items: Words, missing: int) -> Words:
        """A look that returns the cells of items, with `missing` for those on a damaged page."""
        return self._store.get(self.first_cell + items, missing)

    def prepare(self, count: int) -> None:
        """A look that gathers free items for `allocate`, from pages that can be read."""
        filling = distinct(page_of(self._vacant))
        usable = np.array(each(self._is_usable, filling.tolist()), np.bool_)
        if not usable.all():
            self._vacant = self._vacant[np.isin(page_of(self._vacant), filling[usable])]
        summaries = self.summaries
        is_scanning = self._sparse_pages or len(self._unscanned)
        if len(self._vacant) < count and not is_scanning and self._freed_since_scan > len(summaries):
            self._unscanned, self._freed_since_scan = summaries.having(ANY_SPARSE), 0
        while len(self._vacant) < count and self._has_sparse_pages():
            page = self._sparse_pages[-1]
            if page not in page_of(self._vacant) and self._is_usable(page):
                used = summaries.get_advice(words(page), missing=USED).item() & USED
                vacant = (self._store.page(self.first_page + page) == 0).nonzero()[0]
                if len(vacant) == PAGE_CELLS - used:
                    self._vacant = np.concatenate((self._vacant, page * PAGE_CELLS + vacant))
            self._sparse_pages.pop()
        if summaries.fault and self._store.page(self.first_page + len(summaries)).any():
            raise Corruption(f"nothing can be allocated, since {summaries.fault}")

    def _has_sparse_pages(self) -> bool:
        """A look that goes on through the summaries until it knows of a sparse page."""
        while not self._sparse_pages and len(self._unscanned):
            number = self._unscanned.item(0)
            with contextlib.suppress(Corruption, Unavailable):
                self._sparse_pages = self.summaries.sparse_in(number)[::-1].tolist()
                if not self._sparse_pages:
                    self._scanned_in_vain.add(number)
            self._unscanned = self._unscanned[1:]
        return bool(self._sparse_pages)

    def _is_usable(self, page: int) -> bool:
        return all(each(self._store.is_readable, [self.first_page + page, *self._beside(page)]))

    def allocate(self, references: Words) -> Words:
        """Returns one new item for each count of references, consecutive where they can be. It reads nothing."""
        if (lacking := len(references) - len(self._vacant)) > 0:
            first = len(self.summaries)
            self.summaries.extend_to(first - (-lacking // PAGE_CELLS))
            for page in range(first, len(self.summaries)):
                for blank in (self.first_page + page, *self._beside(page)):
                    self._store.clear(blank)
            self._vacant = np.concatenate((self._vacant, np.arange(first * PAGE_CELLS, self.high)))
        items, self._vacant = self._vacant[: len(references)], self._vacant[len(references) :]
        self.summaries.add_used(*totals(page_of(items), np.ones(len(items), np.int64)))
        if self._scanned_in_vain:
            self.summaries.refresh(words(*self._scanned_in_vain))
            self._scanned_in_vain.clear()
        self._store.set(self.first_cell + items, references + UNREFERENCED)
        return items

    def increment(self, items: Words) -> None:
        if len(items):
            self._store.add(self.first_cell + items, np.ones(len(items), np.int64))

    def decrement(self, items: Words) -> None:
        """Takes a reference from each item without reading its count, and flags its page for release to scan."""
        items = items[items < self.high]
        if len(items):
            self._store.add(self.first_cell + items, np.full(len(items), -1))
            self.summaries.suspect(distinct(page_of(items)))

    def unreferenced(self, pages: Words) -> Words:
        """A look that returns the items of some pages that nothing refers to. A damaged page has none.

        It prepares `review` and `free` for those pages.
        """
        self.summaries.get_advice(pages, missing=0)
        found = np.flatnonzero(self._store.get_pages(self.first_page + pages, missing=0) == UNREFERENCED)
        return first_cell_of(pages[page_of(found)]) + index_of(found)

    def review(self, pages: Words) -> None:
        """Ends the suspicion of those pages that have no unreferenced item, or that are damaged."""
        if not len(pages):
            return
        summaries = self.summaries.peek(pages, missing=0) & USED
        sound = np.array([self._store.is_sound(page) for page in (self.first_page + pages).tolist()])
        summaries[sound] = _summaries_of(self._store.get_pages(self.first_page + pages[sound]))
        self.summaries.restate(pages, summaries, gains=pages * 0)

    def free(self, items: Words) -> Words:
        """Frees items that `unreferenced` has returned, and returns the pages of counts that this left empty."""
        pages, freed = totals(page_of(items), np.ones(len(items), np.int64))
        rows, row_of_item = self._store.get_pages(self.first_page + pages), pages.searchsorted(page_of(items))
        rows[row_of_item, index_of(items)] = 0
        summaries = _summaries_of(rows)
        self.summaries.restate(pages, summaries, gains=-freed)
        self._freed_since_scan += len(items)
        emptied = pages[summaries == 0]
        self._store.set(self.first_cell + items[summaries[row_of_item] != 0], 0)
        for page in emptied.tolist():
            self._store.delete(self.first_page + page)
        return emptied

    def overwrite(self, page: int, cells: Words) -> None:
        """Blocking call. Replaces a page of counts and its summary, for repair."""
        self._store.replace(self.first_page + page, cells)
        self.summaries.extend_to(page + 1)
        # With its summaries at hand, a total is exact.
        self.summaries.get(words(page))
        self.summaries.restate(words(page), _summaries_of(cells[None]), gains=words(0))

"""Allocation and reference counts, for tree pages and for virtual blocks.

A cell is 0 if its item is free, and otherwise 1 plus the references. Decrements are blind, so a cell of 1
frees nothing: its page is flagged, and `engine.maintenance.release` looks at it later. For each page a
resident summary holds that flag and the number of items in use.
"""

from collections.abc import Callable

import numpy as np

from engine.arrays import NO_WORDS, Words, distinct, totals, words
from engine.metadata.page_store import PageStore
from engine.metadata.pages import PAGE_CELLS, PageKind
from engine.metadata.resident import Resident

UNREFERENCED = 1
SUSPECT = 1 << 10
USED = SUSPECT - 1


class Counts:
    def __init__(
        self, store: PageStore, cells: PageKind, summaries: PageKind, is_usable: Callable[[int], bool]
    ) -> None:
        """`is_usable` says whether the other pages that describe a page of items can be read."""
        self._store = store
        self.first_page, self.first_cell = cells.first_page, cells.first_cell
        self.summaries = Resident(store, summaries)
        self._is_usable = is_usable
        self.allocated = int((self.summaries.values & USED).sum())
        # Free items of the page that is being filled, and pages to fill next.
        self._vacant = NO_WORDS
        self._sparse_pages: list[int] = []
        self._freed_since_scan = self.high

    @property
    def high(self) -> int:
        return len(self.summaries.values) * PAGE_CELLS

    def get(self, items: Words, missing: int) -> Words:
        return self._store.get(self.first_cell + items, missing)

    def allocate(self, references: Words) -> Words:
        """One new item for each count of references, consecutive where they can be."""
        pieces, needed = [NO_WORDS], len(references)
        while needed:
            if not len(self._vacant):
                self._vacant = self._next_vacancies(needed)
            pieces.append(self._vacant[:needed])
            self._vacant = self._vacant[needed:]
            needed -= len(pieces[-1])
            self._count_used(pieces[-1], 1)
        items = np.concatenate(pieces)
        self._store.set(self.first_cell + items, references + UNREFERENCED)
        return items

    def _next_vacancies(self, needed: int) -> Words:
        """Those of one sparse page, or else of as many new pages as are needed."""
        summaries = self.summaries
        if not self._sparse_pages and self._freed_since_scan > len(summaries.values):
            # Refilling a page rewrites it, which pays only if half of it is free.
            self._sparse_pages = (summaries.values & USED <= PAGE_CELLS // 2).nonzero()[0][::-1].tolist()
            self._freed_since_scan = 0
        while self._sparse_pages:
            page = self._sparse_pages.pop()
            if self._store.is_readable(self.first_page + page) and self._is_usable(page):
                vacant = (self._store.page(self.first_page + page) == 0).nonzero()[0]
                # The cells lag behind the summary if this very call has already taken from the page.
                if len(vacant) and len(vacant) == PAGE_CELLS - (summaries.values[page] & USED):
                    return page * PAGE_CELLS + vacant
        first = self.high
        summaries.extend_to(len(summaries.values) - (-needed // PAGE_CELLS))
        return np.arange(first, self.high)

    def _count_used(self, items: Words, step: int) -> Words:
        pages, counts = totals(items >> 9, np.full(len(items), step))
        self.summaries.set(pages, self.summaries.values[pages] + counts)
        self.allocated += step * len(items)
        return pages

    def increment(self, items: Words) -> None:
        if len(items):
            self._store.add(self.first_cell + items, np.ones(len(items), np.int64))

    def decrement(self, items: Words) -> None:
        items = items[items < self.high]
        if len(items):
            self._store.add(self.first_cell + items, np.full(len(items), -1))
            pages = distinct(items >> 9)
            self.summaries.set(pages, self.summaries.values[pages] | SUSPECT)

    def suspect_pages(self) -> Words:
        return (self.summaries.values & SUSPECT).nonzero()[0]

    def unreferenced(self, pages: Words) -> Words:
        """The items of these pages that nothing refers to. An unreadable page has none."""
        found = [NO_WORDS]
        for page in pages.tolist():
            if self._store.is_readable(self.first_page + page):
                cells = self._store.page(self.first_page + page)
                found.append(page * PAGE_CELLS + (cells == UNREFERENCED).nonzero()[0])
        return np.concatenate(found)

    def acquit(self, pages: Words) -> None:
        self.summaries.set(pages, self.summaries.values[pages] & USED)

    def free(self, items: Words) -> Words:
        """Returns the pages that this left empty."""
        pages = self._count_used(items, -1)
        self._freed_since_scan += len(items)
        emptied = pages[self.summaries.values[pages] & USED == 0]
        self._store.set(self.first_cell + items[~np.isin(items >> 9, emptied)], 0)
        for page in emptied.tolist():
            self._store.delete(self.first_page + page)
        return emptied

    def overwrite(self, page: int, cells: Words) -> None:
        """Replaces a page of counts and its summary, for repair."""
        self._store.replace(self.first_page + page, cells)
        suspect = SUSPECT if (cells == UNREFERENCED).any() else 0
        self.summaries.set(words(page), int(np.count_nonzero(cells)) | suspect)

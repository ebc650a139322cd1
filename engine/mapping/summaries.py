"""What is known of each page of counts without reading it, and the totals above that.

    summary of a page of counts     = suspicion << 10 | items in use
    total of a page of summaries    = any sparse << 21 | any suspect << 20 | items in use

A page of counts is *suspect*, and may have an unreferenced item, if its suspicion is not 0. That is a counter, so
that it can be raised without reading it. The flags of a total may be set without cause, and are never missing.

Summaries only say where to look. Whether an item or a page is free is always decided from the counts themselves,
so a summary that is wrong or lost costs no data.
"""

import numpy as np

from engine.arrays import Words, distinct, totals
from engine.encoding.cell_words import PAGE_CELLS, first_cell_of, page_of
from engine.metadata.page_store import PageStore
from engine.metadata.paged import SummarizedArray
from engine.metadata.pages import PageKind

SUSPECT = 1 << 10
USED = SUSPECT - 1
# Stands in for a summary that was lost. It is a suspicion, so release counts the items again.
UNCOUNTED = 1 << 62
ANY_SUSPECT, ANY_SPARSE = 1 << 20, 1 << 21
TOTAL_USED = ANY_SUSPECT - 1
# Refilling a page rewrites it, which pays only if half of it is free.
MOST_USED_IF_SPARSE = PAGE_CELLS // 2


class Summaries(SummarizedArray):
    """Holds a summary for each page of counts, at the index that is the number of that page."""

    UNKNOWN = ANY_SUSPECT

    def __init__(self, store: PageStore, kind: PageKind, totals_kind: PageKind, is_paged: bool) -> None:
        super().__init__(store, kind, totals_kind, is_paged)
        self.used = int((self.upper.values & TOTAL_USED).sum())

    @staticmethod
    def _summarize(values: Words) -> int:
        used = values & USED
        any_suspect, any_sparse = (values != used).any(), used.min() <= MOST_USED_IF_SPARSE
        return int(used.sum()) | ANY_SUSPECT * bool(any_suspect) | ANY_SPARSE * bool(any_sparse)

    def _set_upper(self, numbers: Words, values: Words) -> None:
        self.used += int(((values & TOTAL_USED) - (self.upper.values[numbers] & TOTAL_USED)).sum())
        super()._set_upper(numbers, values)

    def having(self, bits: int) -> Words:
        """Returns the numbers of the pages of summaries whose totals have any of these bits."""
        return (self.upper.values & bits != 0).nonzero()[0]

    def suspects_in(self, number: int) -> Words:
        """A look that returns the suspect pages of counts that a page of summaries covers."""
        return first_cell_of(number) + (self.page(number) & ~USED).nonzero()[0]

    def sparse_in(self, number: int) -> Words:
        """A look that returns the pages of counts that are worth refilling."""
        return first_cell_of(number) + (self.page(number) & USED <= MOST_USED_IF_SPARSE).nonzero()[0]

    def used_in(self, number: int) -> Words:
        """A look that returns the pages of counts that have any item in use."""
        return first_cell_of(number) + (self.page(number) & USED).nonzero()[0]

    def suspect(self, pages: Words) -> None:
        """Makes distinct pages suspect. It logs nothing for those that are known to be."""
        pages = pages[self.peek(pages, missing=0) & ~USED == 0]
        if len(pages):
            self.add(pages, np.full(len(pages), SUSPECT))
            numbers = distinct(page_of(pages))
            self.upper.set(numbers, self.upper.values[numbers] | ANY_SUSPECT)

    def add_used(self, pages: Words, amounts: Words) -> None:
        self.add(pages, amounts)
        self._total(pages, amounts, ANY_SPARSE)

    def restate(self, pages: Words, summaries: Words, gains: Words) -> None:
        """Sets summaries that were worked out from the counts. `gains` are the changes of the items in use."""
        self.set(pages, summaries)
        self._total(pages, gains, ANY_SPARSE | ANY_SUSPECT)

    def _total(self, pages: Words, gains: Words, flags: int) -> None:
        numbers, gains = totals(page_of(pages), gains)
        old = self.upper.values[numbers]
        self.refresh(numbers, np.maximum((old & TOTAL_USED) + gains, 0) | old & ~TOTAL_USED | flags)

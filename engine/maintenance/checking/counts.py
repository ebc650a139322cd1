"""The counts' part of a check: compares the stored counts of references, and their summaries, with a recount."""

import contextlib
from collections.abc import Callable
from functools import partial

import numpy as np
import trio

from engine.arrays import NO_WORDS, Words, words
from engine.encoding.cell_words import PAGE_CELLS
from engine.errors import Corruption
from engine.maintenance.checking.catalog import CatalogCheck
from engine.maintenance.checking.report import CheckReport
from engine.mapping.counts import Counts
from engine.mapping.summaries import (
    ANY_SPARSE,
    ANY_SUSPECT,
    MOST_USED_IF_SPARSE,
    TOTAL_USED,
    UNCOUNTED,
    USED,
    Summaries,
)
from engine.mapping.tree import FIRST_PAGE
from engine.metadata.recovery import Metadata

# Only so many wrong items are traced to their LUNs.
MOST_NAMED = 1 << 16


def _summary_or_zero(summaries: Summaries, page: int) -> int:
    with contextlib.suppress(Corruption):
        return int(summaries.get(words(page))[0]) if page < len(summaries) else 0
    return 0


def _is_total_wrong(total: int, summaries: Words) -> bool:
    return bool(
        total & TOTAL_USED != (summaries & USED).sum()
        or ((summaries & ~USED).any() and not total & ANY_SUSPECT)
        or ((summaries & USED <= MOST_USED_IF_SPARSE).any() and not total & ANY_SPARSE)
    )


class CountsCheck:
    """Compares the counts of tree pages and of blocks with the recount, a page of counts at a time."""

    def __init__(
        self,
        metadata: Metadata,
        tree_counts: Counts,
        catalog: CatalogCheck,
        report: CheckReport,
        repair: bool,
    ) -> None:
        self._store, self._destager = metadata.store, metadata.destager
        self._tree_counts, self._catalog = tree_counts, catalog
        self._report, self._repair = report, repair

    async def fix(self, change: Callable[[], None]) -> None:
        """Makes the change in a transaction, if the check repairs."""
        if self._repair:
            await self._destager.room()
            with self._store.transaction():
                change()

    async def check_summaries(self, counts: Counts, what: str) -> None:
        """Checks that the summaries can be read and agree with their totals. Repair zeroes lost ones."""
        summaries, unreadable = counts.summaries, f"unreadable summaries of the counts of {what}"
        self._report.note(unreadable, bool(summaries.fault or summaries.upper_fault), self._repair)
        for number in range(summaries.page_count):
            await trio.lowlevel.checkpoint()
            if not summaries.is_stored_soundly(number):
                self._report.note(unreadable, repaired=self._repair)
            elif _is_total_wrong(summaries.upper.values.item(number), summaries.page(number)):
                self._report.note(f"wrong totals of the counts of {what}", repaired=self._repair)
            else:
                continue
            await self.fix(partial(summaries.mend, number, unknown=0))

    async def finish_summaries(self, counts: Counts) -> None:
        """Comes after all comparisons. Until then a lost length stays lost, so that nothing in use is allocated."""
        if counts.summaries.needs_mending:
            await self.fix(counts.summaries.finish_mending)

    async def compare(self, counts: Counts, first: int, references: Words, what: str) -> Words:
        """Compares stored counts with the recount, repairs them if asked, and returns the items that differed."""
        wrong = [NO_WORDS]
        for start in range(0, len(references), PAGE_CELLS):
            page, own = (first + start) // PAGE_CELLS, references[start : start + PAGE_CELLS]
            stored = counts.get(np.arange(first + start, first + start + PAGE_CELLS), missing=-1)
            # A leaked item is left unreferenced, for release to free.
            right = np.where(own > 0, own + 1, np.clip(stored, 0, 1))
            if self._catalog.has_damage:
                # Some references may not have been read, so what looks unreferenced may still be in use.
                right = np.maximum(right, stored)
            summary = _summary_or_zero(counts.summaries, page)
            summary_is_wrong = summary < UNCOUNTED and (
                summary & USED != np.count_nonzero(right) or ((right == 1).any() and not summary & ~USED)
            )
            self._report.note(f"{what} with too low a reference count", (stored < right).sum(), self._repair)
            self._report.note(f"{what} with too high a reference count", (stored > right).sum(), self._repair)
            self._report.note(f"wrong summaries of the counts of {what}", summary_is_wrong, self._repair)
            if summary_is_wrong or (stored != right).any():
                wrong.append(first + start + (stored != right).nonzero()[0])
                await self.fix(partial(self._overwrite, counts, page, stored, right))
        return np.concatenate(wrong)[:MOST_NAMED]

    def _overwrite(self, counts: Counts, page: int, stored: Words, right: Words) -> None:
        counts.overwrite(page, right)
        if counts is self._tree_counts:
            # A leaked page's references were not counted, so release must not take them away.
            for index in ((stored != right) & (right <= 1)).nonzero()[0].tolist():
                self._store.delete(FIRST_PAGE + page * PAGE_CELLS + index)

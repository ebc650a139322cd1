"""Arrays of cells that grow with the pool, and so are read a page at a time.

They are stored as resident arrays are. With the feature PAGED_SUMMARIES their pages come and go through the page
cache, and a resident *upper* array, which is stored too, tells which of them are worth reading. Without the feature
every page is held in memory, and the upper array is computed at mount.
"""

import abc
from collections.abc import Iterator

import numpy as np

from engine.arrays import Words, distinct, words
from engine.encoding.cell_words import PAGE_CELLS, page_of
from engine.errors import Corruption, Unavailable
from engine.metadata.page_store import PageStore
from engine.metadata.pages import PageKind
from engine.metadata.resident import Resident, extend_stored, read_length, rewrite_length


class PagedArray(abc.ABC):
    """An array whose reads are looks, and whose changes are blind. Its pages of values are numbered from 0."""

    def __init__(self, store: PageStore, kind: PageKind, upper_kind: PageKind, is_paged: bool) -> None:
        self._store = store
        self.kind = kind
        self._first_page, self._first_cell = kind.first_page + 1, kind.first_cell + PAGE_CELLS
        self._held = None if is_paged else Resident(store, kind)
        # `fault` says why the length, or a page that is held, is missing and reads as 0.
        self._length, self.fault = (
            (len(self._held.values), self._held.fault) if self._held else read_length(store, kind)
        )
        # Whether the upper array was computed without some page.
        self._is_upper_partial = False
        stored = Resident(store, upper_kind) if is_paged else None
        # Why the stored upper array could not be used, which is no fault if an upgrade has yet to write it.
        self.upper_fault = stored.fault if stored else None
        if stored and not stored.fault and self._fits(stored.values):
            self.upper = stored
        else:
            self.upper = Resident(store, upper_kind, computed=self._compute_upper())

    @abc.abstractmethod
    def _fits(self, upper: Words) -> bool:
        """Returns whether a stored upper array can be that of this one."""

    @abc.abstractmethod
    def _compute_upper(self) -> Words:
        """Blocking call. Works the upper array out from all pages."""

    def _scan(self) -> Iterator[Words | Corruption | Unavailable]:
        """Blocking call. Yields the values of each page, or the reason why they are unknown."""
        for number in range(self.page_count):
            try:
                yield self.page(number)
            except (Corruption, Unavailable) as error:
                self._is_upper_partial = True
                yield error

    def start_paging(self) -> None:
        """Stores the upper array, and lets go of the pages. The pool must have the feature.

        If it may be wrong, this only deletes the stored one, so that the next mount computes it again.
        """
        if self.needs_mending:
            self.upper.delete_stored()
        else:
            self.upper.rewrite()
            self._held = None
        self.upper_fault = None

    def __len__(self) -> int:
        return self._length

    @property
    def page_count(self) -> int:
        return -(-self._length // PAGE_CELLS)

    def get(self, indexes: Words) -> Words:
        """A look that returns values. It raises for a page that cannot be read."""
        return self._held.values[indexes] if self._held else self._store.get(self._first_cell + indexes)

    def get_advice(self, indexes: Words, missing: int) -> Words:
        """A look that returns values, with `missing` for any that cannot be read."""
        if self._held:
            return self._held.values[indexes]
        return self._store.get_advice(self._first_cell + indexes, missing)

    def page(self, number: int) -> Words:
        """A look that returns the values in a page, as a view that is valid until the next call to the store."""
        start = number * PAGE_CELLS
        if self._held:
            return self._held.values[start : start + PAGE_CELLS]
        return self._store.page(self._first_page + number)[: self._length - start]

    def is_at_hand(self, number: int) -> bool:
        return self._held is not None or self._store.is_cached(self._first_page + number)

    def peek(self, indexes: Words, missing: int) -> Words:
        """Returns values without reading anything, with `missing` for those whose page is not at hand."""
        numbers = page_of(indexes)
        absent = [number for number in distinct(numbers).tolist() if not self.is_at_hand(number)]
        if not absent:
            return self.get(indexes)
        values, at_hand = np.full(len(indexes), missing), ~np.isin(numbers, absent)
        values[at_hand] = self.get(indexes[at_hand])
        return values

    def extend_to(self, length: int) -> None:
        if length > self._length:
            if self._held:
                self._held.extend_to(length)
            else:
                extend_stored(self._store, self.kind, self._length, length)
            self._length = length

    def set(self, indexes: Words, values: Words | int) -> None:
        """Sets distinct values. Those that are at hand are logged only if they change."""
        if not len(indexes):
            return
        self.extend_to(int(indexes.max()) + 1)
        if self._held:
            return self._held.set(indexes, values)
        values = np.full(len(indexes), values)
        changed = (self.peek(indexes, missing=-1) != values) | (values == -1)
        self._store.set(self._first_cell + indexes[changed], values[changed])

    def add(self, indexes: Words, amounts: Words) -> None:
        """Adds to distinct values that exist."""
        if self._held:
            self._held.set(indexes, self._held.values[indexes] + amounts)
        elif len(indexes):
            self._store.add(self._first_cell + indexes, amounts)

    def replace(self, number: int, values: Words) -> None:
        """Stores a page afresh, whether or not it can be read. The values must reach its end, or the array's."""
        start = number * PAGE_CELLS
        self.extend_to(start + len(values))
        if self._held:
            self._held.values[start : start + len(values)] = values
        self._store.replace(self._first_page + number, np.pad(values, (0, PAGE_CELLS - len(values))))

    def is_stored_soundly(self, number: int) -> bool:
        """A look that returns False if a page is damaged, even if it is held. It may raise Unavailable."""
        return self._store.is_sound(self._first_page + number)

    def mend(self, number: int, unknown: int) -> None:
        """Stores a page afresh: from memory if it is at hand, and otherwise with `unknown` for each value."""
        length = min(PAGE_CELLS, self._length - number * PAGE_CELLS)
        self.replace(
            number, self.page(number).copy() if self.is_at_hand(number) else np.full(length, unknown)
        )

    def mend_length(self) -> None:
        rewrite_length(self._store, self.kind, self._length)

    @property
    def needs_mending(self) -> bool:
        """Whether the mount could not read something that it needed."""
        return bool(self.fault) or self._is_upper_partial

    def finish_mending(self) -> None:
        """Ends a repair that has replaced every page which could not be read, and restored the length."""
        self.mend_length()
        self.fault, self._is_upper_partial = None, False


class SummarizedArray(PagedArray):
    """A paged array whose upper array has one word for each page of values."""

    # The word for a page that cannot be read. It must have the page looked at again.
    UNKNOWN: int

    @staticmethod
    @abc.abstractmethod
    def _summarize(values: Words) -> int:
        """Returns the word for a page with these values."""

    def _fits(self, upper: Words) -> bool:
        return len(upper) == self.page_count

    def _compute_upper(self) -> Words:
        pages = self._scan()
        return words(
            *(self.UNKNOWN if isinstance(page, Exception) else self._summarize(page) for page in pages)
        )

    def extend_to(self, length: int) -> None:
        super().extend_to(length)
        self.upper.extend_to(self.page_count)

    def replace(self, number: int, values: Words) -> None:
        super().replace(number, values)
        self._set_upper(words(number), words(self._summarize(values)))

    def refresh(self, numbers: Words, estimates: Words | None = None) -> None:
        """Brings the words of distinct pages up to date. One that is not at hand gets its estimate, if any."""
        guesses = self.upper.values[numbers] if estimates is None else estimates
        exact = [
            self._summarize(self.page(number)) if self.is_at_hand(number) else guess
            for number, guess in zip(numbers.tolist(), guesses.tolist(), strict=True)
        ]
        self._set_upper(numbers, words(*exact))

    def _set_upper(self, numbers: Words, values: Words) -> None:
        self.upper.set(numbers, values)

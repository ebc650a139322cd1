"""A short array of cells that is also kept whole in memory, for scans."""

import numpy as np

from engine.arrays import Words, words
from engine.encoding.cell_words import PAGE_CELLS, page_of
from engine.errors import Corruption, Unavailable
from engine.metadata.page_store import PageStore
from engine.metadata.pages import PageKind


def read_length(store: PageStore, kind: PageKind) -> tuple[int, Corruption | Unavailable | None]:
    """Blocking call. Returns the length of an array, or 0 and the reason why it is unknown."""
    try:
        length = store.cell(kind.first_cell)
    except (Corruption, Unavailable) as error:
        return 0, error
    if not 0 <= length <= store.most_items // PAGE_CELLS:
        return 0, Corruption(f"the {kind.name.lower()} pages have an impossible length")
    return length, None


def rewrite_length(store: PageStore, kind: PageKind, length: int) -> None:
    store.replace(kind.first_page, np.pad(words(length), (0, PAGE_CELLS - 1)))


class Resident:
    """An array whose changes are written through. Page 0 holds the length, and the values start in page 1."""

    def __init__(self, store: PageStore, kind: PageKind, computed: Words | None = None) -> None:
        """Reads the array. One that is given `computed` values instead stores nothing until `rewrite` is called."""
        self._store = store
        self.kind = kind
        self._first_cell = kind.first_cell + PAGE_CELLS
        self.is_stored = computed is None
        # Why some of the values are missing, and read as 0.
        self.fault: Corruption | Unavailable | None = None
        if computed is not None:
            self._backing = self.values = computed
            return
        length, self.fault = read_length(store, kind)
        self._backing = np.zeros(length + PAGE_CELLS, np.int64)
        self.values = self._backing[:length]
        if length > PAGE_CELLS:
            store.table.preload(range(page_of(self._first_cell), page_of(self._first_cell + length - 1) + 1))
        for start in range(0, length, PAGE_CELLS):
            try:
                cells = store.page(page_of(self._first_cell + start))
                if cells.any():
                    self._backing[start : start + PAGE_CELLS] = cells
            except Corruption as error:
                self.fault = self.fault or error
            except Unavailable as error:
                self.fault = error

    def extend_to(self, length: int) -> None:
        if length > len(self.values):
            if length > len(self._backing):
                self._backing = np.pad(self._backing, (0, length // 4 + length - len(self._backing)))
            if self.is_stored:
                extend_stored(self._store, self.kind, len(self.values), length)
            self.values = self._backing[:length]

    def set(self, indexes: Words, values: Words | int) -> None:
        if not len(indexes):
            return
        self.extend_to(int(indexes.max()) + 1)
        changed = indexes[self.values[indexes] != values]
        if len(changed):
            self.values[indexes] = values
            if self.is_stored:
                self._store.set(self._first_cell + changed, self.values[changed])

    def rewrite(self) -> None:
        """Stores every page afresh, which replaces unreadable ones."""
        rewrite_length(self._store, self.kind, len(self.values))
        pages = np.pad(self.values, (0, -len(self.values) % PAGE_CELLS)).reshape(-1, PAGE_CELLS)
        for number, page in enumerate(pages):
            self._store.replace(page_of(self._first_cell) + number, page)
        self.is_stored, self.fault = True, None

    def delete_stored(self) -> None:
        """Leaves an empty array in the store, for one that is only in memory."""
        for number in range(1 + -(-len(self.values) // PAGE_CELLS)):
            self._store.delete(self.kind.first_page + number)


def extend_stored(store: PageStore, kind: PageKind, old_length: int, length: int) -> None:
    # A page beyond the end may be marked as lost, with the rest of its region of the table.
    for number in range(-(-old_length // PAGE_CELLS), -(-length // PAGE_CELLS)):
        store.clear(kind.first_page + 1 + number)
    store.set(words(kind.first_cell), length)

"""The descriptors and ids of data segments as pages, which is how a pool without a ledger stores them.

Such a pool has all of them in memory, so a page that goes bad meanwhile costs nothing.
"""

import itertools

import numpy as np

from engine.arrays import Words
from engine.encoding.cell_words import PAGE_CELLS, kind_of, number_of
from engine.errors import Corruption, Unavailable
from engine.faults import Faults
from engine.metadata.page_store import PageStore
from engine.metadata.pages import PageKind
from engine.storage.descriptors import ID_WORDS, DescriptorRows, Kind, kind_in
from engine.storage.ledger.descriptor_table import Descriptors
from engine.storage.ledger.unpaged import id_rows, load_descriptors, load_ids, short_rows

_CELLS_PER_SEGMENT: dict[int, int] = {PageKind.DESCRIPTORS: 2, PageKind.SEGMENT_IDS: ID_WORDS}


def is_descriptor_page(page: int) -> bool:
    return kind_of(page) in _CELLS_PER_SEGMENT


def bad_pages(faults: Faults) -> list[int]:
    """Returns the pages of descriptors and ids that are damaged, or give no answer."""
    return sorted(filter(is_descriptor_page, faults.lost_pages | faults.unreadable_pages))


def _tables(rows: DescriptorRows) -> dict[int, Words]:
    return {PageKind.DESCRIPTORS: short_rows(rows), PageKind.SEGMENT_IDS: id_rows(rows)}


def store_rows(store: PageStore, rows: DescriptorRows) -> None:
    for kind, table in _tables(rows).items():
        width = _CELLS_PER_SEGMENT[kind]
        cells = PageKind(kind).first_cell + width * table[:, :1] + np.arange(width)
        store.set(cells.ravel(), table[:, 1:].ravel())


def rewrite_page(store: PageStore, descriptors: Descriptors, page: int) -> None:
    """Stores a page afresh from memory. No data segment may be open."""
    cells = np.zeros(PAGE_CELLS, np.int64).reshape(-1, _CELLS_PER_SEGMENT[kind_of(page)])
    first = number_of(page) * len(cells)
    rows = _tables(descriptors.rows(np.arange(first, first + len(cells))).of_kind(Kind.DATA))[kind_of(page)]
    cells[rows[:, 0] - first] = rows[:, 1:]
    store.replace(page, cells.ravel())


def _pages(descriptors: Descriptors, high: int) -> list[range]:
    kinds = (PageKind.DESCRIPTORS, PageKind.SEGMENT_IDS)[: 1 + descriptors.has_ids]
    counts = {kind: -(-high * _CELLS_PER_SEGMENT[kind] // PAGE_CELLS) for kind in kinds}
    return [range(kind.first_page, kind.first_page + count) for kind, count in counts.items()]


def delete_pages(store: PageStore, descriptors: Descriptors, most: int) -> None:
    """Drops the pages once a ledger has taken their place. Any beyond `most` stay, and only take a little room."""
    for page in itertools.islice(itertools.chain(*_pages(descriptors, descriptors.high)), most):
        store.delete(page)


def load_pages(store: PageStore, descriptors: Descriptors) -> list[Corruption | Unavailable]:
    """Blocking call. Loads every page that it can, and returns what was wrong with the others."""
    faults: list[Corruption | Unavailable] = []
    for page in itertools.chain(*_pages(descriptors, min(store.roots.segment_high, len(descriptors)))):
        per_page = PAGE_CELLS // _CELLS_PER_SEGMENT[kind_of(page)]
        try:
            cells = store.page(page).reshape(per_page, -1)
            rows = np.column_stack((number_of(page) * per_page + np.arange(per_page), cells))
            if kind_of(page) == PageKind.SEGMENT_IDS:
                load_ids(descriptors, rows, Kind.DATA)
            elif np.isin(kind_in(cells[:, 0]), (Kind.FREE, Kind.DATA)).all():
                load_descriptors(descriptors, rows)
            else:
                raise Corruption("a data segment's descriptor is impossible")
        except (Corruption, Unavailable) as error:
            faults.append(error)
    return faults

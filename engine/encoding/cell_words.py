"""Page ids and cell addresses. `cell_words.pxd` has the same for compiled code.

    page id      = kind << 40 | number
    cell address = page id << 9 | index in the page

Counts, weights and the like are arrays with one cell for each item, so `page_of` also gives the page of such
an array that holds an item.
"""

import numpy as np

from engine.arrays import Word, Words

PAGE_CELLS = 512
_CELL_BITS, _NUMBER_BITS = 9, 40


def first_page_of_kind(kind: int) -> int:
    return kind << _NUMBER_BITS


def kind_of(page: int) -> int:
    return page >> _NUMBER_BITS


def number_of(page: int) -> int:
    """Returns the number of a page among those of its kind."""
    return page & (1 << _NUMBER_BITS) - 1


def first_cell_of(page: Word) -> Word:
    return page << _CELL_BITS


def cells_of(pages: Words) -> Words:
    """Returns the addresses of all cells of the pages, one page after another."""
    cells: Words = (first_cell_of(pages)[:, None] + np.arange(PAGE_CELLS)).ravel()
    return cells


def page_of(cell: Word) -> Word:
    return cell >> _CELL_BITS


def index_of(cell: Word) -> Word:
    return cell & PAGE_CELLS - 1

"""Says which level each chunk belongs to and where its keys begin, and hands out the numbers of chunks.

    record of a chunk = owner << 28 | pages << 20 | tuples,   first key
    run               = owner << 28 | tuples,                 first key,   first chunk,   number of chunks

The owner is a level's serial number, or 0 for a vacant record or run. The upper array lists the *runs*: chunks of
one level that follow each other both in their keys and in their numbers, within one page of records. A large level
is given whole pages, so it has one run for each 256 chunks.
"""

from typing import NamedTuple

import numpy as np

from engine.arrays import Words, run_starts, words
from engine.encoding.cell_words import PAGE_CELLS
from engine.errors import Corruption
from engine.metadata.page_store import PageStore
from engine.metadata.paged import PagedArray
from engine.metadata.pages import PageKind

CHUNKS_PER_PAGE = PAGE_CELLS // 2
_OWNER_SHIFT, _PAGES_SHIFT, _PAGES_MASK, _TUPLES_MASK = 28, 20, 0xFF, 0xFFFFF
_RUN_TUPLES_MASK = (1 << _OWNER_SHIFT) - 1
_HEAD, _FIRST_KEY, _FIRST_CHUNK, _LENGTH, _RUN_WORDS = range(5)
_MISSING = "a chunk of the dedup index is missing from its table"


class Runs(NamedTuple):
    """The runs of one level, in the order of their keys."""

    first_keys: Words
    first_chunks: Words
    # How many of the level's chunks come before each run, and at the end how many there are.
    positions: Words
    tuple_count: int


class ChunkTable(PagedArray):
    """Holds a record for each chunk, under an upper array of runs."""

    def __init__(self, store: PageStore, is_paged: bool) -> None:
        super().__init__(store, PageKind.INDEX_CHUNKS, PageKind.INDEX_RUNS, is_paged)
        # For each level that is being written: the row of its last run, and any page that is kept for it.
        self._last_rows: dict[int, int] = {}
        self._claimed_pages: dict[int, int] = {}

    def _fits(self, upper: Words) -> bool:
        if len(upper) % _RUN_WORDS or bool(len(upper)) != bool(len(self)):
            return False
        runs = upper.reshape(-1, _RUN_WORDS)
        runs = runs[runs[:, _HEAD] != 0]
        starts, lengths = runs[runs[:, _FIRST_CHUNK].argsort(), _FIRST_CHUNK:].T
        return bool(
            (runs[:, _HEAD] >> _OWNER_SHIFT != 0).all()
            and ((lengths > 0) & (lengths <= CHUNKS_PER_PAGE - starts % CHUNKS_PER_PAGE)).all()
            and ((starts >= 0) & (starts <= len(self) // 2 - lengths)).all()
            and (starts[1:] >= (starts + lengths)[:-1]).all()
        )

    def _compute_upper(self) -> Words:
        cells = np.zeros(self.page_count * PAGE_CELLS, np.int64)
        for number, page in enumerate(self._scan()):
            if isinstance(page, Exception):
                self.fault = page
            else:
                cells[number * PAGE_CELLS :][: len(page)] = page
        heads, keys = cells[: len(self) & ~1].reshape(-1, 2).T
        owners = heads >> _OWNER_SHIFT
        chunks = owners.nonzero()[0]
        chunks = chunks[np.lexsort((keys[chunks], owners[chunks]))]
        if not len(chunks):
            # One vacant run tells this from an upper array that was never written.
            return np.zeros(_RUN_WORDS * bool(len(self)), np.int64)
        is_first = run_starts(owners[chunks]) | run_starts(chunks - np.arange(len(chunks)))
        starts = (is_first | (chunks % CHUNKS_PER_PAGE == 0)).nonzero()[0]
        first, tuples = chunks[starts], np.add.reduceat(heads[chunks] & _TUPLES_MASK, starts)
        lengths = np.diff(starts, append=len(chunks))
        return np.column_stack((owners[first] << _OWNER_SHIFT | tuples, keys[first], first, lengths)).ravel()

    @property
    def _runs(self) -> Words:
        return self.upper.values.reshape(-1, _RUN_WORDS)

    def _set_run(self, row: int, run: Words | int) -> None:
        self.upper.set(_RUN_WORDS * row + np.arange(_RUN_WORDS), run)

    def runs_of(self, owner: int) -> Runs:
        runs = self._runs[self._runs[:, _HEAD] >> _OWNER_SHIFT == owner]
        heads, keys, chunks, lengths = runs[runs[:, _FIRST_KEY].argsort(kind="stable")].T.copy()
        return Runs(keys, chunks, np.append(0, lengths.cumsum()), int((heads & _RUN_TUPLES_MASK).sum()))

    def _records(self, owner: int, chunks: Words) -> Words:
        records = self.get((2 * chunks[:, None] + np.arange(2)).ravel()).reshape(-1, 2)
        if (records[:, 0] >> _OWNER_SHIFT != owner).any():
            raise Corruption(_MISSING)
        return records

    def first_keys(self, owner: int, chunks: Words) -> Words:
        """A look that returns the first key of each of a level's chunks."""
        return self._records(owner, chunks)[:, 1]

    def rank(self, owner: int, first_chunk: int, length: int, key: int) -> int:
        """A look that returns how many chunks of a level's run begin at or below a key."""
        number, start = divmod(first_chunk, CHUNKS_PER_PAGE)
        records = self.page(number)[2 * start : 2 * (start + length)]
        rank = int(records[1::2].searchsorted(key, "right"))
        if records.item(2 * max(0, rank - 1)) >> _OWNER_SHIFT != owner:
            raise Corruption(_MISSING)
        return rank

    def page_count_of(self, owner: int, chunk: int) -> int:
        """A look that returns how many pages of tuples a level's chunk has."""
        return self._records(owner, words(chunk)).item(0) >> _PAGES_SHIFT & _PAGES_MASK

    def append(self, owner: int, page_count: int, tuple_count: int, first_key: int) -> int:
        """Enters the next chunk of a level that is being written, and returns its number."""
        chunk, row = self._vacant_chunk(owner), self._last_rows.get(owner)
        head = owner << _OWNER_SHIFT | tuple_count
        self.set(words(2 * chunk, 2 * chunk + 1), words(head | page_count << _PAGES_SHIFT, first_key))
        if row is not None and chunk % CHUNKS_PER_PAGE and chunk == self._runs[row, _FIRST_CHUNK:].sum():
            self._set_run(row, self._runs[row] + words(tuple_count, 0, 0, 1))
        else:
            row = self._last_rows[owner] = int(np.append(self._runs[:, _HEAD] == 0, True).argmax())
            self._set_run(row, words(head, first_key, chunk, 1))
        return chunk

    def _vacant_chunk(self, owner: int) -> int:
        if owner in self._claimed_pages:
            following = self.last_of(self._last_rows[owner])[1] + 1
            if following % CHUNKS_PER_PAGE:
                return following
        heads, _, starts, lengths = self._runs[self._runs[:, _HEAD] != 0].T
        if lengths[heads >> _OWNER_SHIFT == owner].sum() >= CHUNKS_PER_PAGE:
            is_taken = np.zeros(self.page_count + 1, np.bool_)
            is_taken[starts // CHUNKS_PER_PAGE] = True
            self._claimed_pages[owner] = int(is_taken.argmin())
            return self._claimed_pages[owner] * CHUNKS_PER_PAGE
        claimed = words(*self._claimed_pages.values())
        edges = np.concatenate((words(0), starts + lengths, (claimed + 1) * CHUNKS_PER_PAGE))
        return int(edges[~np.isin(edges, starts) & ~np.isin(edges // CHUNKS_PER_PAGE, claimed)].min())

    def end_level(self, owner: int) -> None:
        """Notes that a level gets no more chunks, whether or not it was finished."""
        self._last_rows.pop(owner, None)
        self._claimed_pages.pop(owner, None)

    def rows_of_others(self, owners: list[int]) -> Words:
        """Returns the rows of the runs that belong to none of these levels."""
        return (~np.isin(self._runs[:, _HEAD] >> _OWNER_SHIFT, [0, *owners])).nonzero()[0]

    def last_of(self, row: int) -> tuple[int, int]:
        """Returns the owner of a run, and its last chunk."""
        head, _, first, length = self._runs[row].tolist()
        return head >> _OWNER_SHIFT, first + length - 1

    def remove_last(self, row: int) -> bool:
        """Takes the last chunk off a run that no level needs. Returns whether the run has more."""
        _, chunk = self.last_of(row)
        self.set(words(2 * chunk, 2 * chunk + 1), 0)
        has_more = bool(self._runs[row, _LENGTH] > 1)
        self._set_run(row, self._runs[row] - words(0, 0, 0, 1) if has_more else 0)
        return has_more

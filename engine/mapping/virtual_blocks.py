"""Virtual blocks: one for each distinct block of data, with its place, checksum, fingerprint and count.

The three are in separate pages, since counts change often, places only under garbage collection, and
fingerprints never. `engine.encoding.block_words` defines the two words of a place. Only the count says
whether an address is in use: the other pages keep stale rows until they are refilled.
"""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from engine.arrays import NO_WORDS, Mask, Word, Words, distinct
from engine.encoding.block_words import blocks_in_group, bytes_in_group, segment_of
from engine.encoding.cell_words import PAGE_CELLS, first_cell_of, page_of
from engine.errors import Corruption, Unavailable
from engine.faults import Faults
from engine.mapping.counts import Counts
from engine.mapping.summaries import Summaries
from engine.metadata.page_store import PageStore
from engine.metadata.pages import PageKind
from engine.storage.fetcher import each
from engine.storage.ledger.descriptor_table import Descriptors
from engine.storage.stream import ID_BYTES

_PLACES = PageKind.PLACES.first_cell
_FINGERPRINTS = PageKind.FINGERPRINTS.first_cell
# The cells that each address has: a place and a seal, and the 256 bits of a fingerprint.
_PLACE_CELLS, FINGERPRINT_CELLS = 2, 4
_PAIR, _QUAD = np.arange(_PLACE_CELLS), np.arange(FINGERPRINT_CELLS)


def _place_cell(address: Word) -> Word:
    """Returns the cell with a block's place. Its seal follows."""
    return _PLACES + _PLACE_CELLS * address


def _fingerprint_cell(address: Word) -> Word:
    return _FINGERPRINTS + FINGERPRINT_CELLS * address


def _place_pages(count_pages: Words) -> Words:
    """Returns the pages of places for the addresses of some pages of counts."""
    pages: Words = (page_of(_place_cell(first_cell_of(count_pages)))[:, None] + _PAIR).ravel()
    return pages


def _pages_beside(count_page: int) -> list[int]:
    """Returns the pages of places and of fingerprints for the addresses of one page of counts."""
    first = first_cell_of(count_page)
    places, fingerprints = page_of(_place_cell(first)), page_of(_fingerprint_cell(first))
    return [*range(places, places + _PLACE_CELLS), *range(fingerprints, fingerprints + FINGERPRINT_CELLS)]


def live_shares(places: Words, seals: Words) -> Words:
    """Returns each block's share of the bytes that its group takes in a segment, plus the room for its id."""
    return -(-bytes_in_group(seals) // blocks_in_group(places)) + ID_BYTES


class VirtualBlocks:
    """Keeps the records of all virtual blocks, and the live bytes that they add to their segments."""

    def __init__(self, store: PageStore, descriptors: Descriptors, faults: Faults, is_paged: bool) -> None:
        self._faults = faults
        self._store = store
        self._descriptors = descriptors
        summaries = Summaries(store, PageKind.BLOCK_SUMMARIES, PageKind.BLOCK_TOTALS, is_paged)
        self.counts = Counts(store, PageKind.BLOCK_COUNTS, summaries, _pages_beside)
        self._pinned: list[Words] = []
        # Blocks that were found damaged, and whose fingerprints have not been erased yet.
        self.damaged: set[int] = set()
        self._filled: set[int] | None = None

    @contextlib.contextmanager
    def pinning(self) -> Iterator[Callable[[Words], None]]:
        """Yields a function that keeps blocks from being freed until the context ends, even with no references.

        One flush at a time may use it, for the blocks that its batch has matched.
        """
        try:
            yield self._pinned.append
        finally:
            self._pinned.clear()

    def are_pinned(self, addresses: Words) -> Mask:
        return np.isin(addresses, np.concatenate([NO_WORDS, *self._pinned]))

    def track_filling(self) -> None:
        """Starts a new record of which segments are given blocks, for `was_filled`."""
        self._filled = set()

    def was_filled(self, segment: int) -> bool:
        """Returns whether a segment may have been given blocks since `track_filling`."""
        return self._filled is None or segment in self._filled

    def places(self, addresses: Words) -> tuple[Words, Words]:
        """A look that returns the place and the seal of each address. Both are 0 where the page is damaged."""
        pairs = self._store.get((_place_cell(addresses[:, None]) + _PAIR).ravel(), missing=0)
        return pairs[0::2], pairs[1::2]

    def place(self, address: int) -> tuple[int, int]:
        """A look that returns one block's place and seal. It raises Corruption if their page is damaged."""
        cell = _place_cell(address)
        return self._store.cell(cell), self._store.cell(cell + 1)

    def preload_places(self, count_pages: Words) -> None:
        """A look that loads what it can of the places of the blocks that some pages of counts cover."""
        self._store.preload(_place_pages(count_pages))

    def are_cached(self, count_pages: Words) -> bool:
        """Returns whether some pages of counts are all in memory, with the places of their blocks."""
        pages = np.concatenate((self.counts.first_page + count_pages, _place_pages(count_pages)))
        return all(map(self._store.is_cached, pages.tolist()))

    def occupy(self, addresses: Words, places: Words, seals: Words) -> None:
        """Gives blocks their places, and adds them to the live bytes of their segments."""
        self._descriptors.add_live_many(segment_of(places), live_shares(places, seals))
        if self._filled is not None:
            self._filled.update(distinct(segment_of(places)).tolist())
        cells = _place_cell(addresses[:, None]) + _PAIR
        self._store.set(cells.ravel(), np.column_stack((places, seals)).ravel())

    def set_fingerprints(self, addresses: Words, fingerprints: Words) -> None:
        self._store.set((_fingerprint_cell(addresses[:, None]) + _QUAD).ravel(), fingerprints.ravel())

    def fingerprints(self, addresses: Words) -> Words:
        """A look that returns a row for each address. It is zeros if it cannot be read."""
        cells = _fingerprint_cell(addresses[:, None]) + _QUAD
        return self._store.get_advice(cells.ravel()).reshape(cells.shape)

    def are_in_use(self, addresses: Words, if_unknown: bool = False) -> Mask:
        """A look that returns which addresses are in use, and `if_unknown` for those whose counts cannot be read."""
        in_use: Mask = (addresses >= 0) & (addresses < self.counts.high)
        in_use[in_use] = (
            self._store.get_advice(self.counts.first_cell + addresses[in_use], int(if_unknown)) > 0
        )
        return in_use

    def are_matches(self, addresses: Words, fingerprints: Words) -> Mask:
        """A look that returns whether each address is in use, believed readable, and has exactly this fingerprint."""
        order = addresses.argsort()
        order = order[(addresses[order] >= 0) & (addresses[order] < self.counts.high)]
        order = order[(self.fingerprints(addresses[order]) == fingerprints[order]).all(axis=1)]
        cells = np.concatenate((self.counts.first_cell + addresses[order], _place_cell(addresses[order]) + 1))
        order = order[self._store.get_advice(cells).reshape(2, -1).all(axis=0)]
        if self.damaged or self._faults.unreadable_blocks:
            bad = (self.damaged, self._faults.unreadable_blocks)
            order = order[[not any(address in some for some in bad) for address in addresses[order].tolist()]]
        held = np.zeros(len(addresses), np.bool_)
        held[order] = True
        return held

    def try_descriptors(self, addresses: Words) -> None:
        """A look that reads the descriptors of the blocks' segments, so that a region that fails is noted."""

        def read(segment: int) -> None:
            with contextlib.suppress(Corruption, Unavailable):
                self._descriptors.get(segment)

        each(read, distinct(segment_of(self._store.get_advice(_place_cell(addresses)))).tolist())

    @property
    def block_count(self) -> int:
        """How many blocks are in use."""
        return self.counts.allocated

    @property
    def count_pages(self) -> int:
        """How many pages of counts there are."""
        return len(self.counts.summaries)

    def live_fingerprints(self, count_page: int) -> tuple[Words, Words]:
        """A look that returns the addresses in use in a page of counts, and their fingerprints' first words.

        Blocks on a damaged page are left out. It raises Unavailable for a page that gives no answer.
        """
        addresses = np.arange(count_page * PAGE_CELLS, (count_page + 1) * PAGE_CELLS)
        addresses = addresses[self.counts.get(addresses, missing=0) > 0]
        prefixes = self._store.get(_fingerprint_cell(addresses), missing=0)
        return addresses[prefixes != 0], prefixes[prefixes != 0]

    def note_lost(self, addresses: list[int]) -> None:
        """Records that the stored bytes of blocks in use are wrong beyond repair."""
        self.damaged.update(addresses)
        self._faults.lost_blocks.update(addresses)
        self._faults.unreadable_blocks.difference_update(addresses)

    def forget_damaged(self, most: int) -> None:
        """Erases the fingerprints of damaged blocks, so that nothing is ever deduplicated against them."""
        addresses = [self.damaged.pop() for _ in range(min(most, len(self.damaged)))]
        self._store.set(_fingerprint_cell(np.array(addresses, np.int64)), 0)

    def vacate(self, places: Words, seals: Words) -> None:
        """Takes blocks off the live bytes of their segments. Those whose place is unknown leak."""
        places, seals = places[seals != 0], seals[seals != 0]
        self._descriptors.add_live_many(segment_of(places), -live_shares(places, seals))

    def free(self, addresses: Words) -> Words:
        """Frees blocks, and returns the pages of counts that this left empty."""
        self.vacate(*self.places(addresses))
        if self.damaged or self._faults.lost_blocks or self._faults.unreadable_blocks:
            self.damaged.difference_update(addresses.tolist())
            self._faults.clear_blocks(addresses.tolist())
        emptied = self.counts.free(addresses)
        for count_page in emptied.tolist():
            for page in _pages_beside(count_page):
                self._store.delete(page)
        return emptied

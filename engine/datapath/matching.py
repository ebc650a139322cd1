"""Finds which blocks of a batch the pool, or the batch itself, already holds."""

from collections.abc import Callable
from functools import partial

import numpy as np

from engine.arrays import NO_WORDS, Words
from engine.context import Context
from engine.datapath.block_reader import BlockReader
from engine.dedup.index import Index
from engine.encoding.hash_tables import HashTable
from engine.errors import Corruption, Unavailable
from engine.mapping.virtual_blocks import VirtualBlocks
from engine.storage.fetcher import each

_SAMPLE_STRIDE = 16
# Each block of a sample costs a read in every level that has no filter in memory. So once this many blocks in a row
# have matched nothing, the sample is thinned to one in each MiB until one of those matches. The false hits of the
# filters cost reads too, so an index that has outgrown their memory is then asked only about the usual sample.
_FRUITLESS_BLOCKS, _THIN_STRIDE = 1 << 14, 256


def first_copies(fingerprints: Words) -> Words:
    """Returns for each block the position of the first one with the same fingerprint."""
    firsts = HashTable()
    firsts.add(fingerprints[::-1, 0], np.arange(len(fingerprints))[::-1])
    copies = firsts.lookup(fingerprints[:, 0])
    # Equal prefixes are not proof. The rare block that only shares one stands alone.
    repeats = (copies != np.arange(len(copies))).nonzero()[0]
    alone = repeats[(fingerprints[repeats] != fingerprints[copies[repeats]]).any(axis=1)]
    copies[alone] = alone
    return copies


class Matching:
    """The search for stored blocks with given fingerprints. `found` ends up with each one's address, or -1.

    Duplicates come in runs, and a run was given consecutive addresses. So a sample is looked up first
    and its neighbours are guessed, which saves most index reads and needs no filter in memory.
    """

    def __init__(
        self,
        context: Context,
        index: Index,
        blocks: VirtualBlocks,
        reader: BlockReader,
        fingerprints: Words,
        pin: Callable[[Words], None],
        unmatched_count: int,
    ) -> None:
        """`pin` is told each match at once, and keeps it from being freed.

        `unmatched_count` is how many blocks have been stored since a batch last had a match.
        """
        self._pin = pin
        self._index = index
        self._blocks = blocks
        self._reader = reader
        self._counters, self._faults = context.counters, context.faults
        self._fingerprints = fingerprints
        self.found = np.full(len(fingerprints), -1)
        self._positions = np.arange(len(fingerprints))
        self._sample = self._positions[::_SAMPLE_STRIDE]
        self._is_unasked = np.ones(len(fingerprints), np.bool_)
        is_thin = unmatched_count >= _FRUITLESS_BLOCKS
        stride = _THIN_STRIDE if is_thin else _SAMPLE_STRIDE
        self._may_skip = is_thin and index.memory_bytes > context.settings.filter_bytes
        self._advice = self._advised = self._anchors = NO_WORDS
        self._steps: list[Callable[[], None]] = [
            partial(self._look_up, self._positions[::stride], thorough=True),
            self._confirm_advice,
            *((self._complete_sample, self._confirm_advice) if is_thin else ()),
            partial(self._guess_neighbours, 0),
            partial(self._guess_neighbours, 1),
            self._look_up_rest,
            self._confirm_advice,
            self._drop_unreadable,
        ]

    def advance(self) -> None:
        """A look that goes on from the step that last missed."""
        while self._steps:
            self._steps[0]()
            del self._steps[0]

    def _look_up(self, positions: Words, thorough: bool) -> None:
        self._advised = positions[(self.found[positions] < 0) & self._is_unasked[positions]]
        prefixes = self._fingerprints[self._advised, 0]
        self._advice = self._index.lookup(prefixes, thorough) if len(prefixes) else NO_WORDS

    def _complete_sample(self) -> None:
        self._look_up(self._sample if len(self._anchors) else NO_WORDS, thorough=True)

    def _look_up_rest(self) -> None:
        skips = self._may_skip and not len(self._anchors)
        self._look_up(self._sample if skips else self._positions, thorough=False)

    def _confirm_advice(self) -> None:
        self._confirm(self._advised, self._advice)
        self._is_unasked[self._advised] = False
        self._anchors = self._sample[self.found[self._sample] >= 0]

    def _guess_neighbours(self, side: int) -> None:
        if len(anchors := self._anchors):
            open_ = self._positions[self.found < 0]
            nearest = anchors[np.clip(anchors.searchsorted(open_) - 1 + side, 0, len(anchors) - 1)]
            open_, nearest = (column[abs(open_ - nearest) < _SAMPLE_STRIDE] for column in (open_, nearest))
            self._counters.index_neighbour_hits += self._confirm(open_, self.found[nearest] + open_ - nearest)

    def _drop_unreadable(self) -> None:
        """Drops matches that cannot be read, if some sectors or regions are known to be bad.

        A restored file must not need them.
        """

        def is_readable(address: int) -> bool:
            try:
                self._reader.virtual_block(address)
            except (Corruption, Unavailable):
                return False
            return True

        matched = (self.found >= 0).nonzero()[0]
        # A mount reads few descriptors, so it may be that nothing has met a damaged region of them yet.
        if len(matched):
            self._blocks.try_descriptors(self.found[matched])
        if self._faults.has_unreadable or self._faults.lost_regions:
            readable = np.array(each(is_readable, self.found[matched].tolist()), np.bool_)
            self.found[matched[~readable]] = -1

    def _confirm(self, positions: Words, advice: Words) -> int:
        positions, advice = positions[advice >= 0], advice[advice >= 0]
        if not len(advice):
            return 0
        is_match = self._blocks.are_matches(advice, self._fingerprints[positions])
        self.found[positions[is_match]] = advice[is_match]
        self._pin(advice[is_match])
        return int(is_match.sum())

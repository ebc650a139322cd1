"""Finds which blocks of a batch the pool, or the batch itself, already holds."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from engine.arrays import NO_WORDS, Words, slices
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
# A scattered duplicate needs three or four pages of its own, which a look keeps both as read and as decoded.
_BLOCKS_PER_STEP = 512

_Step = Callable[[], object]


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
        self._may_skip = is_thin and index.memory_bytes > context.settings.filter_bytes
        self._advice = self._anchors = NO_WORDS
        self._steps = self._all_steps(is_thin)
        self._step = next(self._steps, None)

    def step(self) -> bool:
        """A look that does the next step, which reads a bounded number of pages. Returns whether any is left."""
        if self._step:
            self._step()
            self._step = next(self._steps, None)
        return self._step is not None

    def advance(self) -> None:
        """A look that does all steps, going on from the one that last missed. It suits a few hundred blocks."""
        while self.step():
            pass

    def _all_steps(self, is_thin: bool) -> Iterator[_Step]:
        yield from self._asking(self._positions[::_THIN_STRIDE] if is_thin else self._sample, thorough=True)
        if is_thin and len(self._anchors):
            yield from self._asking(self._sample, thorough=True)
        if len(self._anchors):
            yield partial(self._guess_neighbours, 0)
            yield partial(self._guess_neighbours, 1)
        skips = self._may_skip and not len(self._anchors)
        yield from self._asking(self._sample if skips else self._positions, thorough=False)
        for some in slices((self.found >= 0).nonzero()[0], _BLOCKS_PER_STEP):
            yield partial(self._drop_unreadable, some)

    def _asking(self, positions: Words, thorough: bool) -> Iterator[_Step]:
        """Yields the steps that ask the index about those of the blocks that are still open."""
        unasked = positions[(self.found[positions] < 0) & self._is_unasked[positions]]
        for some in slices(unasked, _BLOCKS_PER_STEP):
            yield partial(self._look_up, some, thorough)
            if (self._advice >= 0).any():
                yield partial(self._confirm, some, self._advice)
        self._is_unasked[unasked] = False
        self._anchors = self._sample[self.found[self._sample] >= 0]

    def _look_up(self, positions: Words, thorough: bool) -> None:
        self._advice = self._index.lookup(self._fingerprints[positions, 0], thorough)

    def _guess_neighbours(self, side: int) -> None:
        anchors, open_ = self._anchors, self._positions[self.found < 0]
        nearest = anchors[np.clip(anchors.searchsorted(open_) - 1 + side, 0, len(anchors) - 1)]
        open_, nearest = (column[abs(open_ - nearest) < _SAMPLE_STRIDE] for column in (open_, nearest))
        self._counters.index_neighbour_hits += self._confirm(open_, self.found[nearest] + open_ - nearest)

    def _drop_unreadable(self, matched: Words) -> None:
        """Drops matches that cannot be read, if some sectors or regions are known to be bad.

        A restored file must not need them.
        """

        def is_readable(address: int) -> bool:
            try:
                self._reader.virtual_block(address)
            except (Corruption, Unavailable):
                return False
            return True

        # A mount reads few descriptors, so it may be that nothing has met a damaged region of them yet.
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

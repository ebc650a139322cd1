"""Finds which blocks of a batch the pool, or the batch itself, already holds."""

import numpy as np

from engine.arrays import Words
from engine.counters import Counters
from engine.dedup.index import Index
from engine.encoding.hash_tables import HashTable
from engine.mapping.virtual_blocks import VirtualBlocks

_SAMPLE_STRIDE = 16


def first_copies(fingerprints: Words) -> Words:
    """For each block, the position of the first one with the same fingerprint."""
    firsts = HashTable()
    firsts.add(fingerprints[::-1, 0], np.arange(len(fingerprints))[::-1])
    copies = firsts.lookup(fingerprints[:, 0])
    # Equal prefixes are not proof. The rare block that only shares one stands alone.
    repeats = (copies != np.arange(len(copies))).nonzero()[0]
    alone = repeats[(fingerprints[repeats] != fingerprints[copies[repeats]]).any(axis=1)]
    copies[alone] = alone
    return copies


class Matcher:
    def __init__(self, index: Index, blocks: VirtualBlocks, counters: Counters) -> None:
        self._index = index
        self._blocks = blocks
        self._counters = counters

    def match(self, fingerprints: Words) -> Words:
        """The address of a stored block with each fingerprint, or -1.

        Duplicates come in runs, and a run was given consecutive addresses. So a sample is looked up first
        and its neighbours are guessed, which saves most index reads and needs no filter in memory.
        """
        found = np.full(len(fingerprints), -1)
        positions = np.arange(len(fingerprints))
        sample = positions[::_SAMPLE_STRIDE]
        self._confirm(found, fingerprints, sample, self._index.lookup(fingerprints[sample, 0], thorough=True))
        anchors = sample[found[sample] >= 0]
        for step in (0, 1) if len(anchors) else ():
            open_ = positions[found < 0]
            nearest = anchors[np.clip(anchors.searchsorted(open_) - 1 + step, 0, len(anchors) - 1)]
            open_, nearest = (side[abs(open_ - nearest) < _SAMPLE_STRIDE] for side in (open_, nearest))
            guesses = found[nearest] + open_ - nearest
            self._counters.index_neighbour_hits += self._confirm(found, fingerprints, open_, guesses)
        rest = positions[(found < 0) & (positions % _SAMPLE_STRIDE != 0)]
        if len(rest):
            self._confirm(
                found, fingerprints, rest, self._index.lookup(fingerprints[rest, 0], thorough=False)
            )
        return found

    def _confirm(self, found: Words, fingerprints: Words, positions: Words, advice: Words) -> int:
        positions, advice = positions[advice >= 0], advice[advice >= 0]
        if not len(advice):
            return 0
        held = self._blocks.hold(advice, fingerprints[positions])
        found[positions[held]] = advice[held]
        return int(held.sum())

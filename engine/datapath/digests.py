"""What the block in each slot is: a repeated pattern, or else a fingerprint and a checksum."""

import numpy as np

from engine.arrays import Octets, Words, distinct
from engine.encoding import blocks as kernel


class Digests:
    """Keeps a digest for each slot of an array of blocks.

    Except for a fragment, a slot does not change in its batch, so its digest may be taken before the flush.
    """

    def __init__(self, blocks: Octets, key: bytes | None) -> None:
        """`key` is that for the fingerprints of an encrypted pool."""
        self.blocks, self._key = blocks, key
        self.patterns, self.checksums, self.pairs = np.empty((3, len(blocks)), np.int64)
        self.fingerprints = np.empty((len(blocks), 4), np.int64)
        self._known = np.zeros(len(blocks), np.bool_)

    def missing(self, slots: Words) -> Words:
        """Returns those of the slots that have no digest yet."""
        return distinct(slots[~self._known[slots]])

    def take(self, slots: Words) -> None:
        """Works out the digests of some slots. Any thread may run it, but no two for the same slot."""
        patterns, checksums, pairs = np.empty((3, len(slots)), np.int64)
        fingerprints = np.empty((len(slots), 4), np.int64)
        kernel.classify(self.blocks, slots, patterns, fingerprints, checksums, pairs, self._key)
        self.patterns[slots], self.checksums[slots] = patterns, checksums
        self.fingerprints[slots], self.pairs[slots] = fingerprints, pairs
        self._known[slots] = True

    def forget(self, slots: slice | Words) -> None:
        """Drops the digests of slots that are about to be written again."""
        self._known[slots] = False

"""Tells in one pass, and in little memory, which ranges of addresses have wrong counts of references.

Each address has a random odd weight. For each range, the weights of all references in the maps add up to the same as
the weights times the stored counts. One wrong count always breaks that, and several cancel out about once in 2^60.
"""

import numpy as np
from numpy.typing import NDArray

from engine.arrays import Words
from engine.encoding.cell_words import PAGE_CELLS

# The multipliers of SplitMix64, after which each bit of the result depends on all bits of the input.
_MIXERS = (np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB))
_LEAST_RANGE = 8 * PAGE_CELLS


class ReferenceSums:
    """Keeps one weighted sum of references for each range of addresses."""

    def __init__(self, high: int, most_words: int, seed: int) -> None:
        """Covers the addresses below `high`. Neither the sums nor one range have more than `most_words` entries."""
        self._high, self._seed = high, np.uint64(seed)
        pages_each = -(-high // PAGE_CELLS // most_words)
        self.range_length = max(min(_LEAST_RANGE, most_words), pages_each * PAGE_CELLS)
        self._sums = np.zeros(-(-high // self.range_length), np.uint64)

    def _weights(self, addresses: Words) -> NDArray[np.uint64]:
        mixed = addresses.astype(np.uint64) + self._seed
        for multiplier in _MIXERS:
            mixed = (mixed ^ mixed >> np.uint64(30)) * multiplier
        return mixed ^ mixed >> np.uint64(31) | np.uint64(1)

    def add(self, addresses: Words) -> None:
        """Takes in one reference to each address."""
        addresses = addresses[addresses < self._high]
        np.add.at(self._sums, addresses // self.range_length, self._weights(addresses))

    def agree(self, first: int, references: Words) -> bool:
        """Returns whether the whole range from `first` on has got exactly these references."""
        weights = self._weights(np.arange(first, first + len(references)))
        return bool((weights * references.astype(np.uint64)).sum() == self._sums[first // self.range_length])

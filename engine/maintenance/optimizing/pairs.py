"""The duplicates that one reading of the maps merges, in two words each.

    key   = address of the copy << 24 | row of its value
    value = address of the block to keep << 24 | low bits of the checksum that both had when they were compared

Only the keys are sorted, which needs no more memory.
"""

import numpy as np

from engine.arrays import Mask, Words, aligned_buffer
from engine.encoding.block_words import checksum_of

_PAIR_BYTES = 16
# An address has at most 39 bits.
_LOW_BITS = 24
_LOW_MASK = (1 << _LOW_BITS) - 1


class Pairs:
    """Holds pairs of a copy and the block to keep, in a fixed amount of memory.

    It is filled, sorted and gone through with `candidates`, after which `find` knows the confirmed pairs.
    """

    def __init__(self, memory_bytes: int) -> None:
        capacity = min(1 << _LOW_BITS, max(1, memory_bytes // _PAIR_BYTES))
        self._keys, self._values = aligned_buffer(capacity * _PAIR_BYTES).view(np.int64).reshape(2, -1)
        self.added_count = self.confirmed_count = 0

    @property
    def is_full(self) -> bool:
        return self.added_count == len(self._keys)

    def clear(self) -> None:
        self.added_count = self.confirmed_count = 0

    def add(self, pairs: Words) -> Words:
        """Takes rows of a copy and the block to keep, and returns those for which there was no room."""
        rows = np.arange(self.added_count, min(self.added_count + len(pairs), len(self._keys)))
        copies, kept = pairs[: len(rows)].T
        self._keys[rows], self._values[rows] = copies << _LOW_BITS | rows, kept << _LOW_BITS
        self.added_count += len(rows)
        return pairs[len(rows) :]

    def sort(self) -> None:
        """Orders the pairs by their copies. Any thread may call it."""
        self._keys[: self.added_count].sort()

    def candidates(self, part: slice) -> Words:
        """Returns some of the pairs, as `add` took them."""
        keys = self._keys[: self.added_count][part]
        return np.column_stack((keys, self._values[keys & _LOW_MASK])) >> _LOW_BITS

    def confirm(self, part: slice, seals: Words) -> None:
        """Takes the seal of each of those pairs, or 0 if it is not to be merged. Call it for the parts in order."""
        keys = self._keys[: self.added_count][part][seals != 0]
        self._values[keys & _LOW_MASK] |= checksum_of(seals[seals != 0]) & _LOW_MASK
        self._keys[self.confirmed_count :][: len(keys)] = keys
        self.confirmed_count += len(keys)

    def find(self, addresses: Words) -> tuple[Mask, Words]:
        """Returns which addresses are copies, and for each of those a value for `kept_of` and `agree`."""
        keys = self._keys[: self.confirmed_count]
        nearest = keys[np.minimum(keys.searchsorted(addresses << _LOW_BITS), len(keys) - 1)]
        is_copy: Mask = nearest >> _LOW_BITS == addresses
        return is_copy, self._values[nearest[is_copy] & _LOW_MASK]


def kept_of(values: Words) -> Words:
    return values >> _LOW_BITS


def agree(values: Words, seals: Words) -> Mask:
    """Returns which of the blocks to keep still have the checksum with which they were compared."""
    agreeing: Mask = (values ^ checksum_of(seals)) & _LOW_MASK == 0
    return agreeing

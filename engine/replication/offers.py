"""An offer as arrays: runs of changed blocks, and a fingerprint for each block that is neither zeros nor a pattern.

A run is its first block, its count of blocks, and what fills them: 0 for zeros, the four bytes of a pattern, or
HASHED. Runs ascend and never overlap, within an offer and from one to the next, which bounds the receiver's work.
"""

from typing import NamedTuple

import numpy as np

from engine.arrays import BLOCK_BYTES, NO_WORDS, Mask, Octets, Words, run_starts
from engine.datapath.digests import Digests
from engine.mapping.entries import BLOCK, pattern_of, tagged
from engine.replication.messages import BATCH_BLOCKS, Offer, Want, violation

HASHED = -1
_RUN_BYTES, _FINGERPRINT_BYTES = 24, 32


class Batch(NamedTuple):
    # Rows of first block, count and filling.
    runs: Words
    # The numbers of the hashed blocks, and a row of four words for each.
    numbers: Words
    fingerprints: Words

    @property
    def end(self) -> int:
        """The block after the last one."""
        return int(self.runs[-1, 0] + self.runs[-1, 1])

    def offer(self) -> Offer:
        return Offer(self.runs.tobytes(), self.fingerprints.tobytes())


def runs_of(numbers: Words, entries: Words) -> Words:
    """Returns the runs for blocks in ascending order, with their entries in a map."""
    fillings = np.where(tagged(entries, BLOCK), HASHED, pattern_of(entries))
    starts = (run_starts(numbers - np.arange(len(numbers))) | run_starts(fillings)).nonzero()[0]
    return np.column_stack((numbers[starts], np.diff(starts, append=len(numbers)), fillings[starts]))


def read_offer(offer: Offer, first_block: int, size: int) -> Batch:
    """Unpacks an offer, and refuses one that reaches below `first_block` or beyond `size` bytes."""
    if not 0 < len(offer.runs) <= BATCH_BLOCKS * _RUN_BYTES or len(offer.runs) % _RUN_BYTES:
        raise violation("an offer has no runs, or too many")
    runs, filled, hashed = np.frombuffer(offer.runs, np.int64).reshape(-1, 3), 0, [NO_WORDS]
    for first, count, filling in runs.tolist():
        if first < first_block or count < 1 or (first + count - 1) * BLOCK_BYTES >= size:
            raise violation("an offer is out of order, or outside the snapshot")
        first_block, filled = first + count, filled + count * (filling != 0)
        if filled > BATCH_BLOCKS or not HASHED <= filling < 1 << 32:
            raise violation("an offer has too many blocks, or an impossible pattern")
        if filling == HASHED:
            hashed.append(np.arange(first, first + count))
    numbers = np.concatenate(hashed)
    if len(offer.fingerprints) != len(numbers) * _FINGERPRINT_BYTES:
        raise violation("an offer has the wrong number of fingerprints")
    return Batch(runs, numbers, np.frombuffer(offer.fingerprints, np.int64).reshape(-1, 4).copy())


def want_of(wanted: Mask) -> Want:
    return Want(np.packbits(wanted, bitorder="little").tobytes())


def read_want(want: Want, count: int) -> Mask:
    if len(want.bits) != -(-count // 8):
        raise violation("its answer does not fit the offer")
    return np.unpackbits(np.frombuffer(want.bits, np.uint8), count=count, bitorder="little").astype(np.bool_)


def fingerprints_of(blocks: Octets, key: bytes | None) -> Words:
    """Returns a row for each block, with zeros for a pattern, which has none. Any thread may call it."""
    digests = Digests(blocks, key)
    digests.take(np.arange(len(blocks)))
    return np.where(digests.patterns[:, None] < 0, digests.fingerprints, 0)

"""Decides when the pool is optimized, and which blocks of a leaf are rewritten. It only computes.

A block is *settled* if its segment is: the optimizer has written that segment, or found nothing to gain in it.
Only a block that is not settled gives cause to rewrite anything, so a pool that nobody changes comes to rest.
"""

import numpy as np

from engine.arrays import BLOCK_BYTES, Mask, Words, distinct
from engine.encoding.block_words import RAW, ZSTD, bytes_in_group, codec_of, position_of, segment_of

# Clients count as idle after so many seconds in a row with fewer requests. Guests that do nothing still log a little.
IDLE_SECONDS, IDLE_REQUESTS_PER_SECOND = 20, 50
# On groups of 16 KiB, higher levels take twice the time and save under one percent more.
DEEP_ZSTD_LEVEL = 13
# On groups of 32 KiB, zstd searches as hard only from this level on.
WIDE_ZSTD_LEVEL = 16
# A pass reads all maps and the whole index, so in the background it waits for this much new data.
_LEAST_SEGMENTS, _LEAST_SHARE = 4, 1 / 64
# The settled blocks of a leaf move along with its new ones if those are this many, or if it lies in more segments.
_NEW_SHARE, _MOST_SEGMENTS = 1 / 8, 16
# A reader in order hardly notices a gap of this size, or one jump for so many blocks.
_GAP_BYTES, _BLOCKS_PER_JUMP = 4 * BLOCK_BYTES, 128
# Blocks that are in order stay where they are, unless rewriting them saves this share.
_LEAST_SAVING = 0.02
# Blocks of this average size take no more room than their metadata, and are not worth compressing again.
_TINY_BYTES = 64


def is_worth_a_pass(new_bytes: int, data_bytes: int, segment_bytes: int) -> bool:
    return new_bytes >= max(_LEAST_SEGMENTS * segment_bytes, _LEAST_SHARE * data_bytes)


def blocks_to_consider(places: Words, is_settled: Mask, is_private: Mask) -> Mask:
    """Returns which of a leaf's stored blocks to try. A shared one is placed by the first leaf that meets it."""
    new: Mask = ~is_settled
    is_scattered = len(distinct(segment_of(places[is_private]))) > _MOST_SEGMENTS
    if new.any() and (is_scattered or new.mean() >= _NEW_SHARE):
        return new | is_private
    return new


def is_in_order(places: Words, seals: Words) -> bool:
    """Returns whether blocks, given in their LUN's order, are also stored in nearly that order."""
    steps = np.diff(position_of(places))
    jumps = (steps < 0) | (steps > bytes_in_group(seals[:-1]) + _GAP_BYTES)
    return bool(jumps.sum() <= 1 + len(places) // _BLOCKS_PER_JUMP)


def may_shrink(places: Words, stored_bytes: int, pool_codec: int) -> bool:
    """A pool that was not given zstd keeps its codec, and what no codec could shrink is not tried again."""
    is_tiny = stored_bytes <= _TINY_BYTES * len(places)
    return pool_codec == ZSTD and not is_tiny and bool((codec_of(places) != RAW).any())


def saves_enough(old_bytes: int, new_bytes: int) -> bool:
    return new_bytes <= old_bytes * (1 - _LEAST_SAVING)

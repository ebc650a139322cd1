"""Decides which segments a round of garbage collection empties. It only computes, and touches no pool.

Two things are scarce. Host space is won by segments that hold garbage, and slots by segments that are
less than full, whether from garbage or because a checkpoint sealed them short.
"""

import enum
from dataclasses import dataclass

import numpy as np

from engine.arrays import Mask, Words
from engine.storage.device import SECTOR_BYTES

# A checkpoint seals up to four open segments, and may need a slot for the table. Second copies wait for room.
CHECKPOINT_SEGMENTS = 6
# A round leaves this many writable, for its checkpoint and for the two segments that it may have open.
UNTOUCHED_SEGMENTS = CHECKPOINT_SEGMENTS + 2
# The most that one round writes, which bounds how long a writer waits for it.
ROUND_SEGMENTS = 16
# With less of the fast tier free, its slots count as scarce. With over the second, what has spilled returns.
FAST_SHORT_SHARE, FAST_ROOMY_SHARE = 1 / 8, 1 / 4
_MOST_VICTIMS = 8 * ROUND_SEGMENTS
# Groups do not fill a segment to its end, so the survivors are planned to take this share of it.
_PACKING = 0.9
# Moving a fuller segment would cost over thirteen bytes for each that it frees.
_FULLEST_FOR_SLOTS = 0.93
# With fewer descriptors left in the boot area, short metadata segments are merged as if slots were scarce.
_FEW_DESCRIPTORS = 1024
# A round itself leaves about three short segments, so it must gain more, in segments, unless the need is dire.
_LEAST_GAIN, _LEAST_GAIN_FOR_SLOTS = 2.0, 3.5
# `lsfs gc` goes on for this share of a segment, but not for less than a checkpoint writes.
_LEAST_THOROUGH_GAIN, _CHECKPOINT_BYTES = 1 / 8, 32 * SECTOR_BYTES
# Reading a victim and logging its moves costs about as much as copying this share of a segment.
_FIXED_COST = 1 / 16
# How many short segments may pile up before they are merged: on request, when idle, and for each free slot.
_SHORT_WHEN_THOROUGH, _SHORT_WHEN_IDLE, _SHORT_PER_FREE_SLOT = 8, 64, 1 / 16


class Effort(float, enum.Enum):
    """The fullest that a segment may be, as a share of what it stores, to be collected for host space."""

    BUSY = 0.25
    IDLE = 0.7
    THOROUGH = 0.95


# Downloading a byte costs about as much as storing it for months, so a bucket is collected lazily.
_REMOTE_FULLEST = {Effort.BUSY: 0.1, Effort.IDLE: 0.3, Effort.THOROUGH: 0.8}


@dataclass(frozen=True)
class Candidates:
    """The stored segments that could be collected, as parallel arrays."""

    segments: Words
    live_bytes: Words
    stored_bytes: Words
    # How many segments have been opened since each was.
    ages: Words
    has_copy: Mask
    # Whether it lies in a slot that is kept for a full host, and there is room to move it out.
    in_spare_slot: Mask


@dataclass(frozen=True)
class Room:
    """The state of the pool's space at the start of a round."""

    segment_bytes: int
    free_slots: int
    writable_segments: int
    descriptors_left: int
    # Whether collection should run ahead of the writers.
    is_short: bool
    # Whether a writer waits for space, or the reserve is running out.
    is_dire: bool
    # Whether metadata has second copies, so that a round leaves one more short segment.
    keeps_copies: bool = False
    # Whether a victim may have to be downloaded.
    is_remote: bool = False


def round_segments(room: Room) -> int:
    """Returns how many segments one round may fill."""
    return min(ROUND_SEGMENTS, room.writable_segments - UNTOUCHED_SEGMENTS)


def choose_victims(candidates: Candidates, room: Room, effort: Effort) -> Words:
    """Returns the segments for one round, best first, or none unless together they gain enough."""
    eligible, gain, least_gain = _aim(candidates, room, effort)
    # An empty segment costs nothing to free: the next checkpoint does it.
    chosen = (eligible & (candidates.live_bytes > 0)).nonzero()[0]
    slots = 1 + candidates.has_copy[chosen]
    cost, gain = candidates.live_bytes[chosen] * slots, gain[chosen] * slots
    # Old segments are unlikely to lose more by themselves, so waiting would gain little.
    worth = gain / (cost + _FIXED_COST * room.segment_bytes) * np.log2(4 + candidates.ages[chosen])
    order = (-worth).argsort(kind="stable")
    budget = round_segments(room) * room.segment_bytes * _PACKING
    order = order[: max(1, cost[order].cumsum().searchsorted(budget))][:_MOST_VICTIMS]
    return candidates.segments[chosen[order] if gain[order].sum() >= least_gain else chosen[:0]]


def _aim(candidates: Candidates, room: Room, effort: Effort) -> tuple[Mask, Words, float]:
    """Returns, for the most pressing need, the eligible segments, their gains, and the least gain worth a round."""
    live, stored, full = candidates.live_bytes, candidates.stored_bytes, room.segment_bytes
    if room.is_short or room.descriptors_left < _FEW_DESCRIPTORS:
        # Up to a sector of any segment is too small for one more raw block.
        eligible = live < _FULLEST_FOR_SLOTS * (full - SECTOR_BYTES)
        return (
            eligible,
            full - live,
            full * (_LEAST_GAIN if room.is_dire else _LEAST_GAIN_FOR_SLOTS + room.keeps_copies),
        )
    if (in_spare_slot := candidates.in_spare_slot & (live > 0)).any():
        return in_spare_slot, full - live, 0
    # Live bytes include the room kept for ids, so a full segment of tiny groups can store little.
    short = (np.maximum(stored, live) < full // 2) & (live > 0)
    if short.sum() > _short_segments_tolerated(room, effort):
        return short, full - live, 0
    thorough_gain = max(full * _LEAST_THOROUGH_GAIN, _CHECKPOINT_BYTES)
    return (
        live < (_REMOTE_FULLEST[effort] if room.is_remote else effort) * stored,
        stored - live,
        thorough_gain if effort == Effort.THOROUGH else full * _LEAST_GAIN,
    )


def _short_segments_tolerated(room: Room, effort: Effort) -> int:
    """Returns how many short segments may accumulate before they are merged.

    Merging wins only slots, so it waits for clients to fall quiet while slots are plentiful.
    """
    if effort == Effort.THOROUGH:
        return _SHORT_WHEN_THOROUGH
    return max(_SHORT_WHEN_IDLE, int(room.free_slots * _SHORT_PER_FREE_SLOT) if effort == Effort.BUSY else 0)

"""Sums over the descriptors, so that nothing has to read them all: for each kind, and for each stretch of slots.

They are whole in memory, at 32 bytes for some thousands of slots. They only steer, and can be counted again.
"""

import copy
from collections.abc import Iterable

import numpy as np

from engine.arrays import Words
from engine.storage.descriptors import STRIPED_KINDS, Descriptor, DescriptorRows, Kind, kind_in
from engine.storage.ledger.directory import FIRST_TALLY_REGION
from engine.storage.ledger.table import Backing, Table

# The columns of a stretch: its slots in use, its segments of data or pages, and their live and dead bytes.
USED, SEGMENTS, LIVE, DEAD = range(4)
_WIDTH = 4
# Row 0 has the pool's own numbers, and the next ones those of each kind. From here the tiers' stretches alternate.
_FIRST_STRETCH_KEY = 8
_STRIPED = frozenset(map(int, STRIPED_KINDS))


class Tallies:
    def __init__(self, backing: Backing, stretch_slots: int, parity: int) -> None:
        self.table = Table(backing, FIRST_TALLY_REGION, _WIDTH)
        self.stretch_slots, self._parity = stretch_slots, parity
        self.segment_count: dict[int, int] = dict.fromkeys(Kind, 0)
        self.live_bytes: dict[int, int] = dict.fromkeys(Kind, 0)
        self.settled_bytes = 0
        self._set_stretches(np.zeros((2, _WIDTH), np.int64))
        self._changed: set[int] = set()

    def _set_stretches(self, rows: Words) -> None:
        # Every page that is stored changes a few words, for which a flat view is several times faster than numpy.
        self._stretches, self._words = rows, rows.reshape(-1).data

    def _index(self, slot: int) -> int:
        return 2 * (~slot // self.stretch_slots) + 1 if slot < 0 else 2 * (slot // self.stretch_slots)

    def _reach(self, length: int) -> None:
        if length > len(self._stretches):
            self._set_stretches(
                np.pad(self._stretches, ((0, length + length // 4 - len(self._stretches)), (0, 0)))
            )

    def stretches(self, is_fast: bool, high: int) -> Words:
        """Returns a row for each stretch that has slots below `high`."""
        count = -(-high // self.stretch_slots)
        self._reach(2 * count)
        return self._stretches[int(is_fast) : 2 * count : 2]

    @property
    def changed_count(self) -> int:
        return len(self._changed)

    def change(self, slot: int, old: Descriptor, new: Descriptor) -> None:
        self._changed.add(index := self._index(slot))
        self._reach(index + 1)
        for descriptor, sign in ((old, -1), (new, 1)):
            if kind := kind_in(descriptor.shape):
                self._add(_WIDTH * index, descriptor, kind, sign)

    def _add(self, at: int, descriptor: Descriptor, kind: int, sign: int) -> None:
        words, live = self._words, descriptor.live_bytes
        self.segment_count[kind] += sign
        self.live_bytes[kind] += sign * live
        words[at + USED] += sign
        if kind in _STRIPED:
            self.settled_bytes += sign * live * (kind == Kind.DATA and descriptor.is_settled)
            words[at + SEGMENTS] += sign
            words[at + LIVE] += sign * live
            words[at + DEAD] += sign * max(0, descriptor.payload_bytes(self._parity) - live)

    def count(self, rows: DescriptorRows) -> None:
        """Adds descriptors that were not counted so far."""
        rows = rows.take(rows.shapes != 0)
        kinds, live, slots = rows.kinds, rows.live_bytes, rows.slots
        for kind in np.unique(kinds).tolist():
            self.segment_count[kind] += int((kinds == kind).sum())
            self.live_bytes[kind] += int(live[kinds == kind].sum())
        self.settled_bytes += int(live[rows.are_settled].sum())
        indexes = 2 * (np.where(slots < 0, ~slots, slots) // self.stretch_slots) + (slots < 0)
        striped, dead = np.isin(kinds, STRIPED_KINDS), np.maximum(0, rows.payload_bytes(self._parity) - live)
        self._reach(int(indexes.max(initial=0)) + 1)
        sums = np.column_stack((np.ones_like(live), striped, striped * live, striped * dead))
        np.add.at(self._stretches, indexes, sums)

    def clear(self) -> None:
        for sums in (self.segment_count, self.live_bytes):
            sums.update(dict.fromkeys(sums, 0))
        self.settled_bytes = 0
        self._set_stretches(np.zeros_like(self._stretches))

    def agree_with(self, rows: Iterable[DescriptorRows]) -> bool:
        """Returns whether the sums are those of these descriptors."""
        other = copy.copy(self)
        other.segment_count, other.live_bytes = dict(self.segment_count), dict(self.live_bytes)
        other.clear()
        for some in rows:
            other.count(some)
        length = _FIRST_STRETCH_KEY + max(len(self._stretches), len(other._stretches))
        return np.array_equal(self.rows(length, (0, 0, 0)), other.rows(length, (0, 0, 0)))

    def row_count(self, high: int, fast_high: int) -> int:
        return _FIRST_STRETCH_KEY + 2 * -(-max(high, fast_high) // self.stretch_slots)

    def rows(self, count: int, own: tuple[int, int, int]) -> Words:
        """Returns the first rows of the table as they should be. `own` are the other numbers of row 0."""
        self._reach(count)
        kinds = [(self.segment_count[kind], self.live_bytes[kind], 0, 0) for kind in list(Kind)[1:]]
        return np.concatenate(([(*own, self.settled_bytes), *kinds], self._stretches))[:count]

    def load(self, rows: Words) -> None:
        """Sets the sums from the stored rows of the table."""
        self.settled_bytes = rows.item(0, -1)
        self._set_stretches(rows[_FIRST_STRETCH_KEY:].copy())
        for kind in list(Kind)[1:]:
            self.segment_count[kind], self.live_bytes[kind] = rows[kind, :2].tolist()

    def mark_all_changed(self) -> None:
        self._changed.update(range(len(self._stretches)))

    def update_table(self, own: tuple[int, int, int]) -> None:
        """Sets the rows that have changed, for a checkpoint. A pool without a ledger counts them at each mount."""
        changed, self._changed = self._changed, set()
        if self.table.is_paged:
            for key, row in enumerate(map(tuple, self.rows(_FIRST_STRETCH_KEY, own).tolist())):
                if self.table.peek(key) != row:
                    self.table.set(key, row)
            for index in changed:
                self.table.set(_FIRST_STRETCH_KEY + index, tuple(self._stretches[index].tolist()))

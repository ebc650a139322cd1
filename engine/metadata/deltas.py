"""Changes to cells that no stored page has yet, bucketed by page, in an active set and a frozen one."""

import numpy as np

from engine.arrays import Words
from engine.counters import Counters
from engine.encoding import bloom
from engine.encoding.cells import apply_deltas, drop_deltas, file_deltas, list_deltas
from engine.invariants import require

DELTA_BYTES = 16
# What Python needs for the deltas of one page, beside the deltas themselves.
_BUCKET_BYTES = 200
_FILTER_BYTES = 1 << 15


class _DeltaSet:
    def __init__(self) -> None:
        self.buckets: dict[int, bytearray] = {}
        self.filter = np.zeros(_FILTER_BYTES, np.uint8)


class Deltas:
    def __init__(self, counters: Counters) -> None:
        self._counters = counters
        self._active = _DeltaSet()
        self._frozen = _DeltaSet()
        self._count = 0
        # Pages with replayed deltas that their stored copy may include already. Only reading it can tell.
        self.uncertain: set[int] = set()

    @property
    def page_count(self) -> int:
        return len(self._active.buckets) + len(self._frozen.buckets)

    @property
    def memory_bytes(self) -> int:
        return self._count * DELTA_BYTES + self.page_count * _BUCKET_BYTES

    def record(self, rows: Words) -> None:
        """Adds rows as a checkpoint holds them. Those of one page are together, and in order."""
        bloom.add(self._active.filter, rows[:, 1])
        file_deltas(self._active.buckets, rows)
        self._count += len(rows)

    def apply(self, page: int, cells: Words, included: int) -> None:
        """Brings a stored image up to date. Additions are not idempotent, so `included` must be exact."""
        for deltas in (self._frozen, self._active):
            if not bloom.contains(deltas.filter, page):
                self._counters.delta_filter_skips += 1
            elif bucket := deltas.buckets.get(page):
                apply_deltas(cells, bucket, included)

    def drop(self, page: int) -> int:
        """Forgets a page's deltas, and returns how many it had."""
        self.uncertain.discard(page)
        dropped = len(self._frozen.buckets.pop(page, b"")) + len(self._active.buckets.pop(page, b""))
        self._count -= dropped // DELTA_BYTES
        return dropped // DELTA_BYTES

    def drop_included(self, page: int, included: int) -> None:
        """Forgets the deltas that a page's new stored copy includes. Those that came while it was encoded stay."""
        self.uncertain.discard(page)
        self.drop_frozen(page)
        if bucket := self._active.buckets.get(page):
            self._count -= drop_deltas(bucket, included)
            if not bucket:
                del self._active.buckets[page]

    def has(self, page: int) -> bool:
        return page in self._active.buckets or page in self._frozen.buckets

    def freeze(self) -> None:
        require(not self._frozen.buckets, "one destage of the deltas ends before the next begins")
        self._frozen, self._active = self._active, _DeltaSet()

    def frozen_pages(self) -> list[int]:
        return sorted(self._frozen.buckets)

    def carried_rows(self, page: int) -> Words:
        """Merges a page's frozen deltas into rows that have the same effect if they are logged after its active ones.

        Each row has whether it is an addition, the cell and the value.
        """
        merged: dict[int, tuple[int, int]] = {}
        for adds, cell, value in list_deltas(self._frozen.buckets[page]):
            is_addition, earlier = merged.get(cell, (1, 0)) if adds else (0, 0)
            merged[cell] = (is_addition, earlier + value)
        for adds, cell, value in list_deltas(self._active.buckets.get(page, b"")):
            if not adds:
                merged.pop(cell, None)
            elif (row := merged.get(cell)) and not row[0]:
                merged[cell] = (0, row[1] + value)
        rows = [(is_addition, cell, value) for cell, (is_addition, value) in merged.items()]
        return np.array(rows, np.int64).reshape(-1, 3)

    def drop_frozen(self, page: int) -> None:
        self._count -= len(self._frozen.buckets.pop(page)) // DELTA_BYTES

    def is_frozen(self, page: int) -> bool:
        return page in self._frozen.buckets

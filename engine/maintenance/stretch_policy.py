"""Decides in which stretches of slots the collector looks for victims. It only computes, and touches no pool.

Reading all descriptors for each round would cost in proportion to the pool. A *window* is the few stretches with
most to gain. One that had no victims is passed over until it has more to gain than it had then.
"""

from collections.abc import Hashable

import numpy as np

from engine.arrays import Words
from engine.storage.ledger.tallies import DEAD, LIVE, SEGMENTS

# So many are taken for their dead bytes, which cost the host's space, and as many for their unused room.
_BEST = 2


class Windows:
    """Chooses the windows of one tier, and remembers which stretches had no victims."""

    def __init__(self) -> None:
        # For each purpose, what each stretch had to gain when it was found to have no victims, or 0.
        self._barren: dict[Hashable, Words] = {}

    @staticmethod
    def _gains(tallies: Words, segment_bytes: int) -> Words:
        unused = np.maximum(0, tallies[:, SEGMENTS] * segment_bytes - tallies[:, LIVE])
        return np.column_stack((tallies[:, DEAD], unused))

    def choose(self, purpose: Hashable, tallies: Words, segment_bytes: int) -> list[int]:
        """Returns the next window, which is empty once all are barren. It has all stretches if those are few."""
        if self.is_whole(tallies):
            return list(range(len(tallies)))
        gains = self._gains(tallies, segment_bytes)
        marks = self._marks(purpose, len(tallies))
        # A stretch that was emptied meanwhile starts anew.
        marks[gains.sum(axis=1) < marks - 2 * segment_bytes] = 0
        fresh = (gains.sum(axis=1) > marks).nonzero()[0]
        if len(fresh) <= 2 * _BEST:
            return fresh.tolist()
        return np.unique(fresh[(-gains[fresh]).argpartition(_BEST, axis=0)[:_BEST]]).tolist()

    @staticmethod
    def is_whole(tallies: Words) -> bool:
        return len(tallies) <= 2 * _BEST

    def note_barren(self, purpose: Hashable, tallies: Words, segment_bytes: int, window: list[int]) -> None:
        gains = self._gains(tallies[window], segment_bytes).sum(axis=1)
        self._marks(purpose, len(tallies))[window] = gains + segment_bytes

    def forget(self) -> None:
        self._barren.clear()

    def _marks(self, purpose: Hashable, length: int) -> Words:
        marks = self._barren.get(purpose, np.zeros(0, np.int64))[:length]
        self._barren[purpose] = np.pad(marks, (0, length - len(marks)))
        return self._barren[purpose]

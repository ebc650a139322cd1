"""Recognizes a flood of random writes, during which blocks that have no neighbours get lz4 instead of zstd."""

import math

import trio

from engine.arrays import Mask

# For each core. From this rate on, zstd on lone blocks would take about a fifth of the machine from the clients.
_BLOCKS_PER_SECOND = 10_000


class FloodDetector:
    """Judges each batch by the time since the one before, and by whether writers had to wait meanwhile."""

    def __init__(self, cores: int) -> None:
        self._least_rate = _BLOCKS_PER_SECOND * cores
        self._judged_at = -math.inf
        self._is_flood = self._was_awaited = False

    def note_waiting_writer(self) -> None:
        self._was_awaited = True

    def judge(self, breaks: Mask, is_full: bool) -> bool:
        """Returns whether a batch is part of a flood. `breaks` marks those of its new blocks that begin a group."""
        now, lone_count = trio.current_time(), int(breaks.sum())
        # A flood lasts down to half the rate. Else one stall would bring zstd back, and zstd keep the rate low.
        rate = self._least_rate / (2 if self._is_flood else 1)
        holds_up_writers = self._was_awaited and 2 * lone_count > len(breaks)
        self._is_flood = is_full and (holds_up_writers or lone_count > (now - self._judged_at) * rate)
        self._judged_at, self._was_awaited = now, False
        return self._is_flood

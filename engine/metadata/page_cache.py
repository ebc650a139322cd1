"""Decoded pages, always current, in one array so that a batch can read cells from many pages at once."""

import numpy as np

from engine.arrays import Words
from engine.metadata.pages import PAGE_CELLS
from engine.storage.device import aligned_buffer


class PageCache:
    """Evicts by the clock algorithm. No page is dirty: each can be rebuilt from its copy and its deltas."""

    def __init__(self, capacity: int) -> None:
        self.frames: Words = aligned_buffer(8 * PAGE_CELLS * capacity).view(np.int64).reshape(capacity, -1)
        self.frame_of: dict[int, int] = {}
        self.used = bytearray(capacity)
        self._page_in: list[int] = []
        self._vacant: list[int] = []
        self._hand = 0

    def put(self, page: int, cells: Words) -> int:
        frame = self.frame_of.get(page)
        if frame is None:
            frame = self.frame_of[page] = self._vacate()
            self._page_in[frame] = page
        self.frames[frame] = cells
        return frame

    def discard(self, page: int) -> None:
        frame = self.frame_of.pop(page, None)
        if frame is not None:
            self._vacant.append(frame)

    def _vacate(self) -> int:
        if self._vacant:
            return self._vacant.pop()
        if len(self._page_in) < len(self.used):
            self._page_in.append(0)
            return len(self._page_in) - 1
        while True:
            frame = self._hand = (self._hand + 1) % len(self.used)
            if not self.used[frame]:
                del self.frame_of[self._page_in[frame]]
                return frame
            self.used[frame] = 0

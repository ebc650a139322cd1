"""Goes through all levels of the index in the order of its keys, to find those that several blocks have."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

from engine.arrays import Mask, Words, run_starts
from engine.dedup.levels import KEY_MASK, Level, Levels
from engine.dedup.overlay import UNINDEXED
from engine.errors import Corruption, Unavailable
from engine.storage.fetcher import each

T = TypeVar("T")


def sorted_together(runs: list[Words]) -> Words:
    """Returns one table of (key, address) sorted by key. Of equal keys, those of earlier runs come first."""
    rows = np.concatenate(runs)
    return rows[rows[:, 0].argsort(kind="stable")]


def are_repeated(keys: Words) -> Mask:
    """Marks each of the sorted keys that has an equal."""
    repeats: Mask = ~run_starts(keys)
    repeats[:-1] |= repeats[1:].copy()
    return repeats


def are_unlike_previous(rows: Words) -> Mask:
    """Marks the rows that do not just repeat the key and the address before them, as a range indexed again does."""
    return run_starts(rows[:, 0]) | run_starts(rows[:, 1])


def repeated_rows(runs: list[Words]) -> Words:
    """Returns, in order, the rows whose key comes with more than one address."""
    rows = sorted_together(runs)
    rows = rows[are_repeated(rows[:, 0])]
    rows = rows[are_unlike_previous(rows)]
    return rows[are_repeated(rows[:, 0])]


def _unless_unreadable(look: Callable[[], T], instead: T) -> T:
    """Returns what a look does, or `instead` if that cannot be read and will not soon answer again."""
    try:
        return look()
    except (Corruption, Unavailable) as error:
        if not error.is_lasting:
            raise
        return instead


class KeyScan:
    """Reads all levels side by side. Its position is only a key, so levels may be written and merged meanwhile.

    Its rows are a key, an address and the generation of their level. They include hidden ones, since asking the
    overlay about every row would read it at random. `are_visible` tells for the few whose keys repeat.
    """

    def __init__(self, levels: Levels, recent: list[Words]) -> None:
        """`recent` are the sorted rows of the levels in memory, youngest first."""
        self._levels, self._recent = levels, recent
        self._start = 0
        # The chunks of the last step, by the serial number of their level and their own number.
        self._held: dict[tuple[int, int], Words] = {}

    @property
    def is_finished(self) -> bool:
        return self._start > KEY_MASK

    @property
    def progress(self) -> tuple[int, int]:
        return self._start, KEY_MASK + 1

    def next_runs(self) -> list[Words]:
        """A look that returns each level's rows in the next range of keys, which ends where some chunk does."""
        start, stack = self._start, self._levels.stack[::-1]
        spans = each(self._span, stack)
        stop = max(start + 1, min([KEY_MASK + 1, *(next_key for _, next_key in spans)]))
        # The overlay hides nothing in the levels in memory.
        runs, needed = [_between(rows, start, stop, UNINDEXED) for rows in self._recent], {}
        for level, (chunks, _) in zip(stack, spans, strict=True):
            for chunk in chunks:
                needed[level.serial, chunk] = rows = self._rows(level, chunk)
                runs.append(_between(rows, start, stop, level.generation))
        self._start, self._held = stop, needed
        return runs

    def are_visible(self, rows: Words) -> Mask:
        """A look that returns which of a few rows the overlay is not known to hide."""
        look = partial(self._levels.overlay.visible, rows[:, 1], rows[:, 2])
        return _unless_unreadable(look, np.ones(len(rows), np.bool_))

    def _span(self, level: Level) -> tuple[list[int], int]:
        """Returns the chunks of a level that may hold the next key, and the first key of the chunk after them."""

        def look() -> tuple[list[int], int]:
            # Rows with the first key of a chunk may also end the chunk before it.
            first, end = (self._levels.rank(level, key) for key in (self._start - 1, self._start))
            later = self._levels.chunks.table.first_keys(level.serial, level.chunks_at(end, end + 1))
            return level.chunks_at(max(0, first - 1), end).tolist(), int(later.min(initial=KEY_MASK + 1))

        later_runs = level.runs.first_keys[level.runs.first_keys > self._start]
        return _unless_unreadable(look, (list[int](), int(later_runs.min(initial=KEY_MASK + 1))))

    def _rows(self, level: Level, chunk: int) -> Words:
        key = (level.serial, chunk)
        if key not in self._held:
            read = partial(self._levels.chunks.read, level.serial, chunk)
            self._held[key] = _unless_unreadable(read, np.empty((0, 2), np.int64))
        return self._held[key]


def _between(rows: Words, start: int, stop: int, generation: int) -> Words:
    rows = rows[rows[:, 0].searchsorted(start) : rows[:, 0].searchsorted(stop)]
    return np.column_stack((rows, np.full(len(rows), generation)))

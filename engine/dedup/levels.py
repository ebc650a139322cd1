"""The stack of stored levels, oldest first, and the search through them."""

import contextlib
from dataclasses import dataclass, field

import numpy as np

from engine.arrays import NO_WORDS, Words, words
from engine.dedup.chunk_table import Runs
from engine.dedup.chunks import Chunks
from engine.dedup.overlay import Overlay
from engine.errors import Unavailable
from engine.metadata.page_store import PageStore
from engine.metadata.pages import PageKind
from engine.metadata.resident import Resident
from engine.storage.fetcher import each

KEY_MASK = (1 << 48) - 1
# Ends the manifest if no level has lost a tuple for sharing its key. A release that drops those also drops this.
_COMPLETE = (0, 1)
_FILTERS_LOADED_TOGETHER = 64


@dataclass(eq=False)
class Level:
    """One stored, sorted series of tuples. A chunk's *position* is its place in the order of the level's keys."""

    serial: int
    generation: int
    runs: Runs
    # The chunks whose filters are in memory, which are the first ones.
    framed: Words = field(default_factory=NO_WORDS.copy)
    # For each of those, its first key and the row of its filter. If there are more, a row of -1 stands for them all.
    first_keys: Words = field(init=False)
    frames: Words = field(default_factory=lambda: words(-1))

    def __post_init__(self) -> None:
        self.first_keys = self.runs.first_keys[:1]

    @property
    def tuple_count(self) -> int:
        return self.runs.tuple_count

    @property
    def chunk_count(self) -> int:
        return int(self.runs.positions[-1])

    def chunk_at(self, position: int) -> int:
        run = int(self.runs.positions.searchsorted(position, "right")) - 1
        return int(self.runs.first_chunks.item(run) + position - self.runs.positions.item(run))

    def chunks_at(self, start: int, stop: int) -> Words:
        """Returns the numbers of the chunks in a range of positions, which may reach past the end."""
        positions = np.arange(start, min(stop, self.chunk_count))
        runs = self.runs.positions.searchsorted(positions, "right") - 1
        return self.runs.first_chunks[runs] + positions - self.runs.positions[runs]


class Levels:
    """Keeps the list of stored levels, and searches them from the youngest to the oldest."""

    def __init__(self, store: PageStore, chunks: Chunks, is_paged: bool) -> None:
        self.chunks = chunks
        self.overlay = Overlay(store, is_paged)
        # Pairs of serial number and generation.
        self.manifest = Resident(store, PageKind.INDEX_LEVELS)
        pairs = self.manifest.values[: len(self.manifest.values) & ~1].reshape(-1, 2)
        listed = [self.assemble(*pair) for pair in pairs[pairs[:, 0] != 0].tolist()]
        self.stack = [level for level in listed if level.chunk_count]
        # What the mount could not read of the index.
        self.faults = [array.fault for array in (self.overlay, self.manifest, chunks.table) if array.fault]
        # While it is set the stack is not searched, and awaits a rebuild. Levels that share chunks, or have none,
        # count as damage, since they would not survive being flattened.
        self.is_damaged = bool(self.faults) or len({level.serial for level in self.stack}) != len(listed)
        # Whether every block in use has a tuple, even if another block has the same key.
        self.is_complete = not self.stack or bool((pairs == _COMPLETE).all(axis=1).any())

    def assemble(self, serial: int, generation: int) -> Level:
        return Level(serial, generation, self.chunks.table.runs_of(serial))

    def replace(self, old: list[Level], new: list[Level]) -> None:
        """Puts `new` in place of the adjacent levels `old`, or on top of the stack if `old` is empty."""
        at = self.stack.index(old[0]) if old else len(self.stack)
        self.stack[at : at + len(old)] = [level for level in new if level.chunk_count]
        for level in old:
            self.chunks.evict(level.framed, level.frames[: len(level.framed)])
        self.is_complete |= not self.stack
        pairs = [(level.serial, level.generation) for level in self.stack] + [_COMPLETE] * self.is_complete
        cells = np.zeros(max(len(self.manifest.values), 2 * len(pairs)), np.int64)
        cells[: 2 * len(pairs)] = np.ravel(pairs)
        self.manifest.set(np.arange(len(cells)), cells)

    def rank(self, level: Level, key: int) -> int:
        """A look that returns how many of a level's chunks begin at or below a key."""
        run = int(level.runs.first_keys.searchsorted(key, "right")) - 1
        if run < 0:
            return 0
        start, stop = level.runs.positions.item(run), level.runs.positions.item(run + 1)
        return int(
            start + self.chunks.table.rank(level.serial, level.runs.first_chunks.item(run), stop - start, key)
        )

    def load_some_filters(self) -> bool:
        """A look that loads the next few filters of the youngest level that lacks any. Returns whether it did."""
        return any(map(self._load_some_filters, reversed(self.stack)))

    def _load_some_filters(self, level: Level) -> bool:
        start = len(level.framed)
        count = min(_FILTERS_LOADED_TOGETHER, self.chunks.vacant_frame_count, level.chunk_count - start)
        if count:
            chunks = level.chunks_at(start, start + count + 1)
            first_keys = self.chunks.table.first_keys(level.serial, chunks)
            frames = self.chunks.load_filters(chunks[:count].tolist())
            level.framed = np.concatenate((level.framed, chunks[:count]))
            level.first_keys = np.concatenate((level.first_keys[:start], first_keys))
            level.frames = np.concatenate((level.frames[:start], words(*frames, -1)[: len(chunks)]))
        return bool(count)

    def lookup(self, keys: Words, found: Words, thorough: bool) -> None:
        """A look that fills in `found` where it is -1, as far as the levels can be read.

        Chunks with no filter in memory are searched only if `thorough`.
        """
        for level in reversed(self.stack):
            with contextlib.suppress(Unavailable):
                while self._load_some_filters(level):
                    pass
            self._search(level, keys, found, thorough)

    def _search(self, level: Level, keys: Words, found: Words, thorough: bool) -> None:
        def search(candidate: tuple[int, int]) -> int:
            key, at = keys.item(candidate[0]), candidate[1]
            with contextlib.suppress(Unavailable):
                if at < len(level.framed):
                    return self.chunks.search(level.framed.item(at), key)
                if rank := self.rank(level, key):
                    return self.chunks.search(level.chunk_at(rank - 1), key)
            return -1

        if candidates := self.chunks.sift(level.frames, level.first_keys, keys, found, thorough):
            addresses = words(*each(search, candidates))
            # An address is only advice, so one whose mark gives no answer may as well be tried.
            with contextlib.suppress(Unavailable):
                addresses[~self.overlay.visible(addresses, level.generation)] = -1
            found[[position for position, _ in candidates]] = addresses

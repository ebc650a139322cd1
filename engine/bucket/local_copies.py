"""The local copies of segments, within a budget: those that this host wrote, and the chunks that it has fetched.

Written segments lie in the outbox's file, and are *pinned* there until they are published. Fetched chunks lie in
the cache's file, so nothing that is fetched can overwrite the only copy of a segment. The least recently used copy
is evicted first, but data goes before metadata, as long as that takes under half of the budget.

Any thread may call the methods. The lock is never held across a call on a device.
"""

import contextlib
import threading
from collections import OrderedDict
from dataclasses import dataclass
from typing import NamedTuple

import trio

from engine.arrays import Bytes
from engine.bucket.cache_index import Entry, read_index, write_index
from engine.bucket.frames import Frames
from engine.bucket.limits import Limits, chunk_bytes
from engine.bucket.names import Name
from engine.storage.device import UNLIMITED_BYTES


class Stored(NamedTuple):
    """A segment's object. A worker thread may keep this after the segment's number has been used again."""

    name: Name
    object_bytes: int
    is_metadata: bool

    @property
    def unique(self) -> bytes:
        return self.name.unique


@dataclass(eq=False, slots=True)
class Copy:
    stored: Stored
    frames: Frames
    frame: int
    # A bit for each chunk that is there.
    chunks: int = 0
    used_bytes: int = 0
    is_pinned: bool = False
    # How many threads are writing to the frame, which must not be used again before they have ended.
    writers: int = 0


class LocalCopies:
    def __init__(self, limits: Limits, pool_id: bytes, outbox: Frames, cache: Frames) -> None:
        """Blocking call. Until `start`, the outbox's file is only read."""
        self._limits, self._pool_id = limits, pool_id
        self.outbox, self._cache = outbox, cache
        self.chunk_bytes = chunk_bytes(cache.frame_bytes)
        self._most_copies = limits.most_copies(cache.frame_bytes)
        self._lock = threading.Lock()
        self._copies: dict[Name, Copy] = {}
        self._by_frame: dict[tuple[Frames, int], Copy] = {}
        # The copies that may be evicted, the least recently used first, by file and by whether they are metadata.
        self._queues: dict[tuple[Frames, bool], OrderedDict[Copy, int]] = {
            (frames, is_metadata): OrderedDict()
            for frames in (outbox, cache)
            for is_metadata in (False, True)
        }
        self._clock = self._metadata_bytes = 0
        # How many threads are writing to the files or punching them, which `close` waits for.
        self._calls = 0
        # The bytes that cannot be evicted.
        self._fixed_bytes = 0
        self.used_bytes = self.evicted_bytes = 0
        self.host_free_bytes = UNLIMITED_BYTES
        self._is_started = self._is_closed = self.is_index_outdated = False
        self._load_index()
        self._reset(cache)
        self.measure()

    def _load_index(self) -> None:
        entries = []
        with contextlib.suppress(OSError):
            entries = read_index(self._cache.device, self._pool_id, self._most_copies)
        for name, object_bytes, frame, chunks, is_metadata, is_in_outbox in entries:
            frames = self.outbox if is_in_outbox else self._cache
            is_possible = frame < frames.count and object_bytes <= frames.frame_bytes
            if is_possible and name not in self._copies and (frames, frame) not in self._by_frame:
                copy = self._add(Copy(Stored(name, object_bytes, is_metadata), frames, frame))
                self._charge(copy, chunks & self.chunks_of(0, object_bytes))
                self._touch(copy)

    def _reset(self, frames: Frames) -> None:
        """Punches what no copy accounts for, since after a crash a file holds bytes that the index does not list."""

        def ranges(copy: Copy) -> list[tuple[int, int]]:
            return [(0, frames.frame_bytes)] if frames is self.outbox else self.ranges_of(copy.chunks)

        frames.reset({copy.frame: ranges(copy) for copy in self._copies.values() if copy.frames is frames})

    def start(self) -> None:
        """Blocking call. Frees the frames of the outbox that hold no copy, once all unpublished ones are adopted."""
        with self._lock:
            self._is_started = True
            self._fixed_bytes = sum(copy.used_bytes for copy in self._copies.values() if copy.is_pinned)
        self._reset(self.outbox)

    def chunks_of(self, offset: int, length: int) -> int:
        """Returns the bits of the chunks that a range touches."""
        if length <= 0:
            return 0
        first, end = offset // self.chunk_bytes, -(-(offset + length) // self.chunk_bytes)
        return (1 << end) - (1 << first)

    def ranges_of(self, chunks: int, most_chunks: int = 64) -> list[tuple[int, int]]:
        """Returns the offset and the length of each run of chunks."""
        ranges = []
        while chunks:
            first = (chunks & -chunks).bit_length() - 1
            count = min(most_chunks, (~(chunks >> first) & (chunks >> first) + 1).bit_length() - 1)
            ranges.append((first * self.chunk_bytes, count * self.chunk_bytes))
            chunks &= -1 << first + count
        return ranges

    def find(self, name: Name) -> Copy | None:
        """Returns the copy of an object, however few of its chunks are there, and counts that as a use."""
        with self._lock:
            if (copy := self._copies.get(name)) and not copy.is_pinned:
                self._touch(copy)
            return copy

    def present(self, name: Name) -> int:
        copy = self._copies.get(name)
        return copy.chunks if copy else 0

    def read(self, stored: Stored, offset: int, length: int, may_wait: bool = True) -> Bytes | None:
        """Returns a range, unverified, if all of it is here."""
        copy = self.find(stored.name)
        if copy is None or self.chunks_of(offset, length) & ~copy.chunks:
            return None
        return copy.frames.read(copy.frame, offset, length, may_wait)

    def fill(self, stored: Stored, offset: int, data: Bytes) -> None:
        """Blocking call. Keeps whole chunks that were fetched, if there is room. They may end with the object."""
        self.trim(len(data), lacking=None if stored.name in self._copies else self._cache)
        with self._lock:
            copy = self._copies.get(stored.name)
            if self._is_closed or self.used_bytes + len(data) > self._budget_bytes():
                return
            if copy is None and self._cache.free:
                copy = self._add(Copy(stored, self._cache, self._cache.free.pop()))
            if copy is None or copy.frames is self.outbox:
                return
            self._touch(copy)
            copy.writers += 1
            self._calls += 1
            self.used_bytes += len(data)
        chunks = 0
        try:
            with contextlib.suppress(OSError):
                self._cache.write(copy.frame, offset, [data])
                chunks = self.chunks_of(offset, len(data))
        finally:
            with self._lock:
                copy.writers -= 1
                self._calls -= 1
                self.used_bytes -= len(data)
                if self._copies.get(stored.name) is not copy:
                    self._vacate(copy)
                elif chunks:
                    self._charge(copy, chunks)
                else:
                    self._remove(copy)

    def pin_new(self, stored: Stored) -> Copy | None:
        """Takes a frame for a segment that is about to be written, if one is free."""
        with self._lock:
            if not self.outbox.free:
                return None
            return self._add(Copy(stored, self.outbox, self.outbox.free.pop(), is_pinned=True))

    def note_written(self, copy: Copy, used_bytes: int) -> None:
        with self._lock:
            self._charge(copy, self.chunks_of(0, copy.stored.object_bytes), used_bytes)

    def adopt(self, stored: Stored, frame: int, used_bytes: int) -> Copy:
        """Pins a segment that an earlier mount wrote to this frame, in place of whatever the list had there.

        `start` must follow before the outbox's file is changed again.
        """
        with self._lock:
            self._is_started, self.outbox.free, self.outbox.stale = False, [], []
            for other in {self._copies.get(stored.name), self._by_frame.get((self.outbox, frame))}:
                if other:
                    self._remove(other)
            copy = self._add(Copy(stored, self.outbox, frame, is_pinned=True))
            if 0 <= frame < self.outbox.count:
                self._charge(copy, self.chunks_of(0, stored.object_bytes), used_bytes)
            return copy

    def unpin(self, copy: Copy) -> None:
        with self._lock:
            self._fixed_bytes -= copy.used_bytes * (copy.is_pinned and self._is_started)
            copy.is_pinned, self.is_index_outdated = False, True
            if self._copies.get(copy.stored.name) is copy:
                self._touch(copy)

    def drop(self, name: Name) -> None:
        """Forgets a copy that is wrong or no longer needed. A pinned one stays, unless nothing is being written."""
        with self._lock:
            if (copy := self._copies.get(name)) and not (copy.is_pinned and self._is_started):
                self._remove(copy)

    def _add(self, copy: Copy) -> Copy:
        self._copies[copy.stored.name] = self._by_frame[copy.frames, copy.frame] = copy
        return copy

    def _touch(self, copy: Copy) -> None:
        queue = self._queues[copy.frames, copy.stored.is_metadata]
        queue[copy] = self._clock = self._clock + 1
        queue.move_to_end(copy)

    def _charge(self, copy: Copy, chunks: int, used_bytes: int | None = None) -> None:
        copy.chunks |= chunks
        if used_bytes is None:
            used_bytes = min(copy.chunks.bit_count() * self.chunk_bytes, copy.stored.object_bytes)
        growth = used_bytes - copy.used_bytes
        self.used_bytes += growth
        if copy.stored.is_metadata:
            self._metadata_bytes += growth
        if copy.is_pinned or not self._may_change(copy.frames):
            self._fixed_bytes += growth
        copy.used_bytes, self.is_index_outdated = used_bytes, True

    def _remove(self, copy: Copy) -> None:
        self._charge(copy, 0, 0)
        copy.chunks = 0
        del self._copies[copy.stored.name], self._by_frame[copy.frames, copy.frame]
        self._queues[copy.frames, copy.stored.is_metadata].pop(copy, None)
        self._vacate(copy)

    def _vacate(self, copy: Copy) -> None:
        if not copy.writers and self._may_change(copy.frames) and 0 <= copy.frame < copy.frames.count:
            copy.frames.stale.append(copy.frame)

    def _may_change(self, frames: Frames) -> bool:
        return frames is self._cache or self._is_started

    def measure(self) -> None:
        """Blocking call. Asks the host how much room it has."""
        self.host_free_bytes = self._cache.host_free_bytes()
        self._host_room_bytes = self.used_bytes + self.host_free_bytes - self._limits.host_margin_bytes

    def _budget_bytes(self) -> int:
        """Returns how much all copies may take. Reads get half the cache even if pinned copies have filled it."""
        limits = self._limits
        return min(
            max(limits.cache_bytes, self._fixed_bytes + limits.cache_bytes // 2), self._host_room_bytes
        )

    def trim(self, wanted_bytes: int = 0, lacking: Frames | None = None, wanted_frames: int = 1) -> None:
        """Blocking call. Evicts until there is room for so many more bytes, and `lacking` has free frames."""
        with self._lock:
            while lacking and len(lacking.free) + len(lacking.stale) < wanted_frames:
                if not self._evict([lacking]):
                    break
            while self.used_bytes + wanted_bytes > self._budget_bytes():
                if not self._evict([self.outbox, self._cache]):
                    break
        for frames in (self.outbox, self._cache):
            while (frame := self._take_stale(frames)) is not None:
                try:
                    frames.punch(frame)
                finally:
                    with self._lock:
                        frames.free.append(frame)
                        self._calls -= 1

    def _take_stale(self, frames: Frames) -> int | None:
        with self._lock:
            if self._is_closed or not frames.stale:
                return None
            self._calls += 1
            return frames.stale.pop()

    def _evict(self, files: list[Frames]) -> bool:
        metadata_first = 2 * self._metadata_bytes > self._budget_bytes()
        for is_metadata in (metadata_first, not metadata_first):
            queues = [self._queues[frames, is_metadata] for frames in files if self._may_change(frames)]
            if oldest := [next(iter(queue.items())) for queue in queues if queue]:
                copy, _ = min(oldest, key=lambda used: used[1])
                self.evicted_bytes += copy.used_bytes
                self._remove(copy)
                return True
        return False

    def save_index(self) -> None:
        """Blocking call. Stores the list of the copies that are not pinned, for the next mount."""
        with self._lock:
            last_used = {copy: clock for queue in self._queues.values() for copy, clock in queue.items()}
            copies = sorted(last_used, key=last_used.__getitem__)[-self._most_copies :]
            entries = [self._entry_for(copy) for copy in copies]
            self.is_index_outdated = False
        with contextlib.suppress(OSError):
            write_index(self._cache.device, self._pool_id, entries)

    def _entry_for(self, copy: Copy) -> Entry:
        name, object_bytes, is_metadata = copy.stored
        return Entry(name, object_bytes, copy.frame, copy.chunks, is_metadata, copy.frames is self.outbox)

    async def close(self) -> None:
        """Returns once no thread can write to the files any more. Downloads may outlive the pool."""
        with self._lock:
            self._is_closed = True
        while self._calls:
            await trio.sleep(0.005)

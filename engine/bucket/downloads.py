"""Fetches chunks of segments into the cache: side by side, each once, and ahead of a reader that goes in order."""

import contextlib
import itertools
from collections.abc import Iterable
from functools import partial

import trio

from engine.arrays import Bytes
from engine.bucket.limits import Limits
from engine.bucket.local_copies import LocalCopies, Stored
from engine.bucket.names import Name
from engine.bucket.requests import Requests
from engine.bucket.segments import BucketSegments
from engine.context import Context
from engine.errors import Unavailable
from engine.patience import REQUEST_SECONDS

# One connection to S3 moves about 100 MB/s, so longer ranges are split. Each request holds its range in memory.
_CHUNKS_PER_REQUEST = 8
_MOST_REQUESTS, _MOST_REQUESTS_AHEAD = 32, 16
# Pages that are stored together are mostly needed together.
_METADATA_CHUNKS = 4
# A segment of which so many chunks in a row have been wanted is being read in order.
_CHUNKS_IN_ORDER = 3
_MOST_SEGMENTS_AHEAD = 3
# What is read ahead for one reader may take this share of the cache.
_CACHE_SHARE_AHEAD = 1 / 8
# How many slots are searched for the data segments that follow one.
_SEARCHED_SLOTS = 32


class Downloads:
    def __init__(
        self,
        context: Context,
        limits: Limits,
        requests: Requests,
        copies: LocalCopies,
        segments: BucketSegments,
    ) -> None:
        self._runtime, self._health = context.runtime, context.health
        self._requests, self._copies, self._segments = requests, copies, segments
        share = int(limits.cache_bytes * _CACHE_SHARE_AHEAD) // segments.slot_bytes
        self._segments_ahead = min(_MOST_SEGMENTS_AHEAD, share)
        # The chunks of each request under way, by the event that marks its end.
        self._under_way: dict[trio.Event, tuple[Name, int]] = {}
        # Segments that were read ahead, and whose first use moves the window on.
        self._ahead: dict[Name, None] = {}
        # Why the bucket lacks an object that the pool names, once that has happened.
        self.missing: str | None = None

    def get(self, stored: Stored, offset: int, length: int) -> Bytes:
        """Blocking call, on any thread. Returns a range from the bucket, which is short if the object is."""
        length = min(length, stored.object_bytes - offset)
        fetched = self._requests.get(stored.name.key, offset, length) if length > 0 else None
        if fetched is None and length > 0:
            self.missing = f"{self._requests.url} lacks an object of the pool"
            if self._health.reason is not None:
                self.missing = (
                    f"{self._requests.url} no longer retains the state that this host reads;"
                    " remount the pool, by unmounting it and mounting it again"
                )
            # An object that was deleted by mistake may be put back. So it is not given up, but nobody waits for it.
            raise Unavailable(self.missing, REQUEST_SECONDS)
        return fetched.data[:length] if fetched else b""

    def fetch(self, stored: Stored, offset: int, length: int) -> Bytes:
        """Blocking call, on any thread. Returns a range from the bucket, and caches the chunks around it."""
        ranges = self._copies.ranges_of(self._wanted(stored, offset, length))
        if not ranges:
            return b""
        start, count = ranges[0]
        return self._fetch_chunks(stored, start, count)[offset - start :][:length]

    def _fetch_chunks(self, stored: Stored, start: int, length: int) -> Bytes:
        data = self.get(stored, start, length)
        if len(data) == min(length, stored.object_bytes - start):
            self._copies.fill(stored, start, data)
        return data

    def _lacking(self, stored: Stored, offset: int, length: int) -> int:
        """Returns the bits of the chunks of a range that the cache does not have."""
        return self._copies.chunks_of(offset, length) & ~self._copies.present(stored.name)

    def _wanted(self, stored: Stored, offset: int, length: int) -> int:
        if stored.is_metadata:
            unit = _METADATA_CHUNKS * self._copies.chunk_bytes
            offset, length = offset - offset % unit, -(-(offset % unit + length) // unit) * unit
        return self._copies.chunks_of(offset, min(length, stored.object_bytes - offset))

    async def gather(self, extents: Iterable[tuple[int, int, int]]) -> None:
        """Returns once each range is in the cache, or its request has failed. The read that follows says why."""
        wanted: dict[tuple[int, Stored], int] = {}
        for segment, offset, length in extents:
            stored = self._segments.peek(segment)
            if stored and self._lacking(stored, offset, length):
                earlier = wanted.get((segment, stored), 0)
                wanted[segment, stored] = earlier | self._wanted(stored, offset, length)
        names = {}
        for (_, stored), chunks in wanted.items():
            names[stored.name] = chunks
            self._start(stored, chunks, _MOST_REQUESTS)
        for (segment, stored), chunks in wanted.items():
            if self._is_read_in_order(stored, chunks):
                self._read_ahead(segment, stored, chunks)
        for ended, (name, chunks) in list(self._under_way.items()):
            if chunks & names.get(name, 0):
                await ended.wait()

    def _is_read_in_order(self, stored: Stored, chunks: int) -> bool:
        if stored.is_metadata:
            return False
        before = (chunks & -chunks).bit_length() - _CHUNKS_IN_ORDER
        run = (1 << _CHUNKS_IN_ORDER) - 1 << max(0, before)
        return stored.name in self._ahead or not run & ~(chunks | self._copies.present(stored.name))

    def note_use(self, segment: int, stored: Stored) -> None:
        """Fetches the segments after one that is being read, if that one was itself read ahead."""
        if stored.name in self._ahead:
            self._read_ahead(segment, stored, 1)

    def _read_ahead(self, segment: int, stored: Stored, chunks: int) -> None:
        """Starts on the rest of a segment, and on the data segments in the next slots."""
        self._ahead.pop(stored.name, None)
        self._start(
            stored, self._copies.chunks_of(0, stored.object_bytes) & -(chunks & -chunks), _MOST_REQUESTS_AHEAD
        )
        neighbours = map(self._segments.peek, range(segment + 1, segment + _SEARCHED_SLOTS))
        following = (later for later in neighbours if later and not later.is_metadata)
        for later in itertools.islice(following, self._segments_ahead):
            if lacking := self._lacking(later, 0, later.object_bytes):
                self._ahead[later.name] = None
                self._start(later, lacking, _MOST_REQUESTS_AHEAD)
        while len(self._ahead) > _MOST_REQUESTS:
            del self._ahead[next(iter(self._ahead))]

    def _start(self, stored: Stored, chunks: int, most_requests: int) -> None:
        self._under_way = {ended: what for ended, what in self._under_way.items() if not ended.is_set()}
        chunks &= ~self._copies.present(stored.name)
        for name, coming in self._under_way.values():
            chunks &= ~coming if name == stored.name else -1
        for start, length in self._copies.ranges_of(chunks, _CHUNKS_PER_REQUEST):
            if len(self._under_way) < most_requests and self._requests.reads.failure is None:
                ended = self._runtime.attempt(partial(self._fetch_quietly, stored, start, length))
                self._under_way[ended] = (stored.name, self._copies.chunks_of(start, length))

    def _fetch_quietly(self, stored: Stored, start: int, length: int) -> None:
        with contextlib.suppress(Unavailable):
            self._fetch_chunks(stored, start, length)

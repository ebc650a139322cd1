"""Reads from the segments of a pool in a bucket: from a draft, from a local copy, or else from the bucket.

Neither source is believed without a checksum. Bytes count as damaged only once the bucket has given the same wrong
ones twice, and an object that is missing counts as giving no answer.
"""

import contextlib
from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import TypeVar

import numpy as np

from engine.arrays import Bytes
from engine.bucket import envelope
from engine.bucket.downloads import Downloads
from engine.bucket.local_copies import LocalCopies, Stored
from engine.bucket.outbox import Outbox
from engine.bucket.requests import Requests
from engine.bucket.segments import BucketSegments
from engine.context import Context
from engine.errors import Corruption, Unavailable
from engine.storage.base_reader import BaseReader
from engine.storage.device import SECTOR_BYTES
from engine.storage.fetcher import Fetcher, Want
from engine.storage.stores import Contents, Placement

T = TypeVar("T")


class BucketReader(BaseReader[Stored]):
    """Implements `engine.storage.stores.SegmentSource`, which describes the methods that have no docstring here."""

    def __init__(
        self,
        context: Context,
        requests: Requests,
        copies: LocalCopies,
        outbox: Outbox,
        segments: BucketSegments,
        downloads: Downloads,
        fetcher: Fetcher,
    ) -> None:
        super().__init__(context.cipher, segments)
        self._context = context
        self._requests, self._copies, self._outbox = requests, copies, outbox
        self._segments, self._downloads, self._fetcher = segments, downloads, fetcher

    def require_up(self) -> None:
        if failure := self._requests.reads.repeated():
            raise failure

    def _local(self, stored: Stored, offset: int, length: int, may_wait: bool = True) -> Bytes | None:
        data = self._copies.read(stored, offset, length, may_wait)
        self._context.counters.device_bytes_read += length if data else 0
        return data

    def _read_cached(self, stored: Stored, offset: int, length: int) -> Bytes | None:
        return self._local(stored, offset, length, may_wait=False)

    def locate(self, segment: int) -> Placement | None:
        """Returns the frame of a segment's copy. A missing chunk reads as zeros, and so is left to the engine."""
        if (stored := self._segments.peek(segment)) is None:
            return None
        self._downloads.note_use(segment, stored)
        copy = self._copies.find(stored.name)
        if not (copy and copy.chunks):
            return None
        frames, key = copy.frames, self._cipher.segment_key(stored.unique)
        return Placement([frames.device.descriptor], frames.offset(copy.frame), stored.object_bytes, key)

    async def gather(self, extents: Iterable[tuple[int, int, int]]) -> None:
        extents = list(extents)
        await super().gather(extents)
        await self._downloads.gather(
            (segment, *self._cipher.stored_extent(*extent)) for segment, *extent in extents
        )

    def _read(self, stored: Stored, offset: int, length: int) -> Bytes | None:
        with contextlib.suppress(Corruption, Unavailable):
            return self._local(stored, offset, length) or self._downloads.fetch(stored, offset, length)
        return None

    def _fetch(
        self,
        segment: int,
        stored: Stored,
        extent: tuple[int, int],
        key: Hashable,
        cached: Callable[[], T | None],
        read: Callable[[], T],
    ) -> T:
        gather = partial(self._downloads.gather, [(segment, *extent)])
        return self._fetcher.get(Want((stored.name, key), cached, read, gather=gather))

    def _read_verified(
        self, stored: Stored, offset: int, length: int, verify: Callable[[Bytes | None], T | None]
    ) -> T:
        if (result := verify(self._local(stored, offset, length))) is not None:
            return result
        damaged = Corruption(f"{stored.name.key} is damaged at byte {offset}, beyond repair")
        local_failure: Corruption | Unavailable | None = None
        if (copy := self._copies.find(stored.name)) and copy.is_pinned:
            try:
                if (result := verify(self._outbox.read(copy)[offset : offset + length])) is not None:
                    return result
                raise damaged
            except (Corruption, Unavailable) as error:
                local_failure = error
            if self._context.health.opened_read_only and isinstance(local_failure, Corruption):
                self._copies.drop(stored.name)
        elif copy and not self._copies.chunks_of(offset, length) & ~copy.chunks:
            self._copies.drop(stored.name)
        try:
            if (result := verify(first := self._downloads.fetch(stored, offset, length))) is not None:
                return result
            self._copies.drop(stored.name)
            if (result := verify(second := self._downloads.get(stored, offset, length))) is not None:
                return result
        except Unavailable as error:
            raise (error if error.device_down else local_failure or error) from None
        raise self._inconsistent() if first != second else local_failure or damaged

    def _inconsistent(self) -> Unavailable:
        return Unavailable(f"{self._requests.url} gives other bytes each time that it is asked")

    def _whole_local(self, stored: Stored) -> Bytes | None:
        """Blocking call. Returns an object if this host has all of it, and that is sound."""
        if (copy := self._copies.find(stored.name)) and copy.is_pinned:
            with contextlib.suppress(Corruption, Unavailable):
                return self._outbox.read(copy)
        data = self._local(stored, 0, stored.object_bytes)
        return data if data and envelope.unwrap(data, stored.name.seed) else None

    def _whole_remote(self, stored: Stored) -> tuple[Bytes, bool]:
        """Blocking call. Returns an object from the bucket, and whether it is sound."""
        first = None
        while True:
            data = self._downloads.get(stored, 0, stored.object_bytes)
            if len(data) == stored.object_bytes and envelope.unwrap(data, stored.name.seed):
                return data, True
            if first is not None:
                if first != data:
                    raise self._inconsistent()
                return bytes(data).ljust(stored.object_bytes, b"\0"), False
            first = data

    async def _contents(self, stored: Stored, data: Bytes, no_answer: Unavailable | None = None) -> Contents:
        sectors = np.frombuffer(data, np.uint8, len(data) // SECTOR_BYTES * SECTOR_BYTES)
        unseal = partial(self._cipher.unseal_payload, stored.unique, sectors)
        return Contents(await self._context.runtime.offload(unseal), no_answer)

    async def read_whole(self, segment: int) -> Contents:
        stored = self._segments.stored(segment)
        data = await self._context.runtime.offload(partial(self._whole_local, stored))
        return await self._contents(stored, data) if data else await self.examine(segment)

    async def read_back(self, segment: int) -> None:
        """Verifies the local copy, if any. The store verifies an upload, and no source is deleted before that."""
        stored = self._segments.stored(segment)
        if not await self._context.runtime.offload(partial(self._whole_local, stored)):
            _, is_sound = await self._context.runtime.offload(partial(self._whole_remote, stored))
            if not is_sound:
                raise Corruption(f"segment {segment} did not keep what was written")

    async def examine(self, segment: int) -> Contents:
        """Reads a segment, which the caller holds, from the bucket. A sound local copy replaces a bad object."""
        stored, offload = self._segments.stored(segment), self._context.runtime.offload
        if stored.name in self._outbox and (local := await offload(partial(self._whole_local, stored))):
            return await self._contents(stored, local)
        no_answer = None
        try:
            data, is_sound = await offload(partial(self._whole_remote, stored))
        except Unavailable as error:
            if not error.is_lasting:
                raise
            data, is_sound, no_answer = bytes(stored.object_bytes), False, error
        self._context.counters.device_bytes_read += len(data)
        may_heal = not is_sound and self._context.health.reason is None
        if may_heal and (local := await offload(partial(self._whole_local, stored))):
            await self._requests.put(stored.name.key, local)
            self._context.counters.copies_healed += 1
            return await self._contents(stored, local)
        return await self._contents(stored, data, no_answer)

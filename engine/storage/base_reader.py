"""The part of reading segments that is the same wherever they lie: drafts and decryption."""

import abc
from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import Generic, TypeVar

from engine.arrays import Bytes
from engine.errors import Corruption
from engine.keys.cipher import Cipher
from engine.storage.segment_queue import S, SegmentQueue

T = TypeVar("T")


class BaseReader(abc.ABC, Generic[S]):
    """The base of both segment readers. `engine.storage.stores.SegmentSource` describes the public methods.

    The abstract ones deal in the stored bytes of written segments, which may be encrypted.
    """

    def __init__(self, cipher: Cipher, segments: SegmentQueue[S]) -> None:
        self._cipher, self._queue = cipher, segments

    @abc.abstractmethod
    def _read_cached(self, stored: S, offset: int, length: int) -> Bytes | None:
        """Returns a range, unverified, if it can be had without waiting."""

    @abc.abstractmethod
    def _read(self, stored: S, offset: int, length: int) -> Bytes | None:
        """Blocking call. Returns a range, unverified, or None if it cannot be read."""

    @abc.abstractmethod
    def _read_verified(
        self, stored: S, offset: int, length: int, verify: Callable[[Bytes | None], T | None]
    ) -> T:
        """Blocking call. Returns what `verify` makes of a range, from whichever source it accepts."""

    @abc.abstractmethod
    def _fetch(
        self,
        segment: int,
        stored: S,
        extent: tuple[int, int],
        key: Hashable,
        cached: Callable[[], T | None],
        read: Callable[[], T],
    ) -> T:
        """A look that gets an item through the fetcher. `key` names the item within its segment."""

    def read_cached(self, segment: int, offset: int, length: int) -> Bytes | None:
        if draft := self._queue.drafts.get(segment):
            return draft.payload[offset : offset + length].tobytes()
        if (stored := self._queue.peek(segment)) is None:
            return None
        data = self._read_cached(stored, *self._cipher.stored_extent(offset, length))
        return data and self._cipher.unseal_extent(stored.unique, offset, length, data)

    async def gather(self, extents: Iterable[tuple[int, int, int]]) -> None:
        await self._queue.descriptors.preload({segment for segment, _, _ in extents})

    def read(self, segment: int, offset: int, length: int) -> Bytes:
        if draft := self._queue.drafts.get(segment):
            return draft.payload[offset : offset + length].tobytes().ljust(length, b"\0")
        stored = self._queue.peek(segment)
        if (
            stored is None
            or (data := self._read(stored, *self._cipher.stored_extent(offset, length))) is None
        ):
            return bytes(length)
        return self._cipher.unseal_extent(stored.unique, offset, length, data)

    def verified(
        self, segment: int, offset: int, length: int, item: Hashable, verify: Callable[[Bytes], T | None]
    ) -> T:
        if segment in self._queue.drafts:
            if (result := verify(self.read(segment, offset, length))) is None:
                raise Corruption(f"segment {segment} does not hold what the map says at byte {offset}")
            return result
        stored, extent = self._queue.stored(segment), self._cipher.stored_extent(offset, length)

        def verify_stored(data: Bytes | None) -> T | None:
            if not (data and len(data) == extent[1]):
                return None
            return verify(self._cipher.unseal_extent(stored.unique, offset, length, data))

        def cached() -> T | None:
            return verify_stored(self._read_cached(stored, *extent))

        read = partial(self._read_verified, stored, *extent, verify_stored)
        return self._fetch(segment, stored, extent, (offset, item), cached, read)

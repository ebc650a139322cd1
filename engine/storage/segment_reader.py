"""Reads from segments. A verified read ends in one of three ways: the right bytes, Corruption or Unavailable.

It tries the range itself, and then restores the whole segment from its parity and, for metadata, its second copy.
While a member is down it first tries the same range of that copy. It says Corruption only if every member that
could have helped has answered.
"""

import math
from collections.abc import Callable, Hashable
from functools import partial
from typing import NamedTuple, TypeVar

from engine.arrays import Bytes, Octets, aligned_buffer
from engine.context import Context
from engine.errors import Corruption, EngineError, Unavailable
from engine.storage.base_reader import BaseReader
from engine.storage.fetcher import Fetcher, Want
from engine.storage.healer import Healer
from engine.storage.members import Members
from engine.storage.reads import Reads
from engine.storage.segments import Segments, Stored
from engine.storage.stores import Contents, Placement
from engine.storage.stripe_io import Examination, StripeIO
from engine.watchdog import SILENCE_SECONDS, WEAK_SECTOR_SECONDS

T = TypeVar("T")

# The many blocks of one request share an examination for this long. Later ones may find the disk recovered.
_VERDICT_SECONDS = 0.25


class _Examined(NamedTuple):
    stored: Stored
    examination: Examination
    time: float


class SegmentReader(BaseReader[Stored]):
    """Implements `engine.storage.stores.SegmentSource`, which describes the methods that have no docstring here."""

    def __init__(
        self,
        context: Context,
        members: Members,
        reads: Reads,
        io: StripeIO,
        segments: Segments,
        fetcher: Fetcher,
    ) -> None:
        super().__init__(context.cipher, segments)
        self._context = context
        self._members = members
        self._reads = reads
        self._segments = segments
        self._fetcher = fetcher
        self._io = io
        self.require_up = reads.require_up
        self.healer = Healer(context, members, segments)
        self._latest: _Examined | None = None
        # For each segment that has given no answer, the range that shows when it does again.
        self._failed_at: dict[tuple[int, int], int] = {}
        self._whole: Octets | None = None

    def locate(self, segment: int) -> Placement | None:
        if (stored := self._segments.peek(segment)) is None:
            return None
        placement = self._io.placement(segment, stored.stripe)
        return placement._replace(cipher_key=self._cipher.segment_key(stored.unique))

    def _read_cached(self, stored: Stored, offset: int, length: int) -> Bytes | None:
        return self._io.read_cached(stored.segment, stored.stripe, offset, length)

    def _read(self, stored: Stored, offset: int, length: int) -> Bytes:
        return self._io.read(stored.segment, stored.stripe, offset, length)

    def _fetch(
        self,
        segment: int,
        stored: Stored,
        extent: tuple[int, int],
        key: Hashable,
        cached: Callable[[], T | None],
        read: Callable[[], T],
    ) -> T:
        try:
            result = self._fetcher.get(Want((stored.key, key), cached, read, self.healer.review))
        except Unavailable as error:
            if not error.device_down:
                self._failed_at[stored.key] = extent[0]
            raise
        if self._failed_at.get(stored.key) == extent[0]:
            del self._failed_at[stored.key]
            self._reads.answered(stored.key)
        return result

    def _read_verified(
        self, stored: Stored, offset: int, length: int, verify: Callable[[Bytes], T | None]
    ) -> T:
        def pick(examination: Examination) -> T | None:
            return verify(examination.payload[offset : offset + length].tobytes())

        # A read-only pool cannot heal, and would otherwise restore the segment again for each block.
        if (latest := self._latest) and latest.stored == stored:
            if (result := pick(latest.examination)) is not None:
                return result
            if self._context.runtime.monotonic() - latest.time < _VERDICT_SECONDS:
                raise self._verdict(stored, latest.examination, offset)
        if (result := verify(self._read(stored, offset, length))) is not None:
            return result
        # Examining the segment also heals it, which is in vain while one of its members is down.
        positions = stored.stripe.positions
        if down := [member for member in self._reads.down() if member.record.position in positions]:
            for slot in stored.slots[1:]:
                if (result := verify(self._io.read(slot, stored.stripe, offset, length))) is not None:
                    return result
            if len(down) == len(positions):
                raise self._reads.no_answer("a segment", down, stored.key)
        examination = self._io.examine(stored.slots, stored.stripe, stored.stamp, SILENCE_SECONDS)
        self.healer.report(stored, examination)
        self._latest = _Examined(stored, examination, self._context.runtime.monotonic())
        if (result := pick(examination)) is not None:
            return result
        raise self._verdict(stored, examination, offset)

    def _verdict(self, stored: Stored, examination: Examination, offset: int) -> EngineError:
        damaged = Corruption(f"segment {stored.segment} is damaged at byte {offset}, beyond repair")
        return self._no_answer(stored, examination) or damaged

    def _no_answer(self, stored: Stored, examination: Examination) -> Unavailable | None:
        if examination.is_conclusive:
            self._reads.answered(stored.key)
            return None
        return self._reads.no_answer(f"part of segment {stored.segment}", examination.unanswering, stored.key)

    async def examine(self, segment: int) -> tuple[Examination, Contents]:
        """Checks all of a stored segment, and heals what it can. The caller holds the segment.

        It raises Unavailable if part is unreadable and the failure does not yet count as lasting.
        """
        stored = self._segments.stored(segment)
        work = partial(self._io.examine, stored.slots, stored.stripe, stored.stamp, math.inf)
        examination = await self._context.watchdog.read(work, WEAK_SECTOR_SECONDS)
        await self.healer.heal(stored, examination)
        no_answer = self._no_answer(stored, examination)
        if no_answer and not no_answer.is_lasting:
            raise no_answer
        return examination, Contents(await self._unsealed(stored, examination.payload), no_answer)

    async def _unsealed(self, stored: Stored, payload: Octets) -> Octets:
        if not self._cipher.is_encrypting:
            return payload
        return await self._context.runtime.offload(
            partial(self._cipher.unseal_payload, stored.unique, payload)
        )

    async def _read_intact(self, segment: int) -> Octets | None:
        """Returns a payload from the medium, if it needs no repair. It is valid until the next call."""
        stored = self._segments.stored(segment)
        length = stored.stripe.data_count * self._members.geometry.slot_bytes
        # The buffer is taken out meanwhile, since a read that is abandoned may still write to it.
        buffer, self._whole = self._whole, None
        if buffer is None or len(buffer) < length:
            buffer = aligned_buffer(length)
        work = partial(self._io.read_intact, segment, stored.stripe, stored.stamp, buffer)
        payload = await self._context.watchdog.read(work)
        self._whole = buffer
        return None if payload is None else await self._unsealed(stored, payload)

    async def read_whole(self, segment: int) -> Contents:
        payload = await self._read_intact(segment)
        return (await self.examine(segment))[1] if payload is None else Contents(payload)

    async def read_back(self, segment: int) -> None:
        if await self._read_intact(segment) is None:
            examination, contents = await self.examine(segment)
            if not examination.whole:
                raise contents.no_answer or Corruption(f"segment {segment} did not keep what was written")

"""Segments: put once and whole, read by range, and freed. Everything above reaches stripes through here.

A segment has its number from the moment it is opened, and is read from memory until it is written.
"""

import itertools
import logging
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import trio

from engine.arrays import Bytes, Octets
from engine.context import Context
from engine.errors import Corruption, NoSpace
from engine.health import Chore
from engine.storage.descriptors import Descriptors, Kind, shape_word
from engine.storage.device import aligned_buffer
from engine.storage.members import HOST_FULL, Member, Members
from engine.storage.stripe import Stripe, full_stripe, stripe_of
from engine.storage.stripe_io import Examination, StripeIO

T = TypeVar("T")
log = logging.getLogger("lsfs")

# With less room than this on the host, a slot is allocated there before a segment is promised to it.
_HOST_CAUTION_BYTES = 1 << 30
_WRITTEN_TOGETHER = 4


@dataclass
class Draft:
    """A segment that is still in memory."""

    segment: int
    kind: Kind
    mask: int
    payload: Octets
    hosted: bool
    # Known once it is sealed. Its descriptor may be cleared before it is written.
    stripe: Stripe | None = None
    stamp: int = 0


class Segments:
    def __init__(self, context: Context, members: Members, descriptors: Descriptors) -> None:
        self._context = context
        self._members = members
        self.descriptors = descriptors
        self._io = StripeIO(members, context.counters)
        self._drafts: dict[int, Draft] = {}
        self._sealed: deque[Draft] = deque()
        self._buffers: list[Octets] = []
        self._scratch = aligned_buffer(4 * members.geometry.slot_bytes)
        self._whole: Octets = self._scratch[:0]
        self._stripes: dict[int, Stripe] = {}
        self._writing = trio.Lock()
        self._last_mended: tuple[int, int, Octets] | None = None
        self.unwritten_bytes = 0
        self.host_full = False
        self.writer = Chore(context.health, self.write_sealed)

    def full_stripe(self, mask: int | None = None) -> Stripe:
        members = self._members
        return full_stripe(mask or members.stripe_mask(), members.label.parity, members.geometry.slot_bytes)

    def stripe(self, segment: int) -> Stripe:
        key = self.descriptors.shape.item(segment) >> 32 if 0 <= segment < self.descriptors.high else 0
        stripe = self._stripes.get(key)
        if stripe is None:
            stripe = stripe_of(key >> 12 & 0xFFFF, self._members.label.parity, key & 0xFFF)
            if (
                stripe.data_count < 1
                or not 0 < stripe.body_bytes < stripe.shard_bytes <= self._members.geometry.slot_bytes
            ):
                raise Corruption(f"segment {segment} is named, but holds nothing")
            self._stripes[key] = stripe
        return stripe

    def is_stored(self, segment: int) -> bool:
        return bool(self.descriptors.shape[segment]) and segment not in self._drafts

    def unwritten(self) -> list[int]:
        return list(self._drafts)

    def claim_slot(self, kind: Kind) -> tuple[int, bool]:
        """A free slot, and whether the host may hold bytes of it. Admission keeps one available."""
        members, geometry = self._members, self._members.geometry
        segment = self.descriptors.next_free()
        if segment is None:
            self._context.health.stop("its reserve of free segments ran out")
            raise NoSpace("the pool has no free segment")
        cautious = members.host_free_slots() * geometry.slot_bytes < _HOST_CAUTION_BYTES
        # The table fills its slot bit by bit, and destage must be able to write there when the host is full.
        cautious |= kind == Kind.TABLE
        cautious &= self._context.health.reason is None
        if cautious and not members.allocate(geometry.slot_offset(segment), geometry.slot_bytes):
            spare = self.descriptors.next_free(spare=True)
            segment = segment if spare is None else spare
        return segment, self.descriptors.take(segment, kind) or cautious

    def open(self, kind: Kind) -> Draft:
        segment, hosted = self.claim_slot(kind)
        mask = self._members.stripe_mask()
        length = self.full_stripe(mask).payload_bytes
        self._buffers = [buffer for buffer in self._buffers if len(buffer) == length]
        payload = self._buffers.pop() if self._buffers else aligned_buffer(length)
        draft = self._drafts[segment] = Draft(segment, kind, mask, payload, hosted)
        return draft

    def put(self, draft: Draft, body_sectors: int) -> None:
        """Queues a finished draft to be written."""
        draft.stamp = self._context.runtime.random_bits(32)
        self.descriptors.shape[draft.segment] = shape_word(draft.kind, draft.mask, body_sectors, draft.stamp)
        draft.stripe = self.stripe(draft.segment)
        self.descriptors.changed.add(draft.segment)
        self._sealed.append(draft)
        self.unwritten_bytes += len(draft.payload)
        self.writer.wake()

    async def write_sealed(self) -> None:
        """Writes, without a flush, every segment put so far."""
        last = self._sealed[-1] if self._sealed else None
        while last and self._drafts.get(last.segment) is last:
            await self.write_next()

    async def write_next(self) -> None:
        """Returns once the oldest unwritten segment is written."""
        oldest = self._sealed[0]
        async with self._writing:
            if self._sealed and self._sealed[0] is oldest:
                await self._write_oldest()

    async def _write_oldest(self) -> None:
        """Several go in one trip to a thread, since the trio thread may be slow to start the next."""
        drafts, written = list(itertools.islice(self._sealed, _WRITTEN_TOGETHER)), []

        def write_all() -> None:
            for draft in drafts:
                self._write(draft)
                written.append(draft)

        try:
            with trio.CancelScope(shield=True):
                await self._context.runtime.offload(write_all)
            self.host_full = False
        except NoSpace:
            if not self.host_full:
                log.error("%s; writes fail until it has room again", HOST_FULL)
            self.host_full = True
            raise
        finally:
            for draft in written:
                self._retire(draft)
            self._context.health.notify()

    def _retire(self, draft: Draft) -> None:
        self._sealed.popleft()
        del self._drafts[draft.segment]
        self.unwritten_bytes -= len(draft.payload)
        if len(self._buffers) * len(draft.payload) < self._context.settings.unwritten_bytes:
            self._buffers.append(draft.payload)

    def _write(self, draft: Draft) -> None:
        assert draft.stripe is not None
        stripe, geometry, counters = draft.stripe, self._members.geometry, self._context.counters
        shards = stripe.encode(draft.payload, draft.stamp, self._scratch)
        # Data bypasses the host's cache, which is several times faster. Metadata is soon read again.
        self._io.write(draft.segment, stripe, shards, direct=draft.kind == Kind.DATA)
        unused = geometry.slot_bytes - stripe.shard_bytes
        if draft.hosted and unused > geometry.slot_bytes // 8 and draft.segment >= geometry.spare_slots:
            self._members.punch(geometry.slot_offset(draft.segment) + stripe.shard_bytes, unused)
        counters.segments_written += 1
        if draft.kind != Kind.DATA:
            counters.metadata_bytes_written += stripe.shard_bytes * len(stripe.positions)

    def read_cached(self, segment: int, offset: int, length: int) -> Bytes | None:
        """A range, unverified, if it can be had without waiting for a device."""
        if draft := self._drafts.get(segment):
            return draft.payload[offset : offset + length].tobytes()
        try:
            return self._io.read_cached(segment, self.stripe(segment), offset, length)
        except Corruption:
            return None

    def locate(self, segment: int, offset: int, length: int) -> tuple[int, int] | None:
        """The `cache_descriptor` of the one device that holds a range, and its offset there."""
        try:
            spot = (
                None
                if segment in self._drafts
                else self._io.locate(segment, self.stripe(segment), offset, length)
            )
        except Corruption:
            return None
        return (spot[0].cache_descriptor, spot[1]) if spot and spot[0].cache_descriptor >= 0 else None

    def read(self, segment: int, offset: int, length: int) -> bytes:
        """A range, unverified. On a worker thread it may race with reuse of the slot, and be wrong."""
        if draft := self._drafts.get(segment):
            return draft.payload[offset : offset + length].tobytes().ljust(length, b"\0")
        try:
            return self._io.read(segment, self.stripe(segment), offset, length)
        except Corruption:
            return bytes(length)

    def read_verified(self, segment: int, offset: int, length: int, verify: Callable[[bytes], T | None]) -> T:
        """What `verify` makes of a range. If it refuses the bytes, the segment is mended first."""
        result = verify(self.read(segment, offset, length))
        if result is not None:
            return result
        stripe, shape = self.stripe(segment), self.descriptors.shape.item(segment)
        # A read-only pool cannot heal, and would otherwise restore the segment again for each block.
        if self._last_mended and self._last_mended[:2] == (segment, shape):
            result = verify(self._last_mended[2][offset : offset + length].tobytes())
        if result is None and self.is_stored(segment):
            examination = self._io.examine(segment, stripe, shape & 0xFFFFFFFF)
            self._io.heal(examination)
            self._last_mended = (segment, shape, examination.payload)
            result = verify(examination.payload[offset : offset + length].tobytes())
        if result is None:
            raise Corruption(f"segment {segment} is damaged at byte {offset}, beyond repair")
        return result

    async def examine(self, segment: int) -> Examination:
        """Checks all of a stored segment, and heals what it can. The caller holds the segment."""
        stamp = self.descriptors.shape.item(segment) & 0xFFFFFFFF
        work = partial(self._io.examine, segment, self.stripe(segment), stamp)
        examination = await self._context.runtime.offload(work)
        self._io.heal(examination)
        return examination

    async def read_whole(self, segment: int) -> Octets:
        """A stored segment's payload, mended if need be, and valid until the next call. The caller holds it."""
        stripe, stamp = self.stripe(segment), self.descriptors.shape.item(segment) & 0xFFFFFFFF
        if len(self._whole) < (length := stripe.data_count * self._members.geometry.slot_bytes):
            self._whole = aligned_buffer(length)
        payload = await self._context.runtime.offload(
            partial(self._io.read_intact, segment, stripe, stamp, self._whole)
        )
        return (await self.examine(segment)).payload if payload is None else payload

    async def copy_shard(self, segment: int, successor: Member) -> None:
        """Gives a successor its predecessor's shard, restored from the others if need be."""
        stripe, offset = self.stripe(segment), self._members.geometry.slot_offset(segment)
        shards = (await self.examine(segment)).shards
        for shard, data in enumerate(shards):
            if stripe.position_of(segment, shard) == successor.record.position:
                await self._context.runtime.offload(
                    partial(self._members.write, successor, offset, [data.data])
                )

    async def return_to_host(self, most: int) -> None:
        """Punches up to `most` free slots. They cannot be reused meanwhile."""
        geometry = self._members.geometry
        runs = self.descriptors.take_hosted(most)

        def punch() -> None:
            for first, count in runs:
                self._members.punch(geometry.slot_offset(first), count * geometry.slot_bytes)
                self._context.counters.segments_punched += count

        try:
            with trio.CancelScope(shield=True):
                await self._context.runtime.offload(punch)
        finally:
            for first, count in runs:
                self.descriptors.free(list(range(first, first + count)), hosted=False)

"""The segment store of a pool in a bucket. Each segment is written to the outbox, and becomes one object."""

import contextlib
from collections.abc import Iterator
from functools import partial

from engine.arrays import aligned_buffer
from engine.bucket import envelope
from engine.bucket.limits import Limits
from engine.bucket.local_copies import Copy, LocalCopies, Stored
from engine.bucket.names import Name, SegmentId, first_order, orders_of
from engine.bucket.objects import Cause
from engine.bucket.outbox import Outbox
from engine.bucket.ownership import Ownership
from engine.bucket.requests import Requests
from engine.chore import Wakeup
from engine.context import Context
from engine.errors import Corruption, NoSpace, Unavailable
from engine.storage.descriptors import UNIQUE_BYTES, Descriptor, Kind
from engine.storage.device import SECTOR_BYTES
from engine.storage.ledger.descriptor_table import Descriptors
from engine.storage.segment_queue import SegmentQueue
from engine.storage.stores import HOST_FULL, Draft
from engine.storage.stripe import full_stripe

# The host is asked for its room again after this long.
_FRESH_SECONDS = 0.25
# Admission counts on the host's room, and the bucket's is not known.
_ENDLESS_SLOTS = 1 << 40
# As shares of the limit on the lag: when a publication is started early, and when writers are held back.
_PRESSING_SHARE, _BACKLOGGED_SHARE = 0.25, 0.5


class BucketSegments(SegmentQueue[Stored]):
    """Implements `engine.storage.stores.SegmentStore`, which describes the methods that have no docstring here."""

    parity = spare_slots = fast_segment_bytes = 0
    keeps_copies, is_remote = False, True
    host_free_slots = _ENDLESS_SLOTS

    def __init__(
        self,
        context: Context,
        descriptors: Descriptors,
        limits: Limits,
        requests: Requests,
        ownership: Ownership,
        copies: LocalCopies,
        outbox: Outbox,
    ) -> None:
        super().__init__(context, descriptors)
        self._limits, self._requests, self._copies, self._outbox = limits, requests, copies, outbox
        self.slot_bytes = ownership.head.label.geometry.slot_bytes
        # The object's checksum takes a sector of the frame.
        self._most_sectors = full_stripe(1, 0, self.slot_bytes).body_sectors - 1
        self._cipher, self._encrypted = context.cipher, aligned_buffer(self.slot_bytes)
        self.segment_bytes = self._most_sectors * self._cipher.sector_bytes
        self._ownership, self._published_at_open = ownership, ownership.head.progress.order
        # The orders of the segments that were sealed last, and written last.
        self._order = self.written_order = first_order(ownership.head.epoch)
        # The objects that durable checkpoints have dropped, and that no head has been told of.
        self.dropped: list[Name] = []
        # Woken when publishing would make room.
        self.pressure = Wakeup()
        self._is_limited = False
        self._fresh_until = 0.0

    def _stored(self, segment: int, descriptor: Descriptor) -> Stored:
        _, sectors = descriptor.layout
        if not 0 < sectors <= self._most_sectors:
            raise Corruption(f"segment {segment} is named, but holds nothing")
        object_bytes = sectors * SECTOR_BYTES + envelope.CHECKSUM_BYTES
        return Stored(SegmentId.of(descriptor).name, object_bytes, descriptor.kind != Kind.DATA)

    def may_be_unpublished(self, descriptor: Descriptor) -> bool:
        """Returns whether the head lacks a segment. Its descriptor stays unfiled, so that a mount finds it."""
        return SegmentId.of(descriptor).order > self._ownership.head.progress.order

    def note_loaded(self) -> None:
        """Takes back into the outbox the segments that an earlier mount wrote, and that the head does not cover."""
        rows = self.descriptors.in_memory()
        rows = rows.take(orders_of(rows.ids) > self._published_at_open)
        found = [
            (SegmentId.of(Descriptor(*row)), segment)
            for segment, row in zip(rows.slots.tolist(), rows.words.tolist(), strict=True)
        ]
        # Logs that were set aside have no head to go by. There, only the last segment in each frame can be left.
        last = {
            identity.frame: (identity, segment)
            for identity, segment in sorted(found, key=lambda item: item[0].order)
        }
        for identity, segment in last.values():
            stored = self.stored(segment)
            self._order = self.written_order = max(self._order, identity.order)
            if stored.name not in self._outbox:
                self._outbox.adopt(stored, identity)

    @property
    def is_fresh(self) -> bool:
        return self._context.runtime.monotonic() < self._fresh_until

    def _measure(self) -> None:
        self._copies.measure()
        if self._is_host_tight:
            self._copies.trim()
            self._copies.measure()
        self._fresh_until = self._context.runtime.monotonic() + _FRESH_SECONDS

    @property
    def _is_host_tight(self) -> bool:
        return self._copies.host_free_bytes - self.unwritten_bytes < self._limits.host_margin_bytes // 2

    @property
    def is_backlogged(self) -> bool:
        return self._outbox.fullness >= _BACKLOGGED_SHARE or self._is_host_tight

    @property
    def awaits_publication(self) -> bool:
        """Whether the outbox holds a written segment."""
        return self._outbox.holds_any_through(self.written_order)

    async def await_backlog(self) -> None:
        failure = self._requests.writes.failure
        if self._outbox and failure and failure.cause == Cause.FULL:
            raise NoSpace(str(failure))
        with contextlib.suppress(NoSpace):
            await self.write_sealed()
        # A publication that ends during the measurement frees room which only the next one sees.
        may_ease = self.awaits_publication
        await self.measure()
        may_ease |= self.awaits_publication or bool(self.unwritten_bytes and not self.host_full)
        if (self._is_host_tight or self.host_full) and not may_ease:
            raise NoSpace(HOST_FULL)
        if self.is_backlogged:
            self.pressure.wake()
            await self._context.health.progress()

    def is_prepared(self, data_bytes: int = 0) -> bool:
        return self.descriptors.is_prepared and not self._is_full

    @contextlib.contextmanager
    def limiting_lag(self, is_limited: bool = True) -> Iterator[None]:
        """Sets, for the block, whether writers wait while the outbox is full.

        They may wait only while something publishes, so opening and closing a pool go without the limit.
        """
        was_limited, self._is_limited = self._is_limited, is_limited
        try:
            yield
        finally:
            self._is_limited = was_limited

    @property
    def _is_full(self) -> bool:
        return self._is_limited and self._outbox.fullness >= 1

    async def prepare(self, data_bytes: int = 0) -> None:
        await self.descriptors.prepare()
        while self._is_full:
            if failure := self._requests.writes.repeated():
                message = f"the local room for unpublished data is used up, and {failure}"
                raise Unavailable(message, device_down=True)
            self.pressure.wake()
            await self._context.health.progress()

    def open(self, kind: Kind) -> Draft:
        if (segment := next(self.descriptors.vacancy.slots(), None)) is None:
            self._context.health.stop("its reserve of free segments ran out")
            raise NoSpace("the pool has no free segment")
        self.descriptors.vacancy.take(segment)
        self.descriptors.describe(segment, kind)
        return self._new_draft(segment, self.segment_bytes, self._cipher.sector_bytes)

    def put(self, draft: Draft, length: int) -> None:
        runtime, segment = self._context.runtime, draft.segment
        self._seal(draft, length, mask=1)
        self._order += 1
        identity = SegmentId(runtime.random_bytes(UNIQUE_BYTES), self._order, 0)
        self.descriptors.identify(segment, identity.words())
        # A pool that takes no writes keeps its drafts in memory.
        if copy := self._outbox.add(self.stored(segment), self._order):
            self.descriptors.identify(segment, identity._replace(frame=copy.frame).words())
        else:
            self._context.health.stop("the local room for unpublished segments ran out")
        self._enqueue(draft, partial(self._write, draft, length, copy))

    def _write(self, draft: Draft, length: int, copy: Copy | None) -> None:
        self._context.health.require_writable()
        assert copy is not None
        stored = self._cipher.seal_payload(copy.stored.unique, draft.payload[:length], self._encrypted)
        self._outbox.write(copy, stored.data)
        if copy.stored.is_metadata:
            self._context.counters.metadata_bytes_written += length

    def _retire(self, draft: Draft) -> None:
        super()._retire(draft)
        # Segments are written in the order in which they were sealed.
        self.written_order += 1
        self._outbox.wake()
        if self._outbox.fullness >= _PRESSING_SHARE:
            self.pressure.wake()

    def free(self, segments: list[int]) -> None:
        names = [SegmentId.of(self.descriptors.retired[segment]).name for segment in segments]
        self.dropped += filter(self._outbox.drop, names)
        self.descriptors.free(segments, unpunched=False)

    async def return_to_host(self, most: int) -> None:
        await self._context.runtime.offload(self._copies.trim)

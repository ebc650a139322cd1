"""The segment store of a pool on members. Each segment is a stripe over one slot of every member.

`engine.storage.stores.SegmentStore` describes the methods, and `engine.storage.segment_reader` reads the segments.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from engine.arrays import Octets, aligned_buffer
from engine.context import Context
from engine.errors import Corruption
from engine.storage.descriptors import ID_WORDS, UNIQUE_BYTES, Descriptor, Kind
from engine.storage.geometry import MAX_MEMBERS
from engine.storage.ledger.descriptor_table import Descriptors
from engine.storage.members import Members
from engine.storage.segment_queue import SegmentQueue
from engine.storage.slots import Slot, Slots
from engine.storage.stores import Draft
from engine.storage.stripe import Stripe, full_stripe, stripe_of
from engine.storage.stripe_io import StripeIO

# Room for a stripe's two shards of parity, and for the trailers of all its shards.
_SCRATCH_SLOTS = 4
# The unused end of a slot is given back to the host if it is more than this share.
_PUNCHED_SHARE = 1 / 8


class Stored(NamedTuple):
    """Where a written segment lies. A worker thread may keep it after the slot has been used again."""

    segment: int
    # The segment's own slot, and that of its second copy if it has one.
    slots: tuple[int, ...]
    stripe: Stripe
    stamp: int
    # The random part of its id, which is zeros if it has none.
    unique: bytes

    @property
    def key(self) -> tuple[int, int]:
        """Tells this segment from the others that its slot has held."""
        return self.segment, self.stamp


class _Sealed(NamedTuple):
    """All that writing a draft needs, since its descriptor may be cleared before it is written."""

    draft: Draft
    kind: Kind
    stripe: Stripe
    stamp: int
    unique: bytes
    own: Slot
    copy: Slot | None


class Segments(SegmentQueue[Stored]):
    is_remote = is_backlogged = False

    def __init__(
        self, context: Context, members: Members, io: StripeIO, descriptors: Descriptors, slots: Slots
    ) -> None:
        super().__init__(context, descriptors)
        self._members = members
        self._io = io
        self._slots = slots
        self.slot_bytes, self.spare_slots = members.geometry.slot_bytes, members.geometry.spare_slots
        self.parity = members.label.parity
        # The slot of each draft that is still being filled, and the mask of the members that it will span.
        self._open: dict[Draft, tuple[Slot, int]] = {}
        self._cipher, self._scratch = context.cipher, aligned_buffer(_SCRATCH_SLOTS * self.slot_bytes)
        self._encrypted = aligned_buffer(MAX_MEMBERS * self.slot_bytes)
        self._stripes: dict[tuple[int, int], Stripe] = {}

    def full_stripe(self, mask: int | None = None) -> Stripe:
        return full_stripe(mask or self._members.stripe_mask(), self.parity, self.slot_bytes)

    def _stripe(self, segment: int, descriptor: Descriptor) -> Stripe:
        layout = descriptor.layout
        stripe = self._stripes.get(layout)
        if stripe is None:
            mask, body_sectors = layout
            stripe = stripe_of(mask, self.parity, body_sectors)
            if stripe.data_count < 1 or not 0 < stripe.body_bytes < stripe.shard_bytes <= self.slot_bytes:
                raise Corruption(f"segment {segment} is named, but holds nothing")
            self._stripes[layout] = stripe
        return stripe

    def _stored(self, segment: int, descriptor: Descriptor) -> Stored:
        slots = (segment,) if descriptor.copy is None else (segment, descriptor.copy)
        return Stored(segment, slots, self._stripe(segment, descriptor), descriptor.stamp, descriptor.unique)

    def is_current(self, stored: Stored) -> bool:
        """A look that returns whether a slot still holds the same segment."""
        segment = stored.segment
        return self.is_stored(segment) and self.descriptors.get(segment).stamp == stored.stamp

    @property
    def segment_bytes(self) -> int:
        return self._content_bytes(self.full_stripe())

    @property
    def fast_segment_bytes(self) -> int:
        mask = self._members.fast_stripe_mask()
        return self._content_bytes(self.full_stripe(mask)) if mask else 0

    def _content_bytes(self, stripe: Stripe) -> int:
        return stripe.data_count * stripe.body_sectors * self._cipher.sector_bytes

    @property
    def keeps_copies(self) -> bool:
        return self._slots.keeps_copies

    @property
    def host_free_slots(self) -> int:
        return self._slots.host_free

    @property
    def is_fresh(self) -> bool:
        return self._slots.is_fresh

    def _measure(self) -> None:
        self._slots.measure()

    def note_loaded(self) -> None:
        pass

    async def await_backlog(self) -> None:
        pass

    def is_prepared(self, data_bytes: int = 0) -> bool:
        return self._slots.is_prepared(data_bytes and data_bytes // self.segment_bytes)

    async def prepare(self, data_bytes: int = 0) -> None:
        await self._slots.prepare(data_bytes // self.segment_bytes)

    async def return_to_host(self, most: int) -> None:
        await self._slots.return_to_host(most)

    def open(self, kind: Kind) -> Draft:
        # The mask comes first, since another thread may be marking a member that the tier needs as leaving.
        fast_mask = self._members.fast_stripe_mask()
        claim = self._slots.claim(kind, may_be_fast=kind != Kind.DATA and bool(fast_mask))
        mask = fast_mask if claim.number < 0 else self._members.stripe_mask()
        stripe = self.full_stripe(mask)
        draft = self._new_draft(
            claim.number, self._content_bytes(stripe), stripe.data_count * self._cipher.sector_bytes
        )
        self._open[draft] = (claim, mask)
        return draft

    def put(self, draft: Draft, length: int) -> None:
        (own, mask), segment = self._open.pop(draft), draft.segment
        stamp = self._seal(draft, length, mask)
        unique = self._context.runtime.random_bytes(UNIQUE_BYTES) if self.descriptors.has_ids else b""
        if unique:
            self.descriptors.identify(segment, np.frombuffer(unique.ljust(8 * ID_WORDS, b"\0"), np.int64))
        if copy := self._slots.claim_copy(segment):
            self.descriptors.describe_copy(copy.number, segment)
        descriptor = self.descriptors.get(segment)
        sealed = _Sealed(
            draft, Kind(descriptor.kind), self._stripe(segment, descriptor), stamp, unique, own, copy
        )
        self._enqueue(draft, partial(self._write, sealed))

    def free(self, segments: list[int]) -> None:
        self.descriptors.free(segments, unpunched=True)

    def _write(self, sealed: _Sealed) -> None:
        content = sealed.draft.payload[: self._content_bytes(sealed.stripe)]
        payload = self._cipher.seal_payload(sealed.unique, content, self._encrypted)
        shards = sealed.stripe.encode(payload, sealed.stamp, self._scratch)
        self.write_slot(sealed.own, sealed.kind, sealed.stripe, shards)
        if sealed.copy:
            self.write_slot(sealed.copy, Kind.COPY, sealed.stripe, shards)

    def write_slot(
        self, claim: Slot, kind: Kind, stripe: Stripe, shards: list[tuple[Octets, Octets]]
    ) -> None:
        """Blocking call. Writes a stripe, and gives the rest of its slot back to the host if that is much."""
        # Data bypasses the host's cache, which is several times faster. Metadata is soon read again.
        self._io.write(claim.number, stripe, shards, direct=kind == Kind.DATA)
        unused = self.slot_bytes - stripe.shard_bytes
        if claim.unpunched and unused > self.slot_bytes * _PUNCHED_SHARE and claim.number >= self.spare_slots:
            self._members.punch(self._members.geometry.slot_offset(claim.number) + stripe.shard_bytes, unused)
        if kind != Kind.DATA:
            self._context.counters.metadata_bytes_written += stripe.shard_bytes * len(stripe.positions)

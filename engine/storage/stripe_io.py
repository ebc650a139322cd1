"""Reading, writing and examining stripes on the members. It all blocks, and any thread may call it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from engine.arrays import Bytes, Mask, Octets, aligned_buffer, consecutive
from engine.counters import Counters
from engine.encoding import erasure
from engine.storage.device import SECTOR_BYTES
from engine.storage.members import Member, Members
from engine.storage.reads import Reads
from engine.storage.stores import Placement
from engine.storage.stripe import Stripe

# Begins the trailer of a shard that was damaged when a new member got it, so that the member is not blamed.
COPIED_DAMAGED = np.frombuffer(b"lsfslost" * (SECTOR_BYTES // 8), np.uint8)


@dataclass(frozen=True)
class Examination:
    """A whole segment as far as it can be restored, and what is wrong with it on its members."""

    payload: Octets
    shards: Octets
    # By shard and sector, whether `shards` is certainly right.
    known: Mask
    # Whether all of the payload agrees with the segment's own checksums.
    whole: bool
    # The members that gave no answer for some sector. Unless it is whole, what is missing may yet come back.
    unanswering: list[Member]
    # How many sectors each member gave with wrong bytes.
    wrong_sectors: Counter[Member]
    # The writes that would heal the members.
    fixes: list[tuple[Member, int, bytes]]

    @property
    def is_conclusive(self) -> bool:
        """Whether an item that fails its checksum in this payload is damaged, and not merely unreadable."""
        return self.whole or not self.unanswering


class StripeIO:
    """Turns reads and writes of segments into I/O on the members that hold their shards."""

    def __init__(self, members: Members, reads: Reads, counters: Counters) -> None:
        self._members = members
        self._reads = reads
        self._counters = counters
        self._slot_offset = members.geometry.slot_offset

    def _member(self, segment: int, stripe: Stripe, shard: int) -> Member | None:
        return self._members.by_position.get(stripe.position_of(segment, shard))

    def write(self, segment: int, stripe: Stripe, shards: list[tuple[Octets, Octets]], direct: bool) -> None:
        offset = self._slot_offset(segment)
        for shard, pieces in enumerate(shards):
            for member in self._members.holders(stripe.position_of(segment, shard)):
                self._members.write(member, offset, [piece.data for piece in pieces], direct)

    def placement(self, segment: int, stripe: Stripe) -> Placement:
        members = [self._member(segment, stripe, shard) for shard in range(stripe.data_count)]
        descriptors = [
            member.device.descriptor if member and member.device and not self._reads.is_down(member) else -1
            for member in members
        ]
        return Placement(descriptors, self._slot_offset(segment), stripe.body_bytes)

    def read_cached(self, segment: int, stripe: Stripe, offset: int, length: int) -> Bytes | None:
        """Returns a range of the payload, unverified, or None unless one member has it all in the host's cache."""
        shard, start = divmod(offset, stripe.body_bytes)
        member = self._member(segment, stripe, shard)
        if member is None or start + length > stripe.body_bytes:
            return None
        return self._reads.read_cached(member, self._slot_offset(segment) + start, length)

    def read(self, segment: int, stripe: Stripe, offset: int, length: int) -> bytes:
        """Returns a range of the payload, unverified. What cannot be read or rebuilt comes back as zeros."""
        pieces = []
        end = min(offset + length, stripe.payload_bytes)
        while offset < end:
            shard, start = divmod(offset, stripe.body_bytes)
            count = min(end - offset, stripe.body_bytes - start)
            piece = self._read_shard(segment, stripe, shard, start, count)
            pieces.append(piece or self._rebuild(segment, stripe, shard, start, count))
            offset += count
        return b"".join(pieces).ljust(length, b"\0")

    def _read_shard(self, segment: int, stripe: Stripe, shard: int, start: int, count: int) -> bytes | None:
        member = self._member(segment, stripe, shard)
        offset = self._slot_offset(segment) + start
        return self._reads.read(member, offset, count) if member else None

    def _rebuild(self, segment: int, stripe: Stripe, lost: int, start: int, count: int) -> bytes:
        self._counters.degraded_reads += 1
        shards: list[Octets | None] = [None] * len(stripe.positions)
        wanted = stripe.data_count
        for shard in range(len(shards)):
            if wanted and shard != lost and (data := self._read_shard(segment, stripe, shard, start, count)):
                shards[shard] = np.frombuffer(data, np.uint8)
                wanted -= 1
        recovered = erasure.recover(shards, stripe.data_count)
        return recovered[lost].tobytes() if recovered else bytes(count)

    def read_intact(self, segment: int, stripe: Stripe, stamp: int, buffer: Octets) -> Octets | None:
        """Returns the payload, perhaps within the aligned `buffer`, if it needs no repair. Parity is not read."""
        shards = buffer[: stripe.data_count * stripe.shard_bytes].reshape(stripe.data_count, -1)
        for shard, out in enumerate(shards):
            member = self._member(segment, stripe, shard)
            if not (member and self._reads.read_direct(member, self._slot_offset(segment), out)):
                return None
        return stripe.intact_payload(shards, stamp)

    def holds_shard(self, member: Member, slot: int, stripe: Stripe, stamp: int) -> bool:
        """Returns whether the medium of a member gives back its shard of a segment, with every checksum right."""
        shard = stripe.shard_at(slot, member.record.position)
        found = aligned_buffer(stripe.shard_bytes)
        offset = self._slot_offset(slot)
        return self._reads.read_direct(member, offset, found) and stripe.is_intact(found, shard, stamp)

    def examine(self, slots: Sequence[int], stripe: Stripe, stamp: int, seconds: float) -> Examination:
        """Reads every shard of a segment, and of its second copy, from the medium, and checks all of it.

        It spends about `seconds` on reading around the bad sectors of each shard.
        """
        count = len(stripe.positions)
        homes = [
            (self._member(slot, stripe, shard), self._slot_offset(slot))
            for slot in slots
            for shard in range(count)
        ]
        found = aligned_buffer(len(homes) * stripe.shard_bytes).reshape(len(homes), -1)
        unanswered = {
            row: (member, self._reads.salvage(member, offset, found[row], seconds))
            for row, (member, offset) in enumerate(homes)
            if member and member.device
        }
        bodies, wrong = stripe.restore(found, stamp)
        payload, whole = bodies[: stripe.data_count].ravel(), not wrong[: stripe.data_count].any()
        right = found[:count].copy()
        # The sectors whose right content is known. No others may be written.
        known = np.full((count, stripe.shard_bytes // SECTOR_BYTES), whole)
        if whole:
            for shard, pieces in enumerate(stripe.encode(payload, stamp, np.empty(right.size, np.uint8))):
                np.concatenate(pieces, out=right[shard])
        else:
            right[:, : stripe.body_bytes] = bodies.reshape(count, -1)
            known[:, : stripe.body_sectors] = ~wrong
        unanswering = [member for member, sectors in unanswered.values() if sectors.any()]
        examination = Examination(payload, right, known, whole, unanswering, Counter(), [])
        for row, (member, silent) in unanswered.items():
            shard, offset = row % count, homes[row][1]
            unequal = right[shard].view(np.int64) != found[row].view(np.int64)
            differs = unequal.reshape(len(silent), -1).any(axis=1) & known[shard] & ~silent
            blamed = differs.copy()
            if examination.is_conclusive and not whole:
                # With no checksum table left, all that is certain is that this member's table is wrong.
                blamed[-1] |= wrong.all()
                blamed[: stripe.body_sectors] |= wrong[shard] & ~wrong.all()
            if (found[row, stripe.body_bytes :][:SECTOR_BYTES] != COPIED_DAMAGED).any():
                examination.wrong_sectors[member] += int(blamed.sum())
            # Writing an unreadable sector makes a disk replace it, but does nothing for one that is down.
            if not self._reads.is_down(member):
                sectors = right[shard].reshape(-1, SECTOR_BYTES)
                examination.fixes.extend(
                    (member, offset + first * SECTOR_BYTES, sectors[first : first + length].tobytes())
                    for first, length in consecutive((differs | silent & known[shard]).nonzero()[0])
                )
        return examination

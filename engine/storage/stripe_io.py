"""Reading, writing and mending stripes on the members. It all blocks, and any thread may call it."""

import contextlib
from dataclasses import dataclass

import numpy as np

from engine.arrays import Bytes, Octets, consecutive
from engine.counters import Counters
from engine.encoding import erasure
from engine.errors import NoSpace, Stopped
from engine.storage.device import SECTOR_BYTES, Device, aligned_buffer
from engine.storage.members import Member, Members
from engine.storage.stripe import Stripe


@dataclass(frozen=True)
class Examination:
    """A whole segment as far as it can be restored, and the writes that would heal its members."""

    payload: Octets
    shards: Octets
    fixes: list[tuple[Member, int, bytes]]


class StripeIO:
    def __init__(self, members: Members, counters: Counters) -> None:
        self._members = members
        self._counters = counters
        self._slots_offset = members.geometry.slots_offset
        self._slot_bytes = members.geometry.slot_bytes

    def _member(self, segment: int, stripe: Stripe, shard: int) -> Member | None:
        return self._members.by_position.get(stripe.position_of(segment, shard))

    def write(self, segment: int, stripe: Stripe, shards: list[tuple[Octets, Octets]], direct: bool) -> None:
        offset = self._members.geometry.slot_offset(segment)
        for shard, pieces in enumerate(shards):
            for member in self._members.holders(stripe.position_of(segment, shard)):
                self._members.write(member, offset, [piece.data for piece in pieces], direct)

    def locate(self, segment: int, stripe: Stripe, offset: int, length: int) -> tuple[Device, int] | None:
        """Where a range of the payload lies, if one member has it all."""
        shard, start = divmod(offset, stripe.body_bytes)
        member = self._members.by_position.get(stripe.positions[(shard + segment) % len(stripe.positions)])
        device = member.device if member else None
        if device is None or start + length > stripe.body_bytes:
            return None
        return device, self._slots_offset + segment * self._slot_bytes + start

    def read_cached(self, segment: int, stripe: Stripe, offset: int, length: int) -> Bytes | None:
        """Like `read`, but None unless one member has it all in the host's cache."""
        spot = self.locate(segment, stripe, offset, length)
        try:
            data = spot[0].read_cached(spot[1], length) if spot else None
        except OSError:
            return None
        self._counters.device_bytes_read += length if data else 0
        return data

    def read(self, segment: int, stripe: Stripe, offset: int, length: int) -> bytes:
        """A range of the payload, unverified. What cannot be read or rebuilt comes back as zeros."""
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
        offset = self._slots_offset + segment * self._slot_bytes + start
        data = self._members.read(member, offset, count) if member else b""
        return data if len(data) == count else None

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
        """The payload, perhaps within the aligned `buffer`, if it needs no repair. Parity is not read."""
        shards = buffer[: stripe.data_count * stripe.shard_bytes].reshape(stripe.data_count, -1)
        for shard, out in enumerate(shards):
            member = self._member(segment, stripe, shard)
            if not (
                member and self._members.read_direct(member, self._members.geometry.slot_offset(segment), out)
            ):
                return None
        return stripe.intact_payload(shards, stamp)

    def examine(self, segment: int, stripe: Stripe, stamp: int) -> Examination:
        """Reads every shard from the medium, and checks all of it, parity included."""
        count, offset = len(stripe.positions), self._members.geometry.slot_offset(segment)
        found = aligned_buffer(count * stripe.shard_bytes).reshape(count, -1)
        members = [self._member(segment, stripe, shard) for shard in range(count)]
        unreadable = np.zeros((count, stripe.shard_bytes // SECTOR_BYTES), np.bool_)
        for shard, member in enumerate(members):
            if member and member.device and not self._members.read_direct(member, offset, found[shard]):
                for sector, out in enumerate(found[shard].reshape(-1, SECTOR_BYTES)):
                    at = offset + sector * SECTOR_BYTES
                    unreadable[shard, sector] = not self._members.read_direct(member, at, out)
        bodies, wrong = stripe.restore(found, stamp)
        payload = bodies[: stripe.data_count].ravel()
        whole = not wrong[: stripe.data_count].any()
        right = found.copy()
        if whole:
            for shard, pieces in enumerate(stripe.encode(payload, stamp, np.empty(found.size, np.uint8))):
                np.concatenate(pieces, out=right[shard])
        else:
            right[:, : stripe.body_bytes] = bodies.reshape(count, -1)
        differs = (
            (right.view(np.int64) != found.view(np.int64)).reshape(count, -1, SECTOR_BYTES // 8).any(axis=2)
        )
        differs |= unreadable
        if not whole:
            # Only sectors that the table vouches for may be written.
            differs[:, : stripe.body_sectors] &= ~wrong
            differs[:, stripe.body_sectors :] = False
        fixes = [
            (
                member,
                offset + first * SECTOR_BYTES,
                right[shard, first * SECTOR_BYTES :][: n * SECTOR_BYTES].tobytes(),
            )
            for shard, member in enumerate(members)
            if member and member.device
            for first, n in consecutive(differs[shard].nonzero()[0])
        ]
        return Examination(payload, right, fixes)

    def heal(self, examination: Examination) -> None:
        for member, offset, data in examination.fixes:
            member.record.checksum_errors += len(data) // SECTOR_BYTES
            with contextlib.suppress(Stopped, NoSpace):
                self._members.write(member, offset, [data])
                self._counters.sectors_healed += len(data) // SECTOR_BYTES

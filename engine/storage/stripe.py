"""How a segment lies across members, and how its damage is found and undone.

Each shard is a body, then interleaved XOR sectors over that body, then a table with a checksum for every
body sector of every shard. The table says which sectors are wrong, so repair is erasure decoding and never a
search. It is keyed with the segment's stamp, so the table of an older segment in the slot is not believed.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray

from engine.arrays import Mask, Octets
from engine.encoding import erasure
from engine.encoding.checksum import checksum, sector_checksums
from engine.encoding.galois import add_folded
from engine.storage.device import SECTOR_BYTES, whole_sectors

SECTORS_PER_XOR = 32


@dataclass(frozen=True)
class Stripe:
    """The layout of a segment on its members, with the arithmetic that encodes and repairs it. It does no I/O."""

    positions: tuple[int, ...]
    parity: int
    body_sectors: int

    @cached_property
    def data_count(self) -> int:
        return len(self.positions) - self.parity

    @cached_property
    def body_bytes(self) -> int:
        return self.body_sectors * SECTOR_BYTES

    @property
    def payload_bytes(self) -> int:
        return self.data_count * self.body_bytes

    @property
    def _xor_sectors(self) -> int:
        return -(-self.body_sectors // SECTORS_PER_XOR)

    @property
    def _table_bytes(self) -> int:
        return whole_sectors(8 + 4 * len(self.positions) * self.body_sectors)

    @property
    def _table_copies(self) -> int:
        return 2 if len(self.positions) == 1 else 1

    @property
    def trailer_bytes(self) -> int:
        return self._xor_sectors * SECTOR_BYTES + self._table_copies * self._table_bytes

    @property
    def shard_bytes(self) -> int:
        return self.body_bytes + self.trailer_bytes

    def position_of(self, segment: int, shard: int) -> int:
        """Returns the member position that holds a shard.

        Shards rotate with the segment number, to spread the parity.
        """
        return self.positions[(shard + segment) % len(self.positions)]

    def shard_at(self, segment: int, position: int) -> int:
        return (self.positions.index(position) - segment) % len(self.positions)

    def encode(self, payload: Octets, stamp: int, scratch: Octets) -> list[tuple[Octets, Octets]]:
        """Returns the body and trailer of each shard. `scratch` holds those that are not in `payload`."""
        count, parity_bytes = len(self.positions), self.parity * self.body_bytes
        scratch = scratch[: parity_bytes + count * self.trailer_bytes]
        scratch[:] = 0
        data = list(payload[: self.payload_bytes].reshape(-1, self.body_bytes))
        parities = list(scratch[:parity_bytes].reshape(-1, self.body_bytes))
        for which, body in enumerate(parities):
            erasure.add_parity(body, data, which)
        bodies = data + parities
        table = np.zeros(self._table_bytes, np.uint8)
        for body, sums in zip(bodies, self._sums(table), strict=True):
            sector_checksums(body, sums)
        table[:8].view(np.int64)[0] = checksum(table[8:], stamp)
        trailers = list(scratch[parity_bytes:].reshape(count, -1))
        xor_bytes = self._xor_sectors * SECTOR_BYTES
        for body, trailer in zip(bodies, trailers, strict=True):
            add_folded(trailer[:xor_bytes], body)
            trailer[xor_bytes:].reshape(self._table_copies, -1)[:] = table
        return list(zip(bodies, trailers, strict=True))

    def restore(self, shards: Octets, stamp: int) -> tuple[Octets, Mask]:
        """Repairs whole shards as they were read. Returns all bodies by sector, and which sectors are still wrong.

        The shards of a second copy may follow those of the first.
        """
        count = len(self.positions)
        bodies, *other_copies = (
            shards[:, : self.body_bytes].copy().reshape(-1, count, self.body_sectors, SECTOR_BYTES)
        )
        tables_at = self.body_bytes + self._xor_sectors * SECTOR_BYTES
        xors = shards[:count, self.body_bytes : tables_at].reshape(count, -1, SECTOR_BYTES)
        expected = self._expected_sums(shards, stamp)
        if expected is None:
            return bodies, np.ones((count, self.body_sectors), np.bool_)
        wrong = _mismatches(bodies, expected)
        for other in other_copies:
            better = wrong & ~_mismatches(other, expected)
            bodies[better], wrong = other[better], wrong & ~better
        # What one kind of parity mends may bring a sector within reach of the other.
        while remaining := wrong.sum():
            for mend in (self._mend_across, self._mend_within):
                mend(bodies, xors, wrong)
                wrong = _mismatches(bodies, expected)
            if wrong.sum() >= remaining:
                break
        return bodies, wrong

    def intact_payload(self, data_shards: Octets, stamp: int) -> Octets | None:
        """Returns the payload from the data shards as they were read, or None if any body sector is wrong."""
        expected = self._expected_sums(data_shards, stamp)
        payload = data_shards[:, : self.body_bytes].ravel()
        if expected is None or _mismatches(payload, expected[: self.data_count]).any():
            return None
        return payload

    def is_intact(self, data: Octets, shard: int, stamp: int) -> bool:
        """Returns whether the body of one whole shard agrees with that shard's own checksum table."""
        expected = self._expected_sums(data.reshape(1, -1), stamp)
        return expected is not None and not _mismatches(data[: self.body_bytes], expected[shard]).any()

    def _expected_sums(self, shards: Octets, stamp: int) -> NDArray[np.uint32] | None:
        tables = shards[:, self.body_bytes + self._xor_sectors * SECTOR_BYTES :].reshape(
            -1, self._table_bytes
        )
        return next(
            (self._sums(t) for t in tables if t[:8].view(np.int64)[0] == checksum(t[8:], stamp)), None
        )

    def _sums(self, table: Octets) -> NDArray[np.uint32]:
        count = len(self.positions)
        return table[8 : 8 + 4 * count * self.body_sectors].view(np.uint32).reshape(count, -1)

    def _mend_across(self, bodies: Octets, xors: Octets, wrong: Mask) -> None:
        """Repairs wrong sectors in place from the same sectors of the other shards."""
        patterns = (1 << np.arange(len(wrong))) @ wrong
        for pattern in np.unique(patterns[patterns > 0]).tolist():
            sectors = patterns == pattern
            shards = [None if pattern >> i & 1 else body[sectors].ravel() for i, body in enumerate(bodies)]
            data = erasure.recover(shards, self.data_count)
            if data is None:
                continue
            parities = [np.zeros_like(data[0]) for _ in range(self.parity)]
            for which, parity in enumerate(parities):
                erasure.add_parity(parity, data, which)
            for body, shard in zip(bodies, data + parities, strict=True):
                body[sectors] = shard.reshape(-1, SECTOR_BYTES)

    def _mend_within(self, bodies: Octets, xors: Octets, wrong: Mask) -> None:
        """Repairs in place each sector that is the only wrong one in its shard's XOR group."""
        step = self._xor_sectors
        for shard, sector in np.argwhere(wrong).tolist():
            group = slice(sector % step, None, step)
            if wrong[shard, group].sum() == 1:
                bodies[shard, sector] ^= (
                    np.bitwise_xor.reduce(bodies[shard, group]) ^ xors[shard, sector % step]
                )


def _mismatches(bodies: Octets, expected: NDArray[np.uint32]) -> Mask:
    actual = np.empty(expected.shape, np.uint32)
    sector_checksums(bodies.ravel(), actual.ravel())
    wrong: Mask = actual != expected
    return wrong


@cache
def stripe_of(mask: int, parity: int, body_sectors: int) -> Stripe:
    return Stripe(tuple(bit for bit in range(mask.bit_length()) if mask >> bit & 1), parity, body_sectors)


@cache
def full_stripe(mask: int, parity: int, slot_bytes: int) -> Stripe:
    """Returns the longest stripe over these members that fits a slot."""
    candidates = (stripe_of(mask, parity, sectors) for sectors in range(slot_bytes // SECTOR_BYTES, 0, -1))
    return next(stripe for stripe in candidates if stripe.shard_bytes <= slot_bytes)

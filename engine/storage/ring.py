"""A circular log of checksummed records, mirrored.

A record's position counts bytes since the pool was made, and is its sequence number. Records fill whole
sectors, so appending never rewrites a sector that holds an earlier one. Each names the one before it by a *chain*:
that record's checksum, or in an encrypted pool the mark of its payload, since a checksum could be forged.
"""

import struct
from collections.abc import Iterator
from typing import NamedTuple

from engine.arrays import Bytes
from engine.encoding.checksum import checksum
from engine.errors import Unavailable
from engine.invariants import require
from engine.keys.cipher import Cipher, Purpose
from engine.storage.device import SECTOR_BYTES, whole_sectors
from engine.storage.geometry import Area
from engine.storage.members import Member
from engine.storage.mirror import Mirror
from engine.storage.stores import Mark

# magic, pool id, mount epoch, position, flushed position, chain, payload length
_HEADER = struct.Struct("<8s16sQQQQQ")
# position again, checksum of all before it
_TRAILER = struct.Struct("<QQ")
_MAGICS = {Purpose.JOURNAL: b"lsfsjrnl", Purpose.WRITE_LOG: b"lsfswlog"}


class _Record(NamedTuple):
    data: bytes
    payload: bytes
    previous_chain: int
    flushed: int
    end: Mark


def record_bytes(payload_bytes: int) -> int:
    return whole_sectors(_HEADER.size + payload_bytes + _TRAILER.size)


class Ring:
    """Implements `engine.storage.stores.Log`, which describes the methods, in a mirrored area."""

    def __init__(
        self,
        purpose: Purpose,
        mirror: Mirror,
        area: Area,
        pool_id: bytes,
        epoch: int,
        cipher: Cipher,
    ) -> None:
        self._purpose, self._cipher = purpose, cipher
        self._mirror = mirror
        self._area = area
        self._identity = (_MAGICS[purpose], pool_id)
        # Makes this mount's records differ from any torn ones that they overwrite, and so their chain.
        self._epoch = epoch
        self.size_bytes = area.length
        self.tail = self.head = Mark(0, 0)
        # The position up to which records are known to be durable.
        self.flushed = 0
        self.no_answer: Unavailable | None = None

    @property
    def used_bytes(self) -> int:
        return self.head.position - self.tail.position

    def fits(self, payload_bytes: int) -> bool:
        return self.used_bytes + record_bytes(payload_bytes + self._cipher.overhead_bytes) <= self.size_bytes

    def append(self, payload: bytes) -> int:
        require(self.fits(len(payload)), "a record does not overwrite the tail of its log")
        position, chain = self.head
        stored_bytes = len(payload) + self._cipher.overhead_bytes
        length = record_bytes(stored_bytes)
        header = _HEADER.pack(*self._identity, self._epoch, position, self.flushed, chain, stored_bytes)
        sealed, data = self._cipher.seal(self._purpose, header, payload), bytearray(length)
        view = memoryview(data)
        view[: _HEADER.size], view[_HEADER.size : _HEADER.size + stored_bytes] = header, sealed
        _TRAILER.pack_into(data, length - _TRAILER.size, position, 0)
        record_checksum = checksum(view[:-8])
        _TRAILER.pack_into(data, length - _TRAILER.size, position, record_checksum)
        written = sum(self._mirror.write(area, view[part]) for area, part in self._pieces(position, length))
        self.head = Mark(position + length, self._cipher.mark(sealed) or record_checksum)
        return written

    def flush(self) -> None:
        self._mirror.flush()
        self.flushed = self.head.position

    def replay(self, tail: Mark) -> Iterator[tuple[Mark, bytes]]:
        """Yields the end and the payload of each record from `tail` on, and heals the copies that lack one."""
        self.tail = self.head = tail
        while record := self._next_record():
            for area, part in self._pieces(self.head.position, len(record.data)):
                self._mirror.heal(area, record.data[part], blame=False)
            self.head = record.end
            yield record.end, record.payload

    def is_cut_short(self) -> bool:
        return any(
            self.head.position < record.flushed for record in self._records_from(self.head.position + 1)
        )

    def farthest(self) -> int:
        """Returns the end of the farthest whole record. It blocks."""
        return max((record.end.position for record in self._records_from(0)), default=0)

    def _records_from(self, least: int) -> Iterator[_Record]:
        """Yields the whole records at or beyond a position, wherever they lie and whether or not they are chained."""
        for image in self._mirror.copies(self._area, [], likely_only=True):
            for offset in range(0, len(image) - SECTOR_BYTES + 1, SECTOR_BYTES):
                magic, pool_id, _, position, _, _, length = _HEADER.unpack_from(image, offset)
                if (magic, pool_id) == self._identity and position >= least:
                    end = offset + record_bytes(length)
                    if record := self._parse(image[offset:end] + image[: max(0, end - len(image))], position):
                        yield record

    def export(self, start: int, end: int) -> bytes | None:
        """Returns the records between two positions as they are stored, or None if one is not there. It blocks."""
        if not 0 < end - start <= self.size_bytes:
            return None if end > start else b""
        copies, records, position = self._read(start, end - start, []), [], start
        images: list[memoryview] = []
        while position < end:
            parsed = (self._parse(image[position - start :], position) for image in images)
            if record := next(filter(None, parsed), None):
                records.append(record.data)
                position = record.end.position
            elif (image := next(copies, None)) is not None:
                images.append(memoryview(image))
            else:
                return None
        return b"".join(records)

    def restore(self, start: int, records: bytes) -> None:
        """Writes records that `export` has returned to the same positions of this ring, without a flush."""
        for area, part in self._pieces(start, len(records)) if records else ():
            self._mirror.write(area, records[part])

    def _pieces(self, position: int, length: int) -> list[tuple[Area, slice]]:
        offset = position % self.size_bytes
        first = min(length, self.size_bytes - offset)
        pieces = [(self._area.part(offset, first), slice(0, first))]
        if first < length:
            pieces.append((self._area.part(0, length - first), slice(first, length)))
        return pieces

    def _read(self, position: int, length: int, unanswered: list[Member]) -> Iterator[bytes]:
        copies = [self._mirror.copies(area, unanswered) for area, _ in self._pieces(position, length)]
        return map(b"".join, zip(*copies, strict=False))

    def _next_record(self) -> _Record | None:
        """Returns the record at the head from any copy that has it whole. Sets `no_answer` if the end is in doubt."""
        position, chain = self.head
        first_sectors: list[Member] = []
        # By the length that some copy claims for the record, the members that did not give it.
        tried: dict[int, list[Member]] = {}
        for sector in self._read(position, SECTOR_BYTES, first_sectors):
            length = self._claimed_bytes(sector, position)
            if length and length not in tried and self.used_bytes + length <= self.size_bytes:
                for data in self._read(position, length, tried.setdefault(length, [])):
                    record = self._parse(data, position)
                    if record and record.previous_chain == chain:
                        return record
        # A record that has begun in one copy may be whole in any that gave no answer.
        doubtful = [member for members in tried.values() for member in members]
        if doubtful or not self._mirror.is_conclusive(self._area, first_sectors):
            self.no_answer = self._mirror.no_answer(
                f"the end of the {self._purpose}", self._area, doubtful + first_sectors
            )
        return None

    def _claimed_bytes(self, data: Bytes, position: int) -> int:
        if len(data) < SECTOR_BYTES:
            return 0
        magic, pool_id, _, claimed, _, _, length = _HEADER.unpack_from(data)
        return record_bytes(length) if (magic, pool_id) == self._identity and claimed == position else 0

    def _parse(self, data: Bytes, position: int) -> _Record | None:
        length = self._claimed_bytes(data, position)
        if not 0 < length <= len(data):
            return None
        data = bytes(data[:length])
        _, _, _, _, flushed, previous, stored_bytes = _HEADER.unpack_from(data)
        again, record_checksum = _TRAILER.unpack_from(data, length - _TRAILER.size)
        if again != position or record_checksum != checksum(memoryview(data)[:-8]):
            return None
        sealed = data[_HEADER.size : _HEADER.size + stored_bytes]
        if (payload := self._cipher.unseal(self._purpose, data[: _HEADER.size], sealed)) is None:
            return None
        end = Mark(position + length, self._cipher.mark(sealed) or record_checksum)
        return _Record(data, bytes(payload), previous, flushed, end)

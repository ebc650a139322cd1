"""The boot area is the root of the metadata: it locates the journal's tail, and has the unfiled rows of the ledger.

It has two sides, written in turn. A side is written only after the journal has all that it says, so the
older side and the journal together always give the same state as the newer.
"""

import struct

from engine.arrays import Bytes
from engine.encoding.checksum import checksum
from engine.errors import Corruption, Unavailable
from engine.keys.cipher import Cipher, Purpose
from engine.storage.device import SECTOR_BYTES
from engine.storage.geometry import Geometry
from engine.storage.members import Member
from engine.storage.mirror import Mirror

_MAGIC = b"lsfsboot"
# checksum of the rest, magic, pool id, checkpoint number, payload length
_HEADER = struct.Struct("<Q8s16sQQ")


class BootArea:
    """Writes boot records to the two mirrored sides in turn, and finds the newest when the pool opens."""

    def __init__(self, mirror: Mirror, geometry: Geometry, pool_id: bytes, cipher: Cipher) -> None:
        self._cipher = cipher
        self._mirror = mirror
        self._geometry = geometry
        self._pool_id = pool_id
        self._side = 1
        self._image = b""
        # Set by `read` if a side that gave no answer may be newer than the one that it found.
        self.no_answer: Unavailable | None = None

    def write(self, number: int, record: bytes) -> int:
        """Writes the checkpoint with this number to the older side, without a flush. Returns the bytes written."""
        header = _HEADER.pack(0, _MAGIC, self._pool_id, number, len(record) + self._cipher.overhead_bytes)[8:]
        image = header + self._cipher.seal(Purpose.BOOT_SIDE, header, record)
        image = checksum(image).to_bytes(8, "little") + image
        image += bytes(-len(image) % SECTOR_BYTES)
        written = self._mirror.write(self._geometry.boot_side(1 - self._side), image)
        self._side, self._image = 1 - self._side, image
        return written

    def read(self) -> bytes:
        """Returns the record in the newest whole side. Copies that lack it are healed, unless a newer may exist."""
        claims = set()
        for side in (0, 1):
            area = self._geometry.boot_side(side)
            unanswered: list[Member] = []
            for sector in self._mirror.copies(area.part(0, SECTOR_BYTES), unanswered):
                _, magic, pool_id, number, length = _HEADER.unpack_from(sector.ljust(_HEADER.size))
                if (magic, pool_id) == (_MAGIC, self._pool_id) and _HEADER.size + length <= area.length:
                    claims.add((number, side, _HEADER.size + length))
            if not self._mirror.is_conclusive(area, unanswered):
                self.no_answer = self._mirror.no_answer("the boot area", area, unanswered)
        for number, side, length in sorted(claims, reverse=True):
            area, unanswered = self._geometry.boot_side(side), []
            for image in self._mirror.copies(area.part(0, length), unanswered):
                if len(image) == length and (record := self._record_in(image, number)) is not None:
                    self._side, self._image = side, image + bytes(-length % SECTOR_BYTES)
                    if self.no_answer is None:
                        self._mirror.heal(area, self._image, blame=False)
                    return bytes(record)
            if unanswered:
                self.no_answer = self._mirror.no_answer("the boot area", area, unanswered)
        raise self.no_answer or Corruption("every copy of the boot area is damaged")

    def _record_in(self, image: bytes, number: int) -> Bytes | None:
        stored_checksum, _, _, stored_number, _ = _HEADER.unpack_from(image)
        if (stored_checksum, stored_number) != (checksum(image[8:]), number):
            return None
        return self._cipher.unseal(Purpose.BOOT_SIDE, image[8 : _HEADER.size], image[_HEADER.size :])

    def newest(self) -> tuple[int, bytes]:
        """Returns the number of the newest side's checkpoint, and that side as it is stored."""
        image = self._image
        return _HEADER.unpack_from(image)[3], image

    def restore(self, image: bytes) -> None:
        """Writes a side that `newest` has returned into a blank boot area, without a flush."""
        self._mirror.write(self._geometry.boot_side(0), image)

    def lacking(self) -> list[Member]:
        """Returns the members from whose medium the newest side cannot be read back. It blocks."""
        side, image = self._side, self._image
        return self._mirror.lacking(self._geometry.boot_side(side), image)

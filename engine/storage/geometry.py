"""Where things lie on a member. Every member has the same layout:

    label | boot sides, journal, write log | the same again, for a second copy | slots ... | label

Segment n takes slot n of each member in its stripe. A segment of the fast tier has a negative number, and takes slot
-1 - n of the fast members.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from engine.settings import MIB
from engine.storage.device import SECTOR_BYTES

LABEL_BYTES = 2 * SECTOR_BYTES
MIN_POOL_BYTES = 256 * MIB
MIN_MEMBER_BYTES = 64 * MIB
MAX_MEMBERS = 16
# With fewer, the segments that a few checkpoints end would fill a fast tier.
MIN_FAST_SLOTS = 32
MAX_SEGMENTS = 1 << 29
MAX_SLOT_BYTES = 2 * MIB
# A descriptor counts a segment's sectors in 12 bits.
MAX_BUCKET_SLOT_BYTES = 16 * MIB
# The boot area lists each segment that holds regions, and has room for those of a pool of so many.
MAX_BUCKET_SEGMENTS = 1 << 25
# A segment is built in memory, and a small pool needs enough segments to collect among.
_MOST_SEGMENT_BYTES, _LEAST_SLOT_BYTES, _SLOTS_WANTED = 8 * MIB, MIB // 4, 512
# The spare slots take their room on the host even while the pool is empty.
_MOST_SPARE_SLOTS, _MOST_SPARE_BYTES = 12, 12 * MIB


class Area(NamedTuple):
    """A mirrored range: its offset on a member, and that of the second copy which a lone member keeps."""

    first: int
    second: int
    length: int

    def part(self, offset: int, length: int) -> "Area":
        return Area(self.first + offset, self.second + offset, length)


@dataclass(frozen=True)
class Geometry:
    """The sizes that are fixed when a pool is created, and the offsets on a member that follow from them."""

    slot_bytes: int
    boot_bytes: int
    journal_bytes: int
    write_log_bytes: int
    region_entries: int
    # The first slots stay allocated on the host, so that a pool can finish its work when the host is full.
    spare_slots: int

    @classmethod
    def for_pool(cls, member_bytes: int, data_members: int) -> "Geometry":
        for_member = max(_LEAST_SLOT_BYTES, member_bytes // _SLOTS_WANTED)
        limit = min(MAX_SLOT_BYTES, _MOST_SEGMENT_BYTES // data_members, for_member)
        slot_bytes = 1 << limit.bit_length() - 1
        # In a large pool nearly every page that is written changes a region of its own, so those are one sector.
        return cls(
            slot_bytes,
            boot_bytes=MIB,
            journal_bytes=8 * MIB,
            write_log_bytes=8 * MIB,
            region_entries=256,
            spare_slots=min(_MOST_SPARE_SLOTS, _MOST_SPARE_BYTES // slot_bytes),
        )

    @classmethod
    def for_bucket(cls) -> "Geometry":
        """Returns the sizes for a pool in a bucket.

        Objects are large, since each costs a request. So is the write log, since each checkpoint ends some objects.
        """
        return cls(
            slot_bytes=9 * MIB,
            boot_bytes=MIB,
            journal_bytes=8 * MIB,
            write_log_bytes=16 * MIB,
            region_entries=1024,
            spare_slots=0,
        )

    def is_sane(self, most_slot_bytes: int = MAX_SLOT_BYTES) -> bool:
        sizes = (self.slot_bytes, self.boot_bytes, self.journal_bytes, self.write_log_bytes)
        return (
            all(size % SECTOR_BYTES == 0 and 4 * SECTOR_BYTES <= size <= 256 * MIB for size in sizes)
            and 16 * SECTOR_BYTES <= self.slot_bytes <= most_slot_bytes
            and self.region_entries in (256, 512, 1024)
            and self.spare_slots <= 64
        )

    @cached_property
    def _copy_bytes(self) -> int:
        return 2 * self.boot_bytes + self.journal_bytes + self.write_log_bytes

    def _fixed(self, offset: int, length: int) -> Area:
        return Area(LABEL_BYTES, LABEL_BYTES + self._copy_bytes, 0).part(offset, length)

    def boot_side(self, side: int) -> Area:
        return self._fixed(side * self.boot_bytes, self.boot_bytes)

    @property
    def journal(self) -> Area:
        return self._fixed(2 * self.boot_bytes, self.journal_bytes)

    @property
    def write_log(self) -> Area:
        return self._fixed(2 * self.boot_bytes + self.journal_bytes, self.write_log_bytes)

    @property
    def logs_end(self) -> int:
        """The offset at which the mirrored areas end. Nothing lies between it and the first slot."""
        return LABEL_BYTES + 2 * self._copy_bytes

    @cached_property
    def slots_offset(self) -> int:
        return -(-self.logs_end // self.slot_bytes) * self.slot_bytes

    def slot_offset(self, segment: int) -> int:
        return self.slots_offset + (~segment if segment < 0 else segment) * self.slot_bytes

    def slot_area(self, segment: int) -> Area:
        """Returns a slot as a mirrored area, with one half for each copy, instead of as a stripe."""
        offset, half = self.slot_offset(segment), self.slot_bytes // 2
        return Area(offset, offset + half, half)

    def member_bytes(self, slot_count: int) -> int:
        return self.slot_offset(slot_count) + LABEL_BYTES

    def slot_count(self, member_bytes: int) -> int:
        return min(MAX_SEGMENTS, (back_label_offset(member_bytes) - self.slots_offset) // self.slot_bytes)


def back_label_offset(member_bytes: int) -> int:
    return member_bytes // SECTOR_BYTES * SECTOR_BYTES - LABEL_BYTES

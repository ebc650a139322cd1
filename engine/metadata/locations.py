"""The location of a page's stored copy: the two words that the translation table has for the page.

    position = segment << 32 | offset
    proof    = checksum << 16 | length

An array of locations has one row for each.
"""

from typing import NamedTuple

from engine.arrays import Bytes, Words
from engine.encoding.checksum import checksum
from engine.invariants import require

_SEGMENT_SHIFT, _CHECKSUM_SHIFT = 32, 16
_OFFSET_MASK, _LENGTH_MASK = (1 << _SEGMENT_SHIFT) - 1, (1 << _CHECKSUM_SHIFT) - 1
_CHECKSUM_MASK = (1 << 47) - 1


class Location(NamedTuple):
    position: int
    proof: int

    @classmethod
    def of(cls, segment: int, offset: int, data: bytes) -> "Location":
        require(0 < len(data) <= _LENGTH_MASK, "the length of a stored page fits its location")
        proof = (checksum(data) & _CHECKSUM_MASK) << _CHECKSUM_SHIFT | len(data)
        return cls(segment << _SEGMENT_SHIFT | offset, proof)

    @property
    def segment(self) -> int:
        return self.position >> _SEGMENT_SHIFT

    @property
    def offset(self) -> int:
        return self.position & _OFFSET_MASK

    @property
    def length(self) -> int:
        """The bytes of the stored copy, or 0 if the page has none."""
        return self.proof & _LENGTH_MASK

    def verified(self, data: Bytes) -> bytes | None:
        """Returns the bytes if they are the stored copy that this location names."""
        return bytes(data) if checksum(data) & _CHECKSUM_MASK == self.proof >> _CHECKSUM_SHIFT else None


# The location of a page that is all zeros.
ABSENT = Location(0, 0)
# Marks a page whose stored copy is damaged and outdated, or was given up.
GIVEN_UP = Location(0, 1 << _CHECKSUM_SHIFT)


def segments_of(locations: Words) -> Words:
    return locations[:, 0] >> _SEGMENT_SHIFT


def lengths_of(locations: Words) -> Words:
    return locations[:, 1] & _LENGTH_MASK

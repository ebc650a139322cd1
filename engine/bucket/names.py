"""The keys of a pool's objects. All but `head` are written once, under a name that is never used again.

The id of a segment in a bucket is four words:

    two random words
    order = epoch << 32 | how many segments that epoch had sealed, with this one
    the frame of the outbox in which its writer kept it until it was published
"""

import enum
import re
from typing import NamedTuple

import numpy as np

from engine.arrays import Words
from engine.runtime import Runtime
from engine.storage.descriptors import UNIQUE_BYTES, Descriptor

HEAD = "head"
# An epoch and a count of segments share one word.
MOST_EPOCHS = 1 << 31
_EPOCH_SHIFT = 32


class Folder(enum.StrEnum):
    SEGMENTS = "segments"
    BATCHES = "batches"
    TRASH = "trash"


class Name(NamedTuple):
    folder: Folder
    epoch: int
    unique: bytes

    @classmethod
    def drawn(cls, folder: Folder, epoch: int, runtime: Runtime) -> "Name":
        return cls(folder, epoch, runtime.random_bytes(UNIQUE_BYTES))

    @property
    def key(self) -> str:
        return f"{self.folder}/{self.epoch:08x}-{self.unique.hex()}"

    @property
    def seed(self) -> int:
        """Seeds the object's checksum, so that another object does not pass for it."""
        return int.from_bytes(self.unique[:4], "little")


_KEY = re.compile(f"({'|'.join(Folder)})/([0-7][0-9a-f]{{7}})-([0-9a-f]{{32}})")


def parse_key(key: str) -> Name | None:
    """Returns None for a key that lsfs would not have made."""
    match = _KEY.fullmatch(key)
    return Name(Folder(match[1]), int(match[2], 16), bytes.fromhex(match[3])) if match else None


def is_probe(key: str) -> bool:
    """Returns whether an interrupted `engine.bucket.probe` may have left this key behind."""
    return bool(re.fullmatch("probe/[0-9a-f]{32}", key))


def first_order(epoch: int) -> int:
    """Returns the order that follows all segments of earlier epochs, and comes before those of this one."""
    return epoch << _EPOCH_SHIFT


class SegmentId(NamedTuple):
    unique: bytes
    order: int
    frame: int

    @classmethod
    def of(cls, descriptor: Descriptor) -> "SegmentId":
        return cls(descriptor.unique, descriptor.id2, descriptor.id3)

    def words(self) -> Words:
        return np.concatenate((np.frombuffer(self.unique, np.int64), (self.order, self.frame)))

    @property
    def name(self) -> Name:
        return Name(Folder.SEGMENTS, self.order >> _EPOCH_SHIFT, self.unique)


def orders_of(ids: Words) -> Words:
    return ids[:, 2]


def mark_of(name: Name) -> int:
    """Returns the first word of a name's random part, which for a segment is the first word of its id."""
    return int.from_bytes(name.unique[:8], "little", signed=True)

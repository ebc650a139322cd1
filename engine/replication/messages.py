"""The messages between a sender and a receiver. Each is checked as it is decoded, since neither trusts the other.

A payload is the message's fields in order: a number as a word, and bytes after their length. docs/format.md has them.
"""

import dataclasses
import errno
import re
import struct
from dataclasses import dataclass
from typing import ClassVar

from engine.arrays import BLOCK_BYTES
from engine.datapath.lun import MAX_LUN_BLOCKS, MAX_LUN_BYTES, MAX_NAME_BYTES
from engine.errors import Refused
from engine.replication.keeping import Keep
from engine.replication.records import MOST_TERM, Branch, Rank, are_counts
from engine.volumes.inode import NO_IDENTITY

BATCH_BLOCKS = 256
# How many batches may have been offered and not yet stored. At 50 ms of round trip this allows 300 MiB/s.
WINDOW_BATCHES = 32
MOST_PAYLOAD_BYTES = BATCH_BLOCKS * BLOCK_BYTES + 64
MOST_TEXT_BYTES = 1024
# A receiver lists only its newest snapshots of a lineage.
MOST_LISTED = 4096

_WORD, _LENGTH = struct.Struct("<q"), struct.Struct("<I")
# identity, term, sequence
_LISTED = struct.Struct("<16sIq")
_SNAPSHOT_NAME = re.compile(rb"[^/\0]+@[0-9]{8,12}T[0-9]{6}Z(-[0-9]+)?")


def violation(what: str) -> Refused:
    return Refused(errno.EPROTO, f"the other side broke the protocol: {what}")


@dataclass(frozen=True)
class Message:
    code: ClassVar[int]

    def is_possible(self) -> bool:
        return True


@dataclass(frozen=True)
class Failed(Message):
    """The receiver's answer to anything that it cannot do."""

    code = 1
    errno: int
    text: bytes

    def is_possible(self) -> bool:
        return 0 < self.errno < 4096 and len(self.text) <= MOST_TEXT_BYTES


@dataclass(frozen=True)
class Greeting(Message):
    """The receiver's first message."""

    code = 2
    pool_id: bytes
    health: bytes
    # Why it can take no replicas, or nothing.
    problem: bytes
    free_bytes: int
    capacity_bytes: int
    # 1 if a daemon serves the pool, which can then have several connections at once.
    is_mounted: int
    # Offers must be hashed with this. It is empty unless the pool is encrypted.
    fingerprint_key: bytes = dataclasses.field(repr=False)

    def is_possible(self) -> bool:
        return (
            len(self.pool_id) == 16
            and any(self.pool_id)
            and re.fullmatch(rb"[a-z-]{1,32}", self.health) is not None
            and len(self.problem) <= MOST_TEXT_BYTES
            and min(self.free_bytes, self.capacity_bytes) >= 0
            and len(self.fingerprint_key) in (0, 32)
        )


@dataclass(frozen=True)
class Ping(Message):
    """Is answered with Done, and measures the round trip."""

    code = 3


@dataclass(frozen=True)
class Done(Message):
    code = 4


@dataclass(frozen=True)
class AboutBranch(Message):
    lineage: bytes
    term: int
    branch_id: bytes

    @property
    def branch(self) -> Branch:
        return Branch(self.lineage, self.term, self.branch_id)

    def is_possible(self) -> bool:
        return len(self.lineage) == 16 and 0 <= self.term <= MOST_TERM and len(self.branch_id) == 8


@dataclass(frozen=True)
class Inquire(AboutBranch):
    """Asks what the directory has of a lineage. It is refused if the branch has been superseded there."""

    code = 5


@dataclass(frozen=True)
class Holdings(Message):
    code = 6
    listed: bytes

    @classmethod
    def of(cls, snapshots: dict[bytes, Rank]) -> "Holdings":
        newest = list(snapshots.items())[-MOST_LISTED:]
        return cls(b"".join(_LISTED.pack(identity, *rank) for identity, rank in newest))

    def ranks(self) -> dict[bytes, Rank]:
        """Returns the rank of each snapshot, by its identity."""
        return {
            identity: Rank(term, sequence) for identity, term, sequence in _LISTED.iter_unpack(self.listed)
        }

    def is_possible(self) -> bool:
        count, rest = divmod(len(self.listed), _LISTED.size)
        return not rest and count <= MOST_LISTED and are_counts(*(2 * n for _, n in self.ranks().values()))


@dataclass(frozen=True)
class Begin(AboutBranch):
    """Starts the transfer of one snapshot. Offers and data follow, and then End."""

    code = 7
    sequence: int
    steady_seconds: int
    origin: bytes
    name: bytes
    identity: bytes
    base: bytes
    size: int
    mtime_ns: int
    permissions: int

    def is_possible(self) -> bool:
        return (
            super().is_possible()
            and are_counts(2 * self.sequence, 2 * self.steady_seconds)
            and len(self.origin) == len(self.identity) == len(self.base) == 16
            and self.identity != NO_IDENTITY
            and len(self.name) <= MAX_NAME_BYTES
            and _SNAPSHOT_NAME.fullmatch(self.name) is not None
            and 0 <= self.size <= MAX_LUN_BYTES
            and 0 <= self.permissions <= 0o777
        )


@dataclass(frozen=True)
class Ready(Message):
    code = 8
    # An earlier transfer has brought all that lies before this block.
    first_block: int
    # Lets further connections join the transfer.
    token: bytes = dataclasses.field(repr=False)

    def is_possible(self) -> bool:
        return 0 <= self.first_block <= MAX_LUN_BLOCKS and len(self.token) == 16


@dataclass(frozen=True)
class Offer(Message):
    """One batch of changed blocks. `engine.replication.offers` packs and checks it."""

    code = 9
    runs: bytes
    fingerprints: bytes


@dataclass(frozen=True)
class Want(Message):
    """The answer to an offer, with a bit for each fingerprint that is set if the receiver lacks the block."""

    code = 10
    bits: bytes


@dataclass(frozen=True)
class Data(Message):
    """The wanted blocks of a batch, if any. It is answered with Stored, on the connection that began the transfer."""

    code = 11
    batch: int
    is_compressed: int
    blocks: bytes = dataclasses.field(repr=False)


@dataclass(frozen=True)
class Stored(Message):
    code = 12


@dataclass(frozen=True)
class End(Message):
    """Is answered with Done once the replica is durable."""

    code = 13


@dataclass(frozen=True)
class Join(Message):
    """Makes this connection carry data for a transfer that another has begun. It is answered with Done."""

    code = 14
    token: bytes = dataclasses.field(repr=False)


@dataclass(frozen=True)
class Prune(AboutBranch):
    code = 15
    newest: int
    hourly: int
    daily: int
    weekly: int
    # The identity of the newest snapshot that both sides have.
    spared: bytes

    @property
    def keep(self) -> Keep:
        return Keep(self.newest, self.hourly, self.daily, self.weekly)

    def is_possible(self) -> bool:
        return super().is_possible() and self.keep.is_possible and len(self.spared) == 16


_KINDS: dict[int, type[Message]] = {
    kind.code: kind
    for kind in (
        *(Failed, Greeting, Ping, Done, Inquire, Holdings, Prune),
        *(Begin, Ready, Offer, Want, Data, Stored, End, Join),
    )
}


def encode_message(message: Message) -> bytes:
    pieces: list[bytes] = []
    for field in dataclasses.fields(message):
        value = getattr(message, field.name)
        pieces += [_WORD.pack(value)] if field.type is int else [_LENGTH.pack(len(value)), value]
    return b"".join(pieces)


def decode_message(code: int, payload: bytes) -> Message:
    if code not in _KINDS:
        raise violation(f"it sent a message of unknown kind {code}")
    kind, offset = _KINDS[code], 0
    values: list[int | bytes] = []
    for field in dataclasses.fields(kind):
        layout = _WORD if field.type is int else _LENGTH
        if offset + layout.size > len(payload):
            raise violation(f"its {kind.__name__} is cut short")
        (value,), offset = layout.unpack_from(payload, offset), offset + layout.size
        values.append(value if field.type is int else payload[offset : (offset := offset + value)])
    if offset != len(payload) or not (message := kind(*values)).is_possible():
        raise violation(f"its {kind.__name__} is malformed")
    return message

"""What the notes of LUNs, snapshots and drafts say, and their stored form.

A *lineage* is a LUN with all its scheduled snapshots, their replicas, and the LUNs that are promoted from those, in
any pool. Each promotion starts a *branch* of it, with a higher *term*. Only one LUN ever adds snapshots to a branch.
A LUN's *steady time* advances as the time of day does, but without its jumps.
"""

import enum
import struct
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from engine.errors import Corruption
from engine.replication.keeping import Keep

MOST_TERM = (1 << 32) - 1
MOST_INTERVAL_SECONDS = (1 << 32) - 1
NO_PEER = bytes(16)

# kind, whether the policy has hooks, whether the branch is contested, term, lineage, branch id
_HEAD = struct.Struct("<B??xI16s8s")
# sequence, steady time, time of day; interval, the four counts, peer, group; shared term, sequence and time;
# sending, highest sent
_LUN = struct.Struct("<3q I4H16s8s Iqq 2q")
# sequence, steady time, origin, hash of the name, the directory's generation
_SNAPSHOT = struct.Struct("<2q16sII")
# identity, the base's identity, directory and its generation
_DRAFT = struct.Struct("<16s16sII")


class _Kind(enum.IntEnum):
    LUN = 1
    SCHEDULED = 2
    REPLICA = 3
    DRAFT = 4


class Branch(NamedTuple):
    """The part of a lineage that one LUN has written. It names that LUN through renames and rollbacks."""

    lineage: bytes
    term: int
    # Tells apart two promotions that did not know of each other, and so have the same term.
    id: bytes

    def supersedes(self, other: "Branch") -> bool:
        """Returns whether this is a later branch of the same lineage."""
        return self.lineage == other.lineage and self.term > other.term


class Rank(NamedTuple):
    """A snapshot's place in its lineage. The newest is the one with the highest, whatever the clocks said."""

    term: int = 0
    sequence: int = 0


NO_RANK = Rank()


class Policy(NamedTuple):
    interval_seconds: int
    keep: Keep
    # The id of the peer's pool, or NO_PEER.
    peer: bytes
    # LUNs with the same group are snapshotted together. It also finds their hooks, which the pool does not hold.
    group: bytes
    has_hooks: bool = False


def _head(kind: _Kind, branch: Branch, has_hooks: bool = False, is_contested: bool = False) -> bytes:
    return _HEAD.pack(kind, has_hooks, is_contested, branch.term, branch.lineage, branch.id)


@dataclass(frozen=True, slots=True)
class LunNote:
    """The note of a LUN that is protected, once was, or has been promoted."""

    branch: Branch
    policy: Policy | None = None
    # The number, steady time and time of day of its last scheduled snapshot. The last is 0 if one is due at once.
    sequence: int = 0
    steady_seconds: int = 0
    wall_seconds: int = 0
    # The newest snapshot that another pool is known to have too, and its steady time if that pool is the peer.
    shared: Rank = NO_RANK
    shared_seconds: int = 0
    # The number of the snapshot whose transfer began last. The peer may have part of it, or all.
    sending: int = 0
    # The highest number that `sending` has had. A new peer gets the oldest snapshots first.
    highest_sent: int = 0
    # Whether a peer has shown a replica of this branch that another LUN made. Numbers prove nothing from then on.
    is_contested: bool = False

    @property
    def last_rank(self) -> Rank:
        """The rank of its last scheduled snapshot."""
        return Rank(self.branch.term, self.sequence)

    @property
    def keys(self) -> Sequence[Hashable]:
        return LunNote, (LunNote, self.branch.lineage)

    def encode(self) -> bytes:
        interval, keep, peer, group, has_hooks = self.policy or Policy(0, Keep(), NO_PEER, b"")
        return _head(_Kind.LUN, self.branch, has_hooks, self.is_contested) + _LUN.pack(
            *(self.sequence, self.steady_seconds, self.wall_seconds),
            *(interval, *keep, peer, group),
            *(*self.shared, self.shared_seconds, self.sending, self.highest_sent),
        )


@dataclass(frozen=True, slots=True)
class SnapshotNote:
    """The note of a snapshot that the schedule made, here or in the pool that sent it."""

    branch: Branch
    sequence: int
    steady_seconds: int
    # The id of the pool that made it.
    origin: bytes
    is_replica: bool
    # The hash of its name and directory. If it has another by now, a person has taken it over.
    name_hash: int
    # That of its directory, or 0 for any. The hash covers only the directory's number, which a later one may reuse.
    generation: int = 0

    @property
    def rank(self) -> Rank:
        return Rank(self.branch.term, self.sequence)

    @property
    def keys(self) -> Sequence[Hashable]:
        return SnapshotNote, (SnapshotNote, self.branch.lineage)

    def encode(self) -> bytes:
        head = _head(_Kind.REPLICA if self.is_replica else _Kind.SCHEDULED, self.branch)
        fields = (self.sequence, self.steady_seconds, self.origin, self.name_hash, self.generation)
        return head + _SNAPSHOT.pack(*fields)


@dataclass(frozen=True, slots=True)
class DraftNote:
    """The note of a file without a name, which is a replica that has not arrived whole."""

    branch: Branch
    identity: bytes
    base: bytes
    # The inode of the directory that it is for, and that inode's generation.
    directory: int
    generation: int

    @property
    def keys(self) -> Sequence[Hashable]:
        return (DraftNote,)

    def encode(self) -> bytes:
        fields = (self.identity, self.base, self.directory, self.generation)
        return _head(_Kind.DRAFT, self.branch) + _DRAFT.pack(*fields)


Record = LunNote | SnapshotNote | DraftNote


def decode_record(data: bytes) -> Record:
    kind, has_hooks, is_contested, term, lineage, branch_id = _HEAD.unpack_from(data)
    branch = Branch(lineage, term, branch_id)
    if kind == _Kind.LUN:
        sequence, steady, wall, interval, *rest = _LUN.unpack_from(data, _HEAD.size)
        *counts, peer, group, shared_term, shared_sequence, shared_seconds, sending, highest_sent = rest
        policy = Policy(interval, Keep(*counts), peer, group, has_hooks) if interval else None
        if (policy is None or policy.keep.is_possible) and are_counts(sequence, steady, wall):
            shared = Rank(shared_term, shared_sequence)
            sent = (shared, shared_seconds, sending, highest_sent, is_contested)
            return LunNote(branch, policy, sequence, steady, wall, *sent)
    elif kind in (_Kind.SCHEDULED, _Kind.REPLICA):
        sequence, steady, origin, *home = _SNAPSHOT.unpack_from(data, _HEAD.size)
        if are_counts(sequence, steady):
            return SnapshotNote(branch, sequence, steady, origin, kind == _Kind.REPLICA, *home)
    elif kind == _Kind.DRAFT:
        return DraftNote(branch, *_DRAFT.unpack_from(data, _HEAD.size))
    raise Corruption("a note is impossible")


def are_counts(*values: int) -> bool:
    """Returns whether these can be sequence numbers or times, with room to count on from each."""
    return all(0 <= value < 1 << 62 for value in values)

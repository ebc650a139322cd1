"""The label at both ends of a member: the superblock, and the list of the pool's members."""

import enum
import errno
import os
import struct
from dataclasses import astuple, dataclass, field

from engine.encoding.block_words import CODECS
from engine.encoding.checksum import checksum
from engine.errors import Corruption, Refused
from engine.keys.slots import KeySlot
from engine.storage.features import BUCKET_FEATURES, NO_FEATURES, PAGING_FEATURES, Feature
from engine.storage.geometry import (
    LABEL_BYTES,
    MAX_BUCKET_SEGMENTS,
    MAX_BUCKET_SLOT_BYTES,
    MAX_MEMBERS,
    MAX_SEGMENTS,
    MIN_FAST_SLOTS,
    Geometry,
)

FORMAT_VERSION = 2
MAGIC = b"lsfspool"

# Magic, checksum, version and features keep their places in every later format.
_PREFIX = struct.Struct("<8sQIQ")
_BODY = struct.Struct("<16s16sQQQ6I4B")
# By format version. Format 2 shortens the paths to make room for extensions.
_PATH_BYTES = {1: 432, 2: 256}
_MEMBER = {version: struct.Struct(f"<16sBBQQ{length}s") for version, length in _PATH_BYTES.items()}
# type, length of the content
_EXTENSION = struct.Struct("<HH")
# A stored counter must leave room in its word to count on.
_COUNTER_LIMIT = 1 << 62


class _Extension(enum.IntEnum):
    """The types of the lists of words after the member records. A release may drop one that it does not know."""

    WRITTEN_AT = 1
    READ_ERRORS = 2
    REJECTED = 3
    FAULTS = 4
    OWNERSHIP = 5
    CHECKPOINT_FLOOR = 6
    FAST_TIER = 7


class Role(enum.IntEnum):
    ACTIVE = 1
    FAILED = 2  # has missed writes, and is never read again
    LEAVING = 3  # is read, but gets no new stripes
    SUCCESSOR = 4  # is being filled to replace the member with the same position, and is not read yet
    FAILED_LEAVING = 5


@dataclass
class MemberRecord:
    """A member's entry in the label."""

    identity: bytes
    position: int
    role: Role
    path: str
    checksum_errors: int = 0
    # Not 0 while a member that was added may lack its mirrored areas. Release 1.0.0 keeps a rebuild's progress here.
    unfinished: int = 0
    read_errors: int = 0
    is_fast: bool = False

    @property
    def is_new(self) -> bool:
        """Whether the member was added, and may still lack its copies of the table, the boot area and the logs."""
        return self.role == Role.ACTIVE and self.unfinished != 0

    @property
    def has_failed(self) -> bool:
        return self.role in (Role.FAILED, Role.FAILED_LEAVING)


@dataclass
class Label:
    """The superblock, which describes the pool and lists its members."""

    pool_id: bytes
    geometry: Geometry
    slot_count: int
    parity: int
    codec: int
    members: list[MemberRecord] = field(default_factory=list)
    generation: int = 0
    # A member whose own label is older than this has missed writes.
    generation_floor: int = 0
    clean: bool = True
    version: int = FORMAT_VERSION
    features: Feature = NO_FEATURES
    # When this label was stored, or 0 if release 1.0.0 stored it.
    written_at_ns: int = 0
    # A mark for each diverged member that the owner has decided against.
    rejected: list[int] = field(default_factory=list)
    # Whether data is known to be lost, and whether the last scrub met sectors that could not be read.
    has_loss: bool = False
    has_unreadable: bool = False
    # For a pool in a bucket: the tokens of the heads that these logs continue, and whether they may hold more.
    tokens: list[int] = field(default_factory=list)
    has_unpublished: bool = False
    # For an encrypted pool: the number of a checkpoint that was durable, so that older logs cannot be passed off.
    checkpoint_floor: int = 0
    # How many slots each member of the fast tier has, or 0 if there is none.
    fast_slot_count: int = 0
    # `engine.storage.locked_label` stores these, outside of what it encrypts.
    key_slots: tuple[KeySlot, ...] = ()

    @property
    def is_in_bucket(self) -> bool:
        return Feature.BUCKET in self.features

    @property
    def member_bytes(self) -> int:
        """The least size of an ordinary member."""
        return self.geometry.member_bytes(0 if self.is_in_bucket else self.slot_count)

    def least_bytes(self, is_fast: bool) -> int:
        """Returns the least size of a member of one tier."""
        if is_fast:
            return self.geometry.member_bytes(self.fast_slot_count or MIN_FAST_SLOTS)
        return self.member_bytes

    def set_fast_slots(self, count: int) -> None:
        self.fast_slot_count = count
        self.features = self.features | Feature.FAST_TIER if count else self.features & ~Feature.FAST_TIER

    def encode(self, own_identity: bytes) -> bytes:
        body = _BODY.pack(
            self.pool_id,
            own_identity,
            self.generation,
            self.generation_floor,
            self.slot_count,
            *astuple(self.geometry),
            self.parity,
            self.codec,
            self.clean,
            len(self.members),
        )
        for member in self.members:
            path = os.fsencode(member.path)[-_PATH_BYTES[self.version] :]
            body += _MEMBER[self.version].pack(
                member.identity,
                member.position,
                member.role,
                member.checksum_errors,
                member.unfinished,
                path,
            )
        faults = self.has_loss | self.has_unreadable << 1
        fast_mask = sum({1 << member.position for member in self.members if member.is_fast})
        extensions = (
            (_Extension.FAST_TIER, [self.fast_slot_count, fast_mask] if self.fast_slot_count else []),
            (_Extension.OWNERSHIP, [self.has_unpublished, *self.tokens] if self.tokens else []),
            (_Extension.CHECKPOINT_FLOOR, [self.checkpoint_floor] if self.checkpoint_floor else []),
            (_Extension.WRITTEN_AT, [self.written_at_ns]),
            (_Extension.FAULTS, [faults] if faults else []),
            (_Extension.REJECTED, self.rejected),
            (_Extension.READ_ERRORS, [member.read_errors for member in self.members]),
        )
        for kind, values in extensions:
            # Only the fullest label of format 1 lacks the room for all, so the most needed come first.
            extension = _encode_extension(kind, values)
            if values and _PREFIX.size + len(body) + len(extension) <= LABEL_BYTES:
                body += extension
        return framed(self.version, self.features, body)


def framed(version: int, features: Feature, body: bytes) -> bytes:
    """Returns a whole label: the fields that every format begins with, and then the body."""
    data = (_PREFIX.pack(MAGIC, 0, version, features) + body).ljust(LABEL_BYTES, b"\0")
    return MAGIC + checksum(data[16:]).to_bytes(8, "little") + data[16:]


def _encode_extension(kind: _Extension, values: list[int]) -> bytes:
    return _EXTENSION.pack(kind, 8 * len(values)) + struct.pack(f"<{len(values)}q", *values)


def _decode_extensions(data: bytes, offset: int) -> dict[int, tuple[int, ...]]:
    found = {}
    while offset + _EXTENSION.size <= len(data):
        kind, length = _EXTENSION.unpack_from(data, offset)
        offset += _EXTENSION.size
        if not kind:
            break
        if offset + length > len(data):
            raise Corruption("an extension of a label runs past its end")
        found[kind] = struct.unpack_from(f"<{length // 8}q", data, offset)
        offset += length
    return found


def _suits_a_bucket(label: Label) -> bool:
    optional = Feature.DEFERRED_WRITES | Feature.ENCRYPTION | Feature.NOTES | PAGING_FEATURES
    return (
        label.features | optional == BUCKET_FEATURES | optional
        and label.geometry.is_sane(MAX_BUCKET_SLOT_BYTES)
        and label.slot_count <= MAX_BUCKET_SEGMENTS
        and [(member.position, member.role) for member in label.members] == [(0, Role.ACTIVE)]
    )


def unframed(data: bytes) -> tuple[int, Feature, bytes]:
    """Returns the version, the features and the body of a label. It refuses one that needs a later release."""
    if len(data) != LABEL_BYTES:
        raise Corruption("no label")
    magic, stored, version, features = _PREFIX.unpack_from(data)
    if magic != MAGIC or stored != checksum(data[16:]):
        raise Corruption("no label")
    if version not in _MEMBER:
        message = f"the pool has format version {version}, and this lsfs knows only 1 to {FORMAT_VERSION}"
        raise Refused(errno.ENOTSUP, f"{message}; upgrade lsfs")
    if unknown_flags := features & ~sum(Feature):
        unknown = [str(bit) for bit in range(64) if unknown_flags >> bit & 1]
        message = f"the pool uses feature flag {', '.join(unknown)}, which this lsfs does not know"
        raise Refused(errno.ENOTSUP, f"{message}; upgrade lsfs")
    return version, Feature(features), data[_PREFIX.size :]


def decode_label(data: bytes) -> tuple[Label, bytes]:
    """Returns a label that is not encrypted, and the identity of the member that carries it."""
    version, features, body = unframed(data)
    pool_id, own, generation, floor, slots, *sizes, parity, codec, clean, count = _BODY.unpack_from(body)
    label = Label(pool_id, Geometry(*sizes), slots, parity, codec, [], generation, floor, bool(clean))
    label.version, label.features = version, features
    offset = _BODY.size
    for _ in range(min(count, MAX_MEMBERS + 1)):
        identity, position, role, errors, unfinished, path = _MEMBER[version].unpack_from(body, offset)
        offset += _MEMBER[version].size
        if position >= MAX_MEMBERS or role not in list(Role) or max(errors, unfinished) >= _COUNTER_LIMIT:
            raise Corruption("a label lists an impossible member")
        name = os.fsdecode(path.rstrip(b"\0"))
        label.members.append(MemberRecord(identity, position, Role(role), name, errors, unfinished))
    _apply_extensions(label, _decode_extensions(body, offset))
    if len(label.members) != count or not _is_possible(label):
        raise Corruption("a label describes an impossible pool")
    return label, own


def _apply_extensions(label: Label, extensions: dict[int, tuple[int, ...]]) -> None:
    label.written_at_ns = max((0, *extensions.get(_Extension.WRITTEN_AT, ())))
    faults = sum(extensions.get(_Extension.FAULTS, ())[:1])
    label.has_loss, label.has_unreadable = bool(faults & 1), bool(faults & 2)
    ownership = extensions.get(_Extension.OWNERSHIP, ())
    label.has_unpublished, label.tokens = any(ownership[:1]), list(ownership[1:])
    label.checkpoint_floor = sum(extensions.get(_Extension.CHECKPOINT_FLOOR, ())[:1])
    label.rejected = list(extensions.get(_Extension.REJECTED, ()))
    for member, errors in zip(label.members, extensions.get(_Extension.READ_ERRORS, ()), strict=False):
        member.read_errors = min(max(0, errors), _COUNTER_LIMIT)
    label.fast_slot_count, fast_mask = (*extensions.get(_Extension.FAST_TIER, ()), 0, 0)[:2]
    for member in label.members:
        member.is_fast = bool(fast_mask >> member.position & 1)


def _is_possible(label: Label) -> bool:
    members, features = label.members, label.features
    has_fast = any(member.is_fast for member in members)
    positions = [member.position for member in members if member.role != Role.SUCCESSOR]
    staying = sum(member.role in (Role.ACTIVE, Role.FAILED) and not member.is_fast for member in members)
    return (
        (_suits_a_bucket(label) if label.is_in_bucket else label.geometry.is_sane())
        and (Feature.SEGMENT_IDS in features) == bool(features & (Feature.BUCKET | Feature.ENCRYPTION))
        and 0 < label.slot_count <= MAX_SEGMENTS
        and has_fast == (Feature.FAST_TIER in features) == (label.fast_slot_count != 0)
        and 0 <= label.fast_slot_count <= MAX_SEGMENTS
        and label.parity <= min(2, staying - 1)
        and label.codec < len(CODECS)
        and len(set(positions)) == len(positions)
        and len({member.identity for member in members}) == len(members)
        and all(member.position in positions for member in members)
        and label.generation_floor <= label.generation < _COUNTER_LIMIT
    )

"""The label at both ends of a member: the superblock, and the list of the pool's members."""

import enum
import errno
import os
import struct
from dataclasses import astuple, dataclass, field

from engine.encoding.checksum import checksum
from engine.errors import Corruption, Refused
from engine.storage.geometry import LABEL_BYTES, MAX_MEMBERS, MAX_SEGMENTS, Geometry

FORMAT_VERSION = 1
KNOWN_FEATURES = 0
MAGIC = b"lsfspool"
CODECS = ("none", "lz4", "zstd")
RAW, LZ4, ZSTD = range(len(CODECS))

# Magic, checksum, version and features keep their places in every later format.
_PREFIX = struct.Struct("<8sQIQ")
_BODY = struct.Struct("<16s16sQQQ6I4B")
_PATH_BYTES = 432
_MEMBER = struct.Struct(f"<16sBBQQ{_PATH_BYTES}s")


class Role(enum.IntEnum):
    ACTIVE = 1
    FAILED = 2  # has missed writes, and is never read again
    LEAVING = 3  # is read, but gets no new stripes
    SUCCESSOR = 4  # is being filled to replace the member with the same position, and is not read yet
    FAILED_LEAVING = 5


@dataclass
class MemberRecord:
    identity: bytes
    position: int
    role: Role
    path: str
    checksum_errors: int = 0
    rebuilt_segments: int = 0


@dataclass
class Label:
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
            path = os.fsencode(member.path)[-_PATH_BYTES:]
            body += _MEMBER.pack(
                member.identity,
                member.position,
                member.role,
                member.checksum_errors,
                member.rebuilt_segments,
                path,
            )
        data = (_PREFIX.pack(MAGIC, 0, FORMAT_VERSION, 0) + body).ljust(LABEL_BYTES, b"\0")
        return MAGIC + checksum(data[16:]).to_bytes(8, "little") + data[16:]


def decode_label(data: bytes) -> tuple[Label, bytes]:
    """A label, and the identity of the member that carries it."""
    if len(data) != LABEL_BYTES:
        raise Corruption("no label")
    magic, stored, version, features = _PREFIX.unpack_from(data)
    if magic != MAGIC or stored != checksum(data[16:]):
        raise Corruption("no label")
    if version != FORMAT_VERSION:
        message = f"the pool has format version {version}, and this lsfs knows only {FORMAT_VERSION}"
        raise Refused(errno.ENOTSUP, f"{message}; upgrade lsfs")
    if unknown := [str(bit) for bit in range(64) if (features & ~KNOWN_FEATURES) >> bit & 1]:
        message = f"the pool uses feature flag {', '.join(unknown)}, which this lsfs does not know"
        raise Refused(errno.ENOTSUP, f"{message}; upgrade lsfs")
    pool_id, own, generation, floor, slots, *sizes, parity, codec, clean, count = _BODY.unpack_from(
        data, _PREFIX.size
    )
    label = Label(pool_id, Geometry(*sizes), slots, parity, codec, [], generation, floor, bool(clean))
    for index in range(min(count, MAX_MEMBERS + 1)):
        offset = _PREFIX.size + _BODY.size + index * _MEMBER.size
        identity, position, role, errors, rebuilt, path = _MEMBER.unpack_from(data, offset)
        if position >= MAX_MEMBERS or role not in list(Role) or max(errors, rebuilt) >> 62:
            raise Corruption("a label lists an impossible member")
        name = os.fsdecode(path.rstrip(b"\0"))
        label.members.append(MemberRecord(identity, position, Role(role), name, errors, rebuilt))
    positions = [member.position for member in label.members if member.role != Role.SUCCESSOR]
    staying = sum(member.role in (Role.ACTIVE, Role.FAILED) for member in label.members)
    if not (
        label.geometry.is_sane()
        and 0 < slots <= MAX_SEGMENTS
        and parity <= min(2, staying - 1)
        and codec < len(CODECS)
        and len(set(positions)) == len(positions)
        and len({member.identity for member in label.members}) == count
        and all(member.position in positions for member in label.members)
        and floor <= generation < 1 << 62
    ):
        raise Corruption("a label describes an impossible pool")
    return label, own

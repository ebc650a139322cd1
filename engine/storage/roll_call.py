"""Works out, from their labels alone, which devices are the members of a pool."""

import contextlib
import errno
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from engine.errors import Corruption, Refused
from engine.storage.device import Device
from engine.storage.geometry import LABEL_BYTES, back_label_offset
from engine.storage.label import Label, MemberRecord, Role, decode_label


@dataclass
class Claim:
    """What a device says it is."""

    device: Device
    label: Label
    identity: bytes
    # The end to write first, so that a torn write never takes the newer label.
    older_end: int
    damaged_labels: int


@dataclass
class Attendance:
    record: MemberRecord
    claim: Claim | None
    # Why there is no claim: missing, stale, truncated, duplicate or failed.
    absence: str = ""


def read_claim(device: Device) -> Claim | None:
    found: dict[int, tuple[Label, bytes]] = {}
    with contextlib.suppress(OSError, Corruption):
        found[0] = decode_label(device.read(0, LABEL_BYTES))
    with contextlib.suppress(OSError, Corruption):
        found[1] = decode_label(device.read(max(0, back_label_offset(device.size_bytes())), LABEL_BYTES))
    if not found:
        return None
    newer = max(found, key=lambda end: found[end][0].generation)
    return Claim(device, *found[newer], older_end=1 - newer, damaged_labels=2 - len(found))


def roll_call(devices: Sequence[Device]) -> tuple[Label, list[Attendance], list[Device]]:
    """The newest label, each member it lists, and the devices that are not trusted members."""
    claims = [claim for device in devices if (claim := read_claim(device))]
    if not claims:
        raise Refused(errno.ENOENT, "no lsfs pool is there: nothing in it has an lsfs label")
    pools = Counter(claim.label.pool_id for claim in claims).most_common()
    if len(pools) > 1 and pools[0][1] == pools[1][1]:
        paths = ", ".join(claim.device.path for claim in claims)
        raise Refused(errno.EINVAL, f"these belong to different pools; move the foreign ones away: {paths}")
    claims = [claim for claim in claims if claim.label.pool_id == pools[0][0]]
    label = max((claim.label for claim in claims), key=lambda label: label.generation)
    attendance = [_attend(record, label, claims) for record in label.members]
    trusted = [entry.claim.device for entry in attendance if entry.claim]
    return label, attendance, [device for device in devices if device not in trusted]


def _attend(record: MemberRecord, label: Label, claims: list[Claim]) -> Attendance:
    own = [claim for claim in claims if claim.identity == record.identity]
    current = [claim for claim in own if claim.label.generation >= label.generation_floor]
    if not own:
        return Attendance(record, None, "missing")
    if not current or record.role in (Role.FAILED, Role.FAILED_LEAVING):
        return Attendance(record, None, "stale")
    if len(current) > 1:
        paths = " and ".join(claim.device.path for claim in current)
        raise Refused(errno.EINVAL, f"{paths} are copies of one member; move the copy out of the pool")
    if current[0].device.size_bytes() < label.geometry.slot_offset(label.slot_count) + LABEL_BYTES:
        return Attendance(record, None, "truncated")
    return Attendance(record, current[0])

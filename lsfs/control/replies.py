"""The types of the commands' results, which are plain dicts so that they can be sent and printed as JSON.

docs/commands.md says what each key means. This module imports the engine, so the modules that `lsfs status` loads
import it only under TYPE_CHECKING.
"""

from typing import Literal, NotRequired, TypedDict

from engine.pool.status import DeviceStatus, PoolStatus
from lsfs.peers.report import ProtectedLun

ServerState = Literal["starting", "serving", "closing"]


class Hello(TypedDict):
    """The reply to "hello", which a daemon gives even while it cannot run commands."""

    pid: int
    # A daemon of release 1.0.0 leaves it out.
    supervisor_pid: NotRequired[int | None]
    # Text for messages, which may be more than a path.
    mount_point: str
    state: ServerState


class LatencySummary(TypedDict):
    """A histogram of the time that one kind of request spent in the daemon."""

    # Bucket n counts the requests that took under 2^n microseconds and fit no earlier bucket. The last has no limit.
    buckets: list[int]
    total_seconds: float


class MountStatus(TypedDict):
    """The part of the status that describes the mount. An unmounted pool has no pid, mount point or latency."""

    pid: int | None
    supervisor_pid: int | None
    standby_pid: int | None
    takeovers: int
    mount_point: str | None
    warnings: list[str]
    latency: NotRequired[dict[str, LatencySummary]]


class Status(MountStatus, PoolStatus):
    """All that `lsfs status --json` prints. A daemon of release 1.0.0 leaves out the keys that were added later."""

    pool: str
    protected: list[ProtectedLun]
    partial_replicas: int


class ByteRange(TypedDict):
    """A range of a file, in bytes."""

    offset: int
    length: int


class AffectedFile(TypedDict):
    """A file and the ranges of it that are damaged or unreadable."""

    # None for a file that is deleted but still open.
    path: str | None
    ranges: list[ByteRange]


class ScrubResult(TypedDict):
    """What `lsfs scrub` read, healed and could not heal."""

    clean: bool
    segments: int
    bytes_read: int
    healed_sectors: int
    damaged_blocks: int
    damaged_metadata: list[str]
    unreadable_blocks: int
    unreadable_metadata: list[str]
    affected: list[AffectedFile]
    devices: list[DeviceStatus]


class CheckProblem(TypedDict):
    """One kind of inconsistency that `lsfs check` found, and how often it occurred."""

    description: str
    count: int
    repaired: bool


class CheckResult(TypedDict):
    """What `lsfs check` counted and found."""

    clean: bool
    finished: bool
    tree_pages: int
    blocks: int
    problems: list[CheckProblem]
    unreadable_metadata: list[str]
    affected: list[AffectedFile]


class OptimizeResult(TypedDict):
    """What `lsfs optimize --json` prints."""

    stored_bytes_before: int
    stored_bytes: int
    metadata_bytes: int
    free_bytes: int
    unoptimized_bytes: int
    references_merged: int
    blocks_optimized: int


class UpgradeResult(TypedDict):
    """Whether `lsfs upgrade` changed the pool, and the format that the pool now has."""

    upgraded: bool
    format_version: int
    features: list[str]
    segments_without_copy: int


class ReplaceResult(TypedDict):
    """Whether `lsfs device replace` took the old member out of the pool, and what it could not copy."""

    replaced: bool
    metadata: list[str]
    affected: list[AffectedFile]


class PeerStatus(TypedDict):
    """One peer as it has just answered, with the LUNs that are protected to it. Its space is None if it did not."""

    name: str
    url: str
    pool_id: str
    health: str
    error: str | None
    free_bytes: int | None
    capacity_bytes: int | None
    protected: list[ProtectedLun]


class PromoteResult(TypedDict):
    """The paths of a promoted LUN, of its replica, and of the snapshot that keeps the LUN that it replaced."""

    path: str
    replica: str
    kept: str | None


class DiffSizes(TypedDict):
    """The sizes of the two files that `lsfs diff` compared. The ranges that differ are sent before it, as items."""

    old_size_bytes: int
    new_size_bytes: int

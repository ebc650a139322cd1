"""Gathers the figures that `lsfs status` and `lsfs list` report. docs/commands.md says what each one counts."""

import dataclasses
import os
from collections.abc import AsyncIterator
from functools import partial
from typing import Literal, NamedTuple, NotRequired, TypedDict

import trio

from engine.arrays import BLOCK_BYTES
from engine.encoding.block_words import CODECS
from engine.maintenance.bucket_upkeep import DELETED_OUTBOX, BucketUpkeep
from engine.pool.parts import Pool
from engine.storage.deletion import closing_loses_data, describe_deletions
from engine.storage.members import Member
from engine.storage.stores import HOST_FULL
from engine.volumes.inode import Inode

Health = Literal["read-only", "unavailable", "damaged", "degraded", "ok"]
# The states of a pool's health. The first that holds is the one reported.
HEALTH_STATES: tuple[Health, ...] = ("read-only", "unavailable", "damaged", "degraded", "ok")
_STALLED_WRITE_SECONDS = 30


class DeviceStatus(TypedDict):
    """One member's identity, its state, and the errors counted over its whole life."""

    id: str
    path: str
    state: str
    tier: str
    checksum_errors: int
    read_errors: int


class FileEntry(TypedDict):
    """One LUN or snapshot, as `lsfs list --json` prints it."""

    path: str
    kind: Literal["lun", "snapshot"]
    size_bytes: int
    mapped_bytes: int
    exclusive_bytes: NotRequired[int]


class BucketStatus(TypedDict):
    """The bucket of a pool, how far it lags, and the traffic to it since the pool was opened."""

    url: str
    epoch: int
    durability: Literal["local", "bucket"]
    unpublished_bytes: int
    unpublished_seconds: float
    cache_bytes: int
    cache_limit_bytes: int
    retain_seconds: int
    retained_objects: int
    requests: dict[str, int]
    downloaded_bytes: int
    uploaded_bytes: int


class FastTierStatus(TypedDict):
    """Whether the fast tier is used, how full it is, and how much metadata lies elsewhere."""

    in_use: bool
    slots: int
    free_slots: int
    spilled_segments: int


class PassStatus(TypedDict):
    """The stage that a pass of the optimizer is in, and the share of it that is done."""

    stage: str
    done: float


class PoolStatus(TypedDict):
    """The part of `lsfs status --json` that the engine knows, whether or not the pool is mounted."""

    format_version: int
    pool_id: str
    features: list[str]
    health: Health
    reason: str | None
    encrypted: bool
    parity: int
    compression: str
    capacity_bytes: int
    free_bytes: int
    provisioned_bytes: int
    mapped_bytes: int
    snapshot_mapped_bytes: int
    unique_bytes: int
    stored_bytes: int
    metadata_bytes: int
    cached_bytes: int
    luns: int
    snapshots: int
    release_pending: int
    reshape_segments_left: int
    stuck_segments: int
    segments_without_copy: int
    unoptimized_bytes: int
    optimizing: PassStatus | None
    index_levels: int
    index_memory_bytes: int
    devices: list[DeviceStatus]
    fast_tier: FastTierStatus | None
    bucket: BucketStatus | None
    counters: dict[str, int]


class _Finding(NamedTuple):
    """One thing that is wrong with the pool: the state of health that it implies, and a sentence for the user."""

    health: Health
    reason: str


def _device(pool: Pool, member: Member) -> DeviceStatus:
    state = "leaving" if member.leaving else "ok"
    if member is pool.members.successor:
        state = "rebuilding"
    if member.deleted:
        state = "deleted"
    return {
        "id": member.record.identity.hex(),
        "path": member.record.path,
        "state": member.absence or state,
        "tier": "fast" if member.record.is_fast else "ordinary",
        "checksum_errors": member.record.checksum_errors,
        "read_errors": member.record.read_errors,
    }


def _fast_tier(pool: Pool) -> FastTierStatus | None:
    descriptors = pool.metadata.segments.descriptors
    if not (pool.tiering and descriptors.fast_count):
        return None
    return {
        "in_use": pool.members.uses_fast_tier,
        "slots": descriptors.fast_count,
        "free_slots": descriptors.fast_free_count,
        "spilled_segments": pool.tiering.spilled_count,
    }


def _pass(pool: Pool) -> PassStatus | None:
    if not pool.optimizer.progress:
        return None
    stage, done, total = pool.optimizer.progress
    return {"stage": stage, "done": round(done / max(1, total), 3)}


def _bucket(bucket: BucketUpkeep) -> BucketStatus:
    link, publisher = bucket.storage.link, bucket.publisher
    return {
        "url": link.requests.url,
        "epoch": link.ownership.head.epoch,
        "durability": "bucket" if link.syncs_to_bucket else "local",
        "unpublished_bytes": publisher.unpublished_bytes,
        "unpublished_seconds": round(publisher.unpublished_seconds, 3),
        "cache_bytes": link.copies.used_bytes,
        "cache_limit_bytes": link.limits.cache_bytes,
        "retain_seconds": link.ownership.head.retain_seconds,
        "retained_objects": len(publisher.trash),
        "requests": dict(link.requests.counts),
        "downloaded_bytes": link.requests.downloaded_bytes,
        "uploaded_bytes": link.requests.uploaded_bytes,
    }


def _bucket_problems(pool: Pool) -> list[str]:
    if not (bucket := pool.bucket):
        return []
    requests, publisher = bucket.storage.link.requests, bucket.publisher
    failures = [requests.reads.notable, requests.writes.notable if publisher.is_behind else None]
    problems = [str(failure) for failure in failures if failure]
    if not (requests.reads.failure or requests.writes.failure) and publisher.problem:
        problems.append(publisher.problem)
    if pool.context.faults.has_unreadable and bucket.storage.downloads.missing:
        problems.append(bucket.storage.downloads.missing)
    return list(dict.fromkeys(problems))


def _unanswered(pool: Pool) -> list[_Finding]:
    """Returns the findings about members and sectors that do not respond, and about the work that waits for them."""
    context, reads = pool.context, pool.storage.reads
    state: Health = "unavailable" if reads.awaited() else "degraded"
    findings = [_Finding(state, f"{member.record.path} does not answer") for member in reads.down()]
    findings += [_Finding("unavailable", problem) for problem in _bucket_problems(pool)]
    stalled = {call.path for call in context.write_watchdog.overdue(_STALLED_WRITE_SECONDS)}
    reasons = [f"{path} does not finish a write" for path in sorted(stalled)]
    if context.faults.has_unreadable:
        reasons.append("some sectors cannot be read; 'lsfs scrub' names the files and ranges")
    # Small writes to a damaged block are deferred too, and then the loss is what needs attention.
    if pool.catalog.patched and not (context.faults.has_loss or pool.merger.waits_for_space):
        reasons.append("some writes are stored, and wait for metadata or blocks that cannot be read")
    if not findings and context.health.reason is None and not _is_bucket_faltering(pool):
        advice = "if that lasts, see 'lsfs check --repair'"
        reasons += dict.fromkeys(
            f"work waits, since {why}; {advice}"
            for why in context.health.waiting.values()
            if not _is_failed_request(pool, why)
        )
    return findings + [_Finding("unavailable", reason) for reason in reasons]


def _is_bucket_faltering(pool: Pool) -> bool:
    """Background work tries again after each failed request, which is no finding unless the failures go on."""
    requests = pool.bucket.storage.link.requests if pool.bucket else None
    return bool(requests and (requests.reads.failure or requests.writes.failure))


def _is_failed_request(pool: Pool, why: str) -> bool:
    """Work remembers such a failure until its next try, although the bucket may be answering again."""
    return bool(pool.bucket and why.startswith(f"{pool.bucket.storage.link.requests.url}: "))


def _losses(pool: Pool) -> list[_Finding]:
    reason = "data or metadata has been lost; 'lsfs scrub' names it, and clears this once it is mended"
    return [_Finding("damaged", reason)] if pool.context.faults.has_loss else []


def _findings(pool: Pool, inspecting: bool) -> list[_Finding]:
    """Returns all that is wrong with the pool, the most serious first."""
    members, stopped = pool.members, pool.context.health.reason
    findings = []
    if stopped and (pool.damage or not inspecting):
        findings += [_Finding("read-only", reason) for reason in (stopped, *pool.damage)]
    findings += _unanswered(pool) + _losses(pool)
    if deletions := describe_deletions(members):
        findings.append(_Finding("damaged" if closing_loses_data(members) else "degraded", deletions))
    findings += [
        _Finding("degraded", f"{member.record.path} is {member.absence}") for member in members.absent()
    ]
    if pool.bucket and pool.bucket.has_lost_outbox:
        findings.append(_Finding("degraded", DELETED_OUTBOX))
    if pool.merger.waits_for_space:
        findings.append(_Finding("ok", "some deferred writes can be read, but wait for space to be merged"))
    if pool.space.is_host_full:
        findings.append(_Finding("ok", HOST_FULL))
    return sorted(findings, key=lambda finding: HEALTH_STATES.index(finding.health))


def _named(pool: Pool, number: int) -> tuple[Inode, bytes | None]:
    """Returns an inode and its path. The path is None unless it is a LUN or snapshot that has not been deleted."""
    inode = pool.catalog.get(number)
    return inode, pool.catalog.path(inode) if inode.is_file else None


async def listing(pool: Pool, exclusive: bool) -> AsyncIterator[FileEntry]:
    """Yields each LUN and snapshot that has a name. With `exclusive` it also counts the bytes that only it uses."""
    for number in pool.catalog.numbers():
        if number % 256 == 0:
            await trio.lowlevel.checkpoint()
        inode, path = await pool.namespace.look(partial(_named, pool, number))
        if path:
            entry: FileEntry = {
                "path": os.fsdecode(path),
                "kind": "snapshot" if inode.is_snapshot else "lun",
                "size_bytes": inode.size,
                "mapped_bytes": inode.map.mapped_blocks * BLOCK_BYTES,
            }
            if exclusive:
                entry["exclusive_bytes"] = await pool.inspector.exclusive_bytes(inode)
            yield entry


def status(pool: Pool, inspecting: bool = False) -> PoolStatus:
    """Returns the pool's health, space and counters.

    `inspecting` means that the pool was opened read-only just for this report, so being read-only is not a finding.
    """
    pool.reader.path.count()
    members, space, roots = pool.members, pool.space, pool.metadata.store.roots
    findings = _findings(pool, inspecting)
    listed = [member for _, member in sorted(members.by_position.items())]
    reshaping = pool.reshaper.progress if pool.reshaper else None
    return {
        "format_version": members.label.version,
        "pool_id": members.label.pool_id.hex(),
        "features": [str(feature.name).lower() for feature in members.label.features],
        "health": findings[0].health if findings else "ok",
        "reason": "; ".join(finding.reason for finding in findings) or None,
        "encrypted": pool.context.cipher.is_encrypting,
        "parity": members.label.parity,
        "compression": CODECS[members.label.codec],
        "capacity_bytes": space.capacity_bytes,
        "free_bytes": space.free_bytes,
        "provisioned_bytes": roots.provisioned_blocks * BLOCK_BYTES - roots.provisioned_slack,
        "mapped_bytes": roots.mapped_blocks * BLOCK_BYTES,
        "snapshot_mapped_bytes": roots.snapshot_mapped_blocks * BLOCK_BYTES,
        "unique_bytes": pool.blocks.counts.allocated * BLOCK_BYTES,
        "stored_bytes": space.data_bytes,
        "metadata_bytes": space.metadata_bytes,
        "cached_bytes": pool.cache.block_count * BLOCK_BYTES,
        "luns": roots.lun_count,
        "snapshots": roots.snapshot_count,
        "release_pending": pool.releaser.pending_pages + pool.namespace.unreaped_count,
        "reshape_segments_left": reshaping[1] - reshaping[0] if reshaping else 0,
        "stuck_segments": len(pool.collector.victims.stuck) + len(pool.collector.victims.unreadable),
        "segments_without_copy": pool.upgrader.uncopied_count if pool.upgrader else 0,
        "unoptimized_bytes": pool.metadata.segments.descriptors.unsettled_bytes,
        "optimizing": _pass(pool),
        "index_levels": len(pool.index.levels.stack),
        "index_memory_bytes": pool.index.memory_bytes,
        "devices": [_device(pool, member) for member in filter(None, (*listed, members.successor))],
        "fast_tier": _fast_tier(pool),
        "bucket": _bucket(pool.bucket) if pool.bucket else None,
        "counters": dataclasses.asdict(pool.context.counters),
    }

"""Gathers the figures that `lsfs status` reports. docs/commands.md says what each one counts."""

import dataclasses
from typing import Literal, TypedDict

from engine.arrays import BLOCK_BYTES
from engine.encoding.block_words import CODECS
from engine.maintenance.bucket_upkeep import BucketUpkeep
from engine.pool.findings import HealthState, all_findings
from engine.pool.parts import Pool
from engine.storage.members import Member


class DeviceStatus(TypedDict):
    """One member's identity, its state, and the errors counted over its whole life."""

    id: str
    path: str
    state: str
    tier: str
    checksum_errors: int
    read_errors: int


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
    health: HealthState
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


def status(pool: Pool, inspecting: bool = False) -> PoolStatus:
    """Returns the pool's health, space and counters.

    `inspecting` means that the pool was opened read-only just for this report, so being read-only is not a finding.
    """
    pool.reader.path.count()
    members, space, roots = pool.members, pool.space, pool.metadata.store.roots
    findings = all_findings(pool, inspecting)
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

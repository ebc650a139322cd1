"""Describes each protected LUN for `status`, `peer list` and the commands that change policies."""

import os
from typing import TypedDict

from engine.pool.parts import Pool
from engine.replication.protection import Protected
from engine.replication.records import NO_PEER
from engine.volumes.inode import ORPHANS
from lsfs.peers.scheduler import Scheduler, unknown_peer
from lsfs.text import format_keep

_LOST = "its policy has been lost to damage; protect it again"


class ProtectedLun(TypedDict):
    """One LUN's policy, and how far its peer is behind. docs/commands.md says what each key means."""

    path: str
    every_seconds: int | None
    keep: str | None
    peer: str | None
    peer_pool_id: str | None
    last_snapshot: str | None
    last_replica: str | None
    lag_seconds: int | None
    error: str | None


def describe_protected(pool: Pool, scheduler: Scheduler) -> list[ProtectedLun]:
    """It never waits, and lists nothing until the notes have been loaded."""
    if not pool.replication.notes.is_loaded:
        return []
    luns = [describe_lun(pool, scheduler, each) for each in pool.replication.protection.protected()]
    for lun in pool.replication.notes.lost():
        if lun.parent != ORPHANS and not lun.is_snapshot:
            luns.append(
                ProtectedLun(
                    path=os.fsdecode(pool.catalog.path(lun) or b""),
                    every_seconds=None,
                    keep=None,
                    peer=None,
                    peer_pool_id=None,
                    last_snapshot=None,
                    last_replica=None,
                    lag_seconds=None,
                    error=_LOST,
                )
            )
    return sorted(luns, key=lambda lun: lun["path"])


def describe_lun(pool: Pool, scheduler: Scheduler, protected: Protected) -> ProtectedLun:
    lun, note, policy = protected
    settings, has_peer = scheduler.settings, policy.peer != NO_PEER
    peer = settings.last.peer_with_id(policy.peer) if settings.last else None
    problems = scheduler.problems(protected)
    if has_peer and settings.problem:
        problems.append(settings.problem)
    elif has_peer and settings.last and not peer:
        problems.append(str(unknown_peer(policy.peer)))
    snapshots = pool.replication.lineages.snapshots(note.branch.lineage)
    names = {each.note.rank: os.fsdecode(each.inode.name) for each in snapshots}
    is_replicated = has_peer and note.shared_seconds != 0
    lag = max(0, pool.replication.protection.steady_seconds(note) - note.shared_seconds)
    return {
        "path": os.fsdecode(pool.catalog.path(lun) or b""),
        "every_seconds": policy.interval_seconds,
        "keep": format_keep(policy.keep),
        "peer": peer.name if peer else None,
        "peer_pool_id": policy.peer.hex() if has_peer else None,
        "last_snapshot": names.get(note.last_rank),
        "last_replica": names.get(note.shared) if is_replicated else None,
        "lag_seconds": lag if is_replicated else None,
        "error": "; ".join(dict.fromkeys(problems)) or None,
    }

"""Describes each protected LUN for `status`, `peer list` and the commands that change policies."""

import contextlib
import math
import os
from typing import TypedDict

import trio

from engine.errors import EngineError
from engine.pool.parts import Pool
from engine.replication.protection import Protected
from engine.replication.records import NO_PEER
from engine.volumes.inode import ORPHANS, Inode
from lsfs.peers.scheduler import Scheduler, unknown_peer
from lsfs.peers.settings import SettingsFile
from lsfs.text import format_keep

_PREPARING_SECONDS = 2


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


class Reporter:
    """Describes the protected LUNs from what is in memory, so that a status never waits long for a device."""

    def __init__(self, pool: Pool, settings: SettingsFile, scheduler: Scheduler, is_mounted: bool) -> None:
        self._catalog, self._replication = pool.catalog, pool.replication
        self._settings = settings
        self._scheduler = scheduler
        self._is_mounted = is_mounted

    async def prepare(self) -> None:
        """Reads the notes and peers. A daemon gives up soon, since its status is most needed when a disk hangs."""
        seconds = _PREPARING_SECONDS if self._is_mounted else math.inf
        with trio.move_on_after(seconds), contextlib.suppress(EngineError):
            await self._replication.notes.load()
            if self._replication.protection.protected():
                await self._settings.read()

    def luns(self) -> list[ProtectedLun]:
        """Returns the protected LUNs in the order of their paths, or none if the notes have not been loaded yet."""
        notes = self._replication.notes
        if not notes.is_loaded:
            return []
        luns = [self.describe(each) for each in self._replication.protection.protected()]
        luns += [
            self._describe_lost(lun) for lun in notes.lost() if lun.parent != ORPHANS and not lun.is_snapshot
        ]
        return sorted(luns, key=lambda lun: lun["path"])

    def describe(self, protected: Protected) -> ProtectedLun:
        lun, note, policy = protected
        settings, has_peer = self._settings, policy.peer != NO_PEER
        peer = settings.last.peer_with_id(policy.peer) if settings.last else None
        problems = self._scheduler.problems(protected)
        if has_peer and settings.problem:
            problems.append(settings.problem)
        elif has_peer and settings.last and not peer:
            problems.append(str(unknown_peer(policy.peer)))
        snapshots = self._replication.lineages.snapshots(note.branch.lineage)
        names = {each.note.rank: os.fsdecode(each.inode.name) for each in snapshots}
        is_replicated = has_peer and note.shared_seconds != 0
        lag = max(0, self._replication.protection.steady_seconds(note) - note.shared_seconds)
        return {
            "path": self._path(lun),
            "every_seconds": policy.interval_seconds,
            "keep": format_keep(policy.keep),
            "peer": peer.name if peer else None,
            "peer_pool_id": policy.peer.hex() if has_peer else None,
            "last_snapshot": names.get(note.last_rank),
            "last_replica": names.get(note.shared) if is_replicated else None,
            "lag_seconds": lag if is_replicated else None,
            "error": "; ".join(dict.fromkeys(problems)) or None,
        }

    def _describe_lost(self, lun: Inode) -> ProtectedLun:
        return {
            "path": self._path(lun),
            "every_seconds": None,
            "keep": None,
            "peer": None,
            "peer_pool_id": None,
            "last_snapshot": None,
            "last_replica": None,
            "lag_seconds": None,
            "error": "its policy has been lost to damage; protect it again",
        }

    def _path(self, lun: Inode) -> str:
        return os.fsdecode(self._catalog.path(lun) or b"")

"""Gathers the handlers of all commands on an open pool, and has those for the pool as a whole."""

import contextlib
import errno
import os
from collections.abc import Awaitable, Callable
from dataclasses import replace
from pathlib import Path

from engine.errors import NoSpace, Refused, Unavailable
from engine.keys.slots import decode_slot
from engine.pool import key_change
from engine.pool.checking import check_pool
from engine.pool.parts import Pool
from engine.pool.status import status
from engine.storage.deletion import deleted_members, notice_deletions
from lsfs.control.access import REMOUNTED, Access, Mounted
from lsfs.control.devices import BucketDeviceCommands, DeviceCommands
from lsfs.control.exchange import Exchange
from lsfs.control.luns import LunCommands
from lsfs.control.peers import PeerCommands
from lsfs.control.protection import ProtectionCommands
from lsfs.control.replies import (
    CheckResult,
    MountStatus,
    OptimizeResult,
    ScrubResult,
    Status,
    UpgradeResult,
)
from lsfs.control.reports import describe_check, describe_scrub
from lsfs.peers.report import Reporter
from lsfs.peers.scheduler import Scheduler
from lsfs.peers.settings import SettingsFile

_UNMOUNTED = MountStatus(
    pid=None, supervisor_pid=None, standby_pid=None, takeovers=0, mount_point=None, warnings=[]
)


class Commands:
    """The handlers of the commands on one open pool. The server finds each in `handlers`, by its method's name.

    A result is what `--json` prints. A handler that accepts None for `exchange` also serves the Python API.
    """

    def __init__(self, pool: Pool, directory: Path, mounted: Mounted | None = None) -> None:
        self._pool = pool
        self._directory = directory
        self.mounted, self._access = mounted, Access(pool, mounted)
        settings = SettingsFile(directory, pool.replication.pool_id)
        # Only a daemon runs its timer.
        self.scheduler = scheduler = Scheduler(pool, settings, self._access)
        self.reporter = Reporter(pool, settings, scheduler, is_mounted=mounted is not None)
        self.luns = luns = LunCommands(pool, self._access)
        peers = PeerCommands(pool, self._access, settings, scheduler, self.reporter)
        protection = ProtectionCommands(pool, self._access, settings, scheduler, self.reporter)
        devices = BucketDeviceCommands(pool.bucket) if pool.bucket else DeviceCommands(pool, directory)
        handlers: list[Callable[..., Awaitable[object]]] = [
            *(self.status, self.require_options, self.sync, self.publish, self.gc, self.optimize),
            *(self.scrub, self.check, self.upgrade, self.key_slots, self.replace_key_slots),
            *(luns.list_files, luns.snapshot, luns.clone, luns.rollback, luns.diff, luns.send, luns.receive),
            *(devices.add, devices.replace, devices.remove, devices.grow),
            *(peers.add_peer, peers.remove_peer, peers.list_peers, peers.serve_peer),
            *(protection.protect, protection.unprotect, protection.replicate, protection.promote),
        ]
        self.handlers = {handler.__name__: handler for handler in handlers}

    def describe(self, inspecting: bool = False) -> Status:
        """Returns the status. `inspecting` means that the pool is read-only just because it was opened to be read."""
        details: MountStatus = self.mounted.details() if self.mounted else _UNMOUNTED
        drafts = self._pool.replication.drafts.count
        report: Status = {
            "pool": str(self._directory),
            **details,
            **status(self._pool, inspecting),
            "protected": self.reporter.luns(),
            "partial_replicas": drafts,
        }
        report["luns"] -= drafts
        if self._access.is_remounted_read_only():
            report["health"] = "read-only"
            report["reason"] = "; ".join(filter(None, [REMOUNTED, report["reason"]]))
        return report

    async def require_options(
        self, exchange: Exchange, syncs_to_bucket: bool | None, credentials: str | None
    ) -> None:
        if self.mounted:
            self.mounted.require_options(syncs_to_bucket, credentials)

    async def sync(self, exchange: Exchange) -> None:
        """Makes durable all the writes that the daemon has received. It does not fetch the kernel's dirty pages."""
        await self._pool.log.commit()

    async def publish(self, exchange: Exchange | None) -> None:
        """Makes durable all that was written, the kernel's dirty pages too, and in a bucket publishes it."""
        pool = self._pool
        if self.mounted and (failed := await self.mounted.fetch_dirty_pages(None)):
            advice = "see with 'lsfs status' whether the pool is full or read-only"
            raise Refused(errno.EIO, f"{os.fsdecode(failed[0].name)} cannot be synced; {advice}")
        if pool.context.health.opened_read_only:
            return
        if pool.bucket is None:
            return await pool.log.commit()
        if exchange and not self.mounted and pool.bucket.set_aside:
            # The pool was opened just to publish those writes, and has logged where they are now.
            raise Refused(errno.EIO, "the last writes cannot be published, since they have been set aside")
        if exchange:
            bucket = pool.bucket
            exchange.track_count(lambda: bucket.uploaded_bytes)
        try:
            await pool.bucket.sync()
        except (Unavailable, NoSpace) as error:
            raise Refused(error.errno, f"the last writes may not be published: {error}") from error

    async def status(self, exchange: Exchange) -> Status:
        await self._pool.space.measure()
        await self.reporter.prepare()
        return self.describe(inspecting=self.mounted is None)

    async def gc(self, exchange: Exchange) -> Status:
        """Frees all the space that can be freed now, and returns the status afterwards."""
        exchange.track_count(lambda: self._pool.context.counters.segments_freed)
        await self._access.flush_writes()
        await self._collect()
        return self.describe()

    async def _collect(self) -> None:
        with contextlib.suppress(Unavailable):
            await self._pool.replication.drafts.discard_idle()
        await self._pool.upkeep.settle()
        if self._pool.bucket:
            await self._pool.bucket.settle()

    async def optimize(self, exchange: Exchange | None) -> OptimizeResult:
        """Runs a pass of the optimizer, and then frees all that `gc` does."""
        pool = self._pool
        pool.context.health.require_writable()
        if exchange:
            exchange.track_progress(lambda: pool.optimizer.overall_progress)
        await self._access.flush_writes()
        before, counted = self.describe(), replace(pool.context.counters)
        try:
            await pool.optimizer.optimize()
        except NoSpace:
            # The copies that were merged away may be what fills the pool.
            await pool.upkeep.settle()
            await pool.optimizer.optimize()
        await self._collect()
        after, counters = self.describe(), pool.context.counters
        return {
            "stored_bytes_before": before["stored_bytes"],
            "stored_bytes": after["stored_bytes"],
            "metadata_bytes": after["metadata_bytes"],
            "free_bytes": after["free_bytes"],
            "unoptimized_bytes": after["unoptimized_bytes"],
            "references_merged": counters.references_merged - counted.references_merged,
            "blocks_optimized": counters.blocks_optimized - counted.blocks_optimized,
        }

    async def scrub(self, exchange: Exchange) -> ScrubResult:
        report = await self._pool.scrubber.scrub(exchange.progress)
        if self._pool.bucket and self._pool.context.health.reason is None:
            await self._pool.bucket.renew_batches()
        await notice_deletions(self._pool.members, self._pool.context.runtime)
        deleted = deleted_members(self._pool.members)
        return describe_scrub(report, self.describe()["devices"], has_deleted_member=bool(deleted))

    async def check(self, exchange: Exchange, repair: bool) -> CheckResult:
        if self.mounted:
            raise Refused(errno.EBUSY, "a mounted pool cannot be checked; unmount it, or use 'lsfs scrub'")
        return describe_check(await check_pool(self._pool, repair, exchange.progress))

    async def upgrade(self, exchange: Exchange) -> UpgradeResult:
        self._access.require_writable()
        upgrader = self._pool.upgrader
        upgraded = await (upgrader.upgrade(exchange.progress) if upgrader else self._pool.paging.upgrade())
        report = self.describe()
        return {
            "upgraded": upgraded,
            "format_version": report["format_version"],
            "features": report["features"],
            "segments_without_copy": report["segments_without_copy"],
        }

    async def key_slots(self, exchange: Exchange) -> list[str]:
        """Returns each slot in hexadecimal. The client unwraps and wraps, so that no secret crosses the socket."""
        return [slot.encode().hex() for slot in key_change.key_slots(self._pool)]

    async def replace_key_slots(self, exchange: Exchange, old: list[str], new: list[str]) -> None:
        self._access.require_writable()
        slots = (tuple(decode_slot(bytes.fromhex(slot)) for slot in each) for each in (old, new))
        await key_change.replace_key_slots(self._pool, *slots)

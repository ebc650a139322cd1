"""Carries out each command on an open pool, mounted or not. The results are what `--json` prints."""

import contextlib
import errno
import os
from collections.abc import Awaitable, Callable
from dataclasses import replace
from pathlib import Path

from engine.errors import EngineError, NoSpace, Refused, Unavailable
from engine.keys.slots import MOST_SLOTS, decode_slot
from engine.pool.checking import check_pool
from engine.pool.listing import listing
from engine.pool.parts import Pool
from engine.pool.status import status
from engine.storage.deletion import deleted_members, notice_deletions
from engine.volumes.snapshots import require_file
from lsfs.control.access import REMOUNTED, Access, Mounted
from lsfs.control.devices import BucketDeviceCommands, DeviceCommands
from lsfs.control.exchange import Exchange
from lsfs.control.peers import PeerCommands
from lsfs.control.protection import ProtectionCommands
from lsfs.control.replies import (
    ByteRange,
    CheckResult,
    DiffSizes,
    MountStatus,
    OptimizeResult,
    ScrubResult,
    Status,
    UpgradeResult,
)
from lsfs.control.reports import describe_check, describe_scrub
from lsfs.peers.report import describe_protected
from lsfs.peers.scheduler import Scheduler
from lsfs.peers.settings import SettingsFile

_UNMOUNTED = MountStatus(
    pid=None, supervisor_pid=None, standby_pid=None, takeovers=0, mount_point=None, warnings=[]
)


class Commands:
    """The handlers of the commands on one open pool. The server finds each in `handlers`, by its method's name.

    Paths are relative to the pool's root. A handler that accepts None for `exchange` also serves the Python API.
    """

    def __init__(self, pool: Pool, directory: Path, mounted: Mounted | None = None) -> None:
        self._pool = pool
        self._directory = directory
        self.mounted, self._access = mounted, Access(pool, mounted)
        settings = SettingsFile(directory, pool.members.label.pool_id)
        # Only a daemon runs its timer.
        self.scheduler = Scheduler(pool, settings, self._access)
        peers = PeerCommands(pool, self._access, settings, self.scheduler)
        protection = ProtectionCommands(pool, self._access, settings, self.scheduler)
        devices = BucketDeviceCommands(pool.bucket) if pool.bucket else DeviceCommands(pool, directory)
        handlers: list[Callable[..., Awaitable[object]]] = [
            *(
                self.status,
                self.require_options,
                self.sync,
                self.publish,
                self.list_files,
                self.gc,
                self.optimize,
                self.scrub,
                self.check,
                self.upgrade,
            ),
            *(self.snapshot, self.clone, self.rollback, self.diff, self.send, self.receive),
            *(self.key_slots, self.replace_key_slots),
            *(devices.add, devices.replace, devices.remove, devices.grow),
            *(peers.add_peer, peers.remove_peer, peers.list_peers, peers.serve_peer),
            *(protection.protect, protection.unprotect, protection.replicate, protection.promote),
        ]
        self.handlers = {handler.__name__: handler for handler in handlers}

    def describe(self, inspecting: bool = False) -> Status:
        """Returns the status. `inspecting` means that the pool is read-only just because it was opened to be read."""
        details: MountStatus = self.mounted.details() if self.mounted else _UNMOUNTED
        drafts = len(self._pool.replication.lineages.drafts())
        report: Status = {
            "pool": str(self._directory),
            **details,
            **status(self._pool, inspecting),
            "protected": describe_protected(self._pool, self.scheduler),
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
        if exchange and not self.mounted and pool.bucket.storage.link.set_aside:
            # The pool was opened just to publish those writes, and has logged where they are now.
            raise Refused(errno.EIO, "the last writes cannot be published, since they have been set aside")
        if exchange:
            requests = pool.bucket.storage.link.requests
            before = requests.uploaded_bytes
            exchange.track_progress(lambda: (requests.uploaded_bytes - before, 0))
        try:
            await pool.bucket.sync()
        except (Unavailable, NoSpace) as error:
            raise Refused(error.errno, f"the last writes may not be published: {error}") from error

    async def status(self, exchange: Exchange) -> Status:
        await self._pool.space.measure()
        await self.scheduler.prepare_report()
        return self.describe(inspecting=self.mounted is None)

    async def list_files(self, exchange: Exchange, exclusive: bool) -> None:
        """Sends an item for each LUN and snapshot. With `exclusive`, deleted data is released before counting."""
        with contextlib.suppress(Refused):
            await self._access.flush_writes()
        if exclusive and self._pool.context.health.reason is None:
            with contextlib.suppress(Unavailable):
                await self._pool.namespace.reap()
                await self._pool.releaser.release()
        async for entry in listing(self._pool, exclusive):
            await exchange.item(entry)

    async def gc(self, exchange: Exchange) -> Status:
        """Frees all the space that can be freed now, and returns the status afterwards."""
        counters = self._pool.context.counters
        before = counters.segments_freed
        exchange.track_progress(lambda: (counters.segments_freed - before, 0))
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
        pool = self._pool
        if self.mounted:
            raise Refused(errno.EBUSY, "a mounted pool cannot be checked; unmount it, or use 'lsfs scrub'")
        return describe_check(await check_pool(pool, repair, exchange.progress))

    async def upgrade(self, exchange: Exchange) -> UpgradeResult:
        self._access.require_writable_mount()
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
        if not (slots := self._pool.members.label.key_slots):
            raise Refused(errno.EINVAL, "the pool is not encrypted; 'lsfs send' moves LUNs into one that is")
        return [slot.encode().hex() for slot in slots]

    async def replace_key_slots(self, exchange: Exchange, old: list[str], new: list[str]) -> None:
        """Stores the `new` slots, unless another command has changed the `old` ones meanwhile."""
        pool, label = self._pool, self._pool.members.label
        self._access.require_writable_mount()
        pool.context.health.require_writable()
        expected, slots = (tuple(decode_slot(bytes.fromhex(slot)) for slot in each) for each in (old, new))
        if not 0 < len(slots) <= MOST_SLOTS:
            raise Refused(errno.EINVAL, "the last key cannot be removed, since the pool would be lost")

        def change() -> None:
            if label.key_slots != expected:
                raise Refused(errno.EAGAIN, "another command has changed the keys meanwhile; try again")
            label.key_slots = slots

        if pool.bucket:
            # A bucket that is away now would leave this host and the others with different keys.
            await pool.bucket.publisher.sync()
        await pool.members.offload_change(change)
        if pool.bucket:
            try:
                await pool.bucket.publisher.sync()
            except EngineError as error:
                advice = "keep the old key and the new key until 'lsfs sync' has succeeded"
                raise Refused(
                    errno.EIO, f"the change is on this host, but not in the bucket: {error}; {advice}"
                ) from error

    async def snapshot(self, exchange: Exchange | None, paths: list[str], name: str | None) -> list[str]:
        """Snapshots all the LUNs at one instant, and returns the paths of the snapshots."""
        if not paths:
            raise Refused(errno.EINVAL, "name at least one LUN to snapshot")
        self._access.require_writable_mount()
        async with self._access.held(*paths) as luns:
            await self._access.flush_writes(luns)
            made = await self._pool.snapshots.snapshot(luns, None if name is None else os.fsencode(name))
        return [await self._access.path(inode) for inode in made]

    async def clone(self, exchange: Exchange | None, source: str, new: str) -> None:
        directory, name = os.path.split(new)
        if not name:
            raise Refused(errno.EEXIST, "that directory exists; give the clone a name of its own in it")
        self._access.require_writable_mount()
        async with self._access.held(source, directory) as (original, parent):
            await self._access.flush_writes([original])
            await self._pool.snapshots.clone(original, parent, os.fsencode(name))

    async def rollback(self, exchange: Exchange | None, path: str, snapshot: str) -> None:
        self._access.require_writable_mount()
        async with self._access.held(path, snapshot) as (lun, source):
            await self._access.await_close(lun)
            new = await self._pool.snapshots.rollback(lun, source)
        if self.mounted:
            await self.mounted.refresh_entry(new)

    async def diff(self, exchange: Exchange, old: str, new: str) -> DiffSizes:
        """Sends an item for each range in which two files differ, and returns their sizes."""
        async with self._access.held(old, new) as (before, after):
            require_file(before)
            require_file(after)
            await self._access.flush_writes([before, after])
            async for offset, length in self._pool.inspector.diff(before, after):
                await exchange.item(ByteRange(offset=offset, length=length))
        return {"old_size_bytes": before.size, "new_size_bytes": after.size}

    async def send(self, exchange: Exchange, paths: list[str]) -> None:
        """Streams the first path's snapshot to the client. A second path is the base of an incremental stream."""
        async with self._access.held(*paths) as (snapshot, *base):
            await self._pool.sender.send(
                snapshot, base[0] if base else None, exchange.send, exchange.progress
            )

    async def receive(self, exchange: Exchange, path: str) -> str:
        """Makes a snapshot in the directory `path` from the stream that the client uploads, and returns its path."""
        self._access.require_writable_mount()
        async with self._access.held(path) as (directory,):
            if not directory.is_directory:
                raise Refused(errno.ENOTDIR, f"{path} is not a directory")
            return await self._access.path(
                await self._pool.receiver.receive(directory, exchange.read, exchange.owner)
            )

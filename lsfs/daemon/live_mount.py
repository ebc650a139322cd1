"""Connects an open pool to its mount, for the commands that need the kernel and for a clean stop."""

import contextlib
import errno
import logging
import os
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import NoReturn

import trio

from engine.pool.attachment import read_attachment
from engine.pool.handover import prepare_handover
from engine.volumes.inode import Inode
from lsfs import mounting, mounts
from lsfs.control.commands import Commands
from lsfs.control.ownership import public_errors
from lsfs.control.replies import MountStatus
from lsfs.control.server import Server
from lsfs.daemon.guests import sync_guests
from lsfs.daemon.served_pool import ServedPool
from lsfs.daemon.service import Service
from lsfs.errors import Error
from lsfs.fuse.channel import Channel
from lsfs.fuse.filesystem import FileSystem
from lsfs.fuse.writeback import Writeback
from lsfs.peers.scheduler import Scheduler

log = logging.getLogger("lsfs")

# How long a hand-over waits for other commands, and for requests in progress.
_IDLE_SECONDS, _PAUSE_SECONDS = 10, 0.25


class LiveMount:
    """Owns the FUSE channel and the file system of one mount. It implements `Mounted` for the commands."""

    def __init__(
        self, service: Service, served: ServedPool, mount: mounts.Mount, descriptor: int, warnings: list[str]
    ) -> None:
        """Takes ownership of `descriptor`, the open /dev/fuse. `warnings` are shown in every status."""
        self._served, self._mount, self._descriptor, self._warnings = served, mount, descriptor, warnings
        self._writeback = Writeback(mount)
        self._service = service
        self._file_system = FileSystem(served.pool, self._writeback, service.shared)
        self.channel = Channel(descriptor, self._file_system, service.options.parallel_writes, service.shared)
        self._reopening_wanted, self._reopening_tried = trio.Event(), trio.Event()
        self._reopening_failure: Error | None = None
        self._scheduler: Scheduler | None = None

    async def aclose(self) -> None:
        os.close(self._descriptor)
        await self._writeback.close()

    def _current_mount(self) -> mounts.Mount | None:
        """Returns where the file system is mounted now, or None if every mount of it has been detached."""
        own = [place for place in mounts.mounts_like(self._mount) if place.point == self._mount.point]
        return own[0] if own else next(mounts.mounts_anywhere_like(self._mount), None)

    def _describe(self, place: mounts.Mount | None) -> str:
        return place.describe() if place else f"{self._mount.point} (detached, but still in use)"

    def describe_location(self) -> str | None:
        return self._describe(self._current_mount()) if self.channel.connected else None

    def is_read_only(self) -> bool:
        return bool((place := self._current_mount()) and "ro" in place.options)

    def details(self) -> MountStatus:
        place = self._current_mount()
        held = (
            []
            if place and place.process is None
            else [f"the pool is mounted only on {self._describe(place)}"]
        )
        return {
            "pid": os.getpid(),
            "supervisor_pid": self._service.supervisor_pid,
            "standby_pid": self._service.standby_pid,
            "takeovers": self._service.takeovers,
            "mount_point": str((place or self._mount).point),
            "warnings": held + self._warnings + self._service.warnings,
            "latency": {name: histogram.summary() for name, histogram in self.channel.latency.items()},
        }

    async def fetch_dirty_pages(self, inodes: list[Inode] | None) -> list[Inode]:
        return await self._file_system.fetch_dirty_pages(inodes)

    async def refresh_entry(self, inode: Inode) -> None:
        """Has the kernel look an inode's name up again, by opening it: the replaced inode refuses that with ESTALE.

        A notice to the kernel is the last resort. It may wait for a request to be answered, and a daemon that is
        killed meanwhile can never exit.
        """
        path = await self._served.pool.files.path(inode)
        if not (path and await self._writeback.look_up(path, inode.id)):
            await self.channel.invalidate_entry(inode.parent, inode.name)

    async def drop_entry(self, directory: Inode, name: bytes, number: int) -> None:
        """Works as `refresh_entry` does. Until the kernel forgets the file, its space cannot be freed."""
        if (
            number in self._file_system.lookups
            and (path := await self._served.pool.files.path(directory)) is not None
        ):
            await self._writeback.look_up(os.path.join(path, name), number)

    async def hand_over(self, wait_until_idle: Callable[[], Awaitable[None]]) -> NoReturn:
        await self._service.renew_standby()
        with trio.move_on_after(_IDLE_SECONDS) as waiting:
            await wait_until_idle()
        if waiting.cancelled_caught:
            raise Error(errno.EBUSY, "another command is running on the pool; try again once it has ended")
        with public_errors():
            await prepare_handover(self._served.pool, self._service.directory)
        # The successor can finish any request, so it is only a courtesy to wait for those in progress.
        with trio.move_on_after(_PAUSE_SECONDS):
            async with self.channel.paused():
                self._service.leave()
        self._service.leave()

    def require_options(self, syncs_to_bucket: bool | None, credentials: str | None) -> None:
        options, changed = self._service.options, []
        if syncs_to_bucket not in (None, bool(options.syncs_to_bucket)):
            changed.append("durability")
        attachment = read_attachment(self._service.directory) if credentials else None
        if attachment and credentials != (options.credentials or attachment.credentials):
            changed.append("credentials")
        if changed:
            raise Error(
                errno.EINVAL, f"a remount cannot change the {' or '.join(changed)}; unmount and mount again"
            )

    async def make_writable(self) -> None:
        """Reopens a pool that was opened read-only, since it has recovered only in memory and cannot be written.

        It raises EROFS for a pool that a failure has made read-only.
        """
        if self._served.pool.context.health.opened_read_only:
            self._reopening_wanted.set()
            await self._reopening_tried.wait()
            if self._reopening_failure:
                raise self._reopening_failure
        elif reason := self._served.pool.context.health.reason:
            raise Error(errno.EROFS, f"{reason}; unmount it and mount it again")

    async def serve_commands(self, server: Server, directory: Path) -> None:
        """Serves commands, and reopens the pool whenever `make_writable` asks for that.

        It runs until it is cancelled, and returns only if the pool was closed and could not be opened again.
        """
        while True:
            commands = Commands(self._served.pool, directory, self)
            self._scheduler = commands.scheduler
            async with server.serving(commands), trio.open_nursery() as nursery:
                nursery.start_soon(commands.scheduler.run)
                await self._reopening_wanted.wait()
                await server.wait_until_idle()
                nursery.cancel_scope.cancel()
            async with self.channel.paused():
                try:
                    await self._reopen()
                except Error:
                    return
                self._file_system.serve_from(self._served.pool)
            self._reopening_tried.set()
            self._reopening_wanted, self._reopening_tried = trio.Event(), trio.Event()

    async def _reopen(self) -> None:
        if failure := await self._served.close():
            raise failure
        self._reopening_failure = None
        try:
            await self._served.open(read_only=False, held=self._file_system.lookups)
            self._service.note_opened(self._served.pool.context)
            log.info("remounted read-write")
        except Error as error:
            log.error("cannot remount read-write: %s", error)
            self._reopening_failure = error
            await self._served.open(read_only=True, held=self._file_system.lookups)

    async def end_snapshots(self) -> None:
        """Returns once no guest is frozen by a hook, and none will be. Thawing one may need the mount."""
        if self._scheduler:
            await self._scheduler.end_snapshots()

    async def sync(self) -> list[str]:
        """Has the kernel write back all dirty pages, first those of file systems that are mounted from LUNs.

        Returns the names of the files and file systems that could not be synced.
        """
        paths = {Path("/", os.fsdecode(path)) for path in await self._file_system.paths_being_written()}
        unsynced = await sync_guests(self._mount, paths, self._writeback)
        return unsynced + [os.fsdecode(inode.name) for inode in await self._file_system.fetch_dirty_pages()]

    async def detach(self) -> None:
        """Lazily unmounts each mount of the file system in this namespace, from another process to avoid deadlock."""
        for place in reversed(mounts.mounts_like(self._mount)):
            # A mount with another on top is skipped, since unmounting its path would remove that other one.
            if mounts.mount_holding(place.point) == place and not await self._writeback.unmount(place.point):
                with contextlib.suppress(Error):
                    await trio.to_thread.run_sync(mounting.detach_through_fusermount, place.point, True)

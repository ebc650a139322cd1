"""The steps that commands on files share, each of which takes the pool's mount into account if there is one."""

import contextlib
import errno
import os
from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial
from typing import NoReturn, Protocol

import trio

from engine.errors import Refused
from engine.patience import patiently
from engine.pool.parts import Pool
from engine.volumes.inode import Inode
from lsfs.control.replies import MountStatus

REMOUNTED = "the pool was remounted read-only"


class Mounted(Protocol):
    """What commands need from the mount of a pool. The daemon implements it, and an unmounted pool has none."""

    def details(self) -> MountStatus:
        """Returns the mount's part of the status."""

    def describe_location(self) -> str | None:
        """Returns where the pool is mounted, in words for a message, or None once it is mounted nowhere."""

    def is_read_only(self) -> bool:
        """Returns whether the kernel has the mount read-only. After a remount, the pool itself may be writable."""

    def require_options(self, syncs_to_bucket: bool | None, credentials: str | None) -> None:
        """Raises unless the mount has these options already, since a remount cannot change them. None matches any."""

    async def make_writable(self) -> None:
        """Makes the pool accept writes after a read-write remount, or raises the reason why it cannot."""

    async def fetch_dirty_pages(self, inodes: list[Inode] | None) -> list[Inode]:
        """Has the kernel write back these files, or all if None is given. Returns those for which that failed."""

    async def refresh_entry(self, inode: Inode) -> None:
        """Makes the kernel drop what it has cached under the name of an inode that has replaced another."""

    async def drop_entry(self, directory: Inode, name: bytes, number: int) -> None:
        """Makes the kernel forget the name of a file that was deleted without its knowledge."""

    async def hand_over(self, wait_until_idle: Callable[[], Awaitable[None]]) -> NoReturn:
        """Ends this process once a new one stands by to take over and no command runs, or raises why it cannot."""


class Access:
    """Reaches the files of an open pool for commands and for the schedule, and keeps the kernel's caches in step."""

    def __init__(self, pool: Pool, mounted: Mounted | None) -> None:
        self._pool = pool
        self.mounted = mounted

    @contextlib.asynccontextmanager
    async def held(self, *paths: str) -> AsyncIterator[list[Inode]]:
        """Resolves the paths and holds their inodes, so that a file deleted meanwhile lasts until the block ends."""
        namespace = self._pool.namespace
        inodes = await namespace.look(lambda: [namespace.resolve(os.fsencode(path)) for path in paths])
        for inode in inodes:
            namespace.hold(inode.id)
        try:
            yield inodes
        finally:
            for inode in inodes:
                namespace.release(inode.id)

    @contextlib.asynccontextmanager
    async def held_directory(self, path: str) -> AsyncIterator[Inode]:
        async with self.held(path) as (directory,):
            if not directory.is_directory:
                raise Refused(errno.ENOTDIR, f"{path} is not a directory")
            yield directory

    async def flush_writes(self, inodes: list[Inode] | None = None) -> None:
        """Brings what was written into the maps, including pages that are still dirty in the kernel.

        With `inodes`, a file that cannot be synced or a device that does not answer is an error. Without them it
        covers all files, and passes over those two failures. A pool that takes no changes is not flushed.
        """
        if self.mounted and (failed := await self.mounted.fetch_dirty_pages(inodes)) and inodes:
            name = os.fsdecode(failed[0].name)
            advice = "close it, or see with 'lsfs status' whether the pool is full"
            raise Refused(errno.EIO, f"{name} is open for writing and cannot be synced; {advice}")
        if self._pool.files.is_writable and inodes:
            await patiently(partial(self._pool.flusher.drain, urgent=True))
        elif self._pool.files.is_writable:
            await self._pool.files.flush()

    async def path(self, inode: Inode) -> str:
        return os.fsdecode(await self._pool.files.path(inode) or b"")

    def is_remounted_read_only(self) -> bool:
        return bool(self._pool.files.is_writable and self.mounted and self.mounted.is_read_only())

    def require_writable(self) -> None:
        """Raises if the pool takes no changes, or if its mount is read-only."""
        self._pool.files.require_writable()
        if self.is_remounted_read_only():
            raise Refused(errno.EROFS, REMOUNTED)

    async def await_close(self, lun: Inode) -> None:
        """Waits a little for a LUN that seems open. The kernel sends RELEASE a moment after close(2) has returned."""
        with trio.move_on_after(0.5 if self.mounted else 0):
            while lun.open_count:
                await trio.sleep(0.01)

    def mount_point(self) -> str | None:
        return self.mounted.details()["mount_point"] if self.mounted else None

    async def refresh_entry(self, inode: Inode) -> None:
        if self.mounted:
            await self.mounted.refresh_entry(inode)

    async def drop_entry(self, directory: Inode, name: bytes, number: int) -> None:
        if self.mounted:
            await self.mounted.drop_entry(directory, name, number)

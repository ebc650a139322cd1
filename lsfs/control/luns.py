"""The commands that list, copy, compare and stream LUNs and snapshots."""

import contextlib
import errno
import os

from engine.errors import Refused, Unavailable
from engine.pool.listing import listing
from engine.pool.parts import Pool
from engine.volumes.snapshots import require_file
from lsfs.control.access import Access
from lsfs.control.exchange import Exchange
from lsfs.control.replies import ByteRange, DiffSizes


class LunCommands:
    """The handlers of those commands. Paths are relative to the pool's root."""

    def __init__(self, pool: Pool, access: Access) -> None:
        self._pool = pool
        self._access = access

    async def list_files(self, exchange: Exchange, exclusive: bool) -> None:
        """Sends an item for each LUN and snapshot. With `exclusive`, deleted data is released before counting."""
        with contextlib.suppress(Refused):
            await self._access.flush_writes()
        if exclusive and self._pool.files.is_writable:
            with contextlib.suppress(Unavailable):
                await self._pool.namespace.reap()
                await self._pool.releaser.release()
        async for entry in listing(self._pool, exclusive):
            await exchange.item(entry)

    async def snapshot(self, exchange: Exchange | None, paths: list[str], name: str | None) -> list[str]:
        """Snapshots all the LUNs at one instant, and returns the paths of the snapshots."""
        if not paths:
            raise Refused(errno.EINVAL, "name at least one LUN to snapshot")
        self._access.require_writable()
        async with self._access.held(*paths) as luns:
            await self._access.flush_writes(luns)
            made = await self._pool.snapshots.snapshot(luns, None if name is None else os.fsencode(name))
        return [await self._access.path(inode) for inode in made]

    async def clone(self, exchange: Exchange | None, source: str, new: str) -> None:
        directory, name = os.path.split(new)
        if not name:
            raise Refused(errno.EEXIST, "that directory exists; give the clone a name of its own in it")
        self._access.require_writable()
        async with self._access.held(source, directory) as (original, parent):
            await self._access.flush_writes([original])
            await self._pool.snapshots.clone(original, parent, os.fsencode(name))

    async def rollback(self, exchange: Exchange | None, path: str, snapshot: str) -> None:
        self._access.require_writable()
        async with self._access.held(path, snapshot) as (lun, source):
            await self._access.await_close(lun)
            new = await self._pool.snapshots.rollback(lun, source)
        await self._access.refresh_entry(new)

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
        self._access.require_writable()
        async with self._access.held_directory(path) as directory:
            made = await self._pool.receiver.receive(directory, exchange.read, exchange.owner)
            return await self._access.path(made)

"""The blocking Python API for an open pool. Any thread may use it, since each pool runs on a thread of its own."""

import atexit
import errno
import os
import stat
from functools import partial
from typing import Self

from engine.pool.listing import FileEntry, listing
from engine.volumes.inode import Inode
from engine.volumes.namespace import refusal
from engine.volumes.open_lun import OpenLun
from engine.volumes.snapshots import require_file
from lsfs.api.lun import Lun
from lsfs.control.embedded import EmbeddedPool
from lsfs.control.replies import Status

AnyPath = str | os.PathLike[str]


class Pool:
    """An open pool. Paths are relative to its root. Get one from `open_pool` or `create_pool`."""

    def __init__(self, embedded: EmbeddedPool) -> None:
        self._embedded = embedded
        self._files, self._namespace = embedded.pool.files, embedded.pool.namespace
        atexit.register(self.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Closes the pool, and returns once all that was written is durable."""
        atexit.unregister(self.close)
        self._embedded.close()

    async def _resolve(self, path: bytes) -> Inode:
        return await self._namespace.look(partial(self._namespace.resolve, path))

    async def _resolve_parent(self, path: AnyPath) -> tuple[Inode, bytes]:
        directory, name = os.path.split(os.fsencode(path).rstrip(b"/"))
        return await self._resolve(directory), name

    def open(self, path: AnyPath, mode: str = "rb") -> Lun:
        """Opens a LUN or snapshot. The modes are r, w and x of the built-in `open`, with or without +, all binary."""
        kind = mode.replace("b", "", 1).replace("+", "", 1)
        if kind not in ("r", "w", "x"):
            raise ValueError(f"{mode!r} is not a mode for a LUN; use rb, r+b, wb, w+b, xb or x+b")
        writable = kind != "r" or "+" in mode
        lun = self._embedded.call(partial(self._open, path, kind, writable))
        return Lun(self._embedded, lun, os.fspath(path), kind == "r" or "+" in mode, writable)

    async def _open(self, path: AnyPath, kind: str, writable: bool) -> OpenLun:
        namespace, (directory, name) = self._namespace, await self._resolve_parent(path)
        inode = await namespace.look(partial(namespace.lookup, directory, name))
        if writable:
            self._files.require_writable()
        if inode is None and kind == "r":
            raise refusal(errno.ENOENT, os.fsencode(path))
        if inode is None or kind == "x":
            inode = await namespace.create(directory, name, stat.S_IFREG | 0o644, os.geteuid(), os.getegid())
            lun = self._files.access(inode)
            lun.open()
            # `create` returns the inode with a hold on it, which the open LUN's own hold now replaces.
            namespace.release(inode.id)
            return lun
        require_file(inode)
        if writable:
            self._files.require_changeable(inode)
        lun = self._files.access(inode)
        if kind == "w":
            await lun.resize(0)
        lun.open()
        return lun

    def mkdir(self, path: AnyPath) -> None:
        async def make() -> None:
            directory, name = await self._resolve_parent(path)
            made = await self._namespace.create(
                directory, name, stat.S_IFDIR | 0o755, os.geteuid(), os.getegid()
            )
            self._namespace.release(made.id)

        self._embedded.call(make)

    def remove(self, path: AnyPath) -> None:
        """Deletes a LUN, a snapshot or an empty directory."""

        async def unlink() -> None:
            inode = await self._resolve(os.fsencode(path))
            await self._namespace.unlink(*await self._resolve_parent(path), inode.is_directory)

        self._embedded.call(unlink)

    def snapshot(self, *paths: AnyPath, name: str | None = None) -> list[str]:
        """Makes LUN@NAME beside each LUN, all at one instant, and returns their paths."""
        return self._embedded.call(
            partial(self._embedded.commands.luns.snapshot, None, [os.fspath(path) for path in paths], name)
        )

    def clone(self, source: AnyPath, new: AnyPath) -> None:
        """Makes a writable copy of a LUN or snapshot."""
        self._embedded.call(
            partial(self._embedded.commands.luns.clone, None, os.fspath(source), os.fspath(new))
        )

    def rollback(self, path: AnyPath, snapshot: AnyPath) -> None:
        """Gives a LUN, which must not be open, a snapshot's content and size."""
        self._embedded.call(
            partial(self._embedded.commands.luns.rollback, None, os.fspath(path), os.fspath(snapshot))
        )

    def optimize(self) -> None:
        """Merges duplicates, compresses harder, orders and collects, as `lsfs optimize` does."""
        self._embedded.call(partial(self._embedded.commands.optimize, None))

    def sync(self) -> None:
        """Returns once all that was written is durable, and in a bucket published, as `lsfs sync` does."""
        self._embedded.call(partial(self._embedded.commands.publish, None))

    def files(self) -> list[FileEntry]:
        """Returns the LUNs and snapshots, sorted by path, as `lsfs list --json` prints them."""

        async def gather() -> list[FileEntry]:
            await self._files.flush()
            return sorted(
                [entry async for entry in listing(self._embedded.pool, False)],
                key=lambda entry: entry["path"],
            )

        return self._embedded.call(gather)

    def status(self) -> Status:
        """Returns the pool's health, space and counters, as `lsfs status --json` prints them."""

        async def describe() -> Status:
            if self._files.is_writable and not self._files.is_host_full:
                await self._files.flush()
            await self._embedded.commands.reporter.prepare()
            return self._embedded.commands.describe()

        return self._embedded.call(describe)

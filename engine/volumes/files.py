"""What front ends may ask of a pool's files. With `Namespace` and `OpenLun`, it is their whole view of the engine."""

import contextlib
import errno
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from engine.context import Context
from engine.datapath.flush import Flusher
from engine.datapath.lun import MAX_NAME_BYTES, Attributes
from engine.datapath.read import Reader
from engine.datapath.space import Space
from engine.datapath.write import Writer, require_changeable
from engine.datapath.write_log import Commits
from engine.errors import NoSpace, Refused, Stopped, Unavailable
from engine.metadata.recovery import Metadata
from engine.volumes.catalog import MAX_INODES
from engine.volumes.inode import ROOT, Inode
from engine.volumes.inspect import Inspector
from engine.volumes.namespace import Namespace
from engine.volumes.open_lun import OpenLun
from engine.volumes.preloader import Preloader
from engine.volumes.ranges import Ranges

__all__ = ["MAX_INODES", "MAX_NAME_BYTES", "Attributes", "Capacity", "Files"]


class Capacity(NamedTuple):
    """How much a pool can hold and how much of that is free, as `df` shows it."""

    total_bytes: int
    free_bytes: int
    total_inodes: int
    free_inodes: int


class Files:
    """Hands out open LUNs, and serves the requests that concern any kind of inode or all files at once."""

    def __init__(
        self,
        context: Context,
        metadata: Metadata,
        space: Space,
        namespace: Namespace,
        reader: Reader,
        writer: Writer,
        commits: Commits,
        flusher: Flusher,
        ranges: Ranges,
        inspector: Inspector,
        preloader: Preloader,
    ) -> None:
        self._health = context.health
        self._metadata = metadata
        self._space = space
        self._namespace, self._catalog = namespace, namespace.catalog
        self._reader = reader
        self._writer = writer
        self._commits = commits
        self._flusher = flusher
        self._ranges = ranges
        self._inspector = inspector
        # A front end that expects random reads calls this once.
        self.preload_maps = preloader.request
        self.now_ns = context.runtime.now_ns
        # These are bound, not wrapped, because frequent requests call them. One log serves all files, so a sync
        # names none.
        self.sync, self.sync_nowait = commits.commit, commits.commit_nowait
        self.set_attributes_nowait = writer.set_attributes_nowait
        # A front end may run this on threads of its own, for the LUNs that `OpenLun.show` has shown.
        self.read_path = reader.path
        # A compiled front end may offer a write to this, before it goes to `OpenLun.write_nowait`.
        self.small_writes = writer.small

    def access(self, inode: Inode) -> OpenLun:
        """Returns the object for an inode's I/O. The inode is not held until `open` is called on that object."""
        return OpenLun(
            inode,
            self._namespace,
            self._reader,
            self._writer,
            self._commits,
            self._flusher,
            self._ranges,
            self._inspector,
        )

    def reopen(self, number: int) -> OpenLun:
        """Blocking call. Does what `access` does, for a file that was open before the pool was opened anew."""
        return self.access(self._catalog.get(number))

    async def inode(self, number: int) -> Inode:
        """Returns the inode that a client names, or refuses with ESTALE if there is none."""
        return await self._namespace.look(partial(self._existing, number))

    def inode_nowait(self, number: int) -> Inode:
        """Does the same as `inode`, but raises WouldBlock if the inode has to be read from a device."""
        return self._namespace.look_nowait(partial(self._existing, number))

    def _existing(self, number: int) -> Inode:
        """Returns an inode in use.

        Any number may come, since an NFS client's handle can outlive its file and pool.
        """
        was_made = ROOT <= number <= self._metadata.store.roots.inode_high
        if not (was_made and (inode := self._catalog.get(number)).mode):
            raise Refused(errno.ESTALE, f"there is no inode {number}")
        return inode

    async def listed_inode(self, number: int) -> Inode:
        """Returns an inode that a directory listed earlier. It may have been moved or freed since."""
        return await self._namespace.look(partial(self._catalog.get, number))

    async def path(self, inode: Inode) -> bytes | None:
        """Returns an inode's path from the root, or None if it has been unlinked."""
        return await self._namespace.look(partial(self._catalog.path, inode))

    async def read_link(self, link: Inode) -> bytes:
        """Returns the target of a symbolic link."""
        return (await self._reader.fetch_block(link, 0))[: link.size]

    async def set_attributes(self, inode: Inode, choose: Callable[[], Attributes]) -> None:
        """Gives an inode the attributes that `choose` returns when the change has its turn."""
        await self._writer.set_attributes(inode, choose)

    @property
    def is_writable(self) -> bool:
        """Whether the pool takes changes, which it does not if it was opened read-only or has stopped."""
        return self._health.reason is None

    @property
    def is_host_full(self) -> bool:
        """Whether the file system that holds the pool's members has run out of space."""
        return self._metadata.segments.host_full

    def require_writable(self) -> None:
        """Raises the reason why the pool takes no changes, if there is one."""
        self._health.require_writable()

    @staticmethod
    def require_changeable(inode: Inode) -> None:
        """Refuses with EPERM unless the inode is a LUN whose content may be changed."""
        require_changeable(inode, 0)

    async def flush(self) -> None:
        """Brings all cached writes into the maps, unless that needs a device that gives no answer."""
        with contextlib.suppress(Unavailable):
            await self._flusher.drain()

    async def flush_file(self, inode: Inode) -> bool:
        """Brings a file's cached writes into its map if the pool can, and returns whether none are left."""
        with contextlib.suppress(NoSpace, Stopped):
            if inode.active or inode.frozen:
                await self.flush()
        return not (inode.active or inode.frozen)

    async def capacity(self) -> Capacity:
        """Returns the pool's total and free bytes and inodes."""
        await self._space.measure()
        roots = self._metadata.store.roots
        free_inodes = MAX_INODES - roots.lun_count - roots.snapshot_count
        return Capacity(self._space.capacity_bytes, self._space.free_bytes, MAX_INODES, free_inodes)

"""Snapshots, clones and rollback. Each is one new inode that refers to an existing tree."""

import errno
import os
import stat
import time
from collections.abc import Callable, Sequence

from engine.context import Context
from engine.datapath.operations import Clone, Copy
from engine.datapath.write_log import Commits
from engine.errors import Refused
from engine.volumes.inode import NO_IDENTITY, ORPHANS, Inode
from engine.volumes.namespace import Namespace, require_name

MAX_SNAPSHOTS_AT_ONCE = 256
WRITE_BITS = 0o222
# A copy made by root must not become a set-user-id program that its owner never had.
_PERMISSIONS = 0o777


def require_file(inode: Inode) -> None:
    if not inode.is_file:
        raise Refused(errno.EINVAL, f"{os.fsdecode(inode.name) or '/'} is not a LUN or a snapshot")


def require_snapshot(inode: Inode) -> None:
    if not (inode.is_file and inode.is_snapshot):
        name = os.fsdecode(inode.name) or "/"
        raise Refused(errno.EINVAL, f"{name} is not a snapshot; make one with 'lsfs snapshot'")


def _copy_of(
    source: Inode, parent: int, name: bytes, mode: int, identity: bytes = b"", replaced: int = 0
) -> Copy:
    require_file(source)
    return Copy(source.id, parent, replaced, mode & _PERMISSIONS, name, identity)


def replacing(lun: Inode, snapshot: Inode) -> Copy:
    """Describes the copy of a snapshot that takes the place of a LUN, which must be closed."""
    require_file(lun)
    require_snapshot(snapshot)
    name = os.fsdecode(lun.name)
    if lun.is_snapshot:
        raise Refused(errno.EPERM, f"{name} is a snapshot, and only a LUN can be rolled back")
    if lun.open_count:
        raise Refused(errno.EBUSY, f"{name} is open; stop the VM or detach the loop device first")
    if lun.parent == ORPHANS:
        raise Refused(errno.ENOENT, "the LUN has been deleted")
    return _copy_of(snapshot, lun.parent, lun.name, lun.mode, replaced=lun.id)


class Snapshots:
    """Checks requests for copies of whole LUNs, and makes those copies."""

    def __init__(self, context: Context, namespace: Namespace, commits: Commits) -> None:
        self._runtime, self._counters = context.runtime, context.counters
        self._namespace = namespace
        self._commits = commits

    async def _copy(self, choose: Callable[[], list[Copy]], held: bool = False) -> list[Inode]:
        """Makes the copies that `choose` returns. They are durable when it returns, unless they are to be `held`."""

        def build() -> Clone:
            copies = choose()
            self._namespace.catalog.require_room(len(copies))
            return Clone(self._runtime.now_ns(), copies)

        start = time.perf_counter_ns()
        made = await self._namespace.run(build, adds=True)
        if not held:
            for inode in made:
                self._namespace.release(inode.id)
            await self._commits.commit()
        self._counters.clones += len(made)
        self._counters.clone_microseconds += (time.perf_counter_ns() - start) // 1000
        return made

    def beside(self, source: Inode, directory: Inode, name: bytes, identity: bytes) -> Copy:
        """A look that describes a copy under a new name: a snapshot if it has an `identity`."""
        self._namespace.require_vacant(directory, name)
        mode = source.mode | stat.S_IWUSR if source.is_snapshot else source.mode
        return _copy_of(source, directory.id, name, mode & ~WRITE_BITS if identity else mode, identity)

    async def snapshot(self, luns: Sequence[Inode], name: bytes | None = None) -> list[Inode]:
        """Makes LUN@NAME beside each LUN, all at one instant. NAME is the UTC time by default."""
        luns = list(dict.fromkeys(luns))
        if len(luns) > MAX_SNAPSHOTS_AT_ONCE:
            raise Refused(errno.E2BIG, f"at most {MAX_SNAPSHOTS_AT_ONCE} LUNs can be snapshotted at once")
        # The dots are names like any other once they follow LUN@.
        if name is not None and name not in (b".", b".."):
            require_name(name)
        return await self._copy(lambda: self.snapshots_of(luns, name))

    def snapshots_of(self, luns: Sequence[Inode], name: bytes | None = None) -> list[Copy]:
        """A look that describes the copies that `snapshot` makes."""
        for lun in luns:
            require_file(lun)
            if lun.parent == ORPHANS:
                raise Refused(errno.ENOENT, "the LUN has been deleted")
        suffix = b"@" + (name or self._timestamp(luns))
        get, random_bytes = self._namespace.catalog.get, self._runtime.random_bytes
        return [
            self.beside(lun, get(lun.parent), lun.name + suffix, random_bytes(len(NO_IDENTITY)))
            for lun in luns
        ]

    def _timestamp(self, luns: Sequence[Inode]) -> bytes:
        """Returns the time as a vacant suffix. It has no colon, which qemu and scp take for a protocol or a host."""
        stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(self._runtime.now_ns() // 10**9)).encode()
        return self.vacant_suffix([(lun.parent, lun.name) for lun in luns], stamp)

    def vacant_suffix(self, luns: Sequence[tuple[int, bytes]], stamp: bytes) -> bytes:
        """A look that returns the stamp, numbered if some LUN@STAMP exists. Each LUN is a directory and a name."""
        name, attempt = stamp, 1
        while any(self._namespace.catalog.lookup(parent, lun + b"@" + name) for parent, lun in luns):
            attempt += 1
            name = b"%s-%d" % (stamp, attempt)
        return name

    async def clone(self, source: Inode, directory: Inode, name: bytes, identity: bytes = b"") -> Inode:
        """Makes a writable copy, or with an `identity` a snapshot."""
        return (await self._copy(lambda: [self.beside(source, directory, name, identity)]))[0]

    async def scratch_clone(self, source: Inode) -> Inode:
        """Makes and holds a writable copy without a name. It is gone once it is released, or after a crash."""
        return (await self._copy(lambda: [_copy_of(source, ORPHANS, b"", source.mode)], held=True))[0]

    async def rollback(self, lun: Inode, snapshot: Inode) -> Inode:
        """Puts a new inode in the LUN's place, so that nothing cached about the old one applies to it."""
        return (await self._copy(lambda: [replacing(lun, snapshot)]))[0]

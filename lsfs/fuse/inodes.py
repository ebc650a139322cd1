"""The operations on inodes and names, from lookup to release, and the counts of the kernel's references.

Inode numbers are LUN ids. The kernel's lookup count holds an inode, so an unlinked file lives on until the kernel
forgets it. Extended attributes are left out on purpose: with them, the kernel would ask for one on every write.
"""

import contextlib
import errno
import itertools
import os
import stat
from array import array
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

import pyfuse3
import trio
from pyfuse3 import EntryAttributes, FileHandleT, FileInfo, FUSEError, InodeT, RequestContext

from engine.errors import EngineError
from engine.pool.parts import Pool
from engine.volumes.inode import ORPHANS, ROOT, Inode
from engine.volumes.open_lun import OpenLun
from lsfs.fuse.attributes import ATTRIBUTE_SECONDS, Change, describe
from lsfs.fuse.errnos import translate_errors
from lsfs.fuse.handles import Handles
from lsfs.fuse.set_id import loses_set_group_id
from lsfs.fuse.writeback import Writeback


class _Listing(NamedTuple):
    """An open directory. Its entries are fixed when reading begins, so that offsets into them stay valid."""

    directory: int
    # The inode numbers of ".", ".." and the children. It is empty until the first read.
    entries: Sequence[int] = ()


class InodeOperations(pyfuse3.Operations):
    """The pyfuse3 handlers for names, attributes, directories, and opening and releasing files."""

    enable_writeback_cache = True

    def __init__(self, pool: Pool, writeback: Writeback) -> None:
        super().__init__()
        self._writeback = writeback
        self._handles = Handles()
        self.open_luns, self._writers = self._handles.luns, self._handles.writers
        # The open directories, by handle.
        self._listings: dict[int, _Listing] = {}
        self._listing_numbers = itertools.count(1)
        # The kernel's count of lookups for each inode. Each lookup, and each open handle, is a hold on the inode.
        self._lookups: Counter[int] = Counter()
        self.serve_from(pool)

    def serve_from(self, pool: Pool) -> None:
        """Switches to a newly opened pool, and holds in it the inodes that the kernel has looked up or opened.

        No request may be in progress.
        """
        self._files, self._namespace = pool.files, pool.namespace
        self.read_path, self.small_writes = pool.files.read_path, pool.files.small_writes
        self._files.preload_maps()
        for number, lun in self.open_luns.items():
            self.open_luns[number] = self._files.reopen(lun)
        for number, count in [(ROOT, 1), *self._lookups.items()]:
            self._namespace.hold(number, count)

    async def paths_being_written(self) -> list[bytes]:
        """Returns the paths of the files that are open for writing, from the root of the pool."""
        paths = []
        for file in list(map(self._inode, self._writers)):
            # `fetch_dirty_pages` reports a file whose path cannot be read.
            with contextlib.suppress(EngineError):
                paths.append(await self._files.path(file))
        return list(filter(None, paths))

    def _inode(self, number: int) -> Inode:
        """Returns an inode without waiting, or raises WouldBlock if it has to be read from a device."""
        return lun.inode if (lun := self.open_luns.get(number)) else self._files.inode_nowait(number)

    async def _fetch(self, number: int) -> Inode:
        return lun.inode if (lun := self.open_luns.get(number)) else await self._files.inode(number)

    def _access(self, file: Inode) -> OpenLun:
        return self.open_luns.get(file.id) or self._files.access(file)

    def _describe(self, inode: Inode) -> EntryAttributes:
        return describe(inode, inode.id in self._writers)

    async def fetch_dirty_pages(self, inodes: Iterable[Inode] | None = None) -> list[Inode]:
        """Has the kernel write back these files, or all if None is given. Returns those for which that failed."""
        failed = []
        for inode in list(map(self._inode, self._writers) if inodes is None else inodes):
            try:
                path = await self._files.path(inode)
            except EngineError:
                failed.append(inode)
                continue
            if inode.id in self._writers and path and not await self._writeback.sync(path, inode.id):
                failed.append(inode)
        return failed

    @translate_errors
    async def lookup(self, parent_inode: InodeT, name: bytes, ctx: RequestContext) -> EntryAttributes:
        parent = await self._fetch(parent_inode)
        # To open a file by its handle, the kernel looks up "." in it, though it may be no directory.
        inode = (
            parent
            if name == b"."
            else await self._namespace.look(partial(self._namespace.lookup, parent, name))
        )
        if inode is None or inode.id == ORPHANS or inode.parent == ORPHANS:
            raise FUSEError(errno.ENOENT)
        self._count_lookup(inode)
        try:
            return await self.getattr(InodeT(inode.id), ctx)
        except FUSEError:
            # The kernel counts only the lookups that succeed, so it would never forget this one.
            self.forget_nowait([(inode.id, 1)])
            raise

    def _count_lookup(self, inode: Inode) -> None:
        self._lookups[inode.id] += 1
        self._namespace.hold(inode.id)

    def forget_nowait(self, inode_list: Iterable[tuple[int, ...]]) -> None:
        """Drops lookups that the kernel has forgotten, given as pairs of an inode number and a count."""
        for number, forgotten in inode_list:
            if count := min(forgotten, self._lookups[number]):
                self._lookups[number] -= count
                if not self._lookups[number]:
                    del self._lookups[number]
                with contextlib.suppress(EngineError):
                    self._namespace.release(number, count)

    def _needs_flush(self, file: Inode) -> bool:
        """The count of blocks is exact only after a flush. That is worth it after a discard, or the last close."""
        return bool(file.active or file.frozen) and (file.id not in self._writers or file.has_cached_discards)

    def getattr_nowait(self, number: int, is_for_io: bool) -> EntryAttributes:
        """Returns a file's attributes, or raises WouldBlock if `getattr` has to wait for a flush.

        The kernel also asks before a write, for the size and the mode. That must not flush what was discarded before.
        """
        file = self._inode(number)
        if is_for_io and number in self._writers:
            entry = self._describe(file)
            entry.attr_timeout = ATTRIBUTE_SECONDS
            return entry
        if self._needs_flush(file):
            raise trio.WouldBlock
        return self._describe(file)

    @translate_errors
    async def getattr(self, inode: InodeT, ctx: RequestContext) -> EntryAttributes:
        file = await self._fetch(inode)
        if self._needs_flush(file):
            await self._files.flush_file(file)
        return self._describe(file)

    @translate_errors
    async def setattr(
        self,
        inode: InodeT,
        attr: EntryAttributes,
        fields: pyfuse3.SetattrFields,
        fh: int | None,
        ctx: RequestContext,
    ) -> EntryAttributes:
        file = await self._fetch(inode)
        if fields.update_size:
            if attr.st_size < 0:
                raise FUSEError(errno.EINVAL)
            await self._access(file).resize(attr.st_size)
        change = Change(
            attr.st_ctime_ns if fields.update_ctime else self._files.now_ns(),
            attr.st_mtime_ns if fields.update_mtime else None,
            attr.st_atime_ns if fields.update_atime else None,
            attr.st_mode if fields.update_mode else None,
            attr.st_uid if fields.update_uid else None,
            attr.st_gid if fields.update_gid else None,
            loses_set_group_id(file, fields, ctx),
        )
        await self._files.set_attributes(file, lambda: change.applied_to(file))
        return self._describe(file)

    def set_times_nowait(self, number: int, mtime_ns: int, ctime_ns: int) -> EntryAttributes:
        file = self._inode(number)
        self._files.set_attributes_nowait(file, Change(ctime_ns, mtime_ns).applied_to(file))
        return self._describe(file)

    async def _make(
        self, parent: int, name: bytes, mode: int, ctx: RequestContext, content: bytes = b""
    ) -> Inode:
        inode = await self._namespace.create(await self._fetch(parent), name, mode, ctx.uid, ctx.gid, content)
        # The kernel counts the reply as a lookup. `create` has already taken the hold that goes with it.
        self._lookups[inode.id] += 1
        return inode

    @translate_errors
    async def create(
        self, parent_inode: InodeT, name: bytes, mode: int, flags: int, ctx: RequestContext
    ) -> tuple[FileInfo, EntryAttributes]:
        inode = await self._make(parent_inode, name, stat.S_IFREG | stat.S_IMODE(mode), ctx)
        entry = self._describe(inode)
        return self._opened(inode, flags), entry

    @translate_errors
    async def mknod(
        self, parent_inode: InodeT, name: bytes, mode: int, rdev: int, ctx: RequestContext
    ) -> EntryAttributes:
        kind = stat.S_IFMT(mode)
        if kind not in (stat.S_IFREG, stat.S_IFIFO, stat.S_IFSOCK):
            raise FUSEError(errno.EPERM)
        return self._describe(await self._make(parent_inode, name, kind | stat.S_IMODE(mode), ctx))

    @translate_errors
    async def mkdir(
        self, parent_inode: InodeT, name: bytes, mode: int, ctx: RequestContext
    ) -> EntryAttributes:
        return self._describe(await self._make(parent_inode, name, stat.S_IFDIR | stat.S_IMODE(mode), ctx))

    @translate_errors
    async def symlink(
        self, parent_inode: InodeT, name: bytes, target: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        return self._describe(await self._make(parent_inode, name, stat.S_IFLNK | 0o777, ctx, target))

    @translate_errors
    async def readlink(self, inode: InodeT, ctx: RequestContext) -> bytes:
        return await self._files.read_link(await self._fetch(inode))

    async def link(
        self, inode: InodeT, new_parent_inode: InodeT, new_name: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        raise FUSEError(errno.EPERM)

    @translate_errors
    async def unlink(self, parent_inode: InodeT, name: bytes, ctx: RequestContext) -> None:
        await self._namespace.unlink(await self._fetch(parent_inode), name)

    @translate_errors
    async def rmdir(self, parent_inode: InodeT, name: bytes, ctx: RequestContext) -> None:
        await self._namespace.unlink(await self._fetch(parent_inode), name, as_directory=True)

    @translate_errors
    async def rename(
        self,
        parent_inode_old: InodeT,
        name_old: bytes,
        parent_inode_new: InodeT,
        name_new: bytes,
        flags: int,
        ctx: RequestContext,
    ) -> None:
        if flags & ~(pyfuse3.RENAME_EXCHANGE | pyfuse3.RENAME_NOREPLACE):
            raise FUSEError(errno.EINVAL)
        source, target = await self._fetch(parent_inode_old), await self._fetch(parent_inode_new)
        replace, exchange = not flags & pyfuse3.RENAME_NOREPLACE, bool(flags & pyfuse3.RENAME_EXCHANGE)
        await self._namespace.rename(source, name_old, target, name_new, replace, exchange)

    @translate_errors
    async def opendir(self, inode: InodeT, ctx: RequestContext) -> FileHandleT:
        handle = next(self._listing_numbers)
        self._listings[handle] = _Listing((await self._fetch(inode)).id)
        return FileHandleT(handle)

    @translate_errors
    async def readdir(self, fh: FileHandleT, start_id: int, token: pyfuse3.ReaddirToken) -> None:
        if fh not in self._listings:
            raise FUSEError(errno.EBADF)
        number, numbers = self._listings[fh]
        directory = await self._fetch(number)
        if start_id == 0 or not numbers:
            children = array("I", await self._namespace.children(directory))[::-1]
            numbers = array("I", (directory.id, directory.parent or directory.id)) + children
            self._listings[fh] = _Listing(number, numbers)
        for position in range(max(0, start_id), len(numbers)):
            inode = await self._files.listed_inode(numbers[position])
            if position < 2 or (inode.parent == directory.id and inode.name):
                entry = self._describe(inode)
                entry.attr_timeout *= not (inode.active or inode.frozen)
                name = b"." * (position + 1) if position < 2 else inode.name
                if not pyfuse3.readdir_reply(token, name, entry, position + 1):
                    return
                if position >= 2:
                    self._count_lookup(inode)

    async def releasedir(self, fh: FileHandleT) -> None:
        self._listings.pop(fh, None)

    @translate_errors
    async def open(self, inode: InodeT, flags: int, ctx: RequestContext) -> FileInfo:
        file = await self._fetch(inode)
        if file.parent == ORPHANS and not file.open_count:
            # A rollback has replaced the file. ESTALE makes the kernel look the name up again.
            raise FUSEError(errno.ESTALE)
        if flags & (os.O_ACCMODE | os.O_TRUNC):
            # Refused here, because root's buffered writes would otherwise succeed in the page cache.
            self._files.require_changeable(file)
            if not self._files.is_writable:
                raise FUSEError(errno.EROFS)
        return self._opened(file, flags)

    def _opened(self, file: Inode, flags: int) -> FileInfo:
        handle = self._handles.open(self._access(file), flags)
        return FileInfo(fh=FileHandleT(handle), keep_cache=True)

    @translate_errors
    async def release(self, fh: FileHandleT) -> None:
        self._handles.close(fh)

"""The operations on inodes and names, from lookup to release, and the counts of the kernel's references.

Inode numbers are LUN ids. The kernel's lookup count holds an inode, so an unlinked file lives on until the kernel
forgets it. Extended attributes are left out on purpose: with them, the kernel would ask for one on every write.
"""

import bisect
import contextlib
import errno
import itertools
import os
import stat
from array import array
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import partial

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
from lsfs.fuse.receipts import Receipt
from lsfs.fuse.set_id import loses_set_group_id
from lsfs.fuse.shared_state import SharedState
from lsfs.fuse.writeback import Writeback

# A directory's handle has its inode number in the low bits, and a child's offset in a listing is its inode number,
# after the offsets of "." and "..". So a successor can go on with a listing of which it knows nothing.
_HANDLE_STEP, _DOT_ENTRIES = 1 << 32, 2


class InodeOperations(pyfuse3.Operations):
    """The pyfuse3 handlers for names, attributes, directories, and opening and releasing files."""

    enable_writeback_cache = True

    def __init__(self, pool: Pool, writeback: Writeback, shared: SharedState | None = None) -> None:
        """With `shared`, it goes on with a predecessor's open files. The pool must then hold its lookups."""
        super().__init__()
        self._writeback = writeback
        self._receipts = shared.receipts if shared else None
        self._handles = Handles(shared.view.note_refusal if shared else None)
        self.open_luns, self._writers = self._handles.luns, self._handles.writers
        # The children of each open directory as they were when reading began, by handle, and sorted by number.
        self._listings: dict[int, Sequence[int]] = {}
        self._listing_handles = itertools.count(0, _HANDLE_STEP)
        # The kernel's count of lookups for each inode. Each lookup, and each open handle, is a hold on the inode.
        self.lookups = Counter(shared.view.lookups() if shared else {})
        self.serve_from(pool)
        for handle, number, flags, refusal in shared.view.open_files() if shared else ():
            self._handles.open(self.open_luns.get(number) or self._files.reopen(number), flags, handle)
            if refusal:
                self._handles.refusals[handle] = refusal

    def serve_from(self, pool: Pool) -> None:
        """Switches to a pool that has been opened with `lookups` held, and opens the kernel's files in it.

        No request may be in progress.
        """
        self._files, self._namespace = pool.files, pool.namespace
        self.read_path, self.small_writes = pool.files.read_path, pool.files.small_writes
        self._files.preload_maps()
        self._namespace.hold(ROOT)
        for number, lun in self.open_luns.items():
            self.open_luns[number] = self._files.reopen(number)
            self.open_luns[number].open(lun.open_count)

    def _receipt(self, directory: int, name: bytes) -> Receipt:
        return self._receipts.of(directory, name) if self._receipts else Receipt()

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
        self.lookups[inode.id] += 1
        self._namespace.hold(inode.id)

    def forget_nowait(self, inode_list: Iterable[tuple[int, ...]]) -> None:
        """Drops lookups that the kernel has forgotten, given as pairs of an inode number and a count."""
        for number, forgotten in inode_list:
            if count := min(forgotten, self.lookups[number]):
                self.lookups[number] -= count
                if not self.lookups[number]:
                    del self.lookups[number]
                with contextlib.suppress(EngineError):
                    self._namespace.release(number, count)

    def _needs_flush(self, file: Inode) -> bool:
        """Returns whether a stat should flush for an exact count of blocks: after a discard, or the last close."""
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
        directory, receipt = await self._fetch(parent), self._receipt(parent, name)
        if receipt.is_done and (
            made := await self._namespace.look(partial(self._namespace.lookup, directory, name))
        ):
            self._count_lookup(made)
            return made
        inode = await self._namespace.create(directory, name, mode, ctx.uid, ctx.gid, content, receipt.record)
        # The kernel counts the reply as a lookup. `create` has already taken the hold that goes with it.
        self.lookups[inode.id] += 1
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
        await self._remove(parent_inode, name, as_directory=False)

    @translate_errors
    async def rmdir(self, parent_inode: InodeT, name: bytes, ctx: RequestContext) -> None:
        await self._remove(parent_inode, name, as_directory=True)

    async def _remove(self, parent: int, name: bytes, as_directory: bool) -> None:
        if not (receipt := self._receipt(parent, name)).is_done:
            await self._namespace.unlink(await self._fetch(parent), name, as_directory, receipt.record)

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
        if not (receipt := self._receipt(parent_inode_old, name_old)).is_done:
            await self._namespace.rename(
                source, name_old, target, name_new, replace, exchange, receipt.record
            )

    @translate_errors
    async def opendir(self, inode: InodeT, ctx: RequestContext) -> FileHandleT:
        return FileHandleT(next(self._listing_handles) + (await self._fetch(inode)).id)

    @translate_errors
    async def readdir(self, fh: FileHandleT, start_id: int, token: pyfuse3.ReaddirToken) -> None:
        directory = await self._fetch(fh % _HANDLE_STEP)
        if start_id == 0 or fh not in self._listings:
            self._listings[fh] = array("I", sorted(await self._namespace.children(directory)))
        children = self._listings[fh]
        for offset, number in enumerate((directory.id, directory.parent or directory.id), 1):
            if offset > start_id and not self._list(
                token, b"." * offset, await self._files.listed_inode(number), offset
            ):
                return
        for position in range(bisect.bisect_right(children, start_id - _DOT_ENTRIES), len(children)):
            inode = await self._files.listed_inode(children[position])
            if inode.parent == directory.id and inode.name:
                if not self._list(token, inode.name, inode, _DOT_ENTRIES + inode.id):
                    return
                self._count_lookup(inode)

    def _list(self, token: pyfuse3.ReaddirToken, name: bytes, inode: Inode, offset: int) -> bool:
        """Adds an entry to a reply, and returns whether there was room."""
        entry = self._describe(inode)
        entry.attr_timeout *= not (inode.active or inode.frozen)
        return pyfuse3.readdir_reply(token, name, entry, offset)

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

"""The operations on the content of files, each a thin adapter to the engine.

The channel calls them. It names an open file by its inode number, even where the parameter is called `fh`.
"""

import errno
import os
from functools import partial

import pyfuse3
import trio
from pyfuse3 import FileHandleT, FUSEError, RequestContext

from engine.arrays import BLOCK_BYTES, Bytes
from engine.errors import EngineError
from engine.volumes.files import MAX_NAME_BYTES
from engine.volumes.open_lun import OpenLun
from lsfs.fuse.errnos import translate_errors
from lsfs.fuse.inodes import InodeOperations
from lsfs.fuse.protocol import WRITE_DROPS_SET_ID, WRITE_FROM_CACHE
from lsfs.fuse.set_id import without_set_id

_KEEP_SIZE, _PUNCH_HOLE, _ZERO_RANGE = 0x01, 0x02, 0x10


class FileSystem(InodeOperations):
    """The whole file system: the operations on content, added to those on inodes and names.

    A method whose name ends in `_nowait` either finishes at once or raises WouldBlock, and the channel then calls its
    asynchronous counterpart.
    """

    def _unopened(self, number: int) -> OpenLun:
        """Gives access to a file that has no open handle. Raises WouldBlock if its inode is not in memory."""
        return self._files.access(self._files.inode_nowait(number))

    async def _lun(self, number: int) -> OpenLun:
        return self.open_luns.get(number) or self._files.access(await self._files.inode(number))

    def show(self, number: int) -> None:
        """Lets the compiled read path see a file. Raises WouldBlock if its inode is not in memory."""
        (self.open_luns.get(number) or self._unopened(number)).show()

    def read_nowait(self, number: int, offset: int, size: int) -> Bytes:
        return (self.open_luns.get(number) or self._unopened(number)).read_nowait(offset, size)

    @translate_errors
    async def read(self, fh: FileHandleT, off: int, size: int) -> Bytes:  # type: ignore[override]
        return await (await self._lun(fh)).read(off, size)

    def write_nowait(self, number: int, offset: int, data: Bytes, from_cache: int) -> None:
        """Writes without waiting. A write `from_cache` keeps the mtime, which the kernel has already set."""
        try:
            lun = self.open_luns.get(number) or self._unopened(number)
            lun.write_nowait(offset, data, not from_cache)
        except EngineError as error:
            if from_cache:
                self._handles.note_refusal(number, error.errno)
            raise

    @translate_errors
    async def write(self, fh: FileHandleT, off: int, buf: Bytes, flags: int = 0) -> int:
        from_cache = flags & WRITE_FROM_CACHE
        try:
            lun = await self._lun(fh)
            if flags & WRITE_DROPS_SET_ID and without_set_id(lun.inode).mode != lun.inode.mode:
                await self._files.set_attributes(lun.inode, partial(without_set_id, lun.inode))
            await lun.write(off, buf, not from_cache)
        except EngineError as error:
            if from_cache:
                self._handles.note_refusal(fh, error.errno)
            raise
        return len(buf)

    def commit_nowait(self, number: int, durable: bool) -> None:
        """Serves an FSYNC if `durable` is set, and otherwise the FLUSH of a close, without waiting."""
        if not durable and self._handles.refusals:
            # Whether this close fails depends on its handle, which only `close` is given.
            raise trio.WouldBlock
        if durable or number in self._writers:
            self._files.sync_nowait(durable)

    @translate_errors
    async def close(self, number: int, handle: int) -> None:
        """Answers the FLUSH that each close(2) sends.

        It makes the file's writes survive the death of the daemon, and reports a buffered write that was refused.
        """
        if number in self._writers:
            await self._files.sync(durable=False)
        if code := self._handles.refusals.get(handle):
            raise FUSEError(code)

    @translate_errors
    async def fsync(self, fh: FileHandleT, datasync: bool) -> None:
        await self._files.sync()

    async def fsyncdir(self, fh: FileHandleT, datasync: bool) -> None:
        await self.fsync(fh, datasync)

    @translate_errors
    async def fallocate(self, fh: FileHandleT, mode: int, offset: int, length: int) -> None:
        """Punches a hole, zeroes a range or extends the file. It reserves no space, since LUNs are thin."""
        if mode & ~(_KEEP_SIZE | _PUNCH_HOLE | _ZERO_RANGE):
            raise FUSEError(errno.EOPNOTSUPP)
        if mode & (_PUNCH_HOLE | _ZERO_RANGE):
            await (await self._lun(fh)).discard(offset, length, extend=not mode & _KEEP_SIZE)
        elif not mode:
            await (await self._lun(fh)).extend(offset + length)

    def lseek_nowait(self, number: int, handle: int, offset: int, whence: int) -> int | None:
        """Answers SEEK_DATA and SEEK_HOLE if it can do without asking the kernel for dirty pages. None is ENXIO."""
        found = (self.open_luns.get(number) or self._unopened(number)).seek_nowait(offset, whence)
        # Calling something data is always safe.
        if not (
            (found == offset and whence == os.SEEK_DATA) or self._handles.sees_all_writes(number, handle)
        ):
            raise trio.WouldBlock
        return found

    @translate_errors
    async def lseek(self, fh: FileHandleT, offset: int, whence: int) -> int:
        """Answers SEEK_DATA and SEEK_HOLE. If some writes are not in the map yet, it reports no holes."""
        lun = await self._lun(fh)
        # The kernel does not write dirty pages first. A hole reported over one would make cp copy zeros.
        path = await self._files.path(lun.inode)
        seen_all, size = True, None
        if fh in self._writers:
            seen_all, size = await self._writeback.sync_under_lock(path, fh) if path else (False, None)
        if seen_all and await self._files.flush_file(lun.inode):
            found = await lun.seek_in_map(offset, whence)
        elif size is None and fh in self._writers:
            # Not even the size is known. Callers take this to mean that holes cannot be found, and read it all.
            raise FUSEError(errno.EINVAL)
        else:
            found = lun.seek_without_holes(offset, whence, size or 0)
        if found is None:
            raise FUSEError(errno.ENXIO)
        return found

    @translate_errors
    async def copy_file_range(
        self, number: int, offset: int, target_number: int, target_offset: int, length: int
    ) -> int:
        source, target = await self._lun(number), await self._lun(target_number)
        return await target.copy_from(source, offset, target_offset, length)

    @translate_errors
    async def statfs(self, ctx: RequestContext) -> pyfuse3.StatvfsData:
        figures, capacity = pyfuse3.StatvfsData(), await self._files.capacity()
        # A loop device takes the granularity of its discards from the block size.
        figures.f_bsize = figures.f_frsize = BLOCK_BYTES
        figures.f_blocks = capacity.total_bytes // BLOCK_BYTES
        figures.f_bfree = figures.f_bavail = capacity.free_bytes // BLOCK_BYTES
        figures.f_files = capacity.total_inodes
        figures.f_ffree = figures.f_favail = capacity.free_inodes
        figures.f_namemax = MAX_NAME_BYTES
        return figures

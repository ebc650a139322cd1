"""Serves one file through lsfs's kernel channel, and stores nothing. Run with a mount point and a size."""

import stat
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import cast

import numpy as np
import pyfuse3
import trio
from pyfuse3 import EntryAttributes, FileHandleT, FileInfo, InodeT

from engine.arrays import BLOCK_BYTES
from engine.counters import Counters
from engine.datapath.lun import Lun
from engine.encoding.cell_words import PAGE_CELLS
from engine.encoding.frames import Frames
from engine.reading.block_cache import BlockCache
from engine.reading.read import ReadPath
from engine.reading.views import Views
from lsfs import mounting
from lsfs.fuse.channel import Channel
from lsfs.fuse.filesystem import FileSystem

_FILE = InodeT(2)


class NullFileSystem(pyfuse3.Operations):
    enable_writeback_cache = True

    def __init__(self, size_bytes: int) -> None:
        super().__init__()
        self._size_bytes = size_bytes
        self.open_luns: dict[int, object] = {}
        # The read path sees one LUN that is all holes.
        views = Views(Frames(np.zeros((1, PAGE_CELLS), np.int64), bytearray(1)))
        views.show(Lun(_FILE, size_bytes))
        slots, flags = np.zeros((1, BLOCK_BYTES), np.uint8), np.zeros(1, np.bool_)
        self.read_path = ReadPath(
            views, BlockCache(slots[:0]), slots, flags, 0, 0, lambda segment: None, Counters()
        )

    def _describe(self, inode: int) -> EntryAttributes:
        entry = EntryAttributes()
        entry.st_ino, entry.st_size = InodeT(inode), self._size_bytes
        entry.st_mode = stat.S_IFREG | 0o666 if inode == _FILE else stat.S_IFDIR | 0o755
        return entry

    def getattr_nowait(self, inode: int, is_for_io: bool) -> EntryAttributes:
        return self._describe(inode)

    async def setattr(self, inode: InodeT, *_: object) -> EntryAttributes:
        return self._describe(inode)

    async def lookup(self, *_: object) -> EntryAttributes:
        return self._describe(_FILE)

    async def open(self, *_: object) -> FileInfo:
        return FileInfo(fh=FileHandleT(_FILE))

    async def statfs(self, *_: object) -> pyfuse3.StatvfsData:
        return pyfuse3.StatvfsData()

    def set_times_nowait(self, inode: int, *_: object) -> EntryAttributes:
        return self._describe(inode)

    show = read_nowait = small_writes = None

    def write_nowait(self, inode: int, offset: int, data: memoryview, from_cache: int) -> None:
        return

    def commit_nowait(self, inode: int, durable: bool) -> None:
        return

    def forget_nowait(self, inodes: Iterable[tuple[int, ...]]) -> None:
        return


async def _serve(point: Path, size_bytes: int) -> None:
    await Channel(mounting.attach(point, point, [])[1], cast(FileSystem, NullFileSystem(size_bytes))).run()


if __name__ == "__main__":
    trio.run(_serve, Path(sys.argv[1]), int(sys.argv[2]))

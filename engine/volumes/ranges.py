"""Truncate, discard and copy. They change the map alone, except for partial blocks at the edges.

A discard goes through the write cache if it can. Otherwise it is exclusive, as the other two always are.
"""

import errno

from engine.arrays import BLOCK_BYTES
from engine.context import Context
from engine.datapath.block_reader import ZERO_BLOCK, BlockReader
from engine.datapath.lun import MAX_LUN_BYTES
from engine.datapath.operations import Clear, Share
from engine.datapath.read import Reader
from engine.datapath.space import Space
from engine.datapath.write import Writer, require_changeable
from engine.errors import Refused
from engine.mapping.entries import blocks_per_entry
from engine.mapping.ranges import share_step
from engine.volumes.inode import Inode
from engine.volumes.namespace import Namespace


class Ranges:
    """Turns a request on a range of bytes into the operations that change a LUN's map."""

    def __init__(
        self,
        context: Context,
        namespace: Namespace,
        writer: Writer,
        reader: Reader,
        block_reader: BlockReader,
        space: Space,
    ) -> None:
        self._now_ns = context.runtime.now_ns
        self._namespace = namespace
        self._writer = writer
        self._reader, self._block_reader = reader, block_reader
        self._space = space

    async def truncate(self, lun: Inode, size: int) -> None:
        require_changeable(lun, size)
        await self._space.wait_for_reserve()
        await self._namespace.run(lambda: self._clearing(lun, min(size, lun.size), MAX_LUN_BYTES, size))

    async def discard(self, lun: Inode, offset: int, length: int, extend: bool = False) -> None:
        """Makes a range read as zeros. With `extend`, the LUN grows to include it."""
        end = offset + length
        require_changeable(lun, end if extend else 0)
        if await self._writer.try_discard(lun, offset, length, end if extend else 0):
            return

        def choose() -> Clear:
            stop = MAX_LUN_BYTES if end >= lun.size else end
            return self._clearing(lun, min(offset, lun.size), stop, max(lun.size, end if extend else 0))

        await self._space.wait_for_reserve()
        await self._namespace.run(choose)

    async def extend(self, lun: Inode, size: int) -> None:
        require_changeable(lun, size)
        if size > lun.size:
            await self.discard(lun, size, 0, extend=True)

    def _clearing(self, lun: Inode, start: int, stop: int, size: int) -> Clear:
        require_changeable(lun, size)
        first, last = -(-start // BLOCK_BYTES), stop // BLOCK_BYTES
        edges = {}
        if start >= lun.size and size:
            # What lies past the size is zeros already, so growing a file reads nothing.
            last = first
        for number in sorted({bound // BLOCK_BYTES for bound in (start, stop) if bound % BLOCK_BYTES}):
            if start < lun.size and (old := self._block_reader.block(lun, number)) != ZERO_BLOCK:
                low, high = (
                    min(BLOCK_BYTES, max(0, bound - number * BLOCK_BYTES)) for bound in (start, stop)
                )
                edges[number] = old[:low] + bytes(high - low) + old[high:]
        return Clear(lun.id, first, max(0, last - first), size, self._now_ns(), edges)

    async def copy(
        self, source: Inode, source_offset: int, target: Inode, target_offset: int, length: int
    ) -> int:
        """Copies a leading part of the range, as one operation. Returns its length, 0 at the source's end."""
        length = min(length, source.size - source_offset)
        if length <= 0:
            return 0
        require_changeable(target, target_offset + length)
        if source is target and abs(source_offset - target_offset) < length:
            raise Refused(errno.EINVAL, "the source and the target of a copy overlap")
        copied = 0

        def choose() -> Share | None:
            nonlocal copied
            require_changeable(target, 0)
            copied = 0
            if source.patch.root or target.patch.root:
                return None
            available = min(length, source.size - source_offset)
            # Both hold zeros past their ends, so a last partial block can be shared too.
            to_both_ends = (
                source_offset + available == source.size and target_offset + available >= target.size
            )
            count = (available + (BLOCK_BYTES - 1) * to_both_ends) // BLOCK_BYTES
            if count <= 0:
                return None
            blocks = (source_offset // BLOCK_BYTES, target_offset // BLOCK_BYTES)
            level, entries = share_step(*blocks, count)
            copied = min(available, entries * blocks_per_entry(level) * BLOCK_BYTES)
            size = max(target.size, target_offset + copied)
            return Share(source.id, blocks[0], target.id, blocks[1], level, entries, size, self._now_ns())

        if (source_offset | target_offset) % BLOCK_BYTES == 0:
            await self._namespace.run(choose, adds=True)
        if copied:
            return copied
        if source_offset % BLOCK_BYTES and (source_offset - target_offset) % BLOCK_BYTES == 0:
            length = min(length, BLOCK_BYTES - source_offset % BLOCK_BYTES)
        data = await self._reader.read(source, source_offset, min(length, self._writer.piece_bytes))
        await self._writer.write(target, target_offset, data)
        return len(data)

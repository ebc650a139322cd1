"""Builds a snapshot from a stream that is not trusted. It has no name until the whole stream has arrived."""

import errno
import os
import stat
from collections.abc import Awaitable, Callable
from functools import partial

from engine.arrays import BLOCK_BYTES, Bytes
from engine.datapath.lun import MAX_LUN_BYTES, MAX_NAME_BYTES, Attributes
from engine.datapath.read import Reader
from engine.datapath.write import Writer
from engine.encoding.blocks import decompress
from engine.errors import Refused
from engine.volumes.inode import NO_IDENTITY, Inode
from engine.volumes.namespace import Namespace, require_name
from engine.volumes.ranges import Ranges
from engine.volumes.snapshots import Snapshots
from engine.volumes.stream_format import BEGIN, FRAME_BLOCKS, RANGE, Frame, FrameReader, damaged


class Receiver:
    """Writes a stream into a file without a name, and makes a snapshot of that."""

    def __init__(
        self, namespace: Namespace, snapshots: Snapshots, ranges: Ranges, writer: Writer, reader: Reader
    ) -> None:
        self._namespace = namespace
        self._snapshots = snapshots
        self._ranges = ranges
        self._writer = writer
        self._reader = reader

    async def receive(
        self,
        directory: Inode,
        read: Callable[[int], Awaitable[bytes]],
        owner: tuple[int, int],
        progress: Callable[[int, int], None] = lambda done, total: None,
    ) -> Inode:
        frames = FrameReader(read)
        await frames.start()
        kind, payload = await frames.next()
        if kind != Frame.BEGIN or len(payload) < BEGIN.size:
            raise damaged("it does not begin by naming a snapshot")
        identity, base_identity, size, mtime_ns, mode, name_bytes, _ = BEGIN.unpack_from(payload)
        name, base_name = (
            payload[BEGIN.size :][:name_bytes],
            payload[BEGIN.size + name_bytes :][:MAX_NAME_BYTES],
        )
        if not 0 <= size <= MAX_LUN_BYTES or identity == NO_IDENTITY:
            raise damaged("it describes an impossible snapshot")
        try:
            require_name(name)
        except Refused as error:
            raise damaged(str(error)) from error
        await self._namespace.look(partial(self._namespace.require_vacant, directory, name))
        if base_identity == NO_IDENTITY:
            draft = await self._namespace.create(None, b"", stat.S_IFREG | 0o600, *owner)
        else:
            base = await self._find_base(directory, base_identity, base_name)
            draft = await self._snapshots.scratch_clone(base)

        def final_attributes() -> Attributes:
            return Attributes(
                size, stat.S_IFREG | mode & 0o777, *owner, draft.atime_ns, mtime_ns, draft.ctime_ns
            )

        try:
            await self._ranges.truncate(draft, size)
            done = 0
            while (frame := await frames.next())[0] != Frame.END:
                done = await self._apply(draft, *frame, done)
                progress(min(size, done * BLOCK_BYTES), size)
            await self._writer.set_attributes(draft, final_attributes)
            return await self._snapshots.clone(draft, directory, name, identity)
        finally:
            self._namespace.release(draft.id)

    async def _find_base(self, directory: Inode, identity: bytes, name: bytes) -> Inode:
        catalog, look = self._namespace.catalog, self._namespace.look
        namesake = await look(partial(catalog.lookup, directory.id, name))
        if namesake and namesake.identity == identity:
            return namesake
        for number in await self._namespace.children(directory):
            if (inode := await look(partial(catalog.get, number))).identity == identity:
                return inode
        found = "is another snapshot with the same name" if namesake else "is not in the directory"
        raise Refused(
            errno.ENOENT, f"the stream's base, {os.fsdecode(name)}, {found}; receive the base first"
        )

    async def _apply(self, draft: Inode, kind: int, payload: bytes, done: int) -> int:
        """Applies one frame, and returns the block after it. Frames must ascend, which bounds the work."""
        if kind not in (Frame.DATA, Frame.ZERO, Frame.COPY) or len(payload) < RANGE.size:
            raise damaged(f"it has a frame of unknown kind {kind}")
        first, count, argument = RANGE.unpack_from(payload)
        if first < done or count < 1 or (first + count - 1) * BLOCK_BYTES >= draft.size:
            raise damaged("a frame is out of order, or outside the snapshot")
        offset, length = first * BLOCK_BYTES, count * BLOCK_BYTES
        if kind == Frame.ZERO:
            await self._ranges.discard(draft, offset, length)
            return first + count
        if count > FRAME_BLOCKS or (kind == Frame.COPY and not 0 <= argument <= first - count):
            raise damaged("a frame is too long, or copies from what has not arrived")
        data: Bytes | None = payload[RANGE.size :]
        if kind == Frame.COPY:
            # Written again rather than shared: deduplication finds it, and the write cache is not drained.
            data = await self._reader.read(draft, argument * BLOCK_BYTES, length)
        elif argument:
            data = decompress(payload[RANGE.size :], length)
        if data is None or len(data) != length:
            raise damaged("a frame's data has the wrong length")
        await self._writer.write(draft, offset, data[: draft.size - offset])
        return first + count

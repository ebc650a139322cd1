"""Writes a snapshot, or its difference from a base, as a stream."""

import stat
from collections.abc import Awaitable, Callable
from functools import partial

import numpy as np

from engine.arrays import BLOCK_BYTES, Words, run_starts, spans
from engine.context import Context
from engine.datapath.read import Reader
from engine.encoding.blocks import compress
from engine.mapping.entries import BLOCK, LEAF_BLOCKS, tagged
from engine.mapping.tree import Tree
from engine.volumes.inode import Inode
from engine.volumes.inspect import Inspector
from engine.volumes.snapshots import require_snapshot
from engine.volumes.stream_format import BEGIN, FRAME_BLOCKS, RANGE, Frame, FrameWriter

_DATA, _ZERO = -1, -2
# Compressing so few blocks takes less time than handing them to a thread.
_MOST_INLINE_BLOCKS = 8


class _SentBlocks:
    """Where each stored block first went in the stream. A newer block takes over a slot that both want."""

    def __init__(self, slots: int) -> None:
        self._entries = np.zeros(slots, np.int64)
        self._blocks = np.zeros(slots, np.int64)

    def forget(self) -> None:
        self._entries[:] = 0

    def sources(self, blocks: Words, entries: Words) -> Words:
        """Returns for each block an earlier one with the same content, or else _DATA or _ZERO."""
        sources = np.where(entries == 0, _ZERO, _DATA)
        stored = tagged(entries, BLOCK).nonzero()[0]
        distinct, firsts, inverse = np.unique(entries[stored], return_index=True, return_inverse=True)
        slots = distinct % len(self._entries)
        origins = np.where(self._entries[slots] == distinct, self._blocks[slots], blocks[stored[firsts]])
        self._entries[slots], self._blocks[slots] = distinct, origins
        sources[stored] = np.where(origins[inverse] == blocks[stored], _DATA, origins[inverse])
        return sources


class Sender:
    """Makes the streams that `lsfs send` prints."""

    def __init__(self, context: Context, trees: Tree, inspector: Inspector, reader: Reader) -> None:
        self._trees = trees
        self._context = context
        self._inspector = inspector
        self._reader = reader

    async def send(
        self,
        snapshot: Inode,
        base: Inode | None,
        write: Callable[[bytes], Awaitable[None]],
        progress: Callable[[int, int], None] = lambda done, total: None,
    ) -> None:
        """Passes the stream to `write`, piece by piece. The caller holds both snapshots."""
        for inode in filter(None, (snapshot, base)):
            require_snapshot(inode)
        base = base or Inode(0)
        frames = FrameWriter(write)
        head = (
            snapshot.identity,
            base.identity,
            snapshot.size,
            snapshot.mtime_ns,
            stat.S_IMODE(snapshot.mode),
        )
        await frames.put(
            Frame.BEGIN, BEGIN.pack(*head, len(snapshot.name), len(base.name)) + snapshot.name + base.name
        )
        sent = _SentBlocks(4 * self._context.settings.index_tuples)
        repoint_count = self._trees.repoint_count
        async for blocks, entries in self._inspector.changed_blocks(base, snapshot, snapshot.size):
            if repoint_count != self._trees.repoint_count:
                # A block that was sent may have been merged away, and its address given to other content.
                sent.forget()
                repoint_count = self._trees.repoint_count
            sources = sent.sources(blocks, entries)
            steps = np.arange(len(blocks))
            breaks = run_starts(blocks - steps) | run_starts(
                np.where(sources < 0, sources, sources - steps + LEAF_BLOCKS)
            )
            for start, stop in spans(breaks | (blocks % FRAME_BLOCKS == 0)):
                await self._send_run(frames, snapshot, int(blocks[start]), stop - start, int(sources[start]))
            progress(int(blocks[-1]) * BLOCK_BYTES, snapshot.size)
        await frames.put(Frame.END)

    async def _send_run(
        self, frames: FrameWriter, snapshot: Inode, first: int, count: int, source: int
    ) -> None:
        if source == _ZERO:
            await frames.put(Frame.ZERO, RANGE.pack(first, count, 0))
        elif source == _DATA:
            data = await self._reader.read(snapshot, first * BLOCK_BYTES, count * BLOCK_BYTES)
            data = bytes(data).ljust(count * BLOCK_BYTES, b"\0")
            pack = partial(compress, data)
            packed = pack() if count <= _MOST_INLINE_BLOCKS else await self._context.runtime.offload(pack)
            await frames.put(Frame.DATA, RANGE.pack(first, count, packed is not None) + (packed or data))
        else:
            await frames.put(Frame.COPY, RANGE.pack(first, count, source))

"""The engine's side of the read path, which `engine.reading.read` has.

The FUSE front end runs that path by itself, and comes here only for what it cannot do alone. This module loads the
pages that a plan lacks, fetches through the segment source, and has `engine.datapath.block_reader` see to each block
that the path leaves: a fragment, or one that has moved, is damaged or gives no answer.
"""

import contextlib
from collections.abc import Callable
from functools import partial

import numpy as np
import trio

from engine.arrays import BLOCK_BYTES, Bytes, Words, words
from engine.context import Context
from engine.datapath.block_reader import BlockReader
from engine.datapath.lun import MAX_LUN_BYTES, Lun
from engine.datapath.write_cache import WriteCache
from engine.errors import Corruption, Unavailable
from engine.metadata.pages import PageKind
from engine.metadata.recovery import Metadata
from engine.patience import patiently
from engine.reading.block_cache import BlockCache
from engine.reading.read import Read, ReadPath
from engine.reading.views import Views

# How long a read that has failed may go on to find the other bad blocks in its range.
_NOTING_SECONDS = 2.0
# The kernel's longest read, however it is aligned.
_MOST_NOWAIT_BLOCKS = 257


class Reader:
    """Reads ranges of LUNs, either at once from memory or by waiting for whatever they need."""

    def __init__(
        self,
        context: Context,
        metadata: Metadata,
        cache: WriteCache,
        views: Views,
        blocks: BlockCache,
        block_reader: BlockReader,
    ) -> None:
        self._context = context
        self._segments, self._store, self._fetcher = metadata.segment_reader, metadata.store, metadata.fetcher
        self._block = block_reader.block
        self._cache = cache
        # Lets other threads read a LUN, until it next changes.
        self.show = views.show
        first_pages = (PageKind.TREE.first_page, PageKind.PLACES.first_page)
        self.path = ReadPath(
            views,
            blocks,
            cache.blocks,
            cache.fragment_flags,
            *first_pages,
            self._segments.locate,
            context.counters,
        )
        self._reused = Read(self.path, _MOST_NOWAIT_BLOCKS)

    def count_requests(self) -> int:
        """Returns how many reads and writes clients have made, with those that other threads have served."""
        self.path.count()
        return self._context.counters.client_reads + self._context.counters.client_writes

    def read_nowait(self, lun: Lun, offset: int, length: int) -> Bytes:
        """Returns bytes that are valid until the next call. Raises WouldBlock unless the read is quick.

        Damage is left to `read`, which mends it or notes every bad block of the range.
        """
        length = min(length, lun.size - offset)
        if length <= 0:
            return b""
        if offset % BLOCK_BYTES + length > _MOST_NOWAIT_BLOCKS * BLOCK_BYTES:
            raise trio.WouldBlock
        try:
            return self._fetcher.look_nowait(self._read_at_once, lun, offset, length)
        except Corruption as error:
            raise trio.WouldBlock from error

    def _read_at_once(self, lun: Lun, offset: int, length: int) -> Bytes:
        read, most = self._reused, self._context.settings.offload_blocks
        self._plan(read, lun, offset, length)
        if (
            read.want_count >= most
            or not read.fetch_through(self._segments.read_cached)
            or len(read.left()) >= most
        ):
            raise trio.WouldBlock
        for position in read.left():
            read.supply(position, self._block(lun, offset // BLOCK_BYTES + position, offset, length))
        return read.result()

    def _plan(self, read: Read, lun: Lun, offset: int, length: int) -> None:
        """A look that plans a read. A block stays left if its page is damaged, or gives no answer."""
        self._start(lun, partial(read.start, lun.id, offset, length))

    def _start(self, lun: Lun, start: Callable[[], list[int] | None]) -> None:
        self.show(lun)
        tried: set[int] = set()
        while missing := set(start() or ()) - tried:
            tried |= missing
            self._store.preload(words(*sorted(missing)))

    async def read(self, lun: Lun, offset: int, length: int) -> Bytes:
        """Returns a range, cut at the end of the LUN. Raises Unavailable if a block gives no answer for a while."""
        length = min(length, lun.size - offset)
        if length <= 0:
            return b""
        first = offset // BLOCK_BYTES
        block_count = (offset + length - 1) // BLOCK_BYTES + 1 - first
        read = Read(self.path, block_count)
        await self._fetcher.look(partial(self._plan, read, lun, offset, length))
        if read.want_count:
            await self._segments.gather(read.extents())
            try:
                await self._context.watchdog.read(partial(read.fetch_through, self._segments.read))
            except Unavailable:
                # The thread that was left behind keeps that read, and may yet write to its buffer.
                read = Read(self.path, block_count)
                await self._fetcher.look(partial(self._plan, read, lun, offset, length))
                read.leave_from(0)
        await self._supply_left(read, lun, offset, length)
        return read.result()

    async def complete_fragments(self, lun: Lun, rows: Words) -> None:
        """Completes those of the frozen batch's fragments for which that is plain, and needs no device.

        The rows are block numbers and slots. No other flush may be under way.
        """
        numbers, slots = np.ascontiguousarray(rows.T)
        read = Read(self.path, len(rows))
        await self._fetcher.look(partial(self._start, lun, partial(read.start_beneath, lun.id, numbers)))
        # It changes only bytes that the masks call unknown, which no reader uses.
        fill = partial(read.fill_fragments, self._segments.read_cached, self._cache.blocks, slots)
        if read.want_count < self._context.settings.offload_blocks:
            fill()
        else:
            await self._context.runtime.offload(fill)
        self._cache.mark_whole(lun, np.delete(slots, read.left()).tolist())

    async def _supply_left(self, read: Read, lun: Lun, offset: int, length: int) -> None:
        """Looks each block up again, and mends or waits for it."""
        first, positions = offset // BLOCK_BYTES, read.left()
        for done, position in enumerate(positions):
            try:
                read.supply(position, await self.fetch_block(lun, first + position, offset, length))
            except (Corruption, Unavailable) as error:
                if not error.device_down:
                    await self._note_faults(lun, [first + later for later in positions[done + 1 :]])
                raise

    async def _note_faults(self, lun: Lun, numbers: list[int]) -> None:
        """Tries the blocks once, so that writing the range again is not deduplicated against the bad ones."""
        with trio.move_on_after(_NOTING_SECONDS):
            for number in numbers:
                with contextlib.suppress(Corruption, Unavailable):
                    await self._fetcher.look(partial(self._block, lun, number))

    async def fetch_block(self, lun: Lun, number: int, offset: int = 0, length: int = MAX_LUN_BYTES) -> bytes:
        """Returns what `BlockReader.block` does, and waits for a while if that gives no answer."""
        return await patiently(partial(self._fetcher.look, partial(self._block, lun, number, offset, length)))

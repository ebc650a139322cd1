"""Acknowledges writes, discards and changes of attributes, once they are in the cache and queued for the write log.

In a pool without the feature BYTE_RANGES the log holds only whole blocks. A write there first reads the blocks at
its ends, on a worker thread, and discards take another way; see `engine.volumes.ranges`.
"""

import errno
from collections.abc import Callable
from functools import partial

import trio

from engine.arrays import BLOCK_BYTES, Bytes
from engine.context import Context
from engine.datapath.block_reader import BlockReader
from engine.datapath.flush import Flusher
from engine.datapath.lun import MAX_LUN_BYTES, Attributes, Lun
from engine.datapath.map_changes import prepare_clear_blocks
from engine.datapath.operations import CachedOperation, Discard, SetAttributes, Write, WriteBytes
from engine.datapath.order import Order
from engine.datapath.small_writes import SmallWrites
from engine.datapath.space import Space
from engine.datapath.write_cache import Hole, WriteCache
from engine.datapath.write_log import WriteLog
from engine.errors import Corruption, Refused
from engine.mapping.tree import Tree
from engine.patience import FOREVER, patiently
from engine.reading.views import Views
from engine.storage.features import Feature, FeatureFlags
from engine.storage.fetcher import Fetcher, Miss, Preparation, each


def require_changeable(lun: Lun, end: int) -> None:
    if not lun.writable:
        raise Refused(errno.EPERM, "a snapshot cannot be changed; clone it to get a writable copy")
    if end > MAX_LUN_BYTES:
        raise Refused(errno.EFBIG, "a LUN cannot be larger than 1 PiB")


class Writer:
    """Admits, numbers and caches the operations that are not exclusive, for clients and for replay."""

    def __init__(
        self,
        context: Context,
        fetcher: Fetcher,
        flags: FeatureFlags,
        cache: WriteCache,
        flusher: Flusher,
        log: WriteLog,
        order: Order,
        space: Space,
        trees: Tree,
        views: Views,
        reader: BlockReader,
    ) -> None:
        self._health, self._counters, self._now_ns = context.health, context.counters, context.runtime.now_ns
        self._fetcher = fetcher
        self._flags = flags
        self._cache = cache
        self._flusher = flusher
        self._log = log
        self._order = order
        self._space = space
        self._trees = trees
        self._views = views
        self._reader = reader
        self.small = SmallWrites(
            context, cache, order, space, log.sequencer, views.frames, self._logs_byte_ranges
        )
        self.piece_bytes = cache.piece_bytes

    def _logs_byte_ranges(self) -> bool:
        return Feature.BYTE_RANGES in self._flags.features

    def write_nowait(self, lun: Lun, offset: int, data: Bytes, touch: bool = True) -> None:
        """Raises WouldBlock, having done nothing, if the write has to wait. `touch` sets the LUN's times."""
        if offset < lun.size and self.small.try_write(lun, offset, data, touch):
            return
        if (
            self._order.exclusives
            or len(data) > self.piece_bytes
            or not self._try_write(lun, offset, data, touch, None)
        ):
            raise trio.WouldBlock

    async def write(self, lun: Lun, offset: int, data: Bytes, touch: bool = True) -> None:
        """Writes any range, waiting for room. One that is longer than `piece_bytes` becomes several operations."""
        require_changeable(lun, offset + len(data))
        view = memoryview(data)
        for start in range(0, len(view), self.piece_bytes):
            piece = view[start : start + self.piece_bytes]
            await trio.lowlevel.checkpoint()
            # A block that the write only partly covers may never be read again, and then waiting is no use.
            await patiently(partial(self._write_piece, lun, offset + start, piece, touch), while_down=FOREVER)

    async def _write_piece(self, lun: Lun, offset: int, piece: Bytes, touch: bool) -> None:
        slot_count, edges = self._cache.slots_for_bytes(offset, len(piece)), Preparation()
        while True:
            await self._space.wait(slot_count)
            try:
                if not self._order.exclusives and self._try_write(lun, offset, piece, touch, edges):
                    return
                async with self._order.waiting_turn(lambda: self._cache.fits(lun, slot_count)):
                    if self._try_write(lun, offset, piece, touch, edges):
                        return
            except Miss as miss:
                await self._fetcher.load(miss.wants, edges)

    def _try_write(self, lun: Lun, offset: int, data: Bytes, touch: bool, edges: Preparation | None) -> bool:
        """Returns False if there is no room, and raises Miss if `edges` lacks a block. It has then done nothing."""
        length = len(data)
        end = offset + length
        if self._health.reason is not None or not lun.writable or end > MAX_LUN_BYTES:
            self._health.require_writable()
            require_changeable(lun, end)
        if not length:
            return True
        is_unaligned = (offset | end) % BLOCK_BYTES
        slot_count = self._cache.slots_for_bytes(offset, length) if is_unaligned else length // BLOCK_BYTES
        if not (
            self._cache.fits(lun, slot_count) and self._order.has_room() and self._space.admit(slot_count)
        ):
            return False
        size, time_ns = max(lun.size, end), self._now_ns() if touch else lun.mtime_ns
        if not is_unaligned:
            self._enter(lun, Write(lun.id, offset // BLOCK_BYTES, size, time_ns, data))
        elif self._logs_byte_ranges():
            self._enter(lun, WriteBytes(lun.id, offset, size, time_ns, data))
        else:
            blocks = self._fetcher.look_once(partial(self._whole_blocks, lun, offset, data), edges)
            self._enter(lun, Write(lun.id, offset // BLOCK_BYTES, size, time_ns, blocks))
        self._counters.client_writes += 1
        self._counters.client_bytes_written += length
        return True

    def _whole_blocks(self, lun: Lun, offset: int, data: Bytes) -> bytes:
        """A look that extends a write to whole blocks."""
        end = offset + len(data)
        # What lies past the size is zeros, so the last block of a file needs no read.
        bounds = [
            bound for bound in (offset, end) if bound % BLOCK_BYTES and (bound == offset or bound < lun.size)
        ]
        blocks = each(partial(self._reader.block, lun), [bound // BLOCK_BYTES for bound in bounds])
        head = blocks[0][: offset % BLOCK_BYTES] if offset in bounds else b""
        tail = blocks[-1][end % BLOCK_BYTES :] if end in bounds else bytes(-end % BLOCK_BYTES)
        return b"".join((head, data, tail))

    def _enter(self, lun: Lun, operation: Write | WriteBytes | Discard) -> None:
        """Queues an operation for the next commit, and caches it. The cache has room for it."""
        cache, sequence = self._cache, self._log.add(operation)
        was_shown = self._views.withdraw(lun.id)
        try:
            if isinstance(operation, Write):
                cache.put(lun, sequence, operation.first_block, operation.data)
            elif isinstance(operation, WriteBytes):
                cache.put_bytes(lun, sequence, operation.offset, operation.data)
            else:
                cache.put_hole(lun, sequence, Hole.of(operation.offset, operation.length, lun.size))
        except Exception as error:
            self._health.stop(f"an operation that had been numbered could not be cached: {error!r}")
            raise
        lun.size = operation.size
        if was_shown:
            self._views.show(lun)
        if operation.time_ns != lun.mtime_ns:
            lun.mtime_ns = lun.ctime_ns = operation.time_ns
        if 2 * cache.active.block_count >= cache.batch_blocks and cache.frozen is None:
            self._flusher.chore.wake()

    async def try_discard(self, lun: Lun, offset: int, length: int, least_size: int) -> bool:
        """Caches a discard, and grows the LUN to `least_size`. It returns False if the discard must be exclusive.

        That is so in a pool that is short of space, where it may use the reserve and must not wait for admission.
        """
        if not self._logs_byte_ranges():
            return False

        def hole() -> Hole:
            return Hole.of(offset, length, lun.size)

        def slot_count() -> int:
            return min(self._cache.slots_for_hole(hole()), self._cache.batch_blocks)

        await patiently(partial(self._require_clearable, lun, hole()))
        await self._space.measure()
        async with self._order.waiting_turn(lambda: self._cache.fits(lun, slot_count())):
            self._health.require_writable()
            require_changeable(lun, least_size)
            if not (
                self._cache.fits(lun, self._cache.slots_for_hole(hole()))
                and self._space.admit_as_measured(slot_count())
            ):
                return False
            start, stop = (min(bound, lun.size) for bound in (offset, offset + length))
            self._enter(lun, Discard(lun.id, start, stop - start, max(lun.size, least_size), self._now_ns()))
        return True

    async def _require_clearable(self, lun: Lun, hole: Hole) -> None:
        """Raises Unavailable if the pages above whole leaves cannot be read, since a flush could not defer those."""
        if hole.leaves:
            await self._fetcher.look(
                partial(prepare_clear_blocks, self._trees, lun, hole.leaves.start, len(hole.leaves))
            )

    def set_attributes_nowait(self, lun: Lun, attributes: Attributes) -> None:
        """Raises WouldBlock, having done nothing, if the change has to wait. The size may grow, but not shrink."""
        self._health.require_writable()
        if self._order.exclusives or not (self._cache.fits(lun, 0) and self._order.has_room()):
            raise trio.WouldBlock
        self._enter_attributes(lun, attributes)

    async def set_attributes(self, lun: Lun, choose: Callable[[], Attributes]) -> None:
        """Gives an inode the attributes that `choose` returns when the operation's turn has come."""
        async with self._order.waiting_turn(lambda: self._cache.fits(lun, 0)):
            self._health.require_writable()
            self._enter_attributes(lun, choose())

    def _enter_attributes(self, lun: Lun, attributes: Attributes) -> None:
        self._views.withdraw(lun.id)
        with self._health.stopping_on_failure():
            self._cache.put(lun, self._log.add(SetAttributes(lun.id, attributes)))
        lun.set_attributes(attributes)

    async def replay(self, lun: Lun, operation: CachedOperation) -> None:
        """Does a logged operation again. Its space was reserved the first time."""
        match operation:
            case Write(data=data):
                slot_count = len(data) // BLOCK_BYTES
            case WriteBytes(offset=offset, data=data):
                slot_count = self._cache.slots_for_bytes(offset, len(data))
            case Discard(offset=offset, length=length):
                await self._require_clearable(lun, hole := Hole.of(offset, length, lun.size))
                slot_count = self._cache.slots_for_hole(hole)
            case SetAttributes():
                slot_count = 0
        if slot_count > self._cache.batch_blocks:
            raise Corruption("a logged write is longer than any can be")
        async with self._order.turn(lambda: self._cache.fits(lun, slot_count)):
            if isinstance(operation, SetAttributes):
                self._enter_attributes(lun, operation.attributes)
            else:
                self._enter(lun, operation)

"""Keeps every acknowledged operation in memory that outlives the process, until the members hold it durably.

A process that opens the pool with the same memory replays those operations after the write log's, and so loses none.
That includes bulk data, which skips the write log. For such data, only a checkpoint makes room.
"""

import errno
from collections.abc import Iterable

from engine.chore import Chore
from engine.context import Context
from engine.datapath.log_format import decode_operations
from engine.datapath.operation_queue import OperationQueue
from engine.datapath.operations import Operation
from engine.datapath.write_cache import WriteCache
from engine.datapath.write_log import WriteLog
from engine.errors import Refused
from engine.metadata.recovery import Metadata

# The head of a write is shorter than this, and so is any other operation, even one that snapshots 256 LUNs.
OTHER_OPERATION_BYTES = 96 << 10
_LOST = "operations that were acknowledged are neither in the pool nor in the memory that was shared"


def last_retained(memory: memoryview) -> int:
    """Returns the number of the last operation that a pool will have, once it is opened with this memory."""
    return OperationQueue(memory).last


class Retention:
    """Keeps room in the shared memory, and reads it at recovery. Without such memory it does nothing."""

    def __init__(self, context: Context, metadata: Metadata, cache: WriteCache, log: WriteLog) -> None:
        self._journal, self._destager, self._roots = metadata.journal, metadata.destager, metadata.store.roots
        self._log = log
        self._longest_bytes = cache.piece_bytes + OTHER_OPERATION_BYTES
        self._queue = None if context.retained is None else OperationQueue(context.retained)
        self.has_room = log.sequencer.has_room
        self.chore = Chore(context.health, self._keep_up)

    def recover(self) -> Iterable[Operation]:
        """Returns the operations that follow those of the write log, which has been read. Each is decoded in turn."""
        queue, recovered = self._queue, self._log.recovered
        if queue is None:
            return []
        if recovered < queue.dropped:
            raise Refused(errno.EIO, _LOST)
        if recovered > queue.last:
            queue.drop_through(recovered)
        self._log.sequencer.retain_in(queue, self._longest_bytes, self.chore.wake)
        return (operation for each in queue.each_after(recovered) for _, operation in decode_operations(each))

    async def make_room(self, urgent: bool) -> None:
        """Frees some of the memory, with a checkpoint if it must. With `urgent`, a client waits for that."""
        if self._drop_durable():
            return
        if self._roots.cut > self._journal.durable.cut:
            # What has been flushed is enough, and the cache goes on filling whole batches.
            await self._destager.checkpoint()
        else:
            await self._log.checkpoint(urgent)
        self._drop_durable()

    def _drop_durable(self) -> bool:
        assert self._queue
        before = self._queue.used_bytes
        self._queue.drop_through(self._log.durable)
        return self._queue.used_bytes < before

    async def _keep_up(self) -> None:
        while self._queue and 2 * self._queue.used_bytes > self._queue.size_bytes:
            await self.make_room(urgent=False)

"""Numbers every client operation, and makes them durable in that order.

A commit appends the operations that no checkpoint holds yet. When too many bytes pile up between two
commits they are skipped instead, and the next commit is a checkpoint: bulk data is written once.
"""

import contextlib
from collections.abc import Awaitable, Callable, Iterator
from functools import partial
from typing import Protocol

import trio

from engine.arrays import BLOCK_BYTES, aligned_buffer
from engine.chore import Chore
from engine.context import Context
from engine.datapath.log_format import decode_operations, encode_operation
from engine.datapath.operation_queue import OperationQueue
from engine.datapath.operations import Discard, Operation, Share, Write, WriteBytes
from engine.datapath.sequencer import Sequencer
from engine.errors import Corruption, Unavailable
from engine.metadata.recovery import Metadata
from engine.patience import FOREVER, patiently
from engine.storage.stores import Log, Mark


class Commits(Protocol):
    """What a client's sync calls. `WriteLog` describes the methods."""

    async def commit(self, durable: bool = True) -> None: ...

    def commit_nowait(self, durable: bool = True) -> None: ...


class WriteLog:
    """Queues numbered operations in memory, commits them to the ring, and reads them back at recovery."""

    def __init__(
        self, context: Context, ring: Log, metadata: Metadata, drain: Callable[[bool], Awaitable[None]]
    ) -> None:
        """`drain` brings every operation so far into the map, and is told whether a client waits for that."""
        self._context = context
        self.ring = ring
        self._tail = metadata.log_tail
        self._journal, self._destager, self._roots = metadata.journal, metadata.destager, metadata.store.roots
        self._drain = drain
        self.recovered = self._flushed = self._roots.cut
        self._unlogged = OperationQueue(aligned_buffer(ring.size_bytes // 3).data)
        self.sequencer = Sequencer(self._roots.cut, self._unlogged, context.counters)
        self.is_cut_short = False
        self._lock = trio.Lock()
        self.trimmer = Chore(context.health, self._trim)

    @property
    def sequence(self) -> int:
        """The number of the latest operation."""
        return self.sequencer.sequence

    @property
    def durable(self) -> int:
        """The number of the latest operation that would survive power loss."""
        return max(self._flushed, self._journal.durable.cut)

    def recover(self) -> tuple[list[Operation], Corruption | Unavailable | None]:
        """Returns the operations after the checkpoint, in order, and the reason if later ones may be missing."""
        operations: list[Operation] = []
        gap, logged = False, self.sequencer.logged
        for end, payload in self.ring.replay(
            Mark(self._roots.write_log_position, self._roots.write_log_chain)
        ):
            try:
                for sequence, operation in decode_operations(payload):
                    gap |= sequence > logged + 1
                    if sequence == logged + 1 and not gap:
                        operations.append(operation)
                        logged = sequence
            except Corruption:
                gap = True
            self._tail.note_record(logged, end)
        self._flushed = self.recovered = self.sequencer.logged = logged
        fault: Corruption | Unavailable | None = self.ring.no_answer
        if not fault and (gap or self.ring.is_cut_short()):
            fault = Corruption("every copy of a record in the middle of the write log is damaged")
        self.is_cut_short = fault is not None
        return operations, fault

    def abandon(self) -> None:
        """Gives up what follows the last operation done, by starting a lap later than any record there."""
        self.ring.tail = self.ring.head = Mark(self.ring.head.position + self.ring.size_bytes, 0)
        self.sequencer.logged = self._flushed = self.sequence
        self._tail.restart(self.sequence, self.ring.head)

    def add(self, operation: Operation) -> int:
        """Numbers an operation and queues it for the next commit. Returns its sequence number."""
        sequencer = self.sequencer
        match operation:
            case Write(lun, first_block, size, time_ns, data):
                sequencer.add_write(True, lun, first_block * BLOCK_BYTES, size, time_ns, data)
            case WriteBytes(lun, offset, size, time_ns, data):
                sequencer.add_write(False, lun, offset, size, time_ns, data)
            case _:
                encoded = None
                with contextlib.suppress(MemoryError):
                    encoded = encode_operation(sequencer.sequence + 1, operation)
                sequencer.add(encoded)
                self._keep_replayable(operation)
        return sequencer.sequence

    def _keep_replayable(self, operation: Operation) -> None:
        """Makes the next commit a checkpoint if a Share follows writes to parts of blocks that only the log has.

        To share a file's map, replay would first have to complete those blocks, which may not be readable by then.
        """
        sequencer = self.sequencer
        if isinstance(operation, Discard):
            sequencer.last_byte_range = sequencer.sequence
        is_new_share = isinstance(operation, Share) and sequencer.sequence > sequencer.logged
        if is_new_share and sequencer.last_byte_range > self._journal.durable.cut:
            sequencer.skip()

    def reached(self, sequence: int, durable: bool = True) -> bool:
        """Returns whether a commit up to this operation would have nothing left to do."""
        return sequence <= max(self._flushed if durable else self.sequencer.logged, self._journal.durable.cut)

    async def commit(self, durable: bool = True, sequence: int | None = None) -> None:
        """Returns once the operations so far, or up to `sequence`, would survive power loss.

        Without `durable`, only the death of this process. Callers that arrive together share one flush.
        If it takes a checkpoint, it waits for as long as that needs something that gives no answer.
        """
        sequence = self.sequence if sequence is None else sequence
        if not self.reached(sequence, durable):
            await patiently(partial(self._try_commit, durable, sequence), FOREVER)

    async def _try_commit(self, durable: bool, sequence: int) -> None:
        try:
            self._lock.acquire_nowait()
        except trio.WouldBlock:
            await self._lock.acquire()
        try:
            if not self.reached(sequence, durable):
                self._context.health.require_writable()
                self._context.counters.commits += 1
                await self._commit(durable)
        finally:
            self._lock.release()

    def commit_nowait(self, durable: bool = True) -> None:
        """Commits on this thread, or raises WouldBlock if that could take long."""
        if self.reached(self.sequence, durable):
            return
        self._context.health.require_writable()
        if self._lock.locked() or not self._context.runtime.is_brief or self._needs_checkpoint():
            raise trio.WouldBlock
        self._context.counters.commits += 1
        with self._appending(durable) as append:
            self._context.runtime.run_timed(append)

    async def _commit(self, durable: bool) -> None:
        if self._needs_checkpoint():
            await self.checkpoint(urgent=True)
            return
        with self._appending(durable) as append, trio.CancelScope(shield=True):
            await self._context.runtime.offload_brief(append)

    def _needs_checkpoint(self) -> bool:
        cut = self._journal.durable.cut
        self._move_tail()
        self._unlogged.drop_through(cut)
        return self.sequencer.last_skipped > cut or not self.ring.fits(self._unlogged.used_bytes)

    @contextlib.contextmanager
    def _appending(self, durable: bool) -> Iterator[Callable[[], None]]:
        """Takes the unlogged operations, and gives the blocking call that stores them."""
        payload, last = self._unlogged.contents(), self.sequence
        self._unlogged.clear()
        try:
            yield lambda: self._append(payload, durable)
            self._tail.note_record(last, self.ring.head)
        except BaseException:
            # The operations are in no record that can be relied on, so only a checkpoint can vouch for them.
            self.sequencer.skip()
            raise
        self.sequencer.logged = last
        self._flushed = last if durable else self._flushed
        if self.ring.used_bytes > self.ring.size_bytes // 2:
            self.trimmer.wake()

    def _append(self, payload: bytes, durable: bool) -> None:
        if payload:
            self._context.counters.write_log_records += 1
            written = self.ring.append(payload)
            self._context.counters.write_log_bytes += written
        if durable:
            self.ring.flush()

    async def checkpoint(self, urgent: bool = False) -> None:
        """Makes every operation so far durable in the map, which empties the log."""
        self.sequencer.is_skipping = False
        await self._drain(urgent)
        await self._destager.checkpoint()

    async def _trim(self) -> None:
        self._move_tail()
        if self.ring.used_bytes > self.ring.size_bytes // 2:
            await self.checkpoint()

    def _move_tail(self) -> None:
        stored = self._journal.durable
        self.ring.tail = max(self.ring.tail, Mark(stored.write_log_position, stored.write_log_chain))

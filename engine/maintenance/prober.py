"""Retries failed reads in the background, so that the pool and its health recover without an operator."""

import contextlib
import logging
from collections.abc import Callable, Sequence
from functools import partial

import trio

from engine.arrays import words
from engine.chore import Chore
from engine.context import Context
from engine.datapath.block_reader import BlockReader
from engine.errors import Corruption, Stopped, Unavailable
from engine.mapping.virtual_blocks import VirtualBlocks
from engine.metadata.recovery import Metadata
from engine.storage.backend import Storage

log = logging.getLogger("lsfs")

_TICK_SECONDS = 1.0
# Reading a bad sector can stall a disk for seconds, so the pause between tries doubles up to this.
_LONGEST_PAUSE_SECONDS = 30.0


class Prober:
    """Periodically probes members that are down, retries failed reads, and records the outcome in the labels."""

    def __init__(
        self,
        context: Context,
        storage: Storage,
        metadata: Metadata,
        blocks: VirtualBlocks,
        reader: BlockReader,
        postponed: Sequence[Chore],
    ) -> None:
        """`postponed` lists the chores to wake again after they have skipped something unreadable."""
        self._context, self._faults = context, context.faults
        self._members = storage.members
        self._reads, self._fetcher, self._store = storage.reads, metadata.fetcher, metadata.store
        self._blocks = blocks
        self._reader = reader
        self._postponed = postponed
        self._logged_loss = self._logged_unreadable = False

    async def run(self) -> None:
        pause, due = _TICK_SECONDS, 0.0
        while True:
            await trio.sleep(_TICK_SECONDS)
            if await self._probe_members():
                pause, due = _TICK_SECONDS, 0.0
            if trio.current_time() >= due:
                pause = min(2 * pause, _LONGEST_PAUSE_SECONDS) if await self._retry() else _TICK_SECONDS
                due = trio.current_time() + pause - _TICK_SECONDS
            await self._record_faults()

    async def _probe_members(self) -> bool:
        """Probes the members that are down.

        Returns whether any was, so that failed reads are retried once it is back.
        """
        down = self._reads.down()
        for member in down:
            with contextlib.suppress(Unavailable):
                await self._context.watchdog.read(partial(self._reads.probe, member))
        return bool(down)

    async def _retry(self) -> bool:
        """Wakes postponed chores and reads again what has failed. Returns whether any fault remains."""
        faults = self._faults
        if self._reads.awaited():
            return True
        postponed, faults.work_postponed = faults.work_postponed, False
        for chore in self._postponed if postponed else ():
            chore.wake()
        listed = (
            (faults.unreadable_pages, self._store.stored.read),
            (faults.unreadable_regions, self._store.table.regions.read),
            (faults.lost_regions, self._store.table.regions.read),
            (faults.lost_pages, self._store.stored.read),
            (faults.unreadable_blocks, self._read_block),
            (faults.lost_blocks, self._read_block),
        )
        for items, read in listed:
            await self._clear(items, read)
        return postponed or any(items for items, _ in listed)

    async def _clear(self, items: set[int], read: Callable[[int], object]) -> None:
        """Removes the items that can be read again.

        It stops at the first failure, since one decides the pool's health.
        """
        with contextlib.suppress(Corruption, Unavailable):
            while items:
                items.add(item := items.pop())
                await self._fetcher.look(partial(read, item))
                items.discard(item)
                await self._context.pace.give_way()

    def _read_block(self, address: int) -> None:
        if self._blocks.counts.get(words(address), missing=1)[0] > 0:
            self._reader.virtual_block(address)

    async def _record_faults(self) -> None:
        """Logs new loss or unreadable sectors, and stores a change in the labels for the next mount."""
        faults = self._faults
        if faults.has_loss and not self._logged_loss:
            log.error("data has been lost; 'lsfs scrub' names the files and ranges")
        if faults.has_unreadable and not self._logged_unreadable:
            log.error("some sectors cannot be read; 'lsfs scrub' names the files and ranges")
        self._logged_loss, self._logged_unreadable = faults.has_loss, faults.has_unreadable
        if self.update_label() and self._context.health.reason is None:
            with contextlib.suppress(Stopped), trio.CancelScope(shield=True):
                await self._context.runtime.offload(self._members.write_labels)

    def update_label(self) -> bool:
        """Updates the fault flags of the label in memory, and returns whether they changed.

        It never sets `has_unreadable`, since only a scrub has tried long enough to record that.
        """
        faults, label = self._faults, self._members.label
        before = (label.has_loss, label.has_unreadable)
        label.has_loss, label.has_unreadable = faults.has_loss, label.has_unreadable and faults.has_unreadable
        return before != (label.has_loss, label.has_unreadable)

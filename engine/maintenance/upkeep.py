"""The clock of the background work: timed commits, and tidying up once clients fall quiet.

With nothing to do, a tick compares a few numbers and writes nothing.
"""

import logging
from functools import partial

import trio

from engine.chore import Chore
from engine.context import Context
from engine.datapath.flush import Flusher
from engine.datapath.space import Space
from engine.datapath.write_log import WriteLog
from engine.dedup.index import Index
from engine.maintenance.collection_policy import Effort
from engine.maintenance.collector import Collector
from engine.maintenance.optimizing.optimizer import Optimizer
from engine.maintenance.reshaping.tiering import Tiering
from engine.maintenance.upgrade import Upgrader
from engine.metadata.recovery import Metadata
from engine.patience import unless_unreadable
from engine.volumes.namespace import Namespace

log = logging.getLogger("lsfs")

TICK_SECONDS = 1.0
# With the tick and the commit's own time, this keeps within the five seconds that are promised.
_COMMIT_AFTER_TICKS = 2
_COLLECT_EVERY_TICKS = 3
_SETTLE_AFTER_TICKS = 10
_PUNCHED_TOGETHER = 64
# The warning that the pool is nearly full is repeated only after it has been emptier by the margin.
_NEARLY_FULL, _WARNING_MARGIN = 0.9, 0.05
# Tidying the index and destaging make garbage of their own, which takes further rounds.
_SETTLING_PASSES = 3


class Upkeep:
    """Wakes the background chores on a timer, according to how long clients have been quiet."""

    def __init__(
        self,
        context: Context,
        metadata: Metadata,
        write_log: WriteLog,
        flusher: Flusher,
        space: Space,
        namespace: Namespace,
        index: Index,
        collector: Collector,
        optimizer: Optimizer,
        upgrader: Upgrader | None,
        tiering: Tiering | None,
    ) -> None:
        self._context = context
        self._segments, self._destager, self._journal = metadata.segments, metadata.destager, metadata.journal
        self._log = write_log
        self._flusher = flusher
        self._space = space
        self._namespace = namespace
        self._index = index
        self._collector, self._optimizer = collector, optimizer
        self._member_work: list[Upgrader | Tiering] = [work for work in (upgrader, tiering) if work]
        self._quiet_ticks = 0
        self._warned = False
        self._committer = Chore(context.health, self._commit)
        self._tidier = Chore(context.health, self._tidy)
        self._puncher = Chore(context.health, self._punch_surplus)
        self.chores = (self._committer, self._tidier, self._puncher, optimizer.chore)

    def commit_inherited(self) -> None:
        """Starts a commit of what a predecessor retained, which has been waiting for one already."""
        if not self._log.reached(self._log.sequence):
            self._committer.wake()

    async def run(self) -> None:
        seen, uncommitted_ticks, ticks = -1, 0, 0
        while self._context.health.reason is None:
            await trio.sleep(TICK_SECONDS)
            ticks += 1
            self._quiet_ticks = self._quiet_ticks + 1 if self._log.sequence == seen else 0
            seen = self._log.sequence
            uncommitted_ticks = 0 if self._log.reached(seen) else uncommitted_ticks + 1
            if uncommitted_ticks >= _COMMIT_AFTER_TICKS:
                uncommitted_ticks = 0
                self._committer.wake()
            if self._quiet_ticks in (1, _SETTLE_AFTER_TICKS):
                self._tidier.wake()
            elif not self._quiet_ticks and ticks % _COLLECT_EVERY_TICKS == 0:
                self._collector.request(Effort.BUSY)
            if self._segments.descriptors.vacancy.unpunched_count:
                self._puncher.wake()
            for work in self._member_work if ticks % _COLLECT_EVERY_TICKS == 0 else ():
                if work.has_work and not self._space.is_short:
                    work.chore.wake()
            self._optimizer.tick()
            if not self._quiet_ticks:
                self._watch_space()

    async def _commit(self) -> None:
        self._context.counters.timed_commits += 1
        await self._log.commit()

    async def _tidy(self) -> None:
        await self._flusher.drain()
        if self._quiet_ticks >= _SETTLE_AFTER_TICKS and self._journal.is_dirty:
            await self._destager.destage()
        self._collector.request(Effort.IDLE)
        self._index.flattener.wake()

    async def _punch_surplus(self) -> None:
        """Returns free slots to the host, but keeps some while writers are busy.

        Reusing a freed slot is cheaper than punching it and allocating it again.
        """
        descriptors = self._segments.descriptors
        await self._punch(keep=0 if self._quiet_ticks else min(_PUNCHED_TOGETHER, descriptors.high // 4))

    async def _punch(self, keep: int) -> None:
        descriptors = self._segments.descriptors
        while (surplus := descriptors.vacancy.unpunched_count - keep) > 0:
            # A slot is out of use while it is punched, and the reserve must stay whole.
            spare = descriptors.free_count - self._space.reserve_segments
            await self._segments.return_to_host(max(1, min(surplus, _PUNCHED_TOGETHER, spare // 4)))

    def _watch_space(self) -> None:
        used = self._space.used_bytes
        fullness = used / max(1, used + self._space.free_bytes)
        if fullness >= _NEARLY_FULL and not self._warned:
            log.warning("the pool is %d%% full; writes will fail with ENOSPC when it is full", 100 * fullness)
        self._warned = fullness >= _NEARLY_FULL - _WARNING_MARGIN * self._warned

    async def settle(self) -> None:
        """Flushes, releases, destages and collects until nothing worthwhile is left, or can be read."""
        self._collector.victims.forget()
        await unless_unreadable(self._namespace.reap)
        await unless_unreadable(self._log.checkpoint)
        # Clients that keep writing keep making garbage, so the rounds are bounded by what is there now.
        for _ in range(_SETTLING_PASSES):
            for _ in range(self._segments.descriptors.high + 1):
                if not await unless_unreadable(partial(self._collector.round, Effort.THOROUGH)):
                    break
            await unless_unreadable(self._index.tidy)
            await unless_unreadable(self._destager.destage)
        await self._punch(keep=0)

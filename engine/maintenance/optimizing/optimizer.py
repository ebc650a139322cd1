"""Runs passes over the pool, when clients are idle or on request. A pass merges duplicates, and then rewrites.

Each step is a transaction that changes no file's content. The only thing stored about the work is which segments
are settled, so an interrupted pass is simply followed by another, which skips those.
"""

import logging
from collections.abc import Callable
from functools import partial
from typing import Literal

import numpy as np
import trio

from engine.arrays import Words, slices
from engine.chore import Chore
from engine.context import Context
from engine.datapath.space import Space
from engine.dedup.index import Index
from engine.errors import Corruption, NoSpace, Refused, Unavailable
from engine.maintenance.collection_policy import Effort
from engine.maintenance.collector import Collector
from engine.maintenance.optimizing import policy
from engine.maintenance.optimizing.leaves import LeafWalk
from engine.maintenance.optimizing.merging import Deduplicator
from engine.maintenance.optimizing.rewriting import Rewriter
from engine.maintenance.optimizing.throttle import Throttle
from engine.mapping.tree import Tree
from engine.mapping.virtual_blocks import VirtualBlocks
from engine.metadata.recovery import Metadata
from engine.patience import thoroughly, unless_unreadable
from engine.scratch import ScratchSet
from engine.storage.descriptors import DescriptorRows, Kind
from engine.volumes.catalog import Catalog

log = logging.getLogger("lsfs")

Stage = Literal["searching", "merging", "rewriting"]
# Where each stage begins in a pass, and how long it is. Rewriting takes most of the time.
_THOUSANDTHS = {"searching": (0, 100), "merging": (100, 100), "rewriting": (200, 800)}
# A pass that was cut short in the background is not begun again for this long.
_RETRY_SECONDS = 600
_SETTLED_PER_STEP = 256
_TOO_FULL = "the pool is too full to rewrite its data; delete something, or grow it"


class Optimizer:
    """Runs one pass at a time, and decides when the next is due."""

    def __init__(
        self,
        context: Context,
        metadata: Metadata,
        catalog: Catalog,
        trees: Tree,
        blocks: VirtualBlocks,
        index: Index,
        space: Space,
        collector: Collector,
        codec: int,
        count_requests: Callable[[], int],
    ) -> None:
        self._context = context
        self._segments, self._descriptors = metadata.segments, metadata.segments.descriptors
        self._destager = metadata.destager
        self._index, self._space, self._collector = index, space, collector
        self._throttle = throttle = Throttle(context, count_requests)
        self._new_walk = partial(LeafWalk, metadata.fetcher, catalog, trees)
        self._new_deduplicator = partial(
            Deduplicator, context, metadata, trees, blocks, index, self._make_room
        )
        self._new_rewriter = partial(
            Rewriter, context, metadata, trees, blocks, collector, throttle, codec, self._make_room
        )
        self._lock = trio.Lock()
        # What the last pass could not settle, which is no cause for another.
        self._left_bytes = 0
        self._not_before = 0.0
        # While a pass runs: its stage, and how much of that is done, of what total.
        self.progress: tuple[Stage, int, int] | None = None
        self.chore = Chore(context.health, self._when_idle)

    @property
    def overall_progress(self) -> tuple[int, int] | None:
        """The thousandths of the pass that are done, and 1,000, or None while no pass runs."""
        if not self.progress:
            return None
        stage, done, total = self.progress
        first, length = _THOUSANDTHS[stage]
        return first + length * done // max(1, total), 1000

    def tick(self) -> None:
        """Starts a pass if one is due. Call it once a second."""
        self._throttle.tick()
        self._left_bytes = min(self._left_bytes, self._descriptors.unsettled_bytes)
        if self._is_due():
            self.chore.wake()

    def _is_due(self) -> bool:
        new_bytes = self._descriptors.unsettled_bytes - self._left_bytes
        return (
            self._context.settings.optimizes_when_idle
            and not (self._segments.is_remote or self._lock.locked())
            and self._throttle.is_idle
            and trio.current_time() >= self._not_before
            and policy.is_worth_a_pass(new_bytes, self._space.data_bytes, self._space.segment_bytes)
        )

    async def _when_idle(self) -> None:
        if self._is_due():
            try:
                await self._run_pass()
            except (Corruption, NoSpace, Refused, Unavailable) as error:
                # A scratch file that fails is a refusal, and says nothing about the pool.
                log.info("optimizing is put off: %s", error)
                self._not_before = trio.current_time() + _RETRY_SECONDS
            self._collector.request(Effort.IDLE)

    async def optimize(self) -> None:
        """Runs a whole pass, after hurrying any that is under way. It leaves the garbage to collection."""
        self._context.health.require_writable()
        with self._throttle.awaited():
            await self._run_pass()

    async def _run_pass(self) -> None:
        async with self._lock:
            self.progress = ("searching", 0, 1)
            try:
                await self._merge_and_rewrite()
            finally:
                self.progress = None

    async def _merge_and_rewrite(self) -> None:
        await thoroughly(self._destager.checkpoint)
        began = self._descriptors.clock
        await self._deduplicate()
        rewriter = self._new_rewriter()
        # The rewriter has the rest of the memory.
        with ScratchSet(self._context, self._context.settings.working_bytes // 4) as visited:
            walk = self._new_walk(visited, partial(self._step, "rewriting"))
            await walk.run(rewriter.rewrite_leaf)
        await rewriter.finish()
        left_bytes = 0
        async for rows in self._descriptors.scan([], Kind.DATA):
            rows = self._unsettled(rows, began)
            is_left = np.isin(rows.slots, list(rewriter.failed)) | walk.has_skipped
            left_bytes += int(rows.live_bytes[is_left].sum())
            for some in slices(rows.slots[~is_left], _SETTLED_PER_STEP):
                await self._throttle.give_way()
                await unless_unreadable(partial(self._settle, some, began))
        await thoroughly(self._destager.checkpoint)
        self._left_bytes = left_bytes

    async def _step(self, stage: Stage, done: int, total: int) -> None:
        self.progress = (stage, min(done, total), total)
        await self._throttle.give_way()

    async def _deduplicate(self) -> None:
        await thoroughly(self._index.complete)
        deduplicator = self._new_deduplicator()
        while await deduplicator.find(partial(self._step, "searching")):
            await deduplicator.merge(partial(self._step, "merging"))
            await unless_unreadable(partial(self._collector.round, Effort.BUSY))

    def _unsettled(self, rows: DescriptorRows, began: int) -> DescriptorRows:
        """Returns the segments of data that were there when the pass began, and are not settled."""
        return rows.take(self._descriptors.are_older(rows, began) & ~rows.are_settled).of_kind(Kind.DATA)

    async def _settle(self, segments: Words, began: int) -> None:
        """Marks segments, since what the pass has left in them is at its best."""
        async with self._destager.prepared(partial(self._descriptors.rows, segments)) as rows:
            for segment in self._unsettled(rows, began).slots.tolist():
                self._descriptors.settle(segment)

    async def _make_room(self) -> int:
        """Has collection clear up, if need be. Returns how many segments the pass may write next, or raises NoSpace.

        On request it may use a part of the reserve, as collection does. Otherwise it takes nothing that writers need.
        """
        space = self._space
        await space.measure()
        while self._segments.is_backlogged:
            await self._segments.await_backlog()
        for is_last_try in (False, True):
            while space.is_short and await self._collector.round(Effort.BUSY):
                pass
            kept = space.low_reserve_segments if self._throttle.is_awaited else space.reserve_segments
            if (segments := space.writable_segments() - kept) > 0:
                return segments
            if not is_last_try:
                await self._destager.destage()
        raise NoSpace(_TOO_FULL)

"""Rewrites the blocks of each leaf side by side, in their LUN's order, and compressed harder.

Only places change. The copies wait in memory until they fill some segments, so collection is never kept waiting for
the compression. They are then read back from the medium before anything points at them, as its own copies are.
"""

from collections import deque
from collections.abc import Awaitable, Callable
from functools import partial

import numpy as np

from engine.arrays import BLOCK_BYTES, Octets, Words, distinct
from engine.concurrency import side_by_side
from engine.context import Context
from engine.datapath.packing import Packing, breaks_between
from engine.encoding.block_words import checksum_of, segment_of
from engine.encoding.blocks import ALL_PAIRS
from engine.maintenance.collector import Collector
from engine.maintenance.contents import LiveBlocks
from engine.maintenance.evacuate import Rewritten
from engine.maintenance.optimizing import policy
from engine.maintenance.optimizing.fetching import fetch_blocks
from engine.maintenance.optimizing.leaves import entries_in_use
from engine.maintenance.optimizing.throttle import Throttle
from engine.mapping.counts import UNREFERENCED
from engine.mapping.entries import BLOCK, tagged, target_of
from engine.mapping.tree import Tree
from engine.mapping.virtual_blocks import VirtualBlocks, live_shares
from engine.metadata.recovery import Metadata
from engine.patience import thoroughly, unless_unreadable

# One step of compression takes a few milliseconds. It is a whole number of groups.
_BLOCKS_PER_STEP = 16
_BLOCKS_PER_IDLE_STEP = 8 * _BLOCKS_PER_STEP
_MOST_SEGMENTS_PER_ROUND = 8
# What was rewritten takes space twice until a checkpoint, but each checkpoint leaves short segments of metadata.
_SEGMENTS_PER_CHECKPOINT = 64
# The groups do not fill a segment to its last byte.
_SLACK_BYTES = 4 * BLOCK_BYTES
# The words that say where a waiting block lies, where it lies among the copies, and where it is stored.
_WAITING_BYTES_PER_BLOCK = 48


class Rewriter:
    """Rewrites the leaves of one pass, and keeps the copies that wait to be stored."""

    def __init__(
        self,
        context: Context,
        metadata: Metadata,
        trees: Tree,
        blocks: VirtualBlocks,
        collector: Collector,
        throttle: Throttle,
        codec: int,
        make_room: Callable[[], Awaitable[int]],
    ) -> None:
        """`make_room` returns how many segments may be written, which is at least one."""
        self._context = context
        self._destager, self._look = metadata.destager, metadata.fetcher.look
        self._segments, self._source = metadata.segments, metadata.segment_reader
        self._trees, self._blocks = trees, blocks
        self._collector, self._throttle, self._make_room = collector, throttle, make_room
        self._codec = codec
        self._waiting: deque[Rewritten] = deque()
        self._waiting_bytes = self._waiting_blocks = self._since_checkpoint = 0
        # The segments with blocks that could not be read or moved, which a later pass should try again.
        self.failed: set[int] = set()

    async def rewrite_leaf(self, page: int) -> bool:
        numbers, live = await self._look(partial(self._chosen, page))
        if not len(numbers):
            return True
        is_in_order = policy.is_in_order(live.places, live.seals)
        shares = live_shares(live.places, live.seals)
        if is_in_order and not policy.may_shrink(live.places, int(shares.sum()), self._codec):
            return True
        blocks, good = await fetch_blocks(self._context, self._source, live.places, live.seals)
        self.failed.update(distinct(segment_of(live.places[~good])).tolist())
        if good.any():
            copy = await self._compress(blocks, good.nonzero()[0], numbers[good], live.take(good))
            if not is_in_order or policy.saves_enough(int(shares[good].sum()), copy.stored_bytes):
                self._waiting.append(copy)
                self._count_waiting(copy, 1)
        while segments := self._segments_due():
            await self._store_some(segments)
        return True

    def _count_waiting(self, copy: Rewritten, sign: int) -> None:
        self._waiting_bytes += sign * copy.stored_bytes
        self._waiting_blocks += sign * len(copy.places)

    def _segments_due(self) -> int:
        """Returns how many segments to store now. Blocks that shrink to a few bytes cannot wait to fill a round."""
        filled = min(self._round_segments, self._waiting_bytes // self._bytes_in(1))
        is_large = self._waiting_blocks * _WAITING_BYTES_PER_BLOCK > self._context.settings.working_bytes // 2
        return filled if is_large or filled == self._round_segments else 0

    def _chosen(self, page: int) -> tuple[Words, LiveBlocks]:
        """A look that returns the blocks of a leaf that may be worth rewriting, and where each first appears."""
        entries = entries_in_use(self._trees, page)
        numbers = tagged(entries, BLOCK).nonzero()[0]
        numbers = numbers[np.sort(np.unique(entries[numbers], return_index=True)[1])]
        addresses = target_of(entries[numbers])
        live = LiveBlocks(addresses, *self._blocks.places(addresses))
        descriptors, segments = self._segments.descriptors, segment_of(live.places)
        usable = (live.seals != 0) & (segments >= 0) & (segments < descriptors.high)
        numbers, live = numbers[usable], live.take(usable)
        is_settled = descriptors.rows(segments[usable]).are_settled
        if is_settled.all():
            return numbers[:0], live
        references = self._blocks.counts.get(live.addresses, missing=0) - UNREFERENCED
        chosen = policy.blocks_to_consider(live.places, is_settled, references == 1) & (references > 0)
        if self._waiting and (references[chosen] > 1).any():
            chosen &= ~np.isin(live.addresses, np.concatenate([c.sources.addresses for c in self._waiting]))
        return numbers[chosen], live.take(chosen)

    async def _compress(self, blocks: Octets, slots: Words, numbers: Words, live: LiveBlocks) -> Rewritten:
        out = np.empty(len(slots) * BLOCK_BYTES, np.uint8)
        pairs = np.full(len(slots), ALL_PAIRS)
        packing = Packing(
            blocks,
            slots,
            pairs,
            breaks_between(numbers),
            self._codec,
            out,
            policy.DEEP_ZSTD_LEVEL,
            policy.WIDE_ZSTD_LEVEL,
        )
        runtime, done = self._context.runtime, 0
        while done < len(slots):
            await self._throttle.give_way()
            workers, length = runtime.cores, _BLOCKS_PER_IDLE_STEP
            if self._throttle.were_clients_served:
                workers, length = 1, _BLOCKS_PER_STEP
            stop = min(len(slots), done + workers * length)
            parts = [slice(start, min(stop, start + length)) for start in range(done, stop, length)]
            await side_by_side(runtime.offload, [partial(packing.compress, part) for part in parts], workers)
            done = stop
        return Rewritten(live, *packing.joined(checksum_of(live.seals)))

    @property
    def _round_segments(self) -> int:
        affordable = self._context.settings.unwritten_bytes // self._segments.segment_bytes
        return min(_MOST_SEGMENTS_PER_ROUND, max(1, affordable))

    def _bytes_in(self, segments: int) -> int:
        return segments * (self._segments.segment_bytes - _SLACK_BYTES)

    async def _store_some(self, most_segments: int) -> None:
        """Stores as many of the waiting copies as fill whole segments, since a round ends its last segment."""
        await self._throttle.give_way()
        segments = min(most_segments, await thoroughly(self._make_room))
        room, copies = self._bytes_in(segments), []
        while self._waiting and room > 0:
            first, rest = self._waiting.popleft().split(room)
            copies.append(first)
            self._count_waiting(first, -1)
            room -= first.stored_bytes
            if rest:
                self._waiting.appendleft(rest)
                break
        await self._store(copies)
        self._since_checkpoint += segments
        if self._since_checkpoint >= _SEGMENTS_PER_CHECKPOINT:
            await thoroughly(self._destager.checkpoint)
            self._since_checkpoint = 0

    async def _store(self, copies: list[Rewritten]) -> None:
        """Stores copies, and tries again after a passing error.

        That is safe, since a block moves only from where it was copied.
        """

        async def store() -> bool:
            await self._collector.store_rewritten(copies)
            return True

        is_stored = None
        try:
            is_stored = await unless_unreadable(store)
        finally:
            for copy in () if is_stored else copies:
                self.failed.update(distinct(segment_of(copy.sources.places)).tolist())

    async def finish(self) -> None:
        """Stores the copies that still wait."""
        while self._waiting:
            await self._store_some(self._round_segments)

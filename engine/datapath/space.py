"""How full the pool is, and admission: a write is acknowledged only if it can be flushed.

`engine.datapath.admission_policy` has the limits.
"""

from collections.abc import Callable

import trio

from engine.arrays import BLOCK_BYTES, Mask, Words
from engine.chore import Wakeup
from engine.context import Context
from engine.datapath import admission_policy as policy
from engine.datapath.write_cache import WriteCache
from engine.errors import NoSpace
from engine.metadata.recovery import Metadata
from engine.storage.descriptors import Kind
from engine.storage.stores import HOST_FULL

_MOST_OPEN_SEGMENTS = 4
_BOOT_FULL = "the pool has all the metadata that its boot area can list"
POOL_FULL = "the pool is full; delete LUNs or snapshots, discard unused blocks, or grow it"


class Space:
    """Accounts for the pool's space, admits writers by credit, and has them wait for the collector."""

    def __init__(self, context: Context, metadata: Metadata, cache: WriteCache, shortage: Wakeup) -> None:
        """`shortage` wakes the collector, whenever free segments are few."""
        self._context = context
        self._checkpoints = metadata.checkpoints
        self._segments, self._descriptors = metadata.segments, metadata.segments.descriptors
        self._deltas = metadata.store.deltas
        self._cache = cache
        self._credit_blocks = 0
        self._paced_until = 0.0
        # Whether a writer has begun to wait since the collector last started a round.
        self.starved = False
        self._shortage = shortage
        self._rounds = self._last_futile_round = 0

    @property
    def segment_bytes(self) -> int:
        return self._segments.segment_bytes

    @property
    def reserve_segments(self) -> int:
        return policy.reserve_segments(len(self._descriptors))

    @property
    def low_reserve_segments(self) -> int:
        """The part of the reserve that background work leaves to collection."""
        return self.reserve_segments * 3 // 4

    @property
    def capacity_bytes(self) -> int:
        return policy.capacity_bytes(len(self._descriptors), self.segment_bytes)

    @property
    def data_bytes(self) -> int:
        return self._descriptors.live_bytes[Kind.DATA]

    @property
    def metadata_bytes(self) -> int:
        """The live metadata, with the second copies that the pool keeps, or will once it has the room."""
        live, counts = self._descriptors.live_bytes, self._descriptors.segment_count
        table_bytes = counts[Kind.TABLE] * self._segments.slot_bytes
        copied_bytes = live[Kind.TREE_PAGES] + live[Kind.BLOCK_PAGES] + table_bytes
        return (
            copied_bytes * (1 + self._segments.keeps_copies)
            + live[Kind.REBUILDABLE_PAGES]
            + live[Kind.REGIONS]
        )

    @property
    def used_bytes(self) -> int:
        return self.data_bytes + self.metadata_bytes

    @property
    def free_bytes(self) -> int:
        """What can still be stored, once garbage is collected, if the host has the room."""
        free = self.capacity_bytes - self.used_bytes
        return max(
            0, min(free, self._host_segments() * self.segment_bytes) - self._cache.block_count * BLOCK_BYTES
        )

    @property
    def metadata_segments_left(self) -> int:
        """How many more segments of metadata the boot area can list."""
        return self._checkpoints.listable_segments

    def _host_segments(self) -> int:
        """Returns how many segments the host has room for, less those in memory and as many as may be open.

        Free slots that await punching do not count: a short segment leaves most of its slot a hole.
        """
        unwritten = self._segments.unwritten_bytes // self.segment_bytes
        return self._segments.host_free_slots - unwritten - _MOST_OPEN_SEGMENTS

    @property
    def is_host_bound(self) -> bool:
        """Whether the host will run out of room before the pool does."""
        return self._host_segments() < self._descriptors.free_count - self.reserve_segments

    @property
    def is_host_full(self) -> bool:
        """Whether writes are refused because the host has no room."""
        return self._segments.host_full or self._host_segments() <= 0

    def writable_segments(self) -> int:
        """Returns how many segments background work can count on, with the reserve and the spare slots."""
        spares = self._descriptors.vacancy.spare_slots()
        return min(self._descriptors.free_count, self._segments.host_free_slots + len(spares))

    @property
    def has_borrowed(self) -> bool:
        """Whether some of the spare slots are in use."""
        return len(self._descriptors.vacancy.spare_slots()) < self._segments.spare_slots

    def borrowed(self, segments: Words) -> Mask:
        """Returns which segments lie in the spare slots, kept for a full host, if there is room to move them out."""
        spare_slots = self._segments.spare_slots
        return (
            (segments >= 0)
            & (segments < spare_slots)
            & (self.spare_bytes() > 2 * spare_slots * self.segment_bytes)
        )

    def spare_bytes(self) -> int:
        """Returns the room in free segments outside the reserve, less what the next destage may take."""
        segments = min(self._descriptors.free_count - self.reserve_segments, self._host_segments())
        return segments * self.segment_bytes - self._set_aside_bytes()

    @property
    def is_short(self) -> bool:
        """Whether free segments are few enough that collection should run ahead of the writers."""
        return self._headroom_left() < 1

    @property
    def _live_segments(self) -> int:
        return self.used_bytes // self.segment_bytes

    def _headroom_left(self) -> float:
        headroom = policy.headroom_segments(
            len(self._descriptors), self._live_segments, self._cache.batch_blocks, self.segment_bytes
        )
        spare = self._descriptors.free_count - self.reserve_segments
        return (spare - self._set_aside_bytes() / self.segment_bytes) / headroom

    @property
    def is_reserve_low(self) -> bool:
        """Whether background work that takes segments should wait for collection."""
        return self._descriptors.free_count < self.low_reserve_segments

    def _set_aside_bytes(self) -> int:
        return self._deltas.page_count * BLOCK_BYTES * (1 + self._segments.keeps_copies)

    def admit(self, block_count: int) -> bool:
        """Reserves space for blocks that are about to be cached. If it cannot yet, the caller goes on to `wait`."""
        if self._credit_blocks < block_count and (
            not self._segments.is_fresh or self._segments.is_backlogged
        ):
            return False
        return self.admit_as_measured(block_count)

    def admit_as_measured(self, block_count: int) -> bool:
        """Does what `admit` does, however long ago the host was asked for its room."""
        if self._credit_blocks < block_count:
            if self._paced_until and trio.current_time() < self._paced_until:
                return False
            room = min(self.spare_bytes(), self.capacity_bytes - self.used_bytes)
            if self._segments.host_full or self.metadata_segments_left < policy.FEWEST_DESCRIPTORS:
                room = 0
            if (headroom := self._headroom_left()) < 1:
                self._shortage.wake()
            most = max(block_count, policy.credit_blocks(self._cache.batch_blocks, headroom))
            self._credit_blocks = min(most, room // policy.BLOCK_COST_BYTES - self._cache.block_count)
            if self._credit_blocks < block_count:
                return False
            self._pace(headroom)
        self._credit_blocks -= block_count
        return True

    def _pace(self, headroom: float) -> None:
        descriptors = self._descriptors
        seconds = policy.seconds_per_block(
            headroom, len(descriptors), descriptors.free_count, self._live_segments
        )
        self._paced_until = trio.current_time() + self._credit_blocks * seconds if seconds else 0.0

    async def wait(self, block_count: int) -> None:
        """Returns when `admit` will succeed. Raises NoSpace if release and collection cannot make room."""
        if self._credit_blocks < block_count:
            await self.measure()
        while self._credit_blocks < block_count and self._segments.is_backlogged:
            self._context.counters.space_waits += 1
            await self._segments.await_backlog()
        await self._until(lambda: self.admit_as_measured(block_count))
        self._credit_blocks += block_count

    async def measure(self) -> None:
        """Asks the host how much room it has, unless that was done a moment ago."""
        if not self._segments.is_fresh:
            await self._segments.measure()

    async def wait_for_reserve(self) -> None:
        """Waits until half the reserve is free, for an operation that frees space but copies pages to do it."""
        await self._until(lambda: self._descriptors.free_count >= self.reserve_segments // 2)

    async def _until(self, satisfied: Callable[[], bool]) -> None:
        asked = self._rounds
        while not satisfied():
            if self._paced_until:
                deadline = self._paced_until
                await trio.sleep_until(deadline)
                if self._paced_until == deadline:
                    self._paced_until = 0.0
                continue
            if self._last_futile_round > asked:
                if self.metadata_segments_left < policy.FEWEST_DESCRIPTORS:
                    is_paged = self._checkpoints.ledger.is_paged
                    advice = "delete LUNs or snapshots" if is_paged else "run 'lsfs upgrade'"
                    raise NoSpace(f"{_BOOT_FULL}; {advice}")
                roomy = self.capacity_bytes - self.used_bytes > 2 * self.segment_bytes
                on_host = self._segments.host_full or (self.is_host_bound and roomy)
                raise NoSpace(HOST_FULL if on_host else POOL_FULL)
            self._context.counters.space_waits += 1
            self.starved = True
            self._shortage.wake()
            await self._context.health.progress()
            await self.measure()

    def begin_round(self) -> bool:
        """Records that the collector starts a round. Returns whether a writer is waiting for it."""
        self._rounds += 1
        starved, self.starved = self.starved, False
        return starved

    def end_round(self, futile: bool) -> None:
        """Records the end of a round. A `futile` one gives ENOSPC to the writers that were waiting when it began."""
        if futile:
            self._last_futile_round = self._rounds
        self._context.health.notify()

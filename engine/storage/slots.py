"""Chooses the slot for each new segment, and knows how much room the host has for the sparse members.

Slots are claimed inside transactions, which must not call a device. So the host is asked beforehand, on a worker
thread. When it is nearly full, a *stock* of free slots is also allocated there, so that a segment can be written
even if something else takes the host's last bytes after the segment has got its number.
"""

import itertools
from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

import trio

from engine.context import Context
from engine.errors import NoSpace
from engine.settings import MIB
from engine.storage.descriptors import COPIED_KINDS, Kind
from engine.storage.fast_slots import FastSlots
from engine.storage.features import Feature
from engine.storage.ledger.descriptor_table import Descriptors
from engine.storage.members import Members

_TIGHT_BYTES = 1 << 30
# Other programs fill the host too. Its answer is believed for as long as they would need at this rate to make it
# tight, but within these bounds.
_FILLED_BYTES_PER_SECOND = 16 << 30
_LEAST_FRESH_SECONDS, _MOST_FRESH_SECONDS = 0.05, 1.0
# Beside its data, a transaction and the checkpoint after it may open a segment of each kind.
_STOCK_FOR_METADATA = 4
_STOCK_FOR_COPIES = 3
# The gap between a segment and its second copy: the first of these that the free slots allow.
_COPY_GAPS_BYTES = (16 * MIB, MIB)
# With fewer slots left, in the pool or on the host, second copies wait, so that a full pool can still free space.
_FEWEST_SLOTS_FOR_COPIES = 12


class Slot(NamedTuple):
    """A slot that has been claimed."""

    number: int
    # Whether the host may hold bytes of the slot already.
    unpunched: bool


class Slots:
    """Hands out free slots for segments and second copies, and gives unused ones back to the host."""

    def __init__(self, context: Context, members: Members, descriptors: Descriptors) -> None:
        """Blocking call, since it asks the host for its room."""
        self._health, self._runtime, self._counters = context.health, context.runtime, context.counters
        self._members, self._geometry = members, members.geometry
        self._descriptors, self._vacancy = descriptors, descriptors.vacancy
        # Free slots that are allocated on the host: some for segments, and some far from those for second copies.
        self._stock: list[int] = []
        self._copy_stock: list[int] = []
        self._was_refused = False
        # Held while slots are allocated or punched, so that no slot in stock is a hole.
        self._lock = trio.Lock()
        # How many times a segment has been left without the second copy that it should have.
        self.skipped_copy_count = 0
        self.fast = FastSlots(context, members, descriptors)
        self.measure()

    def measure(self) -> None:
        """Blocking call, on any thread. Asks the host how much room it has."""
        self._measured = self._members.host_free_slots()
        self.fast.measure()
        seconds = (self._measured * self._geometry.slot_bytes - _TIGHT_BYTES) / _FILLED_BYTES_PER_SECOND
        self._fresh_until = self._runtime.monotonic() + min(
            max(seconds, _LEAST_FRESH_SECONDS), _MOST_FRESH_SECONDS
        )

    @property
    def host_free(self) -> int:
        return self._measured + len(self._stock) + len(self._copy_stock)

    @property
    def keeps_copies(self) -> bool:
        return Feature.METADATA_COPIES in self._members.features

    @property
    def _is_tight(self) -> bool:
        return self._measured * self._geometry.slot_bytes < _TIGHT_BYTES and self._health.reason is None

    @property
    def _has_room_for_copies(self) -> bool:
        return min(self._descriptors.free_count, self.host_free) >= _FEWEST_SLOTS_FOR_COPIES

    @property
    def is_fresh(self) -> bool:
        return self._runtime.monotonic() < self._fresh_until

    def is_prepared(self, data_segments: int) -> bool:
        is_stocked = self.is_fresh and not any(self._lacking(data_segments))
        return is_stocked and self.fast.is_prepared and self._descriptors.is_prepared

    def _lacking(self, data_segments: int) -> tuple[int, int]:
        """Returns how many slots the two stocks lack."""
        if not self._is_tight:
            return 0, 0
        wants_copies = self.keeps_copies and self._has_room_for_copies
        wanted = _STOCK_FOR_METADATA + data_segments
        return max(0, wanted - len(self._stock)), wants_copies * (_STOCK_FOR_COPIES - len(self._copy_stock))

    async def prepare(self, data_segments: int) -> None:
        await self._runtime.offload(self.measure)
        await self._prepare_free_slots()
        if any(self._lacking(data_segments)):
            async with self._lock:
                await self._restock(self._stock, self._vacancy.slots(), self._lacking(data_segments)[0])
                far = self._apart(min(self._stock, default=0), max(self._stock, default=0))
                await self._restock(self._copy_stock, far, self._lacking(data_segments)[1])

    async def _prepare_free_slots(self) -> None:
        await self._descriptors.prepare()
        if not self.fast.is_prepared:
            await self._runtime.offload(self.fast.prepare)

    async def _restock(self, stock: list[int], candidates: Iterator[int], count: int) -> None:
        fresh = (slot for slot in candidates if slot not in self._stock and slot not in self._copy_stock)
        slots = list(dict.fromkeys(itertools.islice(fresh, count)))
        if not slots:
            return

        def allocate() -> list[int]:
            allocated = list(itertools.takewhile(self.allocate, slots))
            self.measure()
            return allocated

        with trio.CancelScope(shield=True):
            allocated = await self._runtime.offload(allocate)
        self._was_refused = len(allocated) < len(slots)
        # The one that was refused may be allocated in part.
        for slot in filter(self._vacancy.is_free, slots[: len(allocated) + 1]):
            self._vacancy.note_unpunched(slot)
        stock += filter(self._vacancy.is_free, allocated)

    def allocate(self, slot: int) -> bool:
        """Blocking call. Claims the host's space for a slot, and returns whether it had enough."""
        return self._members.allocate(self._geometry.slot_offset(slot), self._geometry.slot_bytes, slot < 0)

    def _apart(self, low: int, high: int) -> Iterator[int]:
        """Yields the free slots that lie far enough from a range of slots to hold second copies, best first."""
        for gap_bytes in _COPY_GAPS_BYTES:
            distance = self._distance(gap_bytes)
            if low < 0:
                yield from (slot for slot in self.fast.free_slots() if abs(slot - low) >= distance)
                continue
            ranges = ((0, max(0, low - distance + 1)), (high + distance, len(self._descriptors)))
            yield from self._vacancy.slots(*ranges)

    def _distance(self, gap_bytes: int) -> int:
        return 1 - (-gap_bytes // self._geometry.slot_bytes)

    def _take(self, slot: int) -> Slot:
        for stock in (self._stock, self._copy_stock):
            if slot in stock:
                stock.remove(slot)
        return Slot(slot, self._vacancy.take(slot))

    def _choose(self, spare_first: bool) -> int:
        spares, others = self._vacancy.spare_slots(), self._vacancy.slots()
        ordered = (spares, self._copy_stock, others) if spare_first else (others, spares)
        slot = next(itertools.chain(self._stock, *ordered), None)
        if slot is None:
            self._health.stop("its reserve of free segments ran out")
            raise NoSpace("the pool has no free segment")
        return slot

    def claim(self, kind: Kind, may_be_fast: bool = False) -> Slot:
        """Starts a segment in a free slot. Admission keeps one available."""
        is_exhausted = self._is_tight and (self._was_refused or self._measured < _STOCK_FOR_METADATA)
        claim = self._take((may_be_fast and self.fast.choose()) or self._choose(spare_first=is_exhausted))
        self._descriptors.describe(claim.number, kind)
        return claim

    def claim_copy(self, segment: int) -> Slot | None:
        """Takes a slot for a segment's second copy, if it should have one and there is room.

        The caller gives the slot to `Descriptors.describe_copy` or `Descriptors.free`.
        """
        candidates: Iterable[int] = self._apart(segment, segment)
        if self._is_tight and segment >= 0:
            distance = self._distance(min(_COPY_GAPS_BYTES))
            candidates = (slot for slot in self._copy_stock if abs(slot - segment) >= distance)
        return self._claim_copy(segment, candidates)

    def _claim_copy(self, segment: int, candidates: Iterable[int]) -> Slot | None:
        if not self.keeps_copies or self._descriptors.get(segment).kind not in COPIED_KINDS:
            return None
        if (segment < 0 or self._has_room_for_copies) and (slot := next(iter(candidates), None)) is not None:
            return self._take(slot)
        self.skipped_copy_count += 1
        return None

    async def claim_allocated(self) -> int:
        """Takes a slot outside a transaction, to be filled bit by bit. The caller describes it at once.

        The slot is allocated on the host, or is a spare one, so that it can still be written when the host is full.
        """
        await self._prepare_free_slots()
        slot = self._take(self.fast.choose() or self._choose(spare_first=False)).number
        if not await self._keep_allocated(slot):
            slot = self._take(self._choose(spare_first=True)).number
        return slot

    async def claim_allocated_copy(self, segment: int) -> int | None:
        """Takes a slot for a second copy outside a transaction, and allocates it on the host."""
        claim = self._claim_copy(segment, self._apart(segment, segment))
        if claim and not await self._keep_allocated(claim.number):
            self.skipped_copy_count += 1
            return None
        return claim.number if claim else None

    async def _keep_allocated(self, slot: int) -> bool:
        """Allocates a slot that was taken. If that fails, the slot is free again."""
        allocated = False
        try:
            self._health.require_writable()
            with trio.CancelScope(shield=True):
                allocated = await self._runtime.offload(partial(self.allocate, slot))
        finally:
            if not allocated:
                self._descriptors.free([slot], unpunched=True)
        return allocated

    async def return_to_host(self, most: int) -> None:
        """Punches up to `most` free slots. They cannot be claimed meanwhile."""

        def punch() -> None:
            for first, count in runs:
                self._members.punch(self._geometry.slot_offset(first), count * self._geometry.slot_bytes)
                self._counters.segments_punched += count
            self.measure()

        async with self._lock:
            runs = await self._vacancy.take_unpunched(most)
            for stock in (self._stock, self._copy_stock):
                stock[:] = filter(self._vacancy.is_free, stock)
            try:
                with trio.CancelScope(shield=True):
                    await self._runtime.offload(punch)
            finally:
                for first, count in runs:
                    self._descriptors.free(list(range(first, first + count)), unpunched=False)

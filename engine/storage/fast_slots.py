"""Knows which slots of the fast tier new metadata may take.

They are used from the start of the members on, allocated on the host ahead of their use, and never given back.
So a host that fills makes metadata spill over to the ordinary members, and never fails a write to the tier.
"""

from collections.abc import Iterator

from engine.context import Context
from engine.settings import MIB
from engine.storage.ledger.descriptor_table import Descriptors
from engine.storage.members import Member, Members

# The segments that are open in the tier may each need a slot there for their second copy.
_SLOTS_FOR_COPIES = 8
# At least this many free slots are allocated, and twice as many after each allocation.
_SLOTS_AHEAD = 2 * _SLOTS_FOR_COPIES
# The tier leaves this much of its host to others, who may be the ordinary members.
_HOST_MARGIN_BYTES = 256 * MIB
_RETRY_SECONDS = 10


class FastSlots:
    """Allocates the slots of the fast tier on their host, and chooses among them."""

    def __init__(self, context: Context, members: Members, descriptors: Descriptors) -> None:
        self._health, self._now = context.health, context.runtime.monotonic
        self._members, self._geometry = members, members.geometry
        self._descriptors = descriptors
        # How many of the first slots are allocated, and on which members.
        self._allocation: tuple[int, list[Member]] = (0, [])
        self._host_free = 0
        self._refused_until = 0.0

    def measure(self) -> None:
        """Blocking call, on any thread. Asks the host of the fast members how much room it has."""
        margin = _HOST_MARGIN_BYTES // self._geometry.slot_bytes
        self._host_free = self._members.host_free_slots(is_fast=True) - margin

    @property
    def is_in_use(self) -> bool:
        return self._members.uses_fast_tier

    @property
    def _allocated(self) -> int:
        count, members = self._allocation
        return count if all(member in members for member in self._members.written_in(is_fast=True)) else 0

    @property
    def _used(self) -> int:
        return self._descriptors.fast_count - self._descriptors.fast_free_count

    @property
    def _allocatable(self) -> int:
        """How many more slots the host has room for."""
        return max(0, self._host_free) if self._now() >= self._refused_until else 0

    @property
    def room(self) -> int:
        """How many more slots metadata can take before it spills over."""
        if not self.is_in_use:
            return 0
        reach = min(self._descriptors.fast_count, self._allocated + self._allocatable)
        return max(0, reach - self._used - _SLOTS_FOR_COPIES)

    def _wanted(self, ahead: int) -> int:
        return min(self._descriptors.fast_count, max(self._descriptors.vacancy.fast.high, self._used + ahead))

    @property
    def is_prepared(self) -> bool:
        may_allocate = self.is_in_use and self._allocatable and self._health.reason is None
        return not may_allocate or self._allocated >= self._wanted(_SLOTS_AHEAD)

    def prepare(self) -> None:
        """Blocking call, on any thread. Allocates some more slots than are in use, if the host has the room."""
        members, geometry = self._members.written_in(is_fast=True), self._geometry
        count = self._wanted(2 * _SLOTS_AHEAD)
        if (first := self._allocated) >= count:
            return
        if self._members.allocate(
            geometry.slot_offset(first), (count - first) * geometry.slot_bytes, is_fast=True
        ):
            self._allocation = (count, members)
        else:
            self._refused_until = self._now() + _RETRY_SECONDS

    def free_slots(self) -> Iterator[int]:
        """Yields the free slots that are allocated, in order."""
        return self._descriptors.vacancy.fast_slots(self._allocated)

    def choose(self) -> int | None:
        """Returns a slot for a new segment, or None if that has to spill over."""
        has_room = self.is_in_use and self._allocated - self._used > _SLOTS_FOR_COPIES
        return next(self.free_slots(), None) if has_room else None

"""Knows enough of the free slots of one tier to hand them out without reading anything.

All slots from `high` on are free. Of those below, only some thousands are *known*. The others are merely counted, for
each stretch, until the stretch is surveyed. A slot becomes known only by its descriptor, never by a count.
"""

import bisect
from collections.abc import Iterator

import numpy as np

from engine.arrays import Words
from engine.invariants import require

# Beyond so many in one of the two lists, a slot that is freed is only counted.
_MOST_KNOWN = 8192


def _remove(slots: list[int], slot: int) -> bool:
    index = bisect.bisect_left(slots, slot)
    if is_there := index < len(slots) and slots[index] == slot:
        del slots[index]
    return is_there


def _has(slots: list[int], slot: int) -> bool:
    return bisect.bisect_left(slots, slot) < bisect.bisect_right(slots, slot)


class FreeSlots:
    """The free slots of one tier. They are numbered from 0 here, in the fast tier too."""

    def __init__(self, slot_count: int, stretch_slots: int, spare_slots: int = 0) -> None:
        self.slot_count, self._stretch_slots, self._spare_slots = slot_count, stretch_slots, spare_slots
        self.high = 0
        # The known slots, in order. An unpunched one may still take space on the host.
        self._punched: list[int] = []
        self._unpunched: list[int] = []
        # Slots that are out of use, although they have no descriptor.
        self.taken: set[int] = set()
        # For each stretch that has free slots which are not known, how many.
        self._unknown: dict[int, int] = {}
        self._unknown_count = 0
        # The stretches in which some of those may be unpunched.
        self._suspect: set[int] = set()
        # The same counts for stretches that could not be read. `count` leaves these out until a survey succeeds.
        self._set_aside: dict[int, int] = {}

    def start(self, used: Words) -> None:
        """Counts the free slots below `high`, given how many each stretch uses. None of them is known yet."""
        starts = np.arange(0, self.high, self._stretch_slots)
        free = np.minimum(self.high - starts, self._stretch_slots) - used[: len(starts)]
        self._unknown = {stretch: free.item(stretch) for stretch in (free > 0).nonzero()[0].tolist()}
        self._unknown_count = sum(self._unknown.values())

    @property
    def count(self) -> int:
        return self.at_hand + self._unknown_count

    @property
    def known_count(self) -> int:
        return len(self._punched) + len(self._unpunched)

    @property
    def at_hand(self) -> int:
        """How many slots can be taken without a survey."""
        return self.known_count + self.slot_count - self.high

    @property
    def has_unknown(self) -> bool:
        return bool(self._unknown)

    @property
    def may_lack_spares(self) -> bool:
        """Whether some spare slots may be free without being known."""
        return bool(self._spare_slots) and 0 in self._unknown

    @property
    def set_aside(self) -> list[int]:
        """The stretches that could not be read, beginning with the one that was tried longest ago."""
        return list(self._set_aside)

    @property
    def unpunched_count(self) -> int:
        """How many free slots may still take space on the host. A stretch that is only suspected counts as one."""
        return len(self._unpunched) + len(self._suspect)

    def most_promising(self) -> int:
        """Returns the stretch to survey next. The first comes first, since it has the spare slots."""
        return 0 if 0 in self._unknown else max(self._unknown, key=self._unknown.__getitem__)

    def suspect_stretch(self) -> int | None:
        """Returns a stretch to survey for slots to punch, if none is known."""
        return None if self._unpunched else next(iter(self._suspect), None)

    def adopt(self, stretch: int, vacant: Words, is_whole: bool) -> None:
        """Makes known the free slots that a survey has found. Unless `is_whole`, some regions were unreadable."""
        new = [slot for slot in vacant.tolist() if slot not in self.taken and not self.is_known(slot)]
        first_unpunched = self._spare_slots if stretch in self._suspect else self.high
        self._punched = sorted(self._punched + [slot for slot in new if slot < first_unpunched])
        self._unpunched = sorted(self._unpunched + [slot for slot in new if slot >= first_unpunched])
        counted = self._unknown.pop(stretch, 0)
        self._unknown_count -= counted
        self._suspect.discard(stretch)
        if (left := counted + self._set_aside.pop(stretch, 0) - len(new)) > 0 and not is_whole:
            self._set_aside[stretch] = left

    def is_known(self, slot: int) -> bool:
        """Returns whether a slot is known to be free."""
        return slot >= self.high or _has(self._unpunched, slot) or _has(self._punched, slot)

    def within(self, *ranges: tuple[int, int]) -> Iterator[int]:
        """Yields the known slots in some ranges, unpunched ones first. Slots must not change meanwhile."""
        for slots, beyond in ((self._unpunched, self.slot_count), (self._punched, self.high)):
            for start, stop in ranges:
                first, end = bisect.bisect_left(slots, start), bisect.bisect_left(slots, stop)
                yield from map(slots.__getitem__, range(first, end))
                yield from range(max(start, beyond), min(stop, self.slot_count))

    def take(self, slot: int) -> bool:
        """Takes a known slot out of use. Returns whether the host may hold bytes of it."""
        self.raise_high(slot + 1)
        unpunched = _remove(self._unpunched, slot)
        require(unpunched or _remove(self._punched, slot), "a slot is free when it is taken")
        self.taken.add(slot)
        return unpunched

    def raise_high(self, high: int) -> None:
        self._punched += range(self.high, min(high, self.slot_count))
        self.high = max(self.high, min(high, self.slot_count))

    def free(self, slot: int, unpunched: bool, may_forget: bool = True) -> None:
        require(slot in self.taken, "a freed slot holds no segment")
        self.taken.remove(slot)
        is_spare = slot < self._spare_slots
        slots = self._unpunched if unpunched and not is_spare else self._punched
        if len(slots) < _MOST_KNOWN or is_spare or not may_forget:
            bisect.insort(slots, slot)
        else:
            stretch = slot // self._stretch_slots
            self._unknown[stretch] = self._unknown.get(stretch, 0) + 1
            self._unknown_count += 1
            if unpunched:
                self._suspect.add(stretch)

    def suspect_all(self, beyond_high: int) -> None:
        """Counts the free slots as unpunched, up to so many beyond the highest that was used."""
        self.raise_high(self.high + beyond_high)
        spares = bisect.bisect_left(self._punched, self._spare_slots)
        self._unpunched = sorted(self._unpunched + self._punched[spares:])
        del self._punched[spares:]
        self._suspect = set(self._unknown)

    def take_unpunched(self, most: int) -> list[int]:
        slots = self._unpunched[max(0, len(self._unpunched) - most) :]
        del self._unpunched[len(self._unpunched) - len(slots) :]
        self.taken.update(slots)
        return slots

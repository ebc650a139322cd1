"""Which scheduled snapshots stay. The rules never look at the present time, so no clock can make them all expire."""

from collections.abc import Sequence
from typing import NamedTuple

MOST_KEPT = 9999
_HOUR = 3600
_DAY = 24 * _HOUR
_WEEK = 7 * _DAY
# The year 1970 began on a Thursday, and weeks begin on Mondays.
_WEEK_OFFSET = 3 * _DAY
# Two clocks that differ by more than this over one interval have not merely drifted apart.
_JUMP_SECONDS = 60


class Keep(NamedTuple):
    """How many of the newest snapshots stay, and of how many hours, days and weeks the last one does."""

    newest: int = 0
    hourly: int = 0
    daily: int = 0
    weekly: int = 0

    @property
    def is_possible(self) -> bool:
        return any(self) and all(0 <= count <= MOST_KEPT for count in self)


def expired(keep: Keep, times: Sequence[int]) -> list[int]:
    """Returns the positions of the snapshots that no rule keeps. `times` are their steady times, oldest first.

    Only periods that have a snapshot count, so time in which none was taken costs nothing. The newest always stays.
    """
    kept = set(range(len(times))[-max(1, keep.newest) :])
    for count, seconds in ((keep.hourly, _HOUR), (keep.daily, _DAY), (keep.weekly, _WEEK)):
        last_in: dict[int, int] = {}
        for position in reversed(range(len(times))):
            if len(last_in) < count:
                last_in.setdefault((times[position] + _WEEK_OFFSET) // seconds, position)
        kept.update(last_in.values())
    return [position for position in range(len(times)) if position not in kept]


def steady_seconds_passed(by_wall_clock: int, by_monotonic_clock: float | None) -> int:
    """Returns how far steady time has advanced: as far as the time of day, unless that has jumped.

    Across a restart there is no monotonic clock, and a jump forward looks like time in which the host was down.
    """
    if by_monotonic_clock is not None and abs(by_wall_clock - by_monotonic_clock) > _JUMP_SECONDS:
        return round(by_monotonic_clock)
    return max(0, by_wall_clock)

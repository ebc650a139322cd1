"""Decides when deaths of the serving process are a crash that repeats, and how long to wait. It only computes."""

from collections import deque

# A request that kills the engine is inherited by each successor, so none of them catches up.
_MOST_DEATHS_IN_A_ROW = 5
# A bug in background work lets each successor catch up first. A kill from outside says nothing about the engine.
_MOST_CRASHES, _CRASH_WINDOW_SECONDS = 5, 60
_FIRST_DELAY_SECONDS, _LONGEST_DELAY_SECONDS = 0.5, 60
# The pause before a takeover is tried again, if a device gave no answer or no process could be started.
RETRY_SECONDS = 1
# For so long after a restart, the old release takes over again if the new one fails.
FALLBACK_SECONDS = 60


class Deaths:
    """Counts the recent deaths of serving processes."""

    def __init__(self) -> None:
        self._in_a_row = 0
        self._crashed_at: deque[float] = deque(maxlen=_MOST_CRASHES)

    def note_caught_up(self) -> None:
        self._in_a_row = 0

    def note_death(self, now: float, was_killed: bool) -> str | None:
        """Returns why no successor should be started, or None."""
        self._in_a_row += 1
        if self._in_a_row >= _MOST_DEATHS_IN_A_ROW:
            return f"{self._in_a_row} processes in a row could not take over, or died of the waiting requests"
        if not was_killed:
            self._crashed_at.append(now)
            if len(self._crashed_at) == _MOST_CRASHES and now - self._crashed_at[0] < _CRASH_WINDOW_SECONDS:
                return f"{_MOST_CRASHES} processes crashed within {_CRASH_WINDOW_SECONDS} seconds"
        return None


def standby_delay_seconds(failures: int) -> float:
    """Returns how long to wait before the next standby is started, after so many in a row never became ready."""
    return min(_LONGEST_DELAY_SECONDS, _FIRST_DELAY_SECONDS * 2 ** min(failures - 1, 10)) if failures else 0

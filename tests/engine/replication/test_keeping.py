from datetime import UTC, datetime

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from engine.replication.keeping import Keep, expired, steady_seconds_passed

MONDAY = int(datetime(2026, 1, 5, tzinfo=UTC).timestamp())
HOUR, DAY = 3600, 86400


def survivors(keep, times):
    """Prunes after each snapshot, as the daemon does."""
    kept = []
    for time in times:
        kept.append(time)
        for position in reversed(expired(keep, kept)):
            del kept[position]
    return kept


def by_calendar(keep, times):
    dates = [datetime.fromtimestamp(time, UTC) for time in times]
    kept = set(range(len(times))[-max(1, keep.newest) :])
    for count, layout in ((keep.hourly, "%F %H"), (keep.daily, "%F"), (keep.weekly, "%G %V")):
        last = {date.strftime(layout): position for position, date in enumerate(dates)}
        kept.update(sorted(last.values(), reverse=True)[:count])
    return [times[position] for position in sorted(kept)]


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(
    st.builds(Keep, *[st.integers(0, 4)] * 4),
    st.lists(st.sampled_from([0, 1, 900, HOUR, 5 * HOUR, DAY, 3 * DAY, 400 * DAY]), max_size=60),
)
def test_pruning_after_each_snapshot_leaves_the_last_of_each_period_in_the_calendar(keep, steps):
    times = [MONDAY + sum(steps[:count]) for count in range(len(steps) + 1)]
    assert survivors(keep, times) == by_calendar(keep, times)


def test_the_usual_rules_reach_back_into_the_fourth_week_with_31_snapshots():
    times = range(MONDAY, MONDAY + 59 * DAY + 12 * HOUR, 900)
    kept = survivors(Keep(0, 24, 7, 4), times)
    assert (len(kept), kept[0], kept[-1]) == (24 + 5 + 2, MONDAY + 42 * DAY - 900, times[-1])


def test_a_year_without_snapshots_costs_one_snapshot_for_each_rule():
    before = survivors(Keep(0, 24, 7, 4), range(MONDAY, MONDAY + 59 * DAY + 12 * HOUR, 900))
    assert len(expired(Keep(0, 24, 7, 4), [*before, before[-1] + 365 * DAY])) <= 3


@pytest.mark.parametrize(
    ("wall", "monotonic", "passed"),
    [
        (900, 899.2, 900),
        (365 * DAY, 900, 900),
        (-DAY, 900, 900),
        (-5, 1, 0),
        (DAY, None, DAY),
        (-DAY, None, 0),
    ],
)
def test_steady_time_follows_the_clock_but_not_its_jumps(wall, monotonic, passed):
    assert steady_seconds_passed(wall, monotonic) == passed

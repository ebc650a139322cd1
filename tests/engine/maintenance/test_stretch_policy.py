import numpy as np

from engine.maintenance.stretch_policy import Windows

SEGMENT = 1000


def tallies(*stretches):
    """Each is its segments, their live bytes and their dead bytes."""
    return np.array([(count, count, live, dead) for count, live, dead in stretches])


FULL = (100, 100 * SEGMENT, 0)
MIXED = tallies(
    FULL,
    *((100, 100 * SEGMENT - dead, dead) for dead in (5000, 9000, 7000, 6000)),
    (100, 10 * SEGMENT, 0),
    (100, 20 * SEGMENT, 0),
)


def test_a_window_has_the_most_garbage_and_the_most_unused_room():
    assert Windows().choose("idle", MIXED, SEGMENT) == [2, 3, 5, 6]


def test_a_few_stretches_are_always_searched_whole():
    windows, few = Windows(), tallies(FULL, FULL, FULL)
    windows.note_barren("idle", few, SEGMENT, [0, 1, 2])
    assert windows.choose("idle", few, SEGMENT) == [0, 1, 2]


def test_barren_stretches_are_passed_over_until_they_have_more_to_gain():
    windows, now = Windows(), MIXED.copy()
    windows.note_barren("idle", now, SEGMENT, [2, 3, 5, 6])
    assert windows.choose("idle", now, SEGMENT) == [1, 4]
    windows.note_barren("idle", now, SEGMENT, [1, 4])
    assert windows.choose("idle", now, SEGMENT) == []
    assert windows.choose("starved", now, SEGMENT) == [2, 3, 5, 6]
    now[3, 2:] += (-SEGMENT, SEGMENT)
    assert windows.choose("idle", now, SEGMENT) == [3]


def test_a_stretch_that_was_emptied_meanwhile_is_not_held_to_its_old_mark():
    windows, now = Windows(), MIXED.copy()
    windows.note_barren("idle", now, SEGMENT, list(range(len(now))))
    now[5] = (4, 4, SEGMENT, 3 * SEGMENT)
    assert windows.choose("idle", now, SEGMENT) == [5]

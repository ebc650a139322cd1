from lsfs.daemon.takeover_policy import Deaths, standby_delay_seconds


def verdicts(count, seconds_apart, was_killed, catches_up):
    deaths, found = Deaths(), []
    for number in range(count):
        found.append(deaths.note_death(number * seconds_apart, was_killed) is not None)
        if catches_up:
            deaths.note_caught_up()
    return found


def test_kills_from_outside_never_end_a_mount_that_catches_up_between_them():
    assert not any(verdicts(100, 0.1, was_killed=True, catches_up=True))


def test_the_fifth_death_without_catching_up_ends_it_however_it_came():
    assert verdicts(5, 3600, was_killed=True, catches_up=False) == [False] * 4 + [True]


def test_crashes_end_it_only_if_they_come_close_together():
    assert verdicts(5, 10, was_killed=False, catches_up=True) == [False] * 4 + [True]
    assert not any(verdicts(100, 20, was_killed=False, catches_up=True))


def test_a_standby_that_never_starts_is_tried_ever_less_often():
    assert [standby_delay_seconds(failures) for failures in (0, 1, 2, 3, 10**6)] == [0, 0.5, 1, 2, 60]

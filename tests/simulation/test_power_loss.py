from random import Random

import pytest

from tests.simulation.activity import TASKS
from tests.simulation.disk import Disk
from tests.simulation.machine import LAYOUTS
from tests.simulation.power_loss import Simulation, Tally


def test_a_thousand_cuts_all_recover_a_promised_prefix_and_fall_inside_every_task():
    wanted, total = {*TASKS.values(), "degraded"}, Tally()
    layouts = sorted(set(LAYOUTS))
    for seed in range(60):
        print(f"seed {seed}")
        layout = layouts[seed % len(layouts)]
        total.add(
            Simulation(seed, layout=layout, slots=80, mounts=2, operations=100, cut_rate=0.15 / layout[0])
            .run()
            .tally
        )
        if total.cuts >= 1000 and seed >= len(layouts) and wanted <= set(total.inside):
            break
    print(total)
    assert total.cuts >= 1000
    assert wanted <= set(total.inside)


@pytest.mark.parametrize("layout", [(1, 0), (3, 1)])
def test_a_short_workload_survives_a_cut_at_every_write_and_flush(layout):
    print("seed 7")
    simulation = Simulation(7, layout=layout, mounts=1, operations=24, cut_rate=1, reshapes=False).run()
    assert simulation.tally.cuts > simulation.counters["device_flushes"]


def test_a_seed_replays_a_run_exactly():
    first, second = (Simulation(3, layout=(3, 1), operations=40, cut_rate=0.01).run() for _ in range(2))
    for run in (first, second):
        del run.counters["clone_microseconds"]
    assert (first.tally, first.counters) == (second.tally, second.counters)


def test_a_power_cut_keeps_what_was_flushed_and_any_sectors_of_what_was_not():
    disk, random = Disk("disk", 1 << 20), Random(1)
    disk.write(0, [b"a" * 8192])
    disk.flush()
    disk.write(512, [b"b" * 1024])
    disk.punch(4096, 4096)
    images = [disk.after_power_cut(random).read(0, 8192)[::512] for _ in range(400)]
    assert {image[:4] for image in images} == {b"aaaa", b"abaa", b"aaba", b"abba"}
    assert {image[8:10] for image in images} == {b"aa", b"a\0", b"\0a", b"\0\0"}
    assert disk.after_kill().read(0, 8192)[::512] == b"abbaaaaa" + bytes(8)

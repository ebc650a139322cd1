from random import Random

import pytest
import trio

from engine.pool.recovery import Mode
from engine.storage.features import Feature
from tests.engine import rig
from tests.simulation.activity import TASKS, under_way
from tests.simulation.bad_sectors import LEAF, THREE_LEAVES, machine_with_a_bad_leaf
from tests.simulation.client import problems_of
from tests.simulation.disk import Disk
from tests.simulation.machine import LAYOUTS
from tests.simulation.mutation import simulated, slow
from tests.simulation.power_loss import Simulation, Tally
from tests.simulation.workload import WEIGHTS

LAYOUTS_IN_TURN = sorted(set(LAYOUTS))


def tally_of(seed):
    """Runs with a disk that falters cost several times as much for each cut, and have a test of their own."""
    print(f"seed {seed}")
    layout = LAYOUTS_IN_TURN[seed % len(LAYOUTS_IN_TURN)]
    plan = {"slots": 80, "mounts": 2, "operations": 100, "cut_rate": 0.15 / layout[0], "falters": False}
    plan |= {
        "fast_members": layout[1] + seed % 2 if seed % 3 == 0 else None,
        "weights": WEIGHTS | {"optimize": 3},
    }
    if seed % 4 == 3:
        # These defer writes, which keeps a small pool collecting, and makes each cut several times as costly.
        plan |= {"slots": 200, "mounts": 1, "operations": 40, "cut_rate": 0.05 / layout[0]}
    return Simulation(seed, layout=layout, **plan).run().tally


@pytest.mark.parametrize("seed", [0, 2, 3])
def test_cuts_with_a_fast_tier_a_standby_or_deferred_writes_recover_a_promised_prefix(seed):
    assert tally_of(seed).cuts


@pytest.mark.slow
def test_a_thousand_cuts_all_recover_a_promised_prefix_and_fall_inside_every_task():
    wanted, total = {*TASKS.values(), "degraded", "deferred writes", "fragments", "takeover"}, Tally()
    for seed in range(60):
        total.add(tally_of(seed))
        if total.cuts >= 1000 and seed >= len(LAYOUTS_IN_TURN) and wanted <= set(total.inside):
            break
    print(total)
    assert total.cuts >= 1000
    assert wanted <= set(total.inside)


@pytest.mark.parametrize("layout", [slow((1, 0)), (3, 1)])
def test_cuts_while_disks_falter_recover_a_promised_prefix(layout):
    total = Tally()
    for seed in range(20):
        print(f"seed {seed}")
        plan = {"slots": 200, "mounts": 1, "operations": 60, "cut_rate": 0.1 / layout[0], "falters": True}
        total.add(Simulation(seed, layout=layout, **plan).run().tally)
        if total.inside["no answer"] >= 10:
            break
    assert total.inside["no answer"] >= 10


@simulated()
async def test_deferred_writes_survive_a_cut_at_every_step_of_their_merging(random):
    machine, piece, images, tasks = await machine_with_a_bad_leaf(), rig.noise(2), [], set()
    expected = THREE_LEAVES[:LEAF] + piece + THREE_LEAVES[LEAF + len(piece) :]

    def cut():
        images.append(machine.after_power_cut())
        tasks.update(under_way())

    # In this mode nothing merges in the background.
    async with machine.mount_and_abandon(Mode.REPAIR) as pool:
        lun = pool.namespace.resolve(b"a")
        await pool.writer.write(lun, LEAF, piece)
        await pool.snapshots.snapshot([lun], b"s")
        assert len(pool.catalog.patched) == 2
        machine.disks[0].unreadable.clear()
        await trio.sleep(1)
        machine.watch(cut)
        pool.context.pace.give_way = pool.metadata.destager.checkpoint
        await pool.merger.merge_all()
        cut()
    assert "merging" in tasks
    for image in images:
        async with image.mount_and_abandon(delays=False) as pool:
            await trio.sleep(3)
            assert not pool.catalog.patched and Feature.DEFERRED_WRITES not in pool.members.label.features
            assert await rig.contents(pool, [b"a", b"a@s"]) == {b"a": expected, b"a@s": expected}
        assert not await problems_of(image)


@pytest.mark.parametrize("layout", [slow((1, 0)), (3, 1)])
def test_a_short_workload_survives_a_cut_at_every_write_and_flush(layout):
    print("seed 7")
    simulation = Simulation(
        7, layout=layout, mounts=1, operations=24, cut_rate=1, reshapes=False, falters=False
    ).run()
    assert simulation.tally.cuts > simulation.counters["device_flushes"]


def test_a_seed_replays_a_run_exactly():
    first, second = (
        Simulation(3, layout=(3, 1), slots=200, mounts=2, operations=30, cut_rate=0.01, falters=True).run()
        for _ in range(2)
    )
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

"""The simulator can fail: it catches the removal of each safeguard, with no knowledge of which is gone.

Two flushes have scenarios of their own. In a running pool another flush always comes between each of them and
whatever relies on it, so no workload can tell that one is gone.
"""

from functools import partial

import pytest

from engine.datapath.flush import Flusher
from engine.datapath.retention import Retention
from engine.datapath.write_log import WriteLog
from engine.metadata import recovery
from engine.metadata.deltas import Deltas
from engine.metadata.destage import Destager
from engine.metadata.translation_table import TranslationTable
from engine.pool import recovery as pool_recovery
from engine.storage.checkpoints import Checkpoints
from engine.storage.members import Members
from engine.storage.segments import Segments
from tests.engine import rig
from tests.simulation.mutation import Mutation, fails, simulated, slow
from tests.simulation.power_loss import Simulation

PLAIN = {
    "layout": (1, 0),
    "slots": 200,
    "mounts": 1,
    "clients": 4,
    "operations": 100,
    "cut_rate": 0.2,
    "reshapes": False,
    "defers": False,
    "encrypts": False,
    "falters": False,
    "has_standby": False,
}
# Checkpoints, destages and clients all at once.
CROWDED = {
    "clients": 8,
    "operations": 160,
    "cut_rate": 0.05,
    "weights": {
        "write": 10,
        "discard": 3,
        "collect": 2,
        "destage": 2,
        "checkpoint": 3,
        "clone": 1,
        "unlink": 1,
    },
}

SAFEGUARDS = {
    "the flush of segments before a checkpoint's record": (
        Mutation(Checkpoints, "append", "self._flush_segments()", "pass"),
        {},
    ),
    "the flush of a checkpoint's record": (
        Mutation(Checkpoints, "append", "self.journal.flush()", "pass"),
        {},
    ),
    "the flush of the write log": (Mutation(WriteLog, "_append", "self.ring.flush()", "pass"), {}),
    "the flush of a label": (
        Mutation(Members, "_write_label_round", "self._flush_devices()", "pass"),
        {"operations": 4, "cut_rate": 1, "recovery_cut_rate": 0.1},
    ),
    "the flush of a new member's label": (
        Mutation(Members, "admit", "member.device.flush()", "pass"),
        {
            "layout": (2, 0),
            "reshapes": True,
            "operations": 9,
            "clients": 1,
            "cut_rate": 0.5,
            "recovery_cut_rate": 0,
        },
    ),
    "the flushes of recovery": (
        Mutation(pool_recovery, "_recover", "= context.health.reason is None,", "= False,"),
        {
            "mounts": 8,
            "operations": 8,
            "kill_rate": 0.5,
            "cut_rate": 0.3,
            "weights": {"write": 1, "close": 1},
        },
    ),
    "the worker thread that asks the host for its space": (
        Mutation(
            Segments,
            "measure",
            "await self._context.runtime.offload(self._measure)",
            "self._measure()",
        ),
        {"cut_rate": 0},
    ),
    "the loading of a flush's pages before its transaction": (
        Mutation(Flusher, "_prepare", "each(MapChanges.prepare, changes)", "pass"),
        {"cut_rate": 0},
    ),
    "the replay of retained operations": (
        Mutation(pool_recovery, "_recover", "itertools.chain(operations, retained)", "operations"),
        {"has_standby": True},
    ),
    "the wait for a checkpoint before retained operations are dropped": (
        Mutation(Retention, "_drop_durable", "self._log.durable", "self._roots.cut"),
        {"has_standby": True},
    ),
    "the drop-deltas check": (Mutation(recovery, "_replay_deltas", "if len(voided):", "if False:"), CROWDED),
    "the bookmark": (Mutation(TranslationTable, "replay", "== RegionState.CONVERTED", "is None"), CROWDED),
    "the sequence guard on increfs": (Mutation(Deltas, "apply", "bucket, included)", "bucket, 0)"), CROWDED),
    "the checkpoint between two conversions of a region": (
        Mutation(Destager, "_settle_table", "await self._journal", "self._tail and await self._journal"),
        {**CROWDED, "mounts": 12, "operations": 24, "cut_rate": 0.1},
    ),
}
# These are caught soonest.
QUICK = ("the flush of the write log", "the flush of a label", "the bookmark")


@pytest.mark.parametrize("safeguard", [name if name in QUICK else slow(name) for name in SAFEGUARDS])
def test_the_simulator_catches_the_removal_of(safeguard):
    mutation, plan = SAFEGUARDS[safeguard]
    with mutation.applied():
        caught = next((seed for seed in range(40) if fails(Simulation(seed, **PLAIN | plan).run)), None)
    print(f"seed {caught}")
    assert caught is not None
    # The control: the same run passes with the safeguard, so it was the removal that made it fail.
    Simulation(caught, **PLAIN | plan).run()


@simulated(unflushed=Mutation(Checkpoints, "write_boot", "self._members.flush()", "pass"))
async def test_after_a_destage_a_power_cut_needs_none_of_the_journals_older_records(random):
    machine, data = await rig.new_machine(), random.randbytes(4 * rig.BLOCK)
    async with machine.mount_and_abandon() as pool:
        await rig.put(pool, b"a", data)
        await pool.metadata.destager.destage()
        images = [machine.after_power_cut() for _ in range(8)]
        area, tail = pool.members.geometry.journal, pool.metadata.journal.ring.tail
    assert 0 < tail.position < area.length
    for image in images:
        for offset in (area.first, area.second):
            image.disks[0].damage(offset, tail.position)
        async with image.mount_and_abandon(delays=False) as pool:
            assert await rig.get(pool, b"a") == data


@simulated(unflushed=Mutation(Members, "change", "self._flush_devices()", "pass"))
async def test_no_label_shows_a_change_before_the_writes_that_preceded_it_are_durable(random):
    machine, data, images = await rig.new_machine((2, 0)), random.randbytes(rig.BLOCK), []
    members, offset = rig.members_of(machine), rig.GEOMETRY.slot_offset(100)
    staying, leaving = members.present()
    members.write(staying, offset, [data])
    machine.watch(lambda: images.extend(machine.after_power_cut() for _ in range(20)))
    members.change(partial(members.set_leaving, leaving, True))
    changed = [image for image in images if rig.members_of(image).present()[1].leaving]
    assert 0 < len(changed) < len(images)
    assert all(image.disks[0].read(offset, rig.BLOCK) == data for image in changed)

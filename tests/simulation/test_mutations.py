"""The simulator can fail: it catches the removal of each safeguard, with no knowledge of which is gone."""

import pytest

from engine.datapath.write_log import WriteLog
from engine.metadata import recovery
from engine.metadata.deltas import Deltas
from engine.metadata.destage import Destager
from engine.metadata.journal import Journal
from engine.pool import lifecycle
from engine.storage.members import Members
from tests.simulation.mutation import Mutation, fails
from tests.simulation.power_loss import Simulation

FLUSH = "self._members.flush()\n        "
PLAIN = {
    "layout": (1, 0),
    "slots": 200,
    "mounts": 1,
    "clients": 4,
    "operations": 100,
    "cut_rate": 0.2,
    "reshapes": False,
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
        Mutation(Journal, "_append", FLUSH + "written", "written"),
        {},
    ),
    "the flush of a checkpoint's record": (
        Mutation(Journal, "_append", FLUSH + "self.ring.flushed", "self.ring.flushed"),
        {},
    ),
    "the flush of the write log": (Mutation(WriteLog, "_append", "self._members.flush()", "pass"), {}),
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
        Mutation(lifecycle, "_recover", "writable = context.health.reason is None", "writable = False"),
        {
            "mounts": 8,
            "operations": 8,
            "kill_rate": 0.5,
            "cut_rate": 0.3,
            "weights": {"write": 1, "close": 1},
        },
    ),
    "the drop-deltas check": (Mutation(recovery, "_replay_deltas", "if len(voided):", "if False:"), CROWDED),
    "the bookmark": (Mutation(recovery, "_is_converted", "region < roots.table_bookmark", "False"), CROWDED),
    "the sequence guard on increfs": (Mutation(Deltas, "apply", "bucket, included)", "bucket, 0)"), CROWDED),
    "the checkpoint between two conversions of a region": (
        Mutation(Destager, "_destage_table", "await self._journal.checkpoint()", "pass"),
        {**CROWDED, "mounts": 12, "operations": 24, "cut_rate": 0.1},
    ),
}


@pytest.mark.parametrize("safeguard", SAFEGUARDS)
def test_the_simulator_catches_the_removal_of(safeguard):
    mutation, plan = SAFEGUARDS[safeguard]
    with mutation.applied():
        caught = next((seed for seed in range(40) if fails(Simulation(seed, **PLAIN | plan).run)), None)
    print(f"seed {caught}")
    assert caught is not None

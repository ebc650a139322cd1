import pytest

from engine.bucket.local_copies import LocalCopies
from engine.bucket.outbox import Outbox
from engine.bucket.trash import Trash
from engine.maintenance.publisher import Publisher
from tests.simulation.activity import BUCKET_TASKS
from tests.simulation.host_loss import KINDS, BucketSimulation
from tests.simulation.mutation import Mutation, fails, slow
from tests.simulation.power_loss import Tally


def test_cuts_of_every_kind_recover_what_was_promised_and_fall_inside_every_task():
    wanted, total = {*BUCKET_TASKS.values(), *KINDS}, Tally()
    for seed in range(40):
        print(f"seed {seed}")
        plan = {"mounts": 2, "operations": 50, "cut_rate": 0.07, "has_standby": seed % 2 == 1}
        total.add(BucketSimulation(seed, **plan).run().tally)
        if total.cuts >= 300 and wanted <= set(total.inside):
            break
    assert wanted <= set(total.inside)


CALM = {"mounts": 1, "operations": 40, "has_weather": False, "overlaps": False, "has_standby": False}
REMOVALS = {
    "the flush of the outbox before a checkpoint": (
        Mutation(Outbox, "flush", "self._frames.device.flush()", "pass"),
        {"cut_rate": 0.2},
    ),
    "the upload of segments before the head": (
        Mutation(Publisher, "_complete", "await self._outbox.upload_promised()", "pass"),
        {"cut_rate": 0.05, "has_weather": True},
    ),
    "the pin on a segment that is not yet published": (
        Mutation(
            LocalCopies, "note_written", "with self._lock:", "self.unpin(copy)\n        with self._lock:"
        ),
        {"cut_rate": 0.2, "has_weather": True},
    ),
    "the retention time": (
        Mutation(Trash, "_due", " - self._ownership.head.retain_seconds * 10**9", ""),
        {"cut_rate": 0.1, "retain_seconds": 20, "operations": 100},
    ),
    "the sweep": (
        Mutation(Trash, "sweep", "if takes_orphans:", "if False:"),
        {"cut_rate": 0.01, "retain_seconds": 20, "operations": 100},
    ),
}


@pytest.mark.parametrize("rule", [slow(name) if name == "the retention time" else name for name in REMOVALS])
def test_the_simulator_catches_the_removal_of(rule):
    mutation, plan = REMOVALS[rule]
    with mutation.applied():
        assert any(fails(BucketSimulation(seed, **CALM | plan).run) for seed in range(12))

import os

import pytest

from engine.replication.assembly import Assembly
from engine.volumes.notes import Notes
from tests.simulation.mutation import Mutation, fails
from tests.simulation.pair import Pair

FAULTS = {
    "progress that is recorded before its data": (
        Mutation(
            Assembly,
            "take_offer",
            "return want_of(wanted)",
            "await self._drafts.advance(self._draft.inode, batch.end)\n        return want_of(wanted)",
        ),
        "delivery",
    ),
    "a snapshot that is acknowledged before it is durable": (
        Mutation(Notes, "change", "await self._commits.commit()", "pass"),
        "snapshot",
    ),
}


@pytest.mark.parametrize("seed", range(int(os.environ.get("LSFS_PAIR_SEEDS", 1))))
def test_a_bucket_pool_and_its_peer_keep_their_promises_while_everything_fails(seed):
    Pair(seed).run()


@pytest.mark.parametrize("fault", FAULTS)
def test_the_pair_catches(fault):
    mutation, step = FAULTS[fault]
    with mutation.applied():
        assert any(fails(Pair(seed, aims=[step]).run) for seed in range(12))

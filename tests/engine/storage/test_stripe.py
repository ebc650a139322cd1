import numpy as np
import pytest

from engine.storage.stripe import full_stripe

SECTOR = 4096
STAMP = 77


def encoded(members, parity, slot_bytes=1 << 19):
    stripe = full_stripe((1 << members) - 1, parity, slot_bytes)
    payload = np.random.default_rng(0).integers(0, 256, stripe.payload_bytes, np.uint8)
    pieces = stripe.encode(payload, STAMP, np.empty(4 * slot_bytes, np.uint8))
    return stripe, payload, np.stack([np.concatenate(shard) for shard in pieces])


def restored(stripe, shards, damaged, stamp=STAMP):
    shards = shards.copy()
    for shard, sector in damaged:
        shards[shard, sector * SECTOR :][:SECTOR] ^= 0x55
    bodies, wrong = stripe.restore(shards, stamp)
    return bodies[: stripe.data_count].ravel(), np.argwhere(wrong).tolist()


def test_a_lone_shard_repairs_any_one_sector_for_about_three_percent():
    stripe, payload, shards = encoded(1, 0)
    for sector in range(stripe.shard_bytes // SECTOR):
        found, wrong = restored(stripe, shards, [(0, sector)])
        assert not wrong
        assert np.array_equal(found, payload)
    assert full_stripe(1, 0, 2 << 20).payload_bytes > 0.96 * (2 << 20)


def test_interleaving_repairs_neighbours_and_names_what_it_cannot():
    stripe, _, shards = encoded(1, 0)
    assert restored(stripe, shards, [(0, sector) for sector in range(10, 14)])[1] == []
    assert restored(stripe, shards, [(0, 10), (0, 11), (0, 14)])[1] == [[0, 10], [0, 14]]


@pytest.mark.parametrize(("members", "parity"), [(2, 1), (6, 2), (16, 2)])
def test_lost_shards_and_a_bad_sector_in_another_are_repaired_together(members, parity):
    stripe, payload, shards = encoded(members, parity, 1 << 16)
    shards[:parity] = 0
    found, wrong = restored(stripe, shards, [(parity, 3)])
    assert not wrong
    assert np.array_equal(found, payload)


def test_an_older_segment_in_the_slot_is_not_believed():
    stripe, _, shards = encoded(3, 1, 1 << 16)
    assert len(restored(stripe, shards, [], STAMP + 1)[1]) == 3 * stripe.body_sectors

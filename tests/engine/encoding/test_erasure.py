from itertools import combinations

import numpy as np
import pytest

from engine.encoding import erasure
from engine.encoding.galois import add_folded, add_multiple


def multiply(values, factor):
    """Shift and add, modulo x^8 + x^4 + x^3 + x^2 + 1."""
    values, product = values.astype(np.int64), np.zeros(len(values), np.int64)
    for bit in range(8):
        product ^= values * (factor >> bit & 1)
        values = values << 1 ^ (values >> 7) * 0x11D
    return product.astype(np.uint8)


def plain_parities(data):
    p = q = np.zeros_like(data[0])
    for shard in reversed(data):
        p, q = p ^ shard, multiply(q, 2) ^ shard
    return [p, q]


def test_every_product_matches_the_definition():
    values = np.arange(256, dtype=np.uint8)
    for factor in range(256):
        target = values[::-1].copy()
        add_multiple(target, values, factor)
        assert np.array_equal(target, values[::-1] ^ multiply(values, factor))


@pytest.mark.parametrize("factor", [1, 2, 0x8E])
def test_any_length_and_alignment_changes_exactly_its_bytes(factor):
    before, source = np.random.default_rng(0).integers(0, 256, (2, 300), np.uint8)
    for length in range(200):
        part = slice(length % 7, length % 7 + length)
        target, model = before.copy(), before.copy()
        add_multiple(target[part], source[3 : 3 + length], factor)
        model[part] ^= multiply(source[3 : 3 + length], factor)
        assert np.array_equal(target, model)


def test_folding_adds_every_piece_and_a_short_last_one():
    source = np.random.default_rng(0).integers(0, 256, 1030, np.uint8)
    target = np.zeros(100, np.uint8)
    add_folded(target, source)
    assert np.array_equal(target, np.bitwise_xor.reduce(np.pad(source, (0, 70)).reshape(-1, 100)))


@pytest.mark.parametrize("data_count", [1, 2, 4, 14])
@pytest.mark.parametrize("parity", [0, 1, 2])
def test_any_losses_up_to_the_parity_are_recovered_and_no_more(data_count, parity):
    data = list(np.random.default_rng(data_count).integers(0, 256, (data_count, 100), np.uint8))
    shards = data + plain_parities(data)[:parity]
    for which in range(parity):
        computed = np.zeros(100, np.uint8)
        erasure.add_parity(computed, data, which)
        assert np.array_equal(computed, shards[data_count + which])
    for count in range(parity + 2):
        for lost in combinations(range(len(shards)), count):
            found = erasure.recover([None if at in lost else s for at, s in enumerate(shards)], data_count)
            assert found is None if count > parity else np.array_equal(found, data)

import numpy as np
import pytest

from engine.encoding import bloom


def plain_filter(length, keys):
    """Filters are stored, so which bits a key sets is part of the format."""
    bits = 0
    for key in keys:
        first = key * 0x9E3779B97F4A7C15 % (1 << 64)
        second = (first ^ first >> 32) * 0xD6E8FEB86659FD93 % (1 << 64)
        third = (second ^ second >> 32) * 0xD6E8FEB86659FD93 % (1 << 64)
        line = (second >> 32) * (length // 64) >> 32
        for probe in range(6):
            bits |= 1 << 512 * line + (third >> 55 - 9 * probe & 511)
    return bits.to_bytes(length, "little")


def test_a_filter_matches_the_plain_version():
    keys = np.random.default_rng(0).integers(-(1 << 63), 1 << 63, 300)
    bits = np.zeros(640, np.uint8)
    bloom.add(bits, keys)
    assert bits.tobytes() == plain_filter(640, keys.tolist())


@pytest.mark.parametrize("keys", [np.arange(40_000), np.random.default_rng(0).integers(0, 1 << 48, 40_000)])
def test_ten_bits_a_key_miss_nothing_and_let_about_one_percent_through(keys):
    filters = np.zeros((2, 10_240), np.uint8)
    bloom.add(filters[1], keys[:8192])
    passed, stopped = bloom.probe(filters, np.array([1]), np.array([0]), keys, np.full(len(keys), -1), False)
    found = np.isin(np.arange(len(keys)), [position for position, _ in passed])
    assert stopped == len(keys) - len(passed)
    assert found[:8192].all()
    assert found[8192:].mean() < 0.015
    assert found[::9].tolist() == [bloom.contains(filters[1], key) for key in keys[::9].tolist()]


@pytest.mark.parametrize(
    ("unfiltered", "expected"), [(False, [(1, 0), (5, 2)]), (True, [(1, 0), (3, 1), (5, 2)])]
)
def test_each_key_meets_the_filter_of_its_range(unfiltered, expected):
    filters = np.zeros((2, 64), np.uint8)
    bloom.add(filters[1], np.array([9, 10, 11]))
    bloom.add(filters[0], np.array([19, 30]))
    keys, found = np.array([9, 10, 19, 20, 11, 30]), np.array([-1, -1, -1, -1, 7, -1])
    passed, stopped = bloom.probe(
        filters, np.array([1, -1, 0]), np.array([10, 20, 30]), keys, found, unfiltered
    )
    assert (sorted(passed), stopped) == (expected, 1)

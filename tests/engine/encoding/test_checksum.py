import numpy as np
import pytest
import xxhash

from engine.encoding.checksum import checksum, sector_checksums


@pytest.mark.parametrize("length", [0, 1, 3, 16, 17, 128, 240, 241, 4096, 100_001])
@pytest.mark.parametrize("seed", [0, 1, (1 << 63) - 1])
def test_a_checksum_is_the_low_63_bits_of_xxh3(length, seed):
    data = np.random.default_rng(length).bytes(length)
    assert checksum(data, seed) == xxhash.xxh3_64_intdigest(data, seed) % (1 << 63)


def test_a_sector_checksum_is_the_low_32_bits_of_xxh3():
    sectors = np.random.default_rng(0).integers(0, 256, (9, 4096), np.uint8)
    sums = np.empty(9, np.uint32)
    sector_checksums(sectors.ravel(), sums)
    assert sums.tolist() == [xxhash.xxh3_64_intdigest(sector.tobytes()) % (1 << 32) for sector in sectors]

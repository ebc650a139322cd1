import pytest

import lsfs
from tests.mount.files import MIB, noise


@pytest.fixture
def stocked(site):
    """A site whose unmounted `pool` holds `lun`, of 2 MiB, and its snapshot `lun@one`."""
    with lsfs.create_pool(site / "pool", "256M", memory="64M") as pool:
        with pool.open("lun", "wb") as lun:
            lun.write(noise(2 * MIB))
        pool.snapshot("lun", name="one")
    return site

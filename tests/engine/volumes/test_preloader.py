import pytest
import trio

from engine.reading.read import Read
from tests.engine import rig


def lacks_pages(pool, name):
    lun = pool.namespace.resolve(name)
    pool.reader.show(lun)
    return Read(pool.reader.path, 1500).start(lun.id, 0, lun.size) != []


@pytest.mark.parametrize(("cached_pages", "is_preloaded"), [(4000, True), (32, False)])
async def test_a_map_is_preloaded_only_if_it_takes_a_small_part_of_the_cache(
    autojump_clock, cached_pages, is_preloaded
):
    data = rig.compressible(1500)
    machine = await rig.filled_machine({b"a": data}, cached_pages=cached_pages)
    async with machine.mount() as pool:
        pool.files.preload_maps()
        await trio.sleep(1)
        assert lacks_pages(pool, b"a") != is_preloaded
        assert await rig.get(pool, b"a") == data


async def test_the_maps_of_snapshots_do_not_keep_those_of_luns_from_being_preloaded(autojump_clock):
    data = rig.compressible(1500)
    machine = await rig.filled_machine(
        {b"a": data, b"small": data[: rig.BLOCK], b"empty": b""}, cached_pages=4000
    )
    async with machine.mount(delays=False) as pool:
        lun = pool.namespace.resolve(b"a")
        for number in range(260):
            await pool.snapshots.snapshot([lun], b"%d" % number)
            for leaf in range(3):
                await pool.writer.write(lun, leaf * 512 * rig.BLOCK, bytes([number % 255 + 1]) * rig.BLOCK)
        assert pool.trees.counts.high > 1000
    async with machine.mount() as pool:
        pool.files.preload_maps()
        await trio.sleep(1)
        assert [lacks_pages(pool, name) for name in (b"a", b"small", b"a@0")] == [False, False, True]

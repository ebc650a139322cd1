import stat

import pytest
import trio

from engine.encoding.block_words import ZSTD
from engine.errors import Corruption
from engine.pool.recovery import Mode
from engine.reading.block_cache import ENTRY_BYTES
from engine.reading.read import Read
from tests.engine.rig import BLOCK, address_of, compressible, get, new_machine, noise, place_of, put, root


async def test_short_reads_of_every_kind_of_block_are_answered_at_once_and_long_ones_are_not():
    machine = await new_machine(codec=ZSTD, offload_blocks=24)
    # The simulated host otherwise lacks a third of the sectors in its cache.
    machine.disks[0].read_cached = machine.disks[0].read
    async with machine.mount(delays=False) as pool:
        data = bytearray(
            compressible(11) + noise(3) + bytes(BLOCK) + b"abcd" * 1024 + compressible(11) + b"end"
        )
        lun = await put(pool, b"a", bytes(data))
        data[5 * BLOCK : 6 * BLOCK] = noise(1, 1)
        await pool.writer.write(lun, 5 * BLOCK, noise(1, 1))
        await pool.reader.read(lun, 0, len(data))
        for offset in range(0, len(data), 3000):
            for length in (BLOCK, 2 * BLOCK, 16 * BLOCK - offset % BLOCK, 20 * BLOCK):
                assert pool.reader.read_nowait(lun, offset, length) == data[offset : offset + length]
        with pytest.raises(trio.WouldBlock):
            pool.reader.read_nowait(lun, 0, len(data))


@pytest.mark.parametrize("block_count", [1, 20])
async def test_a_short_read_that_the_hosts_cache_lacks_does_not_wait_for_the_device(block_count):
    machine = await new_machine(offload_blocks=24)
    async with machine.mount(delays=False) as pool:
        lun = await put(pool, b"a", noise(block_count))
        machine.disks[0].read_cached = lambda offset, length: None
        read_bytes = pool.context.counters.device_bytes_read
        with pytest.raises(trio.WouldBlock):
            pool.reader.read_nowait(lun, 0, lun.size)
        assert pool.context.counters.device_bytes_read == read_bytes
        assert await pool.reader.read(lun, 0, lun.size) == noise(block_count)


async def test_every_damaged_block_of_a_short_read_is_noted():
    machine = await new_machine()
    machine.disks[0].read_cached = machine.disks[0].read
    async with machine.mount(delays=False) as pool:
        lun = await put(pool, b"a", noise(12))
        machine.disks[0].damage(place_of(pool, lun, 0)[1], 12 * BLOCK)
        with pytest.raises(trio.WouldBlock):
            pool.reader.read_nowait(lun, 0, 4 * BLOCK)
        with pytest.raises(Corruption):
            await pool.reader.read(lun, 0, 4 * BLOCK)
        assert pool.blocks.damaged == {address_of(pool, lun, block) for block in range(4)}


async def cached_pool_contents(pool, names):
    """Returns the files' bytes, and how many of their blocks came from the block cache."""
    before = pool.context.counters.block_cache_hits
    return [await get(pool, name) for name in names], pool.context.counters.block_cache_hits - before


def with_room_for(block_count):
    """In a pool that is opened for repair, the block cache keeps all of that."""
    return {"codec": ZSTD, "caches_bytes": block_count * ENTRY_BYTES}


async def test_copies_share_cached_blocks_and_a_neighbour_in_the_group_is_cached_too():
    machine = await new_machine(**with_room_for(100))
    async with machine.mount(Mode.REPAIR, delays=False) as pool:
        data = compressible(40)
        first, _ = await put(pool, b"a", data), await put(pool, b"b", data)
        assert await pool.reader.read(first, 5 * BLOCK, BLOCK) == data[5 * BLOCK : 6 * BLOCK]
        assert await cached_pool_contents(pool, [b"a"]) == ([data], 4)
        machine.disks[0].unreadable.update(range(machine.disks[0].size_bytes() // BLOCK))
        assert await cached_pool_contents(pool, [b"b"]) == ([data], 40)
        machine.disks[0].unreadable.clear()


async def test_one_pass_over_much_data_does_not_evict_blocks_that_were_read_twice():
    async with (await new_machine(**with_room_for(100))).mount(Mode.REPAIR, delays=False) as pool:
        hot, long = compressible(60), compressible(600, 1)
        for name, data in ((b"hot", hot), (b"long", long)):
            await put(pool, name, data)
        assert await cached_pool_contents(pool, [b"hot", b"hot", b"long", b"hot"]) == (
            [hot, hot, long, hot],
            120,
        )


async def test_a_cached_block_never_stands_in_for_a_later_one_in_its_place():
    async with (await new_machine(slots=60, **with_room_for(1000))).mount(delays=False) as pool:
        lun, places = await put(pool, b"a"), []
        for seed in range(12):
            await pool.writer.write(lun, 0, compressible(8, seed))
            await pool.upkeep.settle()
            places.append(place_of(pool, lun, 0))
            assert await get(pool, b"a") == compressible(8, seed)
        assert len(set(places)) < len(places) and pool.block_cache.count


async def test_the_block_cache_gives_way_to_pages_and_stays_right_at_any_size():
    machine, data = await new_machine(**with_room_for(300)), compressible(400)
    async with machine.mount(Mode.REPAIR, delays=False) as pool:
        await put(pool, b"a", data)
        for capacity in (300, 7, 0, 1, 200, 3, 300):
            pool.block_cache.resize(capacity)
            assert (await cached_pool_contents(pool, [b"a", b"a"]))[0] == [data, data]
            assert pool.block_cache.count == capacity
        pool.cache_sizing.adjust()
        assert 0 < pool.block_cache.count * ENTRY_BYTES + pool.metadata.store.cache_bytes <= 300 * ENTRY_BYTES


async def test_a_new_file_does_not_inherit_the_view_of_a_dead_one_with_its_number():
    async with (await new_machine()).mount(delays=False) as pool:
        dead = await put(pool, b"a", noise(1))
        await pool.namespace.unlink(root(pool), b"a")
        await pool.namespace.reap()
        pool.reader.show(dead)
        link = await pool.namespace.create(root(pool), b"b", stat.S_IFLNK | 0o777, 0, 0, b"target")
        assert link.id == dead.id and Read(pool.reader.path, 1).start(link.id, 0, 6) is None

import numpy as np
import pytest
import trio

from engine.encoding.block_words import CODECS, ZSTD
from engine.maintenance.collection_policy import Effort
from tests.engine.rig import BLOCK, address_of, compressible, new_machine, put

COUNT = 60


async def write_batch(pool, lun, stride, seed):
    data = compressible(COUNT, seed)
    await pool.space.measure()
    for index in range(COUNT):
        pool.writer.write_nowait(lun, index * stride * BLOCK, data[index * BLOCK :][:BLOCK])
    await pool.log.checkpoint()
    return data


def codecs_of(pool, lun, stride):
    addresses = np.array([address_of(pool, lun, index * stride) for index in range(COUNT)])
    return {CODECS[codec] for codec in pool.blocks.places(addresses)[0] >> 6 & 3}


@pytest.mark.parametrize(("stride", "pause", "codec"), [(100, 0, "lz4"), (100, 0.1, "zstd"), (1, 0, "zstd")])
async def test_only_a_flood_of_scattered_blocks_gets_lz4(autojump_clock, stride, pause, codec):
    async with (await new_machine(codec=ZSTD)).mount(delays=False) as pool:
        lun = await put(pool, b"a")
        await write_batch(pool, lun, stride, 0)
        await trio.sleep(pause)
        await write_batch(pool, lun, stride, 1)
        assert codecs_of(pool, lun, stride) == {codec}


async def test_a_flood_outlasts_a_dip_that_would_not_have_begun_one(autojump_clock):
    async with (await new_machine(codec=ZSTD)).mount(delays=False) as pool:
        lun, codecs = await put(pool, b"a"), []
        for seed, rate in enumerate((1, 15_000, 30_000, 15_000, 7_000)):
            await trio.sleep(COUNT / rate)
            await write_batch(pool, lun, 100, seed)
            codecs += codecs_of(pool, lun, 100)
        assert codecs == ["zstd", "zstd", "lz4", "lz4", "zstd"]


async def test_the_collector_gives_zstd_to_the_lz4_blocks_that_it_moves(autojump_clock):
    async with (await new_machine(slots=4000, codec=ZSTD)).mount(delays=False) as pool:
        lun = await put(pool, b"a")
        for seed in range(2):
            data = await write_batch(pool, lun, 100, seed)
        assert codecs_of(pool, lun, 100) == {"lz4"}
        for seed in range(2, 70):
            await write_batch(pool, await put(pool, b"%d" % seed), 100, seed)
        await pool.collector.round(Effort.IDLE)
        assert codecs_of(pool, lun, 100) == {"zstd"}
        blocks = [bytes(await pool.reader.read(lun, index * 100 * BLOCK, BLOCK)) for index in range(COUNT)]
        assert b"".join(blocks) == data


async def test_fragments_are_completed_although_no_worker_can_be_started_for_them():
    async with (await new_machine(offload_blocks=2)).mount(delays=False) as pool:
        expected, runtime = bytearray(compressible(8)), pool.context.runtime
        lun, offload, failed = await put(pool, b"a", bytes(expected)), runtime.offload, []

        async def fail_for_fragments(work):
            if getattr(getattr(work, "func", None), "__name__", "") == "fill_fragments":
                failed.append(work)
                raise RuntimeError("can't start new thread")
            return await offload(work)

        runtime.offload = fail_for_fragments
        for offset in range(100, len(expected), BLOCK):
            await pool.writer.write(lun, offset, b"part")
            expected[offset : offset + 4] = b"part"
        await pool.log.checkpoint()
        assert failed and await pool.reader.read(lun, 0, lun.size) == expected


async def test_scattered_blocks_get_lz4_at_any_rate_once_writers_wait_for_the_cache(autojump_clock):
    async with (await new_machine(codec=ZSTD, batch_blocks=COUNT)).mount(delays=False) as pool:
        lun, data = await put(pool, b"a"), compressible(2 * COUNT + 1)
        await pool.log.checkpoint()

        async def write():
            for index in range(2 * COUNT + 1):
                await pool.writer.write(lun, index * 100 * BLOCK, data[index * BLOCK :][:BLOCK])

        async with trio.open_nursery() as nursery, pool.flusher.lock:
            nursery.start_soon(write)
            await trio.sleep(0.5)
        await pool.log.checkpoint()
        assert codecs_of(pool, lun, 100) == {"lz4"}

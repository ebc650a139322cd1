"""The compiled small write beside the plain one, which it must equal in the cache, the log and the inode."""

from random import Random

import pytest
import trio

from engine.datapath.log_format import decode_operations, encode_operation
from engine.errors import Refused, Stopped
from engine.storage.features import Feature
from tests.engine.rig import BLOCK, get, new_machine, noise, put
from tests.simulation.bad_sectors import replaced

CONTENT = noise(8)[:-1000]


def random_write(random):
    offset = random.randrange(len(CONTENT) // 512) * 512
    if random.random() < 0.4:
        offset, length = offset // BLOCK * BLOCK, random.choice((1, 2)) * BLOCK
    else:
        length = random.choice((1, 512, 512, 3584, BLOCK))
    return offset, random.choice((random.randbytes, bytes))(length), random.random() < 0.7


async def states_after_each_write(seed, is_compiled):
    random, states, expected, taken = Random(seed), [], CONTENT, 0
    async with (await new_machine(batch_blocks=200)).mount(delays=False) as pool:
        lun, small = await put(pool, b"a", CONTENT), pool.writer.small
        await pool.log.checkpoint()
        await pool.writer.write(lun, 0, CONTENT[:1])
        await pool.log.commit()
        async with pool.flusher.lock:
            for step in range(40):
                if step == 20:
                    pool.cache.freeze()
                await trio.sleep(0.001)
                await pool.space.measure()
                offset, data, touch = random_write(random)
                if is_compiled and small.try_write(lun, offset, data, touch):
                    taken += 1
                else:
                    await pool.writer.write(lun, offset, data, touch)
                expected = replaced(expected, offset, data)
                assert await get(pool, b"a") == expected
                queued = pool.log.sequencer.unlogged.contents()
                assert b"".join(encode_operation(*pair) for pair in decode_operations(queued)) == queued
                operations = [(number, type(each), each.data) for number, each in decode_operations(queued)]
                is_touched = lun.mtime_ns == lun.ctime_ns == pool.context.runtime.now_ns()
                slots = (
                    lun.active.rows().tolist(),
                    pool.cache.fragment_flags.tolist(),
                    pool.cache.active.block_count,
                )
                states.append((operations, is_touched, slots, pool.context.counters.client_bytes_written))
        await pool.log.checkpoint()
        assert await get(pool, b"a") == expected
    assert taken > 15 or not is_compiled
    return states


@pytest.mark.parametrize("seed", range(5))
async def test_it_leaves_the_state_that_the_plain_path_does(autojump_clock, seed):
    assert await states_after_each_write(seed, True) == await states_after_each_write(seed, False)


async def test_it_leaves_refusals_to_the_plain_path():
    async with (await new_machine()).mount_and_abandon(delays=False) as pool:
        lun = await put(pool, b"a", CONTENT)
        (snapshot,) = await pool.snapshots.snapshot([lun], b"s")
        await pool.writer.write(lun, 0, b"x")
        pool.writer.set_attributes_nowait(snapshot, snapshot.attributes())
        with pytest.raises(Refused):
            pool.writer.write_nowait(snapshot, 0, b"y")
        pool.context.health.stop("a test")
        with pytest.raises(Stopped):
            pool.writer.write_nowait(lun, 0, b"y")


async def test_it_takes_no_part_of_a_block_in_a_pool_whose_log_cannot_hold_one():
    async with (await new_machine()).mount(delays=False) as pool:
        await pool.members.set_feature(Feature.BYTE_RANGES, False)
        lun = await put(pool, b"a", CONTENT)
        await pool.writer.write(lun, 0, noise(1))
        assert pool.writer.small.try_write(lun, BLOCK, noise(1), True)
        assert not pool.writer.small.try_write(lun, BLOCK, b"x", True)

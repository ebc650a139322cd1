"""A commit that runs out of memory. The next one must fail too, or store every operation."""

import contextlib
from unittest import mock

import pytest

from engine.datapath import write_log
from engine.datapath.write_log import WriteLog
from engine.storage.ring import Ring
from tests.engine.rig import BLOCK, get, new_machine, noise, put
from tests.simulation.disk import Disk
from tests.simulation.mutation import Mutation, fails
from tests.simulation.scheduling import run_seeded

DATA = noise(3)
# What fails, and how many calls of it go well first.
STEPS = {
    "encoding the operation": (write_log, "encode_operation", 0),
    "building the record": (Ring, "append", 0),
    "writing the second copy": (Disk, "write", 1),
    "flushing": (Disk, "flush", 0),
}


@contextlib.contextmanager
def out_of_memory_once(owner, name, spared):
    original = getattr(owner, name)

    def failing(*arguments):
        if patched.call_count == spared + 1:
            raise MemoryError
        return original(*arguments)

    with mock.patch.object(owner, name, autospec=True, side_effect=failing) as patched:
        yield
    assert patched.call_count > spared


async def sync_again(step, writes_between):
    machine = await new_machine()
    async with machine.mount_and_abandon() as pool:
        lun = await put(pool, b"a", DATA[:BLOCK])
        with out_of_memory_once(*STEPS[step]):
            await pool.writer.write(lun, BLOCK, DATA[BLOCK : 2 * BLOCK])
            await pool.ranges.discard(lun, lun.size, 0)
            if step != "encoding the operation":
                with pytest.raises(MemoryError):
                    await pool.log.commit()
        if writes_between:
            await pool.writer.write(lun, 2 * BLOCK, DATA[2 * BLOCK :])
        await pool.log.commit()
        synced = [(machine.after_power_cut(), DATA[: lun.size]) for _ in range(4)]
        checkpoints = pool.context.counters.checkpoints
        await pool.writer.write(lun, 0, DATA[::-1])
        await pool.log.commit()
        assert pool.context.counters.checkpoints == checkpoints, "the log must be in use again"
        synced.append((machine.after_power_cut(), DATA[::-1]))
    for image, expected in synced:
        async with image.mount_and_abandon(delays=False) as pool:
            assert await get(pool, b"a") == expected


@pytest.mark.parametrize("writes_between", [False, True])
@pytest.mark.parametrize("step", STEPS)
def test_the_next_sync_stores_what_the_log_dropped_for_want_of_memory(step, writes_between):
    run_seeded(1, sync_again, step, writes_between)


@pytest.mark.parametrize(
    ("step", "mutation"),
    [
        ("building the record", Mutation(WriteLog, "_appending", "self.sequencer.skip()", "pass")),
    ],
)
def test_a_log_that_forgets_what_it_dropped_is_caught(step, mutation):
    with mutation.applied():
        assert fails(lambda: run_seeded(1, sync_again, step, False))

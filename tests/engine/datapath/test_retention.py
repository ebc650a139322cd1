import contextlib
from unittest import mock

import pytest
import trio

from engine.datapath import write_log
from engine.datapath.retention import Retention
from engine.datapath.write import Writer
from engine.errors import Refused
from engine.maintenance.upkeep import Upkeep
from engine.pool import lifecycle
from tests.engine.rig import BLOCK, get, new_machine, noise, put, root
from tests.simulation.mutation import Mutation, simulated


async def machine_with_standby(**settings):
    machine = await new_machine(**settings)
    machine.add_standby(8 * BLOCK)
    return machine


@simulated(unchecked=Mutation(Writer, "_try_write", " and self._order.has_room()", ""))
async def test_a_writer_that_never_syncs_loses_nothing_although_it_fills_the_memory_many_times(random):
    machine, images, written = await machine_with_standby(batch_blocks=1000), [], b""
    async with contextlib.AsyncExitStack() as stack:
        # As if the background could not keep up, so that the writer must make room.
        stack.enter_context(mock.patch.object(Retention, "_keep_up", lambda self: trio.sleep_forever()))
        pool = await stack.enter_async_context(machine.mount_and_abandon())
        lun = await put(pool, b"a")
        while len(written) < 3 * len(machine.shared):
            await pool.writer.write(lun, len(written), piece := noise(100, len(written)))
            written += piece
            images.append((machine.after_takeover(), written))
        assert pool.context.counters.write_log_bytes_skipped
    for image, expected in images:
        async with image.mount_and_abandon() as pool:
            assert await get(pool, b"a") == expected


@simulated()
async def test_a_successor_refuses_members_that_lack_what_the_memory_has_dropped(random):
    machine = await machine_with_standby()
    async with machine.mount_and_abandon() as pool:
        older = machine.after_kill()
        await put(pool, b"a", noise(1))
        await pool.retention.make_room(urgent=False)
    older.shared = machine.shared
    with pytest.raises(Refused, match="acknowledged"):
        async with older.mount():
            pass


@simulated()
async def test_an_operation_that_could_not_be_retained_prevents_a_takeover_until_it_is_stored(random):
    machine = await machine_with_standby()
    async with machine.mount_and_abandon() as pool:
        lun = await put(pool, b"a", noise(1))
        with mock.patch.object(write_log, "encode_operation", side_effect=MemoryError):
            await pool.ranges.truncate(lun, 5)
        early = machine.after_takeover()
        await pool.log.commit()
    with pytest.raises(Refused, match="acknowledged"):
        async with early.mount():
            pass
    async with machine.after_takeover().mount() as pool:
        assert await get(pool, b"a") == noise(1)[:5]


@simulated(unheld=Mutation(lifecycle, "open_pool", "pool.namespace.hold(number, count)", "pass"))
async def test_a_deleted_file_that_the_predecessor_held_is_not_destroyed(random):
    machine = await machine_with_standby()
    async with machine.mount_and_abandon() as pool:
        lun = await put(pool, b"a")
        pool.namespace.hold(lun.id)
        await pool.namespace.unlink(root(pool), b"a")
        await pool.writer.write(lun, 0, b"still here")
    successor = machine.after_takeover()
    async with lifecycle.open_pool(successor.context(), successor.disks, held={lun.id: 1}) as pool:
        await pool.namespace.reap()
        assert await pool.reader.read(pool.catalog.get(lun.id), 0, 99) == b"still here"


@simulated(
    waiting=Mutation(Upkeep, "commit_inherited", "if not self._log.reached(self._log.sequence):", "if False:")
)
async def test_a_successor_commits_at_once_so_that_takeovers_in_a_row_do_not_put_that_off(random):
    machine = await machine_with_standby()
    async with machine.mount_and_abandon() as pool:
        await pool.writer.write(await put(pool, b"a"), 0, b"unsynced")
    async with (successor := machine.after_takeover()).mount_and_abandon():
        await trio.sleep(0.5)
    async with successor.after_power_cut().mount() as pool:
        assert await get(pool, b"a") == b"unsynced"

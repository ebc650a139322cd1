"""Replacement, removal and collection let go of a source only once its data has been read back elsewhere."""

import contextlib
import errno

import numpy as np
import pytest
import trio

from engine.errors import Refused
from engine.maintenance.blame import Blame
from engine.maintenance.evacuate import Evacuator
from engine.maintenance.reshaping.rebuild import Rebuild
from engine.maintenance.reshaping.reshaper import Reshaper
from engine.storage.descriptors import Kind
from tests.engine import rig
from tests.engine.rig import BLOCK, get, no_progress, noise
from tests.simulation.bad_sectors import (
    LEAF,
    THREE_LEAVES,
    machine_with_a_bad_leaf,
    machine_with_bad_blocks,
    sectors_of,
)
from tests.simulation.ledger_view import slots_of
from tests.simulation.mutation import Mutation, simulated


@simulated()
async def test_replace_keeps_the_old_disk_until_it_has_read_it_all(random):
    machine, data = await machine_with_bad_blocks()
    old = machine.disks[0]
    async with machine.mount() as pool:
        await pool.reshaper.start_replacing(pool.members.by_position[0], new := machine.plug_in())
        loss = await pool.reshaper.finish()
        assert [(entry.path, entry.ranges[0][1]) for entry in loss.affected] == [(b"a", 4 * BLOCK)]
        assert pool.members.by_position[0].device is old
        old.unreadable.clear()
        await trio.sleep(40)
        assert pool.members.by_position[0].device is new
    machine.disks.remove(old)
    async with machine.mount() as pool:
        assert await get(pool, b"a") == data


@simulated()
async def test_remove_keeps_a_member_that_it_cannot_read(random):
    data = noise(100)
    machine = await rig.filled_machine({b"a": data}, layout=(2, 0))
    async with machine.mount() as pool:
        segment, _ = rig.place_of(pool, pool.namespace.resolve(b"a"), 50)
        machine.disks[1].unreadable = sectors_of(rig.GEOMETRY.slot_offset(segment), 4 * BLOCK)
        await pool.reshaper.start_removing(pool.members.by_position[1])
        with pytest.raises(Refused, match="disk1 stays in the pool"):
            await pool.reshaper.finish()
        machine.disks[1].unreadable.clear()
        assert await get(pool, b"a") == data


@contextlib.contextmanager
def losing_writes(disk, offset):
    """The disk acknowledges writes from an offset on, and keeps none of them."""
    write = disk.write
    disk.write = lambda at, pieces, direct=False: (
        sum(map(len, pieces)) if at >= offset else write(at, pieces, direct)
    )
    yield
    del disk.write


@simulated(unverified=Mutation(Rebuild, "_write", "np.array_equal(found, data)", "True"))
async def test_replace_refuses_a_new_disk_that_does_not_keep_what_it_is_given(random):
    data = noise(100)
    machine = await rig.filled_machine({b"a": data})
    async with machine.mount() as pool:
        new, first = machine.plug_in(), slots_of(pool, Kind.DATA)[0]
        with losing_writes(new, rig.GEOMETRY.slot_offset(int(first))):
            await pool.reshaper.start_replacing(pool.members.by_position[0], new)
            with pytest.raises(Refused, match="does not give back") as refusal:
                await pool.reshaper.finish()
        assert refusal.value.errno == errno.EIO and pool.members.successor is None
        assert pool.context.counters.segments_rebuilt < 5
        assert await get(pool, b"a") == data


@simulated(unverified=Mutation(Evacuator, "move", "sorted(evacuation.targets)", "()"))
async def test_collection_keeps_a_segment_whose_copies_do_not_read_back(random):
    data = noise(26)
    machine = await rig.filled_machine({b"a": data})
    async with machine.mount() as pool:
        (disk,), segments = machine.disks, slots_of(pool, Kind.DATA)
        write = disk.write

        def lose_data(offset, pieces, direct=False):
            return sum(map(len, pieces)) if direct else write(offset, pieces, direct)

        disk.write = lose_data
        left = await pool.collector.move_all(
            lambda rows: rows.take(np.isin(rows.slots, segments) & (rows.live_bytes > 0)), no_progress
        )
        del disk.write
        assert left and await get(pool, b"a") == data


@simulated(blamed_late=Mutation(Blame, "find", "PAGE | tree_pages", "NO_WORDS"))
async def test_a_leaf_that_answers_again_only_after_it_was_copied_still_keeps_the_old_disk(random):
    machine = await machine_with_a_bad_leaf()
    (old,) = machine.disks
    async with machine.mount() as pool:
        find = pool.blame.find

        async def find_once_it_answers(*items):
            old.unreadable.clear()
            return await find(*items)

        pool.blame.find = find_once_it_answers
        await pool.reshaper.start_replacing(pool.members.by_position[0], machine.plug_in())
        assert [entry.ranges for entry in (await pool.reshaper.finish()).affected] == [[(LEAF, LEAF)]]
        assert not await pool.reshaper.finish()
    machine.disks.remove(old)
    async with machine.mount() as pool:
        assert await get(pool, b"a") == THREE_LEAVES


@simulated(
    unverified=Mutation(
        Reshaper,
        "_replace",
        "uncopied = await rebuild.fill(self._set_progress)",
        "from engine.maintenance.reshaping.rebuild import Uncopied; uncopied = Uncopied()",
    )
)
async def test_replace_verifies_what_its_own_checkpoint_wrote(random):
    machine, data = await rig.filled_machine({b"a": b""}), noise(12)
    async with machine.mount() as pool:
        await pool.writer.write(pool.namespace.resolve(b"a"), 0, data)
        new = machine.plug_in()
        write = new.write
        new.write = lambda at, pieces, direct=False: sum(map(len, pieces)) if direct else write(at, pieces)
        await pool.reshaper.start_replacing(pool.members.by_position[0], new)
        assert not await pool.reshaper.finish()
        assert pool.members.by_position[0].device is new and await get(pool, b"a") == data

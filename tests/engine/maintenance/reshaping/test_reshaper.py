import errno
from unittest import mock

import pytest
import trio

from engine.errors import Refused
from engine.pool.lifecycle import open_pool
from engine.pool.status import status
from engine.storage.claims import LabelReading
from engine.storage.descriptors import STRIPED_KINDS
from tests.engine import rig
from tests.simulation.disk import Disk
from tests.simulation.ledger_view import slots_of
from tests.simulation.machine import check

FILES = {b"a": rig.noise(150), b"b": rig.compressible(100)}


async def assert_survives_any_loss(machine, files=FILES):
    async with machine.mount(read_only=True) as pool:
        devices, parity = status(pool)["devices"], pool.members.label.parity
    assert {device["state"] for device in devices} == {"ok"}
    for lost in [[index] for index in range(len(machine.disks))] if parity else [[]]:
        async with rig.copy_of(machine, without=lost).mount(read_only=True, delays=False) as pool:
            assert await rig.contents(pool, files) == files
            assert await check(pool) == {}


@pytest.mark.parametrize("layout", [(1, 0), (3, 1)])
async def test_adding_a_member_widens_new_stripes(layout):
    machine = await rig.filled_machine(FILES, layout)
    async with machine.mount() as pool:
        before = pool.space.capacity_bytes
        await pool.reshaper.add(machine.plug_in())
        segment = rig.place_of(pool, await rig.put(pool, b"c", rig.noise(50, 1)), 0)[0]
        assert len(pool.metadata.segments.stored(segment).stripe.positions) == layout[0] + 1
        assert pool.space.capacity_bytes > 1.4 * before
    await assert_survives_any_loss(machine, FILES | {b"c": rig.noise(50, 1)})


async def test_a_member_that_is_too_small_is_refused_untouched():
    async with (await rig.new_machine()).mount() as pool:
        small = Disk("small", pool.members.label.member_bytes - rig.BLOCK)
        with pytest.raises(Refused, match="too small"):
            await pool.reshaper.add(small)
        assert small.changes == 0


@pytest.mark.parametrize(("layout", "missing"), [((1, 0), False), ((3, 1), False), ((3, 1), True)])
async def test_a_replacement_rebuilds_only_live_segments_while_clients_write(layout, missing):
    machine = await rig.filled_machine(FILES | {b"gone": rig.noise(600, 2)}, layout)
    old = machine.disks.pop(0) if missing else machine.disks[0]
    async with machine.mount() as pool:
        await pool.namespace.unlink(rig.root(pool), b"gone")
        await pool.upkeep.settle()
        live = len(slots_of(pool, *STRIPED_KINDS))
        await pool.reshaper.start_replacing(pool.members.by_position[0], machine.plug_in())
        await rig.put(pool, b"c", rig.noise(20, 1))
        await pool.reshaper.finish()
        assert live - 4 <= pool.context.counters.segments_rebuilt <= live + 4
    assert missing or LabelReading(old).claim is None
    machine.disks = machine.disks[-layout[0] :]
    await assert_survives_any_loss(machine, FILES | {b"c": rig.noise(20, 1)})


async def test_after_a_crash_a_replacement_copies_only_what_the_successor_lacks():
    machine = rig.copy_of(await rig.filled_machine(FILES, (3, 1)), without=[1])
    kills, cuts = {}, {}

    def crash():
        kills.setdefault(counters.segments_rebuilt, machine.after_kill())
        cuts.setdefault(counters.segments_rebuilt, machine.after_power_cut())

    async with machine.mount() as pool:
        counters = pool.context.counters
        await pool.reshaper.start_replacing(pool.members.by_position[1], machine.plug_in())
        machine.watch(crash)
        await pool.reshaper.finish()
    for done in (0, 3, 6):
        # A power cut may take or tear what the successor was given, so only a kill is sure to save work.
        for crashed, saved in ((kills[done], done), (cuts[done], 0)):
            async with crashed.mount() as pool:
                await pool.reshaper.finish()
                assert 0 < pool.context.counters.segments_rebuilt <= counters.segments_rebuilt - saved
            await assert_survives_any_loss(crashed)


@pytest.mark.parametrize("wait_seconds", [0, 5])
async def test_a_successor_that_fails_is_reported_and_let_go(wait_seconds, autojump_clock):
    machine = await rig.filled_machine(FILES, (3, 1))
    async with machine.mount() as pool:
        new = machine.plug_in()
        await pool.reshaper.start_replacing(pool.members.by_position[0], new)
        new.faults.random, new.faults.rates = machine.random, {"write error": 1}
        new.close = mock.Mock()
        await trio.sleep(wait_seconds)
        with pytest.raises(Refused, match="failed while"):
            await pool.reshaper.finish()
        new.close.assert_called_once()
        await pool.reshaper.start_replacing(pool.members.by_position[0], machine.plug_in())
        await pool.reshaper.finish()
    machine.disks = [*machine.disks[1:3], machine.disks[4]]
    await assert_survives_any_loss(machine)


@pytest.mark.parametrize(("layout", "missing"), [((2, 0), False), ((4, 1), False), ((4, 1), True)])
async def test_removing_a_member_moves_its_data_off_first(layout, missing):
    machine = rig.copy_of(await rig.filled_machine(FILES, layout), without=[0] * missing)
    async with machine.mount() as pool:
        await pool.reshaper.start_removing(pool.members.by_position[0])
        await pool.reshaper.finish()
    machine.disks = machine.disks[1 - layout[0] :]
    await assert_survives_any_loss(machine)


@pytest.mark.parametrize(("layout", "code"), [((2, 0), errno.ENOSPC), ((3, 2), errno.EINVAL)])
async def test_a_removal_that_cannot_work_is_refused(layout, code):
    files = {b"a": rig.noise(800 if code == errno.ENOSPC else 5)}
    machine = await rig.filled_machine(files, layout, slots=80)
    async with machine.mount() as pool:
        with pytest.raises(Refused) as raised:
            await pool.reshaper.start_removing(pool.members.by_position[0])
        assert raised.value.errno == code
    await assert_survives_any_loss(machine, files)


async def test_growing_makes_room_and_shrinking_is_refused():
    machine = await rig.filled_machine(FILES, (2, 1), slots=60)
    big = {b"big": rig.noise(800, 1)}
    async with machine.mount() as pool:
        size_bytes = pool.members.label.member_bytes
        with pytest.raises(Refused, match="cannot shrink"):
            await pool.reshaper.grow(size_bytes // 2)
        assert pool.space.free_bytes < len(big[b"big"])
        await pool.reshaper.grow(3 * size_bytes)
        await rig.put(pool, b"big", big[b"big"])
    machine.disks[0].damage(0, 1)
    await assert_survives_any_loss(machine, FILES | big)


async def test_a_removal_that_meets_unreadable_data_is_reported_and_undone(autojump_clock):
    machine = await rig.filled_machine(FILES, (2, 0))
    async with machine.mount() as pool:
        segment = rig.place_of(pool, pool.namespace.resolve(b"a"), 0)[0]
        machine.disks[0].damage(rig.GEOMETRY.slot_offset(segment), 4 * rig.BLOCK)
        await pool.reshaper.start_removing(pool.members.by_position[0])
        await trio.sleep(5)
        with pytest.raises(Refused, match="disk0 stays in the pool"):
            await pool.reshaper.finish()
        assert [device["state"] for device in status(pool)["devices"]] == ["ok", "ok"]


@pytest.mark.parametrize("path", ["disk0", "other"])
async def test_the_old_path_is_forgotten_unless_the_successor_took_it(path):
    machine, dismissed = rig.copy_of(await rig.new_machine((3, 1)), without=[0]), []
    async with open_pool(machine.context(), machine.disks, on_dismissed=dismissed.append) as pool:
        new = machine.plug_in()
        new.path = path
        old = pool.members.by_position[0]
        await pool.reshaper.start_replacing(old, new)
        await pool.reshaper.finish()
    # A lost member goes by its id once another has its path.
    assert dismissed == [old] and old.record.path == (
        old.record.identity.hex() if path == "disk0" else "disk0"
    )

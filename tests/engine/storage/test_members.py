import errno
from random import Random
from unittest import mock

import pytest

from engine.errors import Refused, Stopped
from engine.pool.status import status
from engine.storage.claims import LabelReading
from engine.storage.geometry import LABEL_BYTES
from engine.storage.label import MemberRecord, Role
from tests.engine import rig
from tests.simulation.machine import check

FILES = {b"a": rig.noise(60), b"b": rig.noise(60, 1)}


@pytest.mark.parametrize("fault", ["write error", "flush error"])
@pytest.mark.parametrize("member", range(3))
async def test_a_member_that_fails_while_mounted_is_dropped_without_a_client_error(fault, member):
    machine = await rig.new_machine((3, 1))
    faults = machine.disks[member].faults
    async with machine.mount_and_abandon() as pool:
        await rig.put(pool, b"a", FILES[b"a"])
        faults.random, faults.rates = Random(0), {fault: 1, "read error": 1}
        assert await rig.get(pool, b"a") == FILES[b"a"]
        await rig.put(pool, b"b", FILES[b"b"])
        assert (status(pool)["health"], status(pool)["reason"]) == ("degraded", f"disk{member} is failed")
    async with machine.after_power_cut().mount() as pool:
        assert status(pool)["devices"][member]["state"] == "stale"
        assert await rig.contents(pool, FILES) == FILES


async def test_a_failure_beyond_the_parity_turns_the_pool_read_only():
    machine = await rig.filled_machine(FILES)
    faults = machine.disks[0].faults
    async with machine.mount_and_abandon() as pool:
        faults.random, faults.countdowns = Random(0), {"flush error": 0}
        with pytest.raises(Stopped, match="flush failed"):
            await rig.put(pool, b"c", rig.noise(1, 2))
        with pytest.raises(Stopped):
            await pool.log.commit()
        assert await rig.contents(pool, FILES) == FILES


async def test_a_new_member_is_blanked_and_labelled_although_its_disk_takes_a_little_at_a_time():
    machine = await rig.new_machine()
    members, disk = rig.members_of(machine), machine.plug_in()
    rig.overwrite(disk, 0, b"\xff" * rig.GEOMETRY.logs_end)
    disk.faults.random, disk.faults.rates = Random(0), {"short write": 1}
    member = members.enrol(disk, MemberRecord(b"n" * 16, 1, Role.ACTIVE, disk.path))
    assert not any(disk.read(0, rig.GEOMETRY.logs_end))
    rig.overwrite(disk, LABEL_BYTES - 512, b"\xff" * 512)
    members.admit(member)
    assert LabelReading(disk).claim.identity == b"n" * 16


async def test_a_replacement_whose_file_is_deleted_does_not_take_over():
    machine = await rig.filled_machine(FILES)
    async with machine.mount() as pool:
        new = machine.plug_in()
        new.deleted = True
        await pool.reshaper.start_replacing(pool.members.by_position[0], new)
        with pytest.raises(Refused, match="failed while it was being filled"):
            await pool.reshaper.finish()
    async with rig.copy_of(machine, without=(1,)).mount() as pool:
        assert await rig.contents(pool, FILES) == FILES


async def test_the_widest_pool_works_without_two_members():
    machine = await rig.filled_machine(
        FILES | {b"wide": rig.noise(400, 2)}, (16, 2), slots=60, batch_blocks=512
    )
    async with rig.copy_of(machine, without=(0, 15)).mount(read_only=True) as pool:
        assert await rig.get(pool, b"wide") == rig.noise(400, 2)
        assert await check(pool) == {}


async def test_a_read_that_outlives_the_pool_does_not_report_its_member_as_down(caplog):
    machine = await rig.new_machine()
    async with machine.mount() as pool:
        (member,) = pool.members.present()
    with mock.patch.object(machine.disks[0], "read_direct", side_effect=OSError(errno.EBADF, "closed")):
        pool.storage.reads.probe(member)
    assert "does not answer" not in caplog.text

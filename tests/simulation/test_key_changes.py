"""Changes of passphrase: interrupted before each write and each flush, and with members that are away."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from random import Random

import pytest

from engine.encoding.block_words import RAW
from engine.errors import Corruption, EngineError, Refused
from engine.keys.secret import secret_from
from engine.keys.slots import Cost, new_keys, new_slot, unlock
from engine.pool.bucket_site import unlock_in_bucket
from engine.pool.key_change import replace_key_slots
from engine.pool.lifecycle import format_pool, open_pool
from engine.pool.unlocking import Unlocking
from engine.storage.geometry import LABEL_BYTES, back_label_offset
from engine.storage.locked_label import key_slots_in
from engine.storage.members import Members
from tests.engine import rig
from tests.simulation.bucket_host import Host
from tests.simulation.disk import Disk
from tests.simulation.machine import Machine
from tests.simulation.mutation import Mutation, simulated
from tests.simulation.nonces import KEY_SLOTS, MASTER_KEY, SECRET
from tests.simulation.scheduling import run_seeded

NEW_SECRET = secret_from("battery staple")
CHEAP = Cost(8, 1, 1)
FILES = {b"lun": rig.noise(4)}


def slot_for(secret):
    return new_slot([], MASTER_KEY, secret, Random(1).randbytes, CHEAP)


def opens(machine, secret):
    unlocking = Unlocking(Path("pool"), secret)
    try:
        unlocking.require_current_slot(unlocking.read(machine.disks))
    except Refused:
        return False
    return unlocking.cipher.master_key == MASTER_KEY


def keys_of(machine):
    return {secret for secret in (SECRET, NEW_SECRET) if opens(machine, secret)}


async def interrupt_everywhere(layout):
    machine = await Machine.formatted(Random(0), layout, 40, rig.GEOMETRY, encrypts=True)
    images = []
    async with machine.mount_and_abandon(delays=False) as pool:
        await rig.put(pool, b"lun", FILES[b"lun"])
        await pool.upkeep.settle()
        machine.watch(
            lambda: images.extend([machine.after_kill(), *(machine.after_power_cut() for _ in range(12))])
        )
        await change_key(pool, NEW_SECRET)
        machine.watch(lambda: None)
        for image in (machine.after_power_cut() for _ in range(12)):
            assert keys_of(image) == {NEW_SECRET}
            assert not any(KEY_SLOTS[0].wrapped in disk.read(0, disk.size_bytes()) for disk in image.disks)
    found = list(map(keys_of, images))
    assert all(found) and {SECRET} in found and {NEW_SECRET} in found
    for image in images[::5]:
        before = keys_of(image)
        async with image.mount(delays=False) as pool:
            assert await rig.contents(pool, FILES) == FILES and not pool.members.absent()
        # A mount settles the matter, and never for a key that did not open the pool before.
        assert len(after := keys_of(image)) == 1 and after <= before


@pytest.mark.parametrize("layout", [(1, 0), (3, 1)])
def test_one_of_the_two_keys_opens_the_pool_wherever_the_change_is_interrupted(layout):
    run_seeded(1, interrupt_everywhere, layout)


def test_that_check_notices_labels_that_are_not_flushed():
    with (
        Mutation(Members, "_write_label_round", "self._flush_devices()", "pass").applied(),
        pytest.raises((AssertionError, BaseExceptionGroup)),
    ):
        run_seeded(1, interrupt_everywhere, (1, 0))


async def change_key(pool, secret):
    await pool.members.offload_change(partial(setattr, pool.members.label, "key_slots", (slot_for(secret),)))


@simulated()
async def test_a_passphrase_that_was_set_again_while_a_member_was_away_opens_the_pool(random):
    machine = await rig.encrypted_machine((3, 1))
    async with replace(machine, disks=machine.disks[1:]).mount() as pool:
        await change_key(pool, NEW_SECRET)
        await change_key(pool, SECRET)
    assert opens(machine, SECRET)


@simulated()
async def test_an_interrupted_change_to_the_same_passphrase_leaves_it_working(random):
    machine, cuts = await rig.encrypted_machine(), []
    async with machine.mount() as pool:
        # Either end may be written first.
        pool.members.by_position[0].older_end = 1
        machine.watch(lambda: cuts.append(machine.after_kill()))
        await change_key(pool, SECRET)
        machine.watch(lambda: None)
    assert cuts and all(opens(cut, SECRET) for cut in cuts)


@simulated()
async def test_the_key_that_prefers_a_diverged_member_opens_the_pool_afterwards(random):
    machine = await rig.encrypted_machine((2, 1))
    first, second = (replace(machine, disks=[disk]) for disk in machine.disks)
    async with second.mount() as pool:
        await rig.put(pool, b"a", FILES[b"lun"])
    async with first.mount() as pool:
        await change_key(pool, NEW_SECRET)
    assert opens(machine, NEW_SECRET)
    async with open_pool(machine.context(), machine.disks, prefer="disk1"):
        pass
    assert opens(machine, NEW_SECRET)


@simulated()
async def test_a_stray_member_of_a_pool_with_the_same_passphrase_is_outvoted(random):
    machine = await rig.encrypted_machine((3, 1))
    other_key, other_slots = new_keys(SECRET, Random(5).randbytes, CHEAP)
    stray = replace(machine, disks=[Disk("a stray", machine.disks[0].size_bytes())], master_key=other_key)
    await format_pool(stray.context(), stray.disks, rig.GEOMETRY, 0, RAW, (0, 0), other_slots)
    assert opens(replace(machine, disks=[*stray.disks, *machine.disks]), SECRET)
    with pytest.raises(Refused, match="different pools"):
        Unlocking(Path("pool"), SECRET).read([*stray.disks, machine.disks[0]])


@simulated()
async def test_growing_leaves_no_label_that_a_removed_passphrase_opens(random):
    machine = await rig.encrypted_machine()
    disk, geometry = machine.disks[0], rig.GEOMETRY
    old_offset = back_label_offset(disk.size_bytes())
    async with machine.mount() as pool:
        await pool.reshaper.grow(geometry.slot_offset(160) + LABEL_BYTES)
        await change_key(pool, NEW_SECRET)
    with pytest.raises((Corruption, Refused)):
        unlock(key_slots_in(disk.read(old_offset, LABEL_BYTES)), SECRET, "the old label")


@simulated()
async def test_a_key_change_that_fails_on_the_bucket_is_undone_or_says_that_it_will_count(random):
    host = await Host.formatted(random, encrypts=True)
    async with host.mount() as pool:
        host.bucket.weather["throttle"] = 1
        with pytest.raises(EngineError) as caught:
            await replace_key_slots(pool, pool.members.label.key_slots, (slot_for(NEW_SECRET),))
        host.bucket.weather.clear()
    if "new key" not in str(caught.value):
        assert await unlock_in_bucket(host.site, host.context().runtime, SECRET) == MASTER_KEY

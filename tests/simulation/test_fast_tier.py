"""A fast tier: what lies on it, what a commit waits for, and changing it while the power fails."""

from dataclasses import replace
from itertools import combinations
from random import Random

import pytest
import trio

from engine.encoding.block_words import LZ4
from engine.errors import Refused
from engine.pool.status import status
from engine.storage.descriptors import METADATA_KINDS, Kind
from engine.storage.fast_slots import FastSlots
from engine.storage.features import Feature
from engine.storage.members import Members
from tests.engine import rig
from tests.simulation.client import problems_of
from tests.simulation.disk import Faults
from tests.simulation.ledger_view import slots_of
from tests.simulation.machine import Machine
from tests.simulation.mutation import Mutation, simulated
from tests.simulation.scheduling import run_seeded

BLOCK, DATA = rig.BLOCK, rig.noise(60)
FAST_BYTES = rig.GEOMETRY.member_bytes(64)


async def tiered(layout=(1, 0), fast=(1, 64), slots=200):
    machine = await Machine.formatted(
        Random(0), layout, slots, rig.GEOMETRY, LZ4, False, fast, **vars(rig.SETTINGS)
    )
    async with machine.mount() as pool:
        await rig.put(pool, b"a", DATA)
    return machine


def metadata_slots(pool):
    return slots_of(pool, *METADATA_KINDS)


async def synced_write(pool, block, data):
    await pool.writer.write(pool.namespace.resolve(b"a"), block * BLOCK, data)
    await pool.log.commit()


@simulated(
    slow=Mutation(Members, "flush_fast", "if not (any(failures) or self._labels_outdated):", "if False:")
)
async def test_metadata_lies_on_the_tier_and_a_commit_touches_nothing_else(random):
    machine = await tiered()
    async with machine.mount() as pool:
        assert (metadata_slots(pool) < 0).all()
        assert (slots_of(pool, Kind.DATA) >= 0).all()
        # As after a segment of data has been written.
        pool.members.by_position[0].unflushed, changes = True, machine.disks[0].changes
        await synced_write(pool, 0, rig.noise(1, 1))
        assert machine.disks[0].changes == changes and pool.members.by_position[0].unflushed
        cut = machine.after_power_cut()
    async with cut.mount() as pool:
        assert await rig.get(pool, b"a") == rig.noise(1, 1) + DATA[BLOCK:]


@pytest.mark.parametrize(("layout", "fast_members"), [((3, 1), 2), ((3, 2), 3), ((2, 1), 3)])
def test_any_members_of_either_tier_may_be_lost_up_to_the_parity(layout, fast_members):
    async def scenario():
        machine = await tiered(layout, (fast_members, 40))
        async with machine.mount_and_abandon() as pool:
            await synced_write(pool, 60, DATA[:BLOCK])
        for lost in combinations(range(len(machine.disks)), layout[1]):
            async with rig.copy_of(machine, lost).mount() as pool:
                assert await rig.get(pool, b"a") == DATA + DATA[:BLOCK]
                await rig.put(pool, b"b", rig.noise(5, 1))

    run_seeded(1, scenario)


@simulated()
async def test_a_tier_is_not_used_until_it_survives_as_many_losses_as_the_data(random):
    machine = await tiered((3, 1), (1, 64))
    async with machine.mount() as pool:
        assert (metadata_slots(pool) >= 0).all() and not status(pool)["fast_tier"]["in_use"]
        changes = machine.disks[-1].changes
        await synced_write(pool, 0, DATA[:BLOCK])
        assert machine.disks[-1].changes == changes
        await pool.reshaper.add(machine.plug_in(FAST_BYTES), is_fast=True)
        await pool.reshaper.finish()
        assert (metadata_slots(pool) < 0).all() and pool.members.log_tiers() == (True,)


@simulated()
async def test_metadata_spills_over_from_a_full_tier_and_returns_once_there_is_room(random):
    machine = await tiered(fast=(1, 80), slots=400)
    async with machine.mount() as pool:
        big = rig.compressible(50_000)
        await rig.put(pool, b"big", big)
        assert status(pool)["fast_tier"]["spilled_segments"] and await rig.get(pool, b"big") == big
        await pool.namespace.unlink(rig.root(pool), b"big")
        await pool.upkeep.settle()
        await trio.sleep(30)
        assert (metadata_slots(pool) < 0).all()
        changes = [disk.changes for disk in machine.disks]
        await trio.sleep(100)
        assert changes == [disk.changes for disk in machine.disks]
    assert not await problems_of(machine)


async def add_tier(machine, pool):
    for _ in range(pool.members.label.parity + 1):
        await pool.reshaper.add(machine.plug_in(FAST_BYTES), is_fast=True)
        await pool.reshaper.finish()
    assert (metadata_slots(pool) < 0).all() and Feature.FAST_TIER in pool.members.label.features


async def replace_one(machine, pool):
    await pool.reshaper.start_replacing(pool.members.tier(True)[0], machine.plug_in(FAST_BYTES))
    await pool.reshaper.finish()
    assert pool.members.tier(True)[0].device is machine.disks[-1]


async def remove_tier(machine, pool):
    for member in pool.members.tier(True):
        await pool.reshaper.start_removing(member)
        await pool.reshaper.finish()
    assert (metadata_slots(pool) >= 0).all() and Feature.FAST_TIER not in pool.members.label.features
    assert status(pool)["fast_tier"] is None


@pytest.mark.parametrize("layout", [(1, 0), (2, 1)])
def test_a_tier_is_added_replaced_and_removed_while_synced_writes_go_on_and_the_power_fails(layout):
    async def scenario(random):
        machine, cuts, synced = await tiered(layout, (0, 0)), [], 0

        async def keep_writing(pool):
            nonlocal synced
            while True:
                await synced_write(pool, 60, b"%8d" % (synced + 1) * (BLOCK // 8))
                synced += 1
                await trio.sleep(0.02)

        async with machine.mount() as pool, trio.open_nursery() as nursery:
            machine.watch(lambda: random.random() < 0.04 and cuts.append((machine.after_power_cut(), synced)))
            nursery.start_soon(keep_writing, pool)
            for change in (add_tier, replace_one, remove_tier, add_tier):
                await change(machine, pool)
            nursery.cancel_scope.cancel()
        for image, promised in random.sample(cuts, min(40, len(cuts))):
            async with image.mount() as pool:
                await pool.reshaper.finish()
                found = await rig.get(pool, b"a")
                assert found.startswith(DATA) and int(found[len(DATA) :][:8] or 0) >= promised
            assert not await problems_of(image)

    run_seeded(1, scenario, Random(1))


@simulated(
    forgetful=Mutation(Members, "_flush_member", 'return member.flush_failure if device else ""', 'return ""')
)
async def test_a_commit_does_not_succeed_before_the_labels_tell_of_a_fast_member_that_failed_its_flush(
    random,
):
    machine = await tiered((2, 1), (2, 40))
    async with machine.mount_and_abandon() as pool:
        failing = machine.disks[-1]
        failing.faults = Faults(random)
        failing.faults.countdowns["flush error"] = 0
        await synced_write(pool, 0, rig.noise(1, 1))
        cut = machine.after_power_cut()
    async with cut.mount() as pool:
        assert [member.absence for member in pool.members.absent()] == ["stale"]
        assert await rig.get(pool, b"a") == rig.noise(1, 1) + DATA[BLOCK:]


@simulated()
async def test_growing_the_ordinary_members_leaves_the_tier_as_it_is(random):
    machine = await tiered(slots=80)
    async with machine.mount() as pool:
        await pool.reshaper.grow(rig.GEOMETRY.member_bytes(300))
        await rig.put(pool, b"b", rig.noise(2000, 1))
    assert machine.disks[1].size_bytes() == FAST_BYTES and not await problems_of(machine)
    async with machine.mount() as pool:
        assert await rig.contents(pool, (b"a", b"b")) == {b"a": DATA, b"b": rig.noise(2000, 1)}


@simulated()
async def test_a_fast_member_must_be_as_large_as_the_others_and_cannot_stand_in_for_an_ordinary_one(random):
    machine = await tiered()
    async with machine.mount() as pool:
        with pytest.raises(Refused, match="a fast member of this pool needs"):
            await pool.reshaper.add(machine.plug_in(FAST_BYTES - BLOCK), is_fast=True)
        with pytest.raises(Refused, match="needs at least 1 of its members"):
            await pool.reshaper.start_removing(pool.members.by_position[0])
    with pytest.raises(Refused, match="too many members are lost"):
        async with replace(machine, disks=machine.disks[:1]).mount():
            pass


@simulated(
    unallocated=Mutation(
        FastSlots, "prepare", "if self._members.allocate(", "if bool or self._members.allocate("
    )
)
async def test_metadata_spills_over_when_the_host_of_the_tier_fills_without_warning(random):
    machine, files = await tiered(fast=(1, 200)), {b"b%d" % n: rig.compressible(4000, n) for n in range(5)}
    async with machine.mount() as pool:
        await rig.put(pool, b"first", DATA[::-1])
        machine.disks[1].host_limit_bytes = machine.disks[1].hosted_bytes
        for name, data in files.items():
            await rig.put(pool, name, data)
        await remove_tier(machine, pool)
        assert await rig.contents(pool, files) == files


@simulated()
async def test_a_number_from_a_tier_that_has_been_removed_names_no_segment(random):
    machine = await tiered(slots=100)
    async with machine.mount() as pool:
        await rig.put(pool, b"b", rig.noise(600, 1))
        await remove_tier(machine, pool)
        segments = pool.metadata.segments
        assert slots_of(pool).max() >= len(segments.descriptors) - 64 and not any(
            map(segments.is_stored, range(-64, 0))
        )


@simulated()
async def test_a_member_that_has_been_struck_off_is_dismissed_even_if_the_command_is_interrupted(random):
    async with (await tiered()).mount() as pool:
        (member,), strike = pool.members.tier(True), pool.members.strike
        pool.reshaper.chore.wake = lambda: None
        await trio.sleep(1)
        await pool.reshaper.start_removing(member)
        with trio.CancelScope() as command:
            pool.members.strike = lambda member: (strike(member), command.cancel())
            await pool.reshaper.finish()
        assert not pool.members.tier(True) and member.device is None


@pytest.mark.parametrize("log", ["journal", "write_log"])
def test_a_tier_stays_while_the_ordinary_members_lose_what_is_written_to_their_logs(log):
    async def scenario():
        machine, area = await tiered(), getattr(rig.GEOMETRY, log)
        disk, write = machine.disks[0], machine.disks[0].write

        def forgetful(offset, pieces, direct=False):
            is_lost = any(start <= offset < start + area.length for start in (area.first, area.second))
            return sum(map(len, pieces)) if is_lost else write(offset, pieces, direct)

        async with machine.mount() as pool:
            disk.write = forgetful
            with pytest.raises(Refused, match="does not give back"):
                await remove_tier(machine, pool)
            assert pool.members.log_tiers() == (True,)
            del disk.write
            await remove_tier(machine, pool)
            await synced_write(pool, 60, DATA[:BLOCK])
            cut = machine.after_power_cut()
        async with cut.mount() as pool:
            assert await rig.get(pool, b"a") == DATA + DATA[:BLOCK]

    run_seeded(1, scenario)

"""Discards that wait in the write cache, and those that cannot."""

import pytest
import trio

from engine.datapath.map_changes import MapChanges
from engine.datapath.operations import Clear
from engine.datapath.write import Writer
from engine.errors import NoSpace, Refused, Unavailable
from engine.mapping.entries import NUMBER_MASK, target_of
from engine.mapping.tree import FIRST_PAGE
from engine.storage.features import NO_FEATURES
from tests.engine import rig
from tests.engine.rig import BLOCK, get, noise, put
from tests.golden import author
from tests.simulation.bad_sectors import (
    LEAF,
    THREE_LEAVES,
    health,
    isolate,
    machine_with_a_bad_leaf,
    overwrite,
    replaced,
)
from tests.simulation.client import problems_of
from tests.simulation.mutation import Mutation, simulated

# Parts of blocks, single blocks and a whole leaf.
START, LENGTH = LEAF - 2 * BLOCK - 100, LEAF + 4 * BLOCK + 300
HOLED = replaced(THREE_LEAVES, START, bytes(LENGTH))


async def discard(pool, offset, length, **options):
    await pool.ranges.discard(pool.namespace.resolve(b"a"), offset, length, **options)
    await pool.log.commit()


async def assert_sound(machine, files):
    async with machine.mount() as pool:
        assert await rig.contents(pool, files) == files
    assert not await problems_of(machine)


@simulated(
    exclusive=Mutation(Writer, "try_discard", "if not self._logs_byte_ranges():", "if True:"),
    leaves_kept=Mutation(MapChanges, "apply", "in self._cleared:", "in ():"),
)
async def test_a_discard_is_acknowledged_and_durable_without_a_flush(random):
    machine = await rig.filled_machine({b"a": THREE_LEAVES})
    expected = replaced(HOLED, 0, noise(1))
    # With delays, the timer may flush the cache meanwhile.
    async with machine.mount(delays=False) as pool:
        await overwrite(pool, b"a", 0, noise(1))
        await discard(pool, START, LENGTH)
        assert not pool.context.counters.batches_flushed
        assert await get(pool, b"a") == expected
        crashed = machine.after_power_cut()
        await pool.flusher.drain()
        assert pool.namespace.resolve(b"a").map.mapped_blocks <= 2 * 512 - 4
    for survivor in (machine, crashed):
        await assert_sound(survivor, {b"a": expected})


@simulated()
async def test_a_discard_covers_earlier_writes_and_lies_under_later_ones(random):
    machine = await rig.filled_machine({b"a": THREE_LEAVES}, batch_blocks=256)
    expected = replaced(replaced(HOLED, LEAF + 5, b"after"), LEAF + 3 * BLOCK, noise(1, 1))
    async with machine.mount() as pool:
        await overwrite(pool, b"a", LEAF + 50, noise(2))
        await discard(pool, START, LENGTH)
        await overwrite(pool, b"a", LEAF + 5, b"after")
        await overwrite(pool, b"a", LEAF + 3 * BLOCK, noise(1, 1))
        assert await get(pool, b"a") == expected
        crashed = machine.after_power_cut()
    for survivor in (machine, crashed):
        await assert_sound(survivor, {b"a": expected})


@simulated()
async def test_a_discard_past_the_end_does_not_cover_what_is_appended_later(random):
    machine = await rig.filled_machine({b"a": THREE_LEAVES[:-100]}, batch_blocks=256)
    expected = THREE_LEAVES[:START].ljust(4 * LEAF + 9, b"\0") + b"end"
    async with machine.mount() as pool:
        await discard(pool, START, 100 * LEAF)
        assert pool.namespace.resolve(b"a").size == len(THREE_LEAVES) - 100
        await overwrite(pool, b"a", 4 * LEAF + 9, b"end")
        await discard(pool, len(expected), 10, extend=True)
        crashed = machine.after_power_cut()
    for survivor in (machine, crashed):
        await assert_sound(survivor, {b"a": expected + bytes(10)})


@simulated()
async def test_a_snapshot_has_the_cached_discards_before_it_and_none_after(random):
    machine = await rig.filled_machine({b"a": THREE_LEAVES})
    async with machine.mount() as pool:
        await discard(pool, START, LENGTH)
        await pool.snapshots.snapshot([pool.namespace.resolve(b"a")], b"1")
        await discard(pool, 0, len(HOLED))
        crashed = machine.after_power_cut()
    for survivor in (machine, crashed):
        await assert_sound(survivor, {b"a": bytes(len(HOLED)), b"a@1": HOLED})


@simulated()
async def test_a_discard_under_an_unreadable_leaf_is_deferred_and_loses_nothing_beside_it(random):
    machine, start, length = await machine_with_a_bad_leaf(), LEAF + 100, 3 * BLOCK
    async with machine.mount() as pool:
        lun = pool.namespace.resolve(b"a")
        await discard(pool, start, length)
        await overwrite(pool, b"other", 0, noise(200, 1))
        assert lun.patch.root and bytes(await pool.reader.read(lun, start, length)) == bytes(length)
    machine.disks[0].unreadable.clear()
    await assert_sound(machine, {b"a": replaced(THREE_LEAVES, start, bytes(length)), b"other": noise(200, 1)})


@simulated()
async def test_discarding_all_of_an_unreadable_leaf_does_not_read_it(random):
    machine = await machine_with_a_bad_leaf()
    async with machine.mount() as pool:
        await discard(pool, START, LENGTH)
        await pool.flusher.drain()
        assert await get(pool, b"a") == HOLED and health(pool) == "ok"
    machine.disks[0].unreadable.clear()
    await assert_sound(machine, {b"a": HOLED})


@simulated(accepted=Mutation(Writer, "_require_clearable", "if hole.leaves:", "if False:"))
async def test_a_discard_of_a_leaf_below_an_unreadable_page_is_refused_and_holds_up_nothing(random):
    machine = await rig.filled_machine({b"a": THREE_LEAVES})
    async with machine.mount() as pool:
        sectors = await isolate(pool, [FIRST_PAGE + (pool.namespace.resolve(b"a").map.root & NUMBER_MASK)])
    machine.disks[0].unreadable = sectors
    async with machine.mount() as pool:
        with pytest.raises(Unavailable):
            await discard(pool, LEAF, LEAF)
        with trio.fail_after(1):
            await put(pool, b"other", noise(200))
    machine.disks[0].unreadable.clear()
    await assert_sound(machine, {b"a": THREE_LEAVES, b"other": noise(200)})


@simulated()
async def test_a_discard_makes_room_in_a_full_pool(random):
    machine, data, size, step = await rig.new_machine(slots=80), noise(1280), 0, 4 * BLOCK
    async with machine.mount() as pool:
        lun = await put(pool, b"a")
        with pytest.raises(NoSpace):
            for size in range(0, len(data), step):
                await pool.writer.write(lun, size, data[size : size + step])
        await discard(pool, 100, size // 2)
        await overwrite(pool, b"a", 7, noise(50, 1))
        crashed = machine.after_power_cut()
    expected = replaced(replaced(data[:size], 100, bytes(size // 2)), 7, noise(50, 1))
    for survivor in (machine, crashed):
        await assert_sound(survivor, {b"a": expected})


@simulated(cached=Mutation(Writer, "try_discard", "if not self._logs_byte_ranges():", "if False:"))
async def test_a_pool_of_format_1_logs_a_discard_as_a_clear(random):
    machine, logged = await author.new_machine(random, version=1), []
    async with machine.mount() as pool:
        await put(pool, b"a", THREE_LEAVES)
        add = pool.log.add
        pool.log.add = lambda operation: logged.append(type(operation)) or add(operation)
        await discard(pool, START, LENGTH)
        await discard(pool, len(HOLED), 10, extend=True)
        assert logged == [Clear] * 2 and pool.members.label.features == NO_FEATURES
        crashed = machine.after_power_cut()
    for survivor in (machine, crashed):
        await assert_sound(survivor, {b"a": HOLED + bytes(10)})


@simulated(unchecked=Mutation(Writer, "replay", "await self._require_clearable(lun, hole := ", "(hole := "))
async def test_a_logged_discard_whose_upper_page_cannot_be_read_stops_the_mount_and_loses_nothing(random):
    machine = await rig.filled_machine({b"a": THREE_LEAVES})
    async with machine.mount() as pool:
        lun = pool.namespace.resolve(b"a")
        sectors = await isolate(pool, [FIRST_PAGE + target_of(lun.map.root)])
        await pool.ranges.discard(lun, LEAF, LEAF)
        await pool.log.commit()
        crashed = machine.after_power_cut()
    crashed.disks[0].unreadable = set(sectors)
    with pytest.raises(Refused, match="--accept-loss"):
        async with crashed.mount_and_abandon():
            pass
    crashed.disks[0].unreadable.clear()
    async with crashed.mount() as pool:
        assert await rig.get(pool, b"a") == THREE_LEAVES[:LEAF] + bytes(LEAF) + THREE_LEAVES[2 * LEAF :]

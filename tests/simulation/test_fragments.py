"""Writes to part of a block: in the cache, in the log, and as layers when the rest of the block cannot be read."""

import pytest
import trio

from engine.datapath.block_reader import BlockReader
from engine.datapath.completion import Completer
from engine.datapath.operations import Write
from engine.datapath.write import Writer
from engine.datapath.write_log import WriteLog
from engine.errors import Corruption, Unavailable
from engine.mapping.entries import FRAGMENTED
from engine.pool.status import status
from engine.storage.features import NO_FEATURES, Feature
from engine.volumes.apply import Applier
from engine.volumes.deferred import Merger
from tests.engine import rig
from tests.engine.rig import BLOCK, compressible, get, no_progress, noise
from tests.golden import author
from tests.simulation.bad_sectors import (
    LEAF,
    THREE_LEAVES,
    health,
    machine_with_a_bad_leaf,
    overwrite,
    replaced,
)
from tests.simulation.client import fill, problems_of
from tests.simulation.faltering import faltering
from tests.simulation.mutation import Mutation, simulated

DATA = noise(12)
BAD_BLOCK = 5
BAD = BAD_BLOCK * BLOCK


async def machine_and_sectors():
    """Returns also the sector of the block BAD_BLOCK of `a`, and the XOR sector that could restore it."""
    machine = await rig.filled_machine({b"a": DATA})
    async with machine.mount(read_only=True) as pool:
        segment, offset = rig.place_of(pool, pool.namespace.resolve(b"a"), BAD_BLOCK)
        trailer = rig.GEOMETRY.slot_offset(segment) + pool.storage.segments.stored(segment).stripe.body_bytes
    return machine, {offset // BLOCK, trailer // BLOCK}


async def machine_with_a_damaged_block():
    machine, sectors = await machine_and_sectors()
    for sector in sectors:
        machine.disks[0].damage(sector * BLOCK, BLOCK)
    return machine


async def read(pool, name, offset, length):
    return bytes(await pool.reader.read(pool.namespace.resolve(name), offset, length))


async def store(pool, offset, data):
    await overwrite(pool, b"a", offset, data)
    await pool.log.checkpoint(urgent=True)


async def flush_patiently(pool):
    """The first attempts fail, since only a lasting fault makes a flush defer."""
    for _ in range(10):
        try:
            return await pool.log.checkpoint(urgent=True)
        except Unavailable:
            await trio.sleep(1)
    pytest.fail("the flush never deferred")


def layers_of(pool, block):
    return pool.trees.entry(pool.namespace.resolve(b"a").patch, block) ^ FRAGMENTED


async def assert_sound(machine, files):
    async with machine.mount() as pool:
        assert await rig.contents(pool, files) == files
        await trio.sleep(3)
        assert (await pool.scrubber.scrub(no_progress)).is_clean and health(pool) == "ok"
        assert Feature.DEFERRED_WRITES not in pool.members.label.features
        assert await rig.contents(pool, files) == files
    assert not await problems_of(machine)


@simulated()
async def test_small_writes_that_complete_a_block_need_no_device(random):
    machine, new = await rig.filled_machine({b"a": DATA}), noise(1, 1)
    async with machine.mount() as pool:
        lun = pool.namespace.resolve(b"a")
        with faltering(machine.disks, "outage", random):
            for start in random.sample(range(0, BLOCK, 512), 8):
                pool.writer.write_nowait(lun, BAD + start, new[start : start + 512])
            assert not pool.cache.fragment_flags.any() and pool.cache.block_count == 2
            assert pool.reader.read_nowait(lun, BAD, BLOCK) == new
        before = pool.context.counters.data_bytes_read
        await pool.flusher.drain()
        assert pool.context.counters.data_bytes_read == before
    await assert_sound(machine, {b"a": replaced(DATA, BAD, new)})


@simulated()
async def test_appending_small_pieces_makes_no_fragments(random):
    machine, expected = await rig.filled_machine({b"a": DATA}), DATA
    async with machine.mount() as pool:
        for gap in (0, 0, 7, 0, 2 * BLOCK, 0):
            piece = random.randbytes(1500)
            await overwrite(pool, b"a", len(expected) + gap, piece)
            expected += bytes(gap) + piece
            assert not pool.cache.fragment_flags.any()
    await assert_sound(machine, {b"a": expected})


@simulated(
    frozen_ignored=Mutation(
        BlockReader, "_assemble", "lun.active.get(number), lun.frozen.get(number)", "lun.active.get(number),"
    )
)
async def test_fragments_of_one_block_in_both_batches_read_in_their_order(random):
    machine = await rig.filled_machine({b"a": DATA})
    expected = replaced(replaced(DATA, BAD + 100, b"o" * 200), BAD + 200, b"n" * 200)
    async with machine.mount() as pool:
        async with pool.flusher.lock:
            await overwrite(pool, b"a", BAD + 100, b"o" * 200)
            pool.cache.freeze()
            await overwrite(pool, b"a", BAD + 200, b"n" * 200)
            assert await get(pool, b"a") == expected
        crashed = machine.after_power_cut()
    for survivor in (machine, crashed):
        await assert_sound(survivor, {b"a": expected})


@simulated(
    damage_stops_the_flush=Mutation(
        Completer, "_complete_one", "except (Corruption, Unavailable) as", "except Unavailable as"
    )
)
async def test_a_small_write_to_a_damaged_block_can_be_read_back_and_survives_a_crash(random):
    machine = await machine_with_a_damaged_block()
    async with machine.mount() as pool:
        await overwrite(pool, b"a", BAD - 100, b"x" * 600)
        logged = machine.after_power_cut()
        await pool.log.checkpoint()
        stored = machine.after_power_cut()
    for survivor in (logged, stored, machine):
        for read_only in (True, False):
            async with survivor.mount(read_only=read_only) as pool:
                assert await read(pool, b"a", 0, BAD + 500) == DATA[: BAD - 100] + b"x" * 600
                assert await read(pool, b"a", BAD + BLOCK, LEAF) == DATA[BAD + BLOCK :]
                with pytest.raises(Corruption):
                    await read(pool, b"a", BAD, 501)
                assert health(pool) == ("read-only" if read_only else "damaged")
        assert not await problems_of(survivor)


@simulated(piled_up=Mutation(BlockReader, "complete", "fragment.absorbed += 1", "pass"))
async def test_any_number_of_small_writes_to_a_damaged_block_make_one_layer(random):
    machine, new = await machine_with_a_damaged_block(), noise(1, 1)
    async with machine.mount() as pool:
        for start in range(0, 4000, 100):
            await store(pool, BAD + start, new[start : start + 100])
            assert layers_of(pool, BAD_BLOCK) == 1
        assert await read(pool, b"a", BAD, 4000) == new[:4000]
    assert not await problems_of(machine)


def mending(way):
    async def scenario(random):
        machine, new = await machine_with_a_damaged_block(), noise(1, 1)
        async with machine.mount() as pool:
            lun = pool.namespace.resolve(b"a")
            await store(pool, BAD, new[:512])
            assert health(pool) == "damaged"
            if way == "whole":
                await store(pool, BAD, new)
            elif way == "rest":
                await store(pool, BAD + 512, new[512:])
            else:
                start = 512 if way == "discard rest" else 0
                await pool.ranges.discard(lun, BAD + start, BLOCK - start)
                new = new[:start].ljust(BLOCK, b"\0")
            assert await get(pool, b"a") == replaced(DATA, BAD, new)
            await trio.sleep(40)
            assert health(pool) == "ok" and not lun.patch.root
        await assert_sound(machine, {b"a": replaced(DATA, BAD, new)})

    return scenario


test_overwriting_a_damaged_block_with_a_layer_mends_it = simulated()(mending("whole"))
test_writing_the_rest_of_a_damaged_block_mends_it = simulated()(mending("rest"))
test_discarding_a_damaged_block_with_a_layer_mends_it = simulated()(mending("discard"))
test_discarding_the_rest_of_a_damaged_block_mends_it = simulated()(mending("discard rest"))


@simulated(patch_left_out=Mutation(Applier, "_copy", "new_patch(source.patch.root)", "new_patch()"))
async def test_a_snapshot_keeps_its_layer_over_an_unreadable_block_and_is_whole_once_that_reads(random):
    machine, sectors = await machine_and_sectors()
    machine.disks[0].unreadable = sectors
    old = replaced(DATA, BAD + 10, b"o" * 100)
    async with machine.mount() as pool:
        await overwrite(pool, b"a", BAD + 10, b"o" * 100)
        await pool.snapshots.snapshot([pool.namespace.resolve(b"a")], b"1")
        await store(pool, BAD + 60, b"n" * 100)
        assert await read(pool, b"a@1", BAD + 10, 100) == b"o" * 100
        assert await read(pool, b"a", BAD + 10, 150) == b"o" * 50 + b"n" * 100
        with pytest.raises(Unavailable):
            await read(pool, b"a@1", BAD + 10, 150)
        assert health(pool) == "unavailable"
        crashed = machine.after_power_cut()
    for survivor in (machine, crashed):
        survivor.disks[0].unreadable.clear()
        await assert_sound(survivor, {b"a": replaced(old, BAD + 60, b"n" * 100), b"a@1": old})


@simulated(
    oldest_on_top=Mutation(
        BlockReader, "complete", "range(value_of(entry), 0, -1)", "range(1, value_of(entry) + 1)"
    )
)
async def test_layers_pile_up_while_no_read_works_and_later_ones_cover_earlier_ones(random):
    machine, expected = await rig.filled_machine({b"a": DATA}), DATA
    async with machine.mount() as pool:
        await read(pool, b"a", 0, BLOCK)
        with faltering(machine.disks, "outage", random):
            for start in range(BAD, BAD + 400, 100):
                expected = replaced(expected, start, piece := random.randbytes(300))
                await overwrite(pool, b"a", start, piece)
                await flush_patiently(pool)
            assert layers_of(pool, BAD_BLOCK) == 4
            crashed = machine.after_power_cut()
        assert await get(pool, b"a") == expected
    for survivor in (machine, crashed):
        await assert_sound(survivor, {b"a": expected})


@simulated(
    base_dropped=Mutation(
        Merger,
        "_give_up_overridden",
        " and not may_have_fragments(self._trees, inode.patch, first, count)",
        "",
    )
)
async def test_an_unreadable_leaf_is_not_given_up_while_a_layer_needs_one_of_its_blocks(random):
    machine, new = await machine_with_a_bad_leaf(), compressible(512, 1)[100:]
    async with machine.mount() as pool:
        await overwrite(pool, b"a", LEAF + 100, new)
        await flush_patiently(pool)
        await trio.sleep(70)
        assert await read(pool, b"a", LEAF + 100, len(new)) == new
    machine.disks[0].unreadable.clear()
    await assert_sound(machine, {b"a": replaced(THREE_LEAVES, LEAF + 100, new)})


@simulated()
async def test_a_layer_lies_on_the_deferred_write_before_it_and_not_on_the_map(random):
    machine, block = await machine_with_a_bad_leaf(), noise(1, 1)
    async with machine.mount() as pool:
        await overwrite(pool, b"a", LEAF, block)
        await flush_patiently(pool)
        with faltering(machine.disks, "outage", random):
            await overwrite(pool, b"a", LEAF + 9, b"layer")
            await flush_patiently(pool)
            assert layers_of(pool, LEAF // BLOCK) == 1
    await assert_sound(machine, {b"a": replaced(THREE_LEAVES, LEAF, replaced(block, 9, b"layer"))})


@simulated(logged_as_bytes=Mutation(Writer, "_try_write", "elif self._logs_byte_ranges():", "elif True:"))
async def test_a_pool_of_format_1_logs_a_small_write_as_whole_blocks(random):
    machine, expected, logged = await author.new_machine(random, version=1), DATA[:-100], []
    async with machine.mount() as pool:
        await rig.put(pool, b"a", expected)
        add = pool.log.add
        pool.log.add = lambda operation: logged.append(type(operation)) or add(operation)
        for offset, length in ((10, 20), (BLOCK, 5), (BAD - 1, BLOCK + 2), (len(expected) - 9, 50)):
            expected = replaced(expected, offset, piece := random.randbytes(length))
            await overwrite(pool, b"a", offset, piece)
        assert logged == [Write] * 4 and pool.members.label.features == NO_FEATURES
        crashed = machine.after_power_cut()
    for survivor in (machine, crashed):
        await assert_sound(survivor, {b"a": expected})


@pytest.mark.slow
@simulated(unadmitted=Mutation(Merger, "_complete", "not self._space.admit_as_measured(1)", "False"))
async def test_layers_wait_for_space_in_a_full_pool_and_are_merged_once_there_is_some(random):
    expected = bytearray(noise(900))
    machine = await rig.filled_machine({b"a": bytes(expected)}, slots=160, cached_pages=512)
    async with machine.mount() as pool:
        lun = pool.namespace.resolve(b"a")
        await pool.snapshots.snapshot([lun], b"1")
        bad = {rig.place_of(pool, lun, number)[1] // BLOCK for number in range(900)}
    machine.disks[0].unreadable = bad
    async with machine.mount() as pool:
        lun, other = pool.namespace.resolve(b"a"), await rig.put(pool, b"other")
        for offset in range(0, len(expected), BLOCK):
            await pool.writer.write(lun, offset, b"xy")
            expected[offset : offset + 2] = b"xy"
        await flush_patiently(pool)
        await fill(pool, other, random)
        machine.disks[0].unreadable.clear()
        await trio.sleep(60)
        assert (
            lun.patch.root and status(pool)["health"] == "ok" and "wait for space" in status(pool)["reason"]
        )
        assert await rig.get(pool, b"a") == expected
        await pool.namespace.unlink(rig.root(pool), b"other")
        await pool.namespace.unlink(rig.root(pool), b"a@1")
        await trio.sleep(200)
        assert not lun.patch.root and await rig.get(pool, b"a") == expected


@simulated(logged=Mutation(WriteLog, "_keep_replayable", "sequencer.skip()", "pass"))
async def test_a_reflink_after_a_small_write_does_not_make_recovery_depend_on_the_block_beneath(random):
    machine, sectors = await machine_and_sectors()
    async with machine.mount() as pool:
        lun, other = pool.namespace.resolve(b"a"), await rig.put(pool, b"other", noise(1, 1))
        await overwrite(pool, b"a", BAD, b"synced")
        await pool.ranges.copy(lun, 0, other, 0, BLOCK)
        await overwrite(pool, b"other", BLOCK, noise(1, 2))
        crashed = machine.after_power_cut()
    crashed.disks[0].unreadable = sectors
    async with crashed.mount() as pool:
        assert await read(pool, b"other", BLOCK, BLOCK) == noise(1, 2)
        assert await read(pool, b"a", BAD, 6) == b"synced"
        crashed.disks[0].unreadable.clear()
        assert await read(pool, b"other", 0, BLOCK) == DATA[:BLOCK]


@simulated(stale=Mutation(Writer, "try_discard", "admit_as_measured", "admit"))
async def test_a_discard_that_had_to_wait_for_the_cache_still_needs_no_block(random):
    machine, machine.disks[0].unreadable = await machine_and_sectors()
    # With so little room on the host, its answer goes stale during the wait.
    machine.disks[0].host_space = lambda: (0, 1 << 30)
    async with machine.mount() as pool:
        lun, other = pool.namespace.resolve(b"a"), await rig.put(pool, b"other")
        await pool.writer.write(lun, BAD, b"x")
        # This uses up the credit for admission, and the next writes fill the second batch.
        await pool.writer.write(other, 512 * BLOCK, noise(14, 99))
        pool.cache.freeze()
        for number in range(64):
            await pool.writer.write(other, number * BLOCK, noise(1, number))
        await pool.ranges.discard(lun, BAD + 512, 512)
        assert await read(pool, b"a", BAD + 512, 512) == bytes(512)

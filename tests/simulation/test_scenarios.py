"""Troubles that users of other storage systems have reported: full pools, huge deletions, crashing recoveries."""

from dataclasses import replace
from unittest import mock

import pytest
import trio

from engine.datapath.packing import Packing
from engine.datapath.space import POOL_FULL
from engine.errors import Refused
from engine.pool.status import status
from tests.simulation.client import content_of, fill, make_lun, problems_of, root
from tests.simulation.machine import KIB, Machine, tiny_geometry
from tests.simulation.model import BLOCK
from tests.simulation.mutation import simulated

ROOMY = {"batch_blocks": 64, "cached_pages": 256, "translation_entries": 512, "index_tuples": 1024}


@simulated()
async def test_a_full_pool_remounts_and_writing_resumes_once_its_snapshot_and_lun_are_deleted(random):
    machine = await Machine.formatted(random, slots=80, **ROOMY)
    first = random.randbytes(100 * BLOCK)
    async with machine.mount() as pool:
        lun = await make_lun(pool, b"a", first)
        await pool.snapshots.snapshot([lun], b"s")
        rest, refusal = await fill(pool, lun, random)
        assert refusal == POOL_FULL
        # In so small a pool, the table's slots and their second copies take a large share.
        assert pool.space.metadata_bytes < 0.25 * pool.space.capacity_bytes
        assert lun.size + pool.space.metadata_bytes > 0.95 * pool.space.capacity_bytes
    async with machine.mount() as pool:
        assert await content_of(pool, b"a") == first + rest
        await pool.ranges.discard(pool.namespace.resolve(b"a"), 100, BLOCK)
        for name in (b"a@s", b"a"):
            await pool.namespace.unlink(root(pool), name)
        await make_lun(pool, b"b", rest[::-1])
        assert await content_of(pool, b"b") == rest[::-1]
    assert not await problems_of(machine)


@pytest.mark.slow
@simulated()
async def test_random_overwrites_of_a_pool_that_is_90_percent_full_keep_moving(random):
    geometry = replace(tiny_geometry(random), slot_bytes=128 * KIB, journal_bytes=1024 * KIB)
    machine = await Machine.formatted(random, slots=100, geometry=geometry, delta_bytes=1 << 20, **ROOMY)
    async with machine.mount(delays=False) as pool:
        count = int(0.82 * pool.space.capacity_bytes) // BLOCK
        model = bytearray(random.randbytes(count * BLOCK))
        lun = await make_lun(pool, b"a", bytes(model))
        for _ in range(3 * pool.space.capacity_bytes // BLOCK):
            offset, block = random.randrange(count) * BLOCK, random.randbytes(BLOCK)
            await pool.writer.write(lun, offset, block)
            model[offset : offset + BLOCK] = block
        assert await content_of(pool, b"a") == model
        assert pool.context.counters.data_segments_collected
        assert len(model) + pool.space.metadata_bytes > 0.9 * pool.space.capacity_bytes
    assert not await problems_of(machine)


@simulated()
async def test_the_release_of_a_huge_lun_is_bounded_and_resumes_after_a_kill(random):
    machine, leaves = await Machine.formatted(random, batch_blocks=64, delta_bytes=32 * KIB), 600
    async with machine.mount_and_abandon() as pool:
        lun = await make_lun(pool, b"huge")
        for leaf in range(leaves):
            await pool.writer.write(lun, leaf << 21, random.randbytes(16) * 256)
        await pool.upkeep.settle()
        images, delta_bytes, free = [], [], pool.trees.free

        def watched(pages):
            delta_bytes.append(pool.metadata.store.deltas.memory_bytes)
            if pool.context.counters.tree_pages_released > 0.75 * leaves and not images:
                images.append(machine.after_kill())
            free(pages)

        pool.trees.free = watched
        await pool.namespace.unlink(root(pool), b"huge")
        await trio.sleep(30)
    assert max(delta_bytes) < machine.settings.delta_bytes
    (killed,) = images
    async with killed.mount() as pool:
        assert pool.context.counters.tree_pages_released == 0
        assert status(pool)["release_pending"]
        assert 0 < pool.trees.counts.allocated < leaves
        await trio.sleep(30)
        assert (status(pool)["release_pending"], status(pool)["unique_bytes"]) == (0, 0)
    assert not await problems_of(killed)


@simulated()
async def test_synced_data_is_whole_however_often_recovery_is_interrupted(random):
    geometry = replace(tiny_geometry(random), write_log_bytes=1024 * KIB)
    machine = await Machine.formatted(
        random, geometry=geometry, batch_blocks=8, unwritten_bytes=1, delta_bytes=1 << 20
    )
    data = random.randbytes(40 * BLOCK)
    async with machine.mount_and_abandon() as pool:
        await pool.snapshots.snapshot([await make_lun(pool, b"a", data)], b"s")
        await pool.ranges.truncate(pool.namespace.resolve(b"a"), 5000)
        await pool.log.commit()
    # With less memory than before, replay has to destage as it goes.
    machine.settings = replace(machine.settings, delta_bytes=6 * KIB)
    images, interruptions = [machine.after_power_cut()], 0
    while images and interruptions < 25:
        image = images.pop(random.randrange(len(images)))
        image.watch(
            lambda image=image: images.append(random.choice((image.after_kill, image.after_power_cut))())
        )
        async with image.mount_and_abandon() as pool:
            image.watch(lambda: None)
            assert await content_of(pool, b"a@s") == data
            assert await content_of(pool, b"a") == data[:5000]
        assert not await problems_of(image)
        interruptions += 1
    assert interruptions == 25


@simulated()
async def test_the_batch_of_a_worker_that_fails_is_done_again(random):
    machine, data = await Machine.formatted(random, offload_blocks=2), random.randbytes(6 * BLOCK)
    compress, failures = Packing.compress, [MemoryError(), RuntimeError("can't start new thread")]

    def failing(packing, part, **options):
        compress(packing, part, **options)
        if failures:
            raise failures.pop()

    async with machine.mount() as pool:
        with mock.patch.object(Packing, "compress", failing):
            await make_lun(pool, b"a", data)
            await pool.flusher.drain()
        assert pool.context.counters.batches_redone
        assert await content_of(pool, b"a") == data
    assert not await problems_of(machine)


@simulated()
async def test_nothing_is_written_after_a_bug_escapes(random):
    machine, data = await Machine.formatted(random), random.randbytes(BLOCK)
    with pytest.raises(ExceptionGroup) as caught:
        async with machine.mount() as pool:
            await make_lun(pool, b"a", data)
            await pool.log.commit()
            changes = machine.disks[0].changes
            pool.trees.assign = mock.Mock(side_effect=ZeroDivisionError)
            await trio.sleep(20)
    assert caught.group_contains(ZeroDivisionError)
    assert machine.disks[0].changes == changes
    async with machine.mount() as pool:
        assert await content_of(pool, b"a") == data


async def _full_pool_with_interleaved_twins(random, leaves):
    """Deleting or trimming either twin rewrites much metadata, and empties no segment."""
    machine = await Machine.formatted(random, slots=120, delta_bytes=32 * KIB, **ROOMY)
    async with machine.mount(delays=False) as pool:
        twins = [await make_lun(pool, name) for name in (b"a", b"b")]
        blocks = [random.randbytes(BLOCK) for _ in range(100)]
        for leaf in range(leaves):
            block = random.choice(blocks)
            for lun in twins:
                await pool.writer.write(lun, leaf << 21, block)
        await fill(pool, await make_lun(pool, b"filler"), random)
    return machine


@simulated()
async def test_a_long_release_in_a_full_pool_does_not_use_up_the_reserve(random):
    machine = await _full_pool_with_interleaved_twins(random, 4000)
    async with machine.mount(delays=False) as pool:
        await pool.namespace.unlink(root(pool), b"a")
        await trio.sleep(30)
        assert pool.context.health.reason is None
        assert status(pool)["release_pending"] == 0
    assert not await problems_of(machine)


@simulated()
async def test_a_full_pool_takes_any_number_of_trims_renames_and_syncs(random):
    machine, leaves = await _full_pool_with_interleaved_twins(random, 300), list(range(300))
    random.shuffle(leaves)
    async with machine.mount(delays=False) as pool:
        lun = pool.namespace.resolve(b"a")
        for leaf in leaves:
            await pool.ranges.discard(lun, leaf << 21, BLOCK)
            await pool.log.commit()
        for number in range(600):
            await pool.namespace.rename(root(pool), lun.name, root(pool), b"%d" % number)
            await pool.log.checkpoint()
        assert lun.map.mapped_blocks == 0
    assert not await problems_of(machine)


@simulated()
async def test_a_member_that_has_just_been_removed_cannot_be_replaced(random):
    machine, data = await Machine.formatted(random, (2, 0)), random.randbytes(BLOCK)
    async with machine.mount() as pool:
        await make_lun(pool, b"a", data)
        member = pool.members.present()[0]
        await pool.reshaper.start_removing(member)
        await pool.reshaper.finish()
        with pytest.raises(Refused, match="no longer a member"):
            await pool.reshaper.start_replacing(member, machine.plug_in())
    async with machine.mount() as pool:
        assert await content_of(pool, b"a") == data

"""The optimizer: what it gains, what it must leave alone, and that it comes to rest."""

import io
from random import Random
from unittest import mock

import numpy as np
import pytest
import trio

from engine.dedup import flatten
from engine.encoding.block_words import LZ4, RAW, ZSTD, blocks_in_group, codec_of
from engine.errors import LASTING_SECONDS, Unavailable
from engine.maintenance.evacuate import Evacuator
from engine.maintenance.optimizing import policy
from engine.maintenance.optimizing.merging import Deduplicator
from engine.maintenance.optimizing.rewriting import Rewriter
from engine.mapping.entries import target_of
from engine.mapping.tree import FIRST_PAGE
from engine.volumes.send import Sender
from tests.engine import rig
from tests.simulation.bucket_host import Host
from tests.simulation.client import miss_duplicates, problems_of
from tests.simulation.mutation import Mutation, simulated
from tests.simulation.oracle import require
from tests.simulation.scheduling import run_seeded

BLOCK = rig.BLOCK
WORDS = [Random(number).randbytes(2 + number % 7) for number in range(400)]
# This is how release 1.0.0 merges levels.
KEEPING_ONE_OF_A_KEY = Mutation(flatten, "_merge", "rows[keep]", "rows[np.diff(rows[:, 0], prepend=-1) != 0]")


def prose(block_count, seed=0):
    """Distinct blocks that compress, and better with more effort."""
    return b"".join(Random(seed).choices(WORDS, k=block_count * BLOCK // 2))[: block_count * BLOCK]


def blocks_in(data):
    return [data[start : start + BLOCK] for start in range(0, len(data), BLOCK)]


def places_of(pool, lun):
    return pool.blocks.places(target_of(pool.trees.entries_in(lun.map, 0, lun.size // BLOCK)))


async def write_at_random(pool, name, data):
    lun, blocks = await rig.put(pool, name), list(enumerate(blocks_in(data)))
    Random(0).shuffle(blocks)
    for number, block in blocks:
        await pool.writer.write(lun, number * BLOCK, block)
    await pool.log.checkpoint()
    return lun


async def optimize(pool):
    await pool.optimizer.optimize()
    await pool.upkeep.settle()


async def with_duplicates(block_count=40, **options):
    """A machine with the files `a` and `b`, which are equal and share nothing."""
    machine, data = await rig.new_machine(codec=RAW, **options), rig.noise(block_count)
    async with machine.mount() as pool:
        miss_duplicates(pool)
        for name in (b"a", b"b"):
            await rig.put(pool, name, data)
        assert pool.blocks.block_count == 2 * block_count
    return machine, data


@simulated(dropped=KEEPING_ONE_OF_A_KEY)
async def test_duplicates_are_merged_through_all_levels_and_snapshots_stay_shared(random):
    machine, data = await with_duplicates(700, slots=400)
    async with machine.mount() as pool:
        await pool.index.tidy()
        (snapshot,) = await pool.snapshots.snapshot([pool.namespace.resolve(b"a")], b"s")
        tree_pages = pool.trees.counts.allocated
        await optimize(pool)
        assert (pool.blocks.block_count, pool.trees.counts.allocated) == (700, tree_pages)
        assert snapshot.map.root == pool.namespace.resolve(b"a").map.root
        assert await rig.contents(pool, (b"a", b"a@s", b"b")) == dict.fromkeys((b"a", b"a@s", b"b"), data)
        # What is kept is what the index finds.
        await rig.put(pool, b"c", data)
        assert pool.blocks.block_count == 700
    assert not await problems_of(machine)


@pytest.mark.parametrize("index_tuples", [16, 1000])
def test_duplicates_that_an_earlier_release_left_out_of_the_index_are_found(index_tuples):
    async def scenario():
        with KEEPING_ONE_OF_A_KEY.applied():
            machine, data = await with_duplicates(200, index_tuples=index_tuples, filter_bytes=4096)
            async with machine.mount() as pool:
                await pool.index.tidy()
                pool.index.levels.is_complete = False
                pool.index.levels.replace([], [])
        async with machine.mount() as pool:
            await optimize(pool)
            assert pool.blocks.block_count == 200 and await rig.get(pool, b"a") == data

    run_seeded(1, scenario)


@pytest.mark.parametrize("fault", ["damaged", "unreadable"])
@pytest.mark.parametrize("victim", [b"a", b"b"])
def test_nothing_is_merged_with_a_block_that_cannot_be_verified(victim, fault):
    async def scenario():
        machine, data = await with_duplicates(4)
        disk, other = machine.disks[0], {b"a": b"b", b"b": b"a"}[victim]
        async with machine.mount() as pool:
            start = pool.members.geometry.slot_offset(
                rig.place_of(pool, pool.namespace.resolve(victim), 0)[0]
            )
            if fault == "damaged":
                disk.damage(start, rig.GEOMETRY.slot_bytes)
            else:
                disk.unreadable.update(range(start // BLOCK, (start + rig.GEOMETRY.slot_bytes) // BLOCK))
            await optimize(pool)
            assert pool.blocks.block_count == 8 and await rig.get(pool, other) == data
            if fault == "unreadable":
                disk.unreadable.clear()
                assert await rig.get(pool, victim) == data
                await optimize(pool)
                assert pool.blocks.block_count == 4

    run_seeded(1, scenario)


async def reuse_addresses(pool, name, data):
    """Deletes a file whose blocks fill their pages of counts, and writes one that gets the same addresses."""
    before = rig.address_of(pool, pool.namespace.resolve(name), 0)
    await pool.namespace.unlink(rig.root(pool), name)
    await pool.namespace.reap()
    await pool.releaser.release()
    assert rig.address_of(pool, await rig.put(pool, b"new", data), 0) == before


@simulated(
    unchecked=Mutation(
        Deduplicator,
        "_replacements",
        "self._are_unchanged(target_of(entries[indexes]), values)",
        "indexes >= 0",
    )
)
async def test_a_block_whose_address_is_reused_after_it_was_verified_is_not_merged(random):
    machine, data = await with_duplicates(512, slots=400)
    async with machine.mount() as pool:
        merge = Deduplicator.merge

        async def merge_late(self, step):
            await reuse_addresses(pool, b"b", rig.noise(512, 1))
            await merge(self, step)

        with mock.patch.object(Deduplicator, "merge", merge_late):
            await optimize(pool)
        require(await rig.get(pool, b"a") == data, "the file has got the content of another")


@simulated(trusting=Mutation(Sender, "send", "sent.forget()", "pass"))
async def test_a_send_is_right_although_addresses_in_its_snapshot_are_merged_away_and_reused(random):
    machine, first, second = await rig.new_machine(slots=600, codec=RAW), rig.noise(512), rig.noise(512, 1)
    async with machine.mount() as pool:
        miss_duplicates(pool)
        (snapshot,) = await pool.snapshots.snapshot([await rig.put(pool, b"a", first + second)], b"s")
        stream, address = io.BytesIO(), rig.address_of(pool, snapshot, 0)

        async def write(data):
            stream.write(data)
            if stream.tell() > BLOCK and rig.address_of(pool, snapshot, 512) != address:
                for name, content in ((b"b", first), (b"c", second)):
                    await rig.put(pool, name, content)
                    await optimize(pool)
                assert rig.address_of(pool, snapshot, 512) == address

        async def read(length):
            return stream.read(length)

        await pool.sender.send(snapshot, None, write)
    stream.seek(0)
    async with (await rig.new_machine(slots=400)).mount() as pool:
        await pool.receiver.receive(rig.root(pool), read, (0, 0))
        require(await rig.get(pool, b"a@s") == first + second, "the stream has other content")


@pytest.mark.parametrize("codec", [RAW, LZ4, ZSTD])
def test_blocks_written_at_random_are_put_in_order_once_and_keep_the_codec_of_their_pool(codec):
    async def scenario():
        machine, data = await rig.new_machine(codec=codec, slots=400), prose(500)
        async with machine.mount() as pool:
            lun = await write_at_random(pool, b"a", data)
            before = pool.space.data_bytes
            assert not policy.is_in_order(*places_of(pool, lun))
            await optimize(pool)
            places, _ = places_of(pool, lun)
            # Only the ends of segments, which are tiny here, interrupt the order.
            assert (np.diff(places) < 0).sum() <= before // rig.GEOMETRY.slot_bytes
            assert set(codec_of(places).tolist()) == {codec}
            assert pool.space.data_bytes < 0.95 * before or codec == RAW
        async with machine.mount() as pool:
            assert pool.metadata.segments.descriptors.unsettled_bytes == 0
            await optimize(pool)
            assert pool.context.counters.blocks_optimized == 0 and await rig.get(pool, b"a") == data
        assert not await problems_of(machine)

    run_seeded(1, scenario)


@simulated()
async def test_what_is_in_order_and_cannot_shrink_is_settled_without_being_compressed_again(random):
    machine = await rig.new_machine(codec=ZSTD)
    async with machine.mount() as pool:
        await rig.put(pool, b"noise", rig.noise(12))
        await rig.put(pool, b"tiny", rig.compressible(12))
        with mock.patch.object(Rewriter, "_compress", side_effect=AssertionError):
            await optimize(pool)
        assert (
            pool.context.counters.blocks_optimized == pool.metadata.segments.descriptors.unsettled_bytes == 0
        )


@simulated()
async def test_collection_keeps_settled_blocks_settled(random):
    machine, data = await rig.new_machine(codec=ZSTD), prose(400)
    async with machine.mount() as pool:
        lun = await write_at_random(pool, b"a", data)
        await optimize(pool)
        for first in range(0, 400, 8):
            await pool.ranges.discard(lun, first * BLOCK, 4 * BLOCK)
        moved = pool.context.counters.blocks_moved
        await pool.upkeep.settle()
        assert pool.context.counters.blocks_moved > moved
        assert pool.metadata.segments.descriptors.unsettled_bytes == 0


@simulated(unverified=Mutation(Evacuator, "move", "await self._segment_reader.read_back(segment)", "pass"))
async def test_a_rewritten_block_is_not_used_unless_the_medium_has_it(random):
    machine, data = await rig.new_machine(codec=ZSTD), prose(100)
    async with machine.mount() as pool:
        await write_at_random(pool, b"a", data)
        disk, write = machine.disks[0], machine.disks[0].write
        disk.write = lambda offset, pieces, direct=False: (
            sum(map(len, pieces)) if direct else write(offset, pieces)
        )
        await trio.sleep(policy.IDLE_SECONDS + 20)
        try:
            await pool.optimizer.optimize()
        except Exception as error:
            assert "did not keep" in str(error)
        del disk.write
    async with machine.mount() as pool:
        assert await rig.get(pool, b"a") == data


@simulated()
async def test_an_idle_pool_optimizes_itself_and_then_writes_nothing(random):
    machine, data = await rig.new_machine(codec=ZSTD, slots=400), prose(400)
    async with machine.mount() as pool:
        lun, counters = await write_at_random(pool, b"a", data), pool.context.counters
        for _ in range(10 * (policy.IDLE_SECONDS + 10)):
            for block in range(policy.IDLE_REQUESTS_PER_SECOND // 5):
                await pool.writer.write(lun, block * BLOCK, data[block * BLOCK :][:BLOCK])
            await trio.sleep(0.1)
        assert not counters.blocks_optimized
        await trio.sleep(policy.IDLE_SECONDS + 30)
        assert counters.blocks_optimized == 400
        changes = machine.disks[0].changes
        await trio.sleep(1000)
        assert machine.disks[0].changes == changes and await rig.get(pool, b"a") == data


@simulated()
async def test_a_pool_that_was_told_not_to_and_one_in_a_bucket_optimize_only_on_request(random):
    for machine in (
        await rig.new_machine(codec=ZSTD, optimizes_when_idle=False),
        await Host.formatted(random),
    ):
        async with machine.mount() as pool:
            await write_at_random(pool, b"a", prose(300))
            await trio.sleep(policy.IDLE_SECONDS + 30)
            assert not pool.context.counters.blocks_optimized
            await optimize(pool)
            assert pool.context.counters.blocks_optimized and await rig.get(pool, b"a") == prose(300)


@simulated()
async def test_a_pool_that_is_nearly_full_is_optimized_all_the_same(random):
    machine = await rig.new_machine(codec=LZ4, slots=100, batch_blocks=16)
    async with machine.mount() as pool:
        miss_duplicates(pool)
        files = {}
        while pool.space.free_bytes > 0.1 * pool.space.capacity_bytes:
            name = b"%d" % len(files)
            files[name] = prose(64, seed=len(files) // 2)
            await write_at_random(pool, name, files[name])
            await pool.upkeep.settle()
        await optimize(pool)
        assert pool.blocks.block_count == 64 * len(set(files.values()))
        # What collection has moved meanwhile is left to the next pass.
        assert pool.metadata.segments.descriptors.unsettled_bytes < 0.2 * pool.space.data_bytes
        assert await rig.contents(pool, files) == files
    assert not await problems_of(machine)


@pytest.mark.parametrize(("room_for_pairs", "readings"), [(700, 1), (250, 3)])
def test_the_maps_are_read_once_for_as_many_duplicates_as_fit_at_16_bytes_each(room_for_pairs, readings):
    async def scenario():
        machine, data = await with_duplicates(700, slots=400, working_bytes=16 * room_for_pairs)
        async with machine.mount() as pool:
            with mock.patch.object(
                Deduplicator, "merge", autospec=True, side_effect=Deduplicator.merge
            ) as merge:
                await optimize(pool)
            assert (merge.call_count, pool.blocks.block_count) == (readings, 700)
            assert await rig.contents(pool, (b"a", b"b")) == {b"a": data, b"b": data}
        assert not await problems_of(machine)

    run_seeded(1, scenario)


@simulated()
async def test_a_leaf_that_gives_no_answer_keeps_only_its_own_duplicates(random):
    machine, data = await with_duplicates(700, slots=400)
    async with machine.mount() as pool:
        store, read = pool.metadata.store, pool.metadata.store.stored.read
        leaf = FIRST_PAGE + target_of(pool.trees.entry(pool.namespace.resolve(b"a").map, 1, 1))
        store._cache.discard(leaf)

        def failing(page):
            if page == leaf:
                raise Unavailable("no answer")
            return read(page)

        with mock.patch.object(store.stored, "read", failing):
            await optimize(pool)
        assert pool.blocks.block_count == 2 * 700 - 512
        await optimize(pool)
        assert pool.blocks.block_count == 700 and await rig.get(pool, b"a") == data


async def optimize_with_failing_read_back(failures, seconds):
    """Returns how many blocks were rewritten, and how many bytes are not settled, for that pass and for the next."""
    machine, data, outcomes = await rig.new_machine(codec=ZSTD, slots=400), prose(700), []
    async with machine.mount() as pool:
        await write_at_random(pool, b"a", data)
        reader, errors = pool.metadata.segment_reader, [Unavailable("no answer", seconds)] * failures
        read_back = reader.read_back

        async def failing(segment):
            if errors:
                raise errors.pop()
            await read_back(segment)

        with mock.patch.object(reader, "read_back", failing):
            for _ in range(2):
                await pool.optimizer.optimize()
                unsettled_bytes = pool.metadata.segments.descriptors.unsettled_bytes
                outcomes.append((pool.context.counters.blocks_optimized, unsettled_bytes))
        assert not errors and await rig.get(pool, b"a") == data
    assert not await problems_of(machine)
    return outcomes


@simulated(impatient=Mutation(Rewriter, "_store", "unless_unreadable(store)", "store()"))
async def test_rewritten_blocks_are_stored_although_that_meets_a_passing_error(random):
    assert await optimize_with_failing_read_back(2, seconds=0) == [(700, 0), (700, 0)]


@simulated(forgotten=Mutation(Rewriter, "_store", "() if is_stored else copies", "()"))
async def test_blocks_whose_rewritten_copies_could_not_be_stored_are_left_to_the_next_pass(random):
    first, second = await optimize_with_failing_read_back(1, seconds=LASTING_SECONDS)
    assert first[0] < 700 and first[1] > 0
    assert second[0] >= 700 and second[1] == 0


@simulated()
async def test_only_neighbouring_groups_that_have_much_in_common_are_compressed_as_one(random):
    machine, alike = await rig.new_machine(codec=ZSTD), blocks_in(prose(4, seed=1))
    data = b"".join([*alike, *(b"changed" + block[7:] for block in alike)])
    data += bytes(np.random.default_rng(0).integers(0, 16, 40 * BLOCK, np.uint8))
    async with machine.mount() as pool:
        lun = await write_at_random(pool, b"a", data)
        await optimize(pool)
        assert blocks_in_group(places_of(pool, lun)[0]).tolist() == [8] * 8 + [4] * 40
    async with machine.mount() as pool:
        assert await rig.get(pool, b"a") == data

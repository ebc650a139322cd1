import pytest

from engine.errors import Corruption
from engine.maintenance.blame import Affected
from engine.mapping.entries import NUMBER_MASK
from engine.mapping.tree import FIRST_PAGE
from tests.engine import rig
from tests.engine.rig import BLOCK
from tests.simulation.machine import check

DATA = rig.noise(12)
LOST = slice(4 * BLOCK, 6 * BLOCK)


async def damaged_machine():
    """Blocks 4 and 5 of "a" are beyond repair. Its snapshot has them too, and "b" has one of them."""
    machine = await rig.new_machine()
    async with machine.mount() as pool:
        lun = await rig.put(pool, b"a", DATA)
        await pool.snapshots.snapshot([lun], b"s")
        await rig.put(pool, b"b", bytes(600 * BLOCK) + DATA[5 * BLOCK :][:BLOCK])
        await rig.put(pool, b"sound", DATA[:BLOCK])
        offset = rig.place_of(pool, lun, 4)[1]
    machine.disks[0].damage(offset, 2 * BLOCK)
    return machine


async def scrub(pool):
    return await pool.scrubber.scrub(rig.no_progress)


async def test_scrub_names_each_lun_and_range_that_it_cannot_repair():
    async with (await damaged_machine()).mount() as pool:
        report = await scrub(pool)
        assert report.damaged_blocks == 2
        assert report.affected == [
            Affected(b"a", [(4 * BLOCK, 2 * BLOCK)]),
            Affected(b"a@s", [(4 * BLOCK, 2 * BLOCK)]),
            Affected(b"b", [(600 * BLOCK, BLOCK)]),
        ]
        lun = pool.namespace.resolve(b"a")
        assert await pool.reader.read(lun, LOST.stop, len(DATA)) == DATA[LOST.stop :]


async def test_overwriting_and_deleting_damaged_ranges_ends_the_damage():
    async with (await damaged_machine()).mount() as pool:
        await pool.writer.write(pool.namespace.resolve(b"a"), LOST.start, rig.noise(2, 1))
        await pool.ranges.discard(pool.namespace.resolve(b"b"), 600 * BLOCK, BLOCK)
        await pool.namespace.unlink(rig.root(pool), b"a@s")
        report = await scrub(pool)
        assert (report.affected, report.damaged_blocks) == ([], 0)
        await pool.upkeep.settle()
        assert await check(pool) == {}


@pytest.mark.parametrize("finder", ["scrub", "read"])
@pytest.mark.parametrize("remount", [False, True])
async def test_new_data_is_never_deduplicated_against_a_block_known_to_be_bad(finder, remount):
    machine = await damaged_machine()

    async def restore(pool):
        await rig.put(pool, b"restored", DATA)
        assert await rig.get(pool, b"restored") == DATA
        assert pool.context.counters.dedup_hits == 10

    async with machine.mount() as pool:
        if finder == "scrub":
            await scrub(pool)
        else:
            with pytest.raises(Corruption):
                await rig.get(pool, b"a")
        if not remount:
            await restore(pool)
    if remount:
        async with machine.mount() as pool:
            await restore(pool)


async def test_collection_moves_on_past_a_bad_block_without_hiding_the_loss():
    async with (await damaged_machine()).mount() as pool:
        lun = pool.namespace.resolve(b"a")
        segment = rig.place_of(pool, lun, 4)[0]
        left = await pool.collector.move_all(lambda rows: rows.take(rows.slots == segment), rig.no_progress)
        assert left == 1 and list(pool.collector.victims.stuck) == [segment]
        assert rig.place_of(pool, lun, 3)[0] != segment
        assert await pool.reader.read(lun, 0, LOST.start) == DATA[: LOST.start]
        with pytest.raises(Corruption):
            await pool.reader.read(lun, LOST.start, BLOCK)
        assert len((await scrub(pool)).affected) == 3


async def test_scrub_heals_parity_that_no_read_would_touch():
    machine = await rig.filled_machine({b"a": rig.noise(20)}, (3, 1))
    async with machine.mount() as pool:
        segment = rig.place_of(pool, pool.namespace.resolve(b"a"), 0)[0]
        position = pool.metadata.segments.stored(segment).stripe.position_of(segment, 2)
        machine.disks[position].damage(rig.GEOMETRY.slot_offset(segment), 3 * BLOCK)
        assert [(await scrub(pool)).healed_sectors for _ in range(2)] == [3, 0]
        assert pool.members.by_position[position].record.checksum_errors == 3


async def test_scrub_names_the_range_under_a_lost_leaf():
    machine = await rig.filled_machine({b"a": rig.compressible(3) + bytes(600 * BLOCK) + b"end"})
    async with machine.mount() as pool:
        leaf = FIRST_PAGE + (pool.trees.entry(pool.namespace.resolve(b"a").map, 0, 1) & NUMBER_MASK)
        await pool.metadata.destager.destage()
        pool.metadata.store.stored.write(leaf, pool.metadata.store.stored.read(leaf))
    async with machine.mount(read_only=True) as pool:
        rig.destroy_page(machine, pool, leaf)
    async with machine.mount() as pool:
        report = await scrub(pool)
        assert report.affected == [Affected(b"a", [(0, 512 * BLOCK)])]
        assert len(report.damaged_metadata) == 1
        await pool.namespace.unlink(rig.root(pool), b"a")
        assert not (await scrub(pool)).affected

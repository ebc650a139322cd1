"""Whole pools whose ledger is far larger than the memory for it: collection, damage, and the upgrade to it."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import trio

from engine.datapath.matching import Matching
from engine.errors import Corruption, NoSpace, Unavailable
from engine.maintenance.collection_policy import Effort
from engine.maintenance.reshaping.rebuild import Rebuild
from engine.maintenance.scrub import Scrubber
from engine.maintenance.victims import Victims
from engine.metadata.journal import Journal
from engine.metadata.pages import PageKind
from engine.pool.checking import check_pool
from engine.pool.recovery import Mode
from engine.storage.descriptors import Kind
from engine.storage.features import Feature
from engine.storage.ledger import giving_up
from engine.storage.ledger.directory import FIRST_DIRECTORY_REGION, FIRST_TALLY_REGION
from engine.storage.ledger.slot_rows import SlotRows
from tests.engine import rig
from tests.engine.rig import BLOCK
from tests.golden import reader
from tests.golden.images import pages_of
from tests.simulation.bad_sectors import health
from tests.simulation.client import problems_of
from tests.simulation.ledger_view import entries_of, lacking, rows_of
from tests.simulation.mutation import Mutation, simulated
from tests.simulation.scheduling import run_seeded

# A stretch is then one region, of 128 slots.
GEOMETRY = replace(rig.GEOMETRY, journal_bytes=256 << 10)
SETTINGS = {"translation_entries": 128, "index_tuples": 1 << 16, "codec": 0, "batch_blocks": 200}
# Each takes about 50 segments.
NAMES = [b"f%d" % number for number in range(14)]
FILE_BLOCKS = 650


def content(name):
    return rig.noise(FILE_BLOCKS, NAMES.index(name))


async def build(count, slots):
    machine = await rig.new_machine(slots=slots, geometry=GEOMETRY, **SETTINGS)
    async with machine.mount(delays=False) as pool:
        for name in NAMES[:count]:
            await rig.put(pool, name, content(name))
    return machine


_BUILT = {}


async def pool_of(count, slots):
    if (count, slots) not in _BUILT:
        _BUILT[count, slots] = await build(count, slots)
    return rig.copy_of(_BUILT[count, slots])


def sectors_of(machine, region):
    metadata = rig.metadata_of(rig.copy_of(machine))
    area = metadata.checkpoints.regions._area(entries_of(metadata)[region])
    return {area.first // BLOCK, area.second // BLOCK}


def destroy(machine, region):
    for sector in sectors_of(machine, region):
        machine.disks[0].damage(sector * BLOCK, BLOCK)


async def with_a_region_of_descriptors():
    """Returns a pool, the third region of its descriptors, and the files that have and have no blocks there."""
    machine = await pool_of(8, 900)
    async with machine.mount(read_only=True) as pool:
        table = pool.metadata.segments.descriptors.table
        region, inside = table.first_region + 2, []
        for name in NAMES[:8]:
            lun = pool.namespace.resolve(name)
            segments = {rig.place_of(pool, lun, block)[0] for block in range(FILE_BLOCKS)}
            inside += [name] * (region in map(table.region_of, segments))
    # No page may lie there, or its loss would hide that of the data.
    async with machine.mount(Mode.REPAIR, delays=False) as pool:
        pool.metadata.segments.descriptors.note_recounted()
        slots = type(pool.storage.slots)
        with mock.patch.object(slots, "_choose", lambda self, spare_first: self._descriptors.high):
            await pool.collector.move_all(
                lambda rows: rows.take((rows.slots // 128 == 2) & (rows.kinds != Kind.DATA)), rig.no_progress
            )
    return machine, region, inside, [name for name in NAMES[:8] if name not in inside]


@simulated(near_only=Mutation(Victims, "_search", "len(victims) or windows.is_whole(tallies())", "True"))
async def test_victims_are_found_in_any_stretch_although_a_busy_round_reads_only_a_few(random):
    machine = await rig.new_machine(slots=2000, geometry=GEOMETRY, **SETTINGS)
    async with machine.mount_and_abandon(Mode.REPAIR, delays=False) as pool:
        descriptors, full = pool.metadata.segments.descriptors, pool.space.segment_bytes
        # The other stretches have more garbage than the one with the victims, but too thinly spread.
        for slot in range(384, 1536):
            descriptors.vacancy.take(slot)
            descriptors.describe(slot, Kind.DATA)
            descriptors.seal(slot, 1, full // BLOCK, slot)
            share = 0.1 if 900 <= slot < 906 else 1 if slot // 128 == 7 else 0.8
            descriptors.add_live(slot, int(full * share))
        reading = mock.patch.object(
            SlotRows, "read_stretch", autospec=True, side_effect=SlotRows.read_stretch
        )
        with reading as reads:
            assert not len(await pool.collector.victims.choose(Effort.BUSY, starved=False))
        assert 0 < reads.call_count <= 5
        victims = await pool.collector.victims.choose(Effort.IDLE, starved=False)
        assert set(victims[victims >= 384].tolist()) == set(range(900, 906))


@simulated()
async def test_a_pool_of_many_stretches_gives_all_its_garbage_back(random):
    machine = await pool_of(14, 1100)
    async with machine.mount(delays=False) as pool:
        for name in NAMES:
            for block in range(0, FILE_BLOCKS - 8, 8):
                await pool.writer.write(pool.namespace.resolve(name), block * BLOCK, bytes(4 * BLOCK))
        expected, before = await rig.contents(pool, NAMES), len(rows_of(pool, Kind.DATA))
        await pool.upkeep.settle()
        assert len(pool.metadata.segments.descriptors.stretches()) > 5
        assert len(rows_of(pool, Kind.DATA)) < 0.6 * before
        assert await rig.contents(pool, NAMES) == expected
    assert not await problems_of(machine)


@simulated()
async def test_descriptors_that_give_no_answer_hold_up_neither_writes_nor_deletes_and_cost_nothing(random):
    machine, region, inside, outside = await with_a_region_of_descriptors()
    machine.disks[0].unreadable = sectors_of(machine, region)
    async with machine.mount(delays=False) as pool:
        with pytest.raises(Unavailable):
            for block in range(FILE_BLOCKS):
                await pool.reader.read(pool.namespace.resolve(inside[1]), block * BLOCK, BLOCK)
        assert health(pool) == "unavailable"
        await rig.put(pool, b"again", content(inside[1]))
        assert await rig.get(pool, b"again") == content(inside[1])
        await pool.namespace.unlink(rig.root(pool), inside[0])
        await pool.upkeep.settle()
        assert pool.metadata.segments.descriptors.debits
        assert await rig.contents(pool, outside) == {name: content(name) for name in outside}
    machine.disks[0].unreadable.clear()
    async with machine.mount(delays=False) as pool:
        await pool.upkeep.settle()
        assert not pool.metadata.segments.descriptors.debits
        assert await rig.get(pool, inside[1]) == content(inside[1])
    assert not await problems_of(machine)


async def repair(machine):
    async with machine.mount(Mode.ACCEPT_LOSS, delays=False) as pool:
        return await check_pool(pool, True, rig.no_progress)


@simulated(
    reused=Mutation(
        giving_up, "_bury", "FREE if is_free else known.get(slot, tombstone)", "known.get(slot, FREE)"
    ),
    deduplicated=Mutation(Matching, "_drop_unreadable", " or self._faults.lost_regions", ""),
)
async def test_lost_descriptors_cost_only_their_own_segments_once_the_loss_is_accepted(random):
    machine, region, inside, outside = await with_a_region_of_descriptors()
    destroy(machine, region)
    async with machine.mount(delays=False) as pool:
        with pytest.raises(Corruption):
            for block in range(FILE_BLOCKS):
                await pool.reader.read(pool.namespace.resolve(inside[1]), block * BLOCK, BLOCK)
        await rig.put(pool, b"again", content(inside[1]))
        assert await rig.get(pool, b"again") == content(inside[1])
        await pool.namespace.unlink(rig.root(pool), b"again")
        assert health(pool) == "damaged" and not (await pool.scrubber.scrub(rig.no_progress)).is_clean
    assert (await repair(machine)).unreadable == ["region 2 of the descriptors"]
    assert (await problems_of(machine)).keys() == {"blocks whose place is lost"}
    fresh = {b"new": rig.noise(2 * FILE_BLOCKS, 99), b"restored": content(inside[1])}
    async with machine.mount(delays=False) as pool:
        for name, data in fresh.items():
            await rig.put(pool, name, data)
        # If their slots had been used again, this would take live bytes from the new segments.
        for name in inside:
            await pool.namespace.unlink(rig.root(pool), name)
        await pool.upkeep.settle()
        assert await rig.contents(pool, [*fresh, *outside]) == fresh | {
            name: content(name) for name in outside
        }
        assert (await pool.scrubber.scrub(rig.no_progress)).is_clean
    assert not await problems_of(machine)


@simulated(left=Mutation(Scrubber, "_rescue", "self._context.health.reason is None", "False"))
async def test_scrub_writes_a_damaged_region_again_from_memory(random):
    machine, region, inside, _ = await with_a_region_of_descriptors()
    machine.settings = replace(machine.settings, translation_entries=4096)
    async with machine.mount(delays=False) as pool:
        assert await rig.get(pool, inside[1]) == content(inside[1])
        destroy(machine, region)
        assert (await pool.scrubber.scrub(rig.no_progress)).is_clean
    async with machine.mount(read_only=True) as pool:
        assert await rig.get(pool, inside[1]) == content(inside[1])
    assert not await problems_of(machine)


@pytest.mark.parametrize("fault", ["damaged", "unreadable"])
def test_tallies_that_are_lost_are_counted_again(fault):
    async def scenario():
        machine = await pool_of(8, 900)
        async with machine.mount(read_only=True) as pool:
            sizes = (pool.space.data_bytes, pool.metadata.segments.descriptors.free_count)
        if fault == "damaged":
            destroy(machine, FIRST_TALLY_REGION)
        else:
            machine.disks[0].unreadable = sectors_of(machine, FIRST_TALLY_REGION)
        async with machine.mount(delays=False) as pool:
            assert (pool.space.data_bytes, pool.metadata.segments.descriptors.free_count) == sizes
            assert health(pool) == "ok"
        assert not await problems_of(machine)

    run_seeded(1, scenario)


@simulated()
async def test_a_lost_part_of_the_directory_is_given_up_with_all_that_it_listed(random):
    files, first = {b"a": rig.noise(300)}, PageKind.FINGERPRINTS.first_page
    machine = await rig.filled_machine(files, slots=400, **SETTINGS | {"translation_entries": 64})
    async with machine.mount(delays=False) as pool:
        for region in range(1, 8):
            pool.metadata.store.replace(first + 256 * region, np.arange(512))
        part = pool.metadata.checkpoints.ledger.directory.table.region_of(first // 256)
    assert part >= FIRST_DIRECTORY_REGION
    destroy(machine, part)
    assert "of the directory" in (await repair(machine)).unreadable[0]
    async with machine.mount(delays=False) as pool:
        await rig.put(pool, b"b", data := rig.noise(300, 1))
        await pool.upkeep.settle()
        assert await rig.contents(pool, [b"a", b"b"]) == files | {b"b": data}
    assert not await problems_of(machine)


@simulated(skipped=Mutation(Rebuild, "fill", "for region in skipped]", "for region in ()]"))
async def test_a_replacement_does_not_pass_over_segments_whose_descriptors_give_no_answer(random):
    machine, region, inside, _ = await with_a_region_of_descriptors()
    machine.disks[0].unreadable = sectors_of(machine, region)
    async with machine.mount(delays=False) as pool:
        await pool.reshaper.start_replacing(pool.members.by_position[0], machine.plug_in())
        assert "the segments in region 2 of the descriptors" in (await pool.reshaper.finish()).metadata
        machine.disks[0].unreadable.clear()
        await trio.sleep(60)
        assert not await pool.reshaper.finish()
    del machine.disks[0]
    async with machine.mount(read_only=True) as pool:
        assert await rig.get(pool, inside[1]) == content(inside[1])


@simulated(
    partial=Mutation(Journal, "_take_cut", "boot.ledger if ledger.is_switching else changed", "changed")
)
async def test_an_upgrade_to_the_ledger_survives_a_power_cut_at_any_write(random):
    files, images = {name: rig.noise(300, seed) for seed, name in enumerate((b"a", b"b"))}, []
    with lacking(Feature.LEDGER):
        machine = await rig.filled_machine(files, **SETTINGS)
    async with machine.mount() as pool:
        machine.watch(lambda: images.append(machine.after_power_cut()))
        await pool.upgrader.upgrade(rig.no_progress)
        machine.watch(lambda: None)
        assert pool.context.counters.ledger_regions_written
    assert {bool(pages_of(image).ledger) for image in images} == {False, True}
    for image in images[::2]:
        async with image.mount(delays=False) as pool:
            assert await rig.contents(pool, files) == files
            await trio.sleep(5)
            assert pool.metadata.checkpoints.ledger.is_paged == (Feature.LEDGER in pool.members.features)
        assert not await problems_of(image)
    assert not any(pages_of(machine).cells(reader.DESCRIPTORS, 0, 512))


@simulated()
async def test_a_pool_whose_boot_area_is_full_takes_writes_again_after_an_upgrade(random):
    with lacking(Feature.LEDGER):
        machine = await rig.new_machine(slots=1200, geometry=replace(rig.GEOMETRY, boot_bytes=16 << 10))

    async def add_metadata(pool, first, count):
        images = np.random.default_rng(first).integers(0, 1 << 62, (count, 512))
        for page, cells in enumerate(images, PageKind.FINGERPRINTS.first_page + 1000 + first):
            await pool.metadata.destager.room()
            pool.metadata.store.replace(page, cells)
        await pool.metadata.destager.destage()

    async with machine.mount(delays=False) as pool:
        await add_metadata(pool, 0, 3800)
        with pytest.raises(NoSpace, match="lsfs upgrade"):
            await rig.put(pool, b"refused", rig.noise(100))
        await pool.upgrader.upgrade(rig.no_progress)
        await add_metadata(pool, 3800, 3800)
        await rig.put(pool, b"a", rig.noise(100))
        assert len(rows_of(pool, Kind.REBUILDABLE_PAGES)) * 48 > 16 << 10
    async with machine.mount(read_only=True) as pool:
        assert await rig.get(pool, b"a") == rig.noise(100)

"""What a damaged or unreadable region of the ledger must not cost, and what keeps the boot area from filling."""

import contextlib
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import trio

from engine.bucket.regions import BucketRegions
from engine.datapath.matching import Matching
from engine.datapath.space import Space
from engine.errors import Corruption, NoSpace, Unavailable
from engine.maintenance.contents import Inventory
from engine.metadata import checkpoint
from engine.metadata.pages import PageKind
from engine.pool.checking import check_pool
from engine.pool.recovery import Mode
from engine.storage.descriptors import PAGE_KINDS, Kind
from engine.storage.ledger import giving_up, vacancy
from tests.engine import rig
from tests.engine.rig import BLOCK
from tests.simulation import bucket_host
from tests.simulation.client import problems_of
from tests.simulation.ledger_view import rows_of
from tests.simulation.mutation import Mutation, simulated
from tests.simulation.test_ledger import (
    GEOMETRY,
    SETTINGS,
    content,
    destroy,
    pool_of,
    repair,
    sectors_of,
    with_a_region_of_descriptors,
)


@simulated(freed=Mutation(giving_up, "_traces", "note_links(ledger.descriptors.in_memory())", "pass"))
async def test_accepting_a_loss_keeps_the_second_copies_that_unfiled_descriptors_link_to(random):
    machine = await pool_of(8, 900)
    async with machine.mount_and_abandon(delays=False) as pool:
        descriptors = pool.metadata.segments.descriptors
        table, pages = descriptors.table, rows_of(pool, *PAGE_KINDS)
        pages = pages.take(pages.slots // table.region_rows == 3)
        regions = set(map(table.region_of, [*pages.slots.tolist(), *pages.copies.tolist()]))
        # Any change of its live bytes makes a segment's descriptor unfiled, and leaves that of its copy filed.
        for segment in pages.slots.tolist():
            descriptors.correct_live(segment, 0)
        await pool.metadata.journal.checkpoint()
        machine = machine.after_power_cut()
    for region in regions:
        destroy(machine, region)
    await repair(machine)
    fresh = rig.noise(2400, 99)
    async with machine.mount(delays=False) as pool:
        await pool.metadata.destager.checkpoint()
        await rig.put(pool, b"new", fresh)
        # Emptying a segment frees the slot that it links to as well.
        await pool.collector.move_all(
            lambda rows: rows.take(np.isin(rows.slots, pages.slots) & (rows.kinds != Kind.DATA)),
            rig.no_progress,
        )
    async with machine.mount(read_only=True) as pool:
        assert await rig.get(pool, b"new") == fresh


@simulated(deduplicated=Mutation(Matching, "_drop_unreadable", "self._blocks.try_descriptors", "len"))
async def test_a_new_file_shares_no_block_whose_descriptor_was_lost_unnoticed(random):
    machine, region, inside, _ = await with_a_region_of_descriptors()
    destroy(machine, region)
    # In a pool this small, a search for free slots or for garbage would come across the region by chance.
    with mock.patch.object(vacancy, "_FEWEST_KNOWN", 0):
        async with machine.mount(Mode.REPAIR, delays=False) as pool:
            assert not pool.context.faults.has_loss
            await rig.put(pool, b"restored", content(inside[1]))
            assert await rig.get(pool, b"restored") == content(inside[1])


@pytest.mark.parametrize("repairs", [False, True])
def test_check_names_a_damaged_region_so_that_the_owner_can_give_it_up(repairs):
    @simulated()
    async def scenario(random):
        machine, region, _, _ = await with_a_region_of_descriptors()
        destroy(machine, region)
        async with machine.mount(Mode.REPAIR if repairs else Mode.NORMAL, read_only=not repairs) as pool:
            report = await check_pool(pool, repairs, rig.no_progress)
        assert report.unreadable == ["region 2 of the descriptors"] and not report.finished
        assert (await repair(machine)).finished
        assert (await problems_of(machine)).keys() == {"blocks whose place is lost"}

    scenario()


@simulated(skipped=Mutation(Inventory, "candidate_pages", "all_numbers()", "numbers([])"))
async def test_a_segment_does_not_count_as_sound_while_the_directory_hides_its_pages(random):
    first = PageKind.FINGERPRINTS.first_page
    machine = await rig.new_machine(slots=400, **SETTINGS | {"translation_entries": 64})
    async with machine.mount(delays=False) as pool:
        pages = [first + 256 * region for region in range(24)]
        for page in pages:
            pool.metadata.store.replace(page, np.arange(512))
        segment = pool.metadata.store.table.lookup(pages[0]).segment
        part = pool.metadata.checkpoints.ledger.directory.table.region_of(first // 256)
    machine.disks[0].unreadable = sectors_of(machine, part)
    async with machine.mount(read_only=True) as pool:
        inventory, lost = Inventory(pool.context, pool.metadata, pool.blocks), np.zeros(4096, np.uint8)
        # A replacement takes an empty list for leave to drop the old member.
        with pytest.raises(Unavailable):
            await inventory.candidate_pages(segment, lost)
        machine.disks[0].unreadable.clear()
        await trio.sleep(60)
        assert pages[0] in await inventory.candidate_pages(segment, lost)


@simulated(stored=Mutation(checkpoint.Checkpoint, "encode", "> _most_rows(data)", "< 0"))
async def test_giving_up_more_descriptors_than_a_checkpoint_can_hold_leaves_a_pool_that_opens(random):
    machine = await rig.filled_machine({b"a": rig.noise(10)}, slots=14000, geometry=GEOMETRY, **SETTINGS)
    with mock.patch.object(checkpoint, "_MOST_ROWS", 4096):
        async with machine.mount_and_abandon(Mode.REPAIR, delays=False) as pool:
            descriptors = pool.metadata.segments.descriptors
            # As in a pool that was once nearly full, these slots have been used and are not known to be free.
            descriptors.vacancy.ordinary.raise_high(1024)
            descriptors.vacancy.ordinary.high = 13824
            regions = sorted(set(map(descriptors.table.region_of, range(1024, 13824))))
            await giving_up.give_up_regions(pool.metadata.checkpoints.ledger, regions)
            with contextlib.suppress(Corruption):
                await pool.metadata.journal.checkpoint()
            machine = machine.after_power_cut()
        async with machine.mount(read_only=True) as pool:
            assert await rig.get(pool, b"a") == rig.noise(10)


async def host_with_a_small_boot_area(random):
    def with_small_boot_area(old, **changes):
        return replace(old, **changes | ({"boot_bytes": 16 << 10} if "boot_bytes" in changes else {}))

    with mock.patch.object(bucket_host, "replace", with_small_boot_area):
        return await bucket_host.Host.formatted(random, slots=1000, lag_bytes=8 << 20, lag_segments=400)


@simulated(unlimited=Mutation(Space, "admit_as_measured", "self.metadata_segments_left", "1000"))
async def test_writes_are_refused_before_segments_of_regions_fill_the_boot_area_of_a_bucket(random):
    host = await host_with_a_small_boot_area(random)
    first = PageKind.FINGERPRINTS.first_page // 256 + 100
    async with host.mount(delays=False) as pool:
        await rig.put(pool, b"a", rig.noise(10))
        # Full segments of regions, which merging cannot make fewer.
        count = 70 * pool.space.segment_bytes // BLOCK
        contents = np.random.default_rng(0).integers(0, 1 << 62, (count, 256, 2))
        await pool.metadata.checkpoints.regions.replace(dict(enumerate(contents, first)))
        await pool.metadata.destager.destage()
        with pytest.raises(NoSpace, match="boot area can list; delete"):
            await rig.put(pool, b"refused", rig.noise(100, 1))
        assert await rig.get(pool, b"a") == rig.noise(10)
        await pool.namespace.unlink(rig.root(pool), b"a")


@simulated(unmerged=Mutation(BucketRegions, "_stragglers", "not self._has_merged and", "False and"))
async def test_short_segments_of_regions_do_not_pile_up_in_the_boot_area_of_a_bucket(random):
    host = await host_with_a_small_boot_area(random)
    first = PageKind.FINGERPRINTS.first_page // 256 + 100
    contents = np.random.default_rng(0).integers(0, 1 << 62, (240, 256, 2))
    async with host.mount(delays=False) as pool:
        # A pool that is being filled leaves regions behind that never change again.
        for at in range(0, len(contents), 2):
            await pool.metadata.checkpoints.regions.replace(
                dict(enumerate(contents[at : at + 2], first + at))
            )
            await pool.metadata.destager.destage()
        assert pool.metadata.segments.descriptors.segment_count[Kind.REGIONS] < 80
    async with host.other(host.bucket.copy()).mount(read_only=True) as pool:
        regions = pool.metadata.checkpoints.regions
        assert all(
            np.array_equal(regions.read(region), words) for region, words in enumerate(contents, first)
        )

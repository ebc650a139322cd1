"""What a damaged or unreadable region of the ledger must not cost, and what keeps the boot area from filling."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import trio

from engine.bucket.regions import BucketRegions
from engine.datapath.matching import Matching
from engine.errors import Unavailable
from engine.maintenance.contents import Inventory
from engine.metadata.pages import PageKind
from engine.pool.checking import check_pool
from engine.pool.recovery import Mode
from engine.storage.descriptors import PAGE_KINDS, Kind
from engine.storage.ledger import giving_up, vacancy
from tests.engine import rig
from tests.simulation import bucket_host
from tests.simulation.client import problems_of
from tests.simulation.ledger_view import rows_of
from tests.simulation.mutation import Mutation, simulated
from tests.simulation.test_ledger import (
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


@simulated(deduplicated=Mutation(Matching, "_drop_unreadable", "if self._faults.unlisted_loss", "if False"))
async def test_a_file_restored_after_a_remount_shares_no_block_whose_descriptor_is_lost(random):
    machine, region, inside, _ = await with_a_region_of_descriptors()
    destroy(machine, region)
    async with machine.mount(delays=False) as pool:
        assert not (await pool.scrubber.scrub(rig.no_progress)).is_clean
    # In a pool this small, a search for free slots or for garbage would come across the region by chance.
    with mock.patch.object(vacancy, "_FEWEST_KNOWN", 0):
        async with machine.mount(Mode.REPAIR, delays=False) as pool:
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


@simulated(unmerged=Mutation(BucketRegions, "_stragglers", "not self._has_merged and", "False and"))
async def test_short_segments_of_regions_do_not_pile_up_in_the_boot_area_of_a_bucket(random):
    def with_small_boot_area(old, **changes):
        return replace(old, **changes | ({"boot_bytes": 16 << 10} if "boot_bytes" in changes else {}))

    with mock.patch.object(bucket_host, "replace", with_small_boot_area):
        host = await bucket_host.Host.formatted(random, slots=1000, lag_bytes=8 << 20, lag_segments=400)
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

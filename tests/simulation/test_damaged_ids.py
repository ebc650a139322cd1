"""Damage to the pages that describe segments, and to what tells an encrypted pool that it was rolled back."""

import contextlib

import pytest

from engine.errors import Refused
from engine.metadata.pages import PageKind
from engine.pool.recovery import Mode
from engine.storage.features import Feature
from tests.engine import rig
from tests.simulation.client import problems_of
from tests.simulation.ledger_view import lacking
from tests.simulation.mutation import simulated
from tests.simulation.scheduling import run_seeded

DATA = rig.noise(8)


@simulated()
async def test_a_pool_that_lost_its_newest_boot_side_and_a_journal_record_can_still_be_read(random):
    machine, geometry = await rig.encrypted_machine(), rig.GEOMETRY
    async with machine.mount() as pool:
        await rig.put(pool, b"old", DATA)
    async with machine.mount() as pool:
        position = pool.metadata.journal.ring.head.position
        for seed in (1, 2, 3):
            await rig.put(pool, b"new%d" % seed, rig.noise(2, seed))
    for area in (geometry.boot_side(pool.storage.checkpoints.boot._side), geometry.journal.part(position, 0)):
        for offset in (area.first, area.second):
            machine.disks[0].damage(offset, rig.BLOCK)
    with contextlib.suppress(Refused):
        async with machine.mount(Mode.ACCEPT_LOSS):
            pass
    async with machine.mount(read_only=True) as pool:
        assert await rig.get(pool, b"old") == DATA


async def destroy_only(machine, pool, page):
    """Moves a page into a segment of its own, damages that and its copy, and drops the page from the cache."""
    store = pool.metadata.store
    await pool.metadata.destager.destage()
    with store.transaction():
        store.replace(page, store.page(page).copy())
    await pool.metadata.destager.destage()
    rig.destroy_page(machine, pool, page)
    store._cache.discard(page)


@pytest.mark.parametrize("kind", [PageKind.DESCRIPTORS, PageKind.SEGMENT_IDS])
@pytest.mark.parametrize("finder", ["destage", "scrub"])
def test_a_damaged_page_of_descriptors_or_ids_is_written_again_from_memory(kind, finder):
    run_seeded(1, damage_while_mounted, kind, finder)


async def damage_while_mounted(kind, finder):
    with lacking(Feature.LEDGER):
        machine = await rig.encrypted_machine()
    async with machine.mount() as pool:
        await rig.put(pool, b"a", DATA)
        await destroy_only(machine, pool, kind.first_page)
        if finder == "destage":
            await rig.put(pool, b"b", rig.noise(2, 1))
            await pool.metadata.destager.destage()
        assert (await pool.scrubber.scrub(rig.no_progress)).is_clean
        assert await rig.get(pool, b"a") == DATA
    async with machine.mount() as pool:
        assert await rig.get(pool, b"a") == DATA
    assert not await problems_of(machine)


@simulated()
async def test_a_damaged_page_of_ids_does_not_take_its_neighbour_along(random):
    with lacking(Feature.LEDGER):
        machine = await rig.encrypted_machine(slots=400)
    async with machine.mount() as pool:
        lun = await rig.put(pool, b"a", DATA)
        await rig.put(pool, b"filler", rig.noise(1800, 1))
        assert rig.place_of(pool, lun, 0)[0] < 128
        await destroy_only(machine, pool, PageKind.SEGMENT_IDS.first_page + 1)
        damaged = machine.after_kill()
    async with damaged.mount(read_only=True) as pool:
        assert await rig.get(pool, b"a") == DATA

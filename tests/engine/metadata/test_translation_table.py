import numpy as np
import pytest
import trio
import trio.testing

from engine.metadata import translation_table
from engine.metadata.pages import PageKind
from engine.metadata.translation_table import RegionState
from engine.storage.descriptors import PAGE_KINDS
from engine.storage.stream import ID_BYTES
from tests.engine import rig
from tests.engine.rig import metadata_of
from tests.simulation.ledger_view import entries_of, located_pages

ENTRIES = rig.GEOMETRY.region_entries
# Two pages in each of four regions.
PAGES = [PageKind.TREE.first_page + ENTRIES * region + index for region in range(4) for index in (0, 1)]
REGIONS = [page // ENTRIES for page in PAGES[::2]]
NONE_CARRIED = 0


@pytest.fixture
def one_by_one(monkeypatch):
    monkeypatch.setattr(translation_table, "_REGIONS_AT_ONCE", 1)


def move(store, pages, version):
    for page in pages:
        store.replace(page, np.arange(512) % (2 + version) + version)


def versions(store):
    return [store.cell(page << 9) for page in PAGES]


def surplus_live_bytes(metadata):
    """What the descriptors count beyond the current copies: above 0 is a leak, below 0 a double release."""
    table = metadata.store.table
    pages = located_pages(metadata).tolist()
    lengths = [table.lookup(page)[1] & 0xFFFF for page in pages]
    live = metadata.segments.descriptors.live_bytes
    return sum(live[kind] for kind in PAGE_KINDS) - sum(n + ID_BYTES for n in lengths if n)


async def stored_once(**settings):
    machine = await rig.new_machine(**settings)
    metadata = metadata_of(machine)
    move(metadata.store, PAGES, 1)
    await metadata.destager.destage()
    return machine, metadata


def hold_conversions(context):
    """Each region's write waits for a release of the semaphore. Other offloaded work goes ahead."""
    gate = trio.Semaphore(0)

    async def offload(work):
        if getattr(work, "__name__", "") == "write":
            await gate.acquire()
        return work()

    context.runtime.offload = offload
    return gate


async def converting(machine):
    context = machine.context()
    gate = hold_conversions(context)
    return metadata_of(machine, context), gate, context.counters


async def test_lookups_are_right_and_never_wait_in_every_region_state(one_by_one):
    machine, before = await stored_once()
    expected = {page: before.store.table.lookup(page) for page in PAGES}
    metadata, gate, counters = await converting(machine)
    table = metadata.store.table
    move(metadata.store, PAGES[::2], 2)
    expected |= {page: table.lookup(page) for page in PAGES[::2]}
    table.freeze()
    async with trio.open_nursery() as nursery:
        nursery.start_soon(table.destage, NONE_CARRIED)
        gate.release()
        await trio.testing.wait_all_tasks_blocked()
        states = [table.region_state(region) for region in REGIONS[:3]]
        assert states == [RegionState.CONVERTED, RegionState.CONVERTING, RegionState.PENDING]
        misses = counters.translation_misses
        assert {page: table.lookup(page) for page in PAGES} == expected
        assert counters.translation_misses == misses + 4
        assert tuple(table.regions.read(REGIONS[0])[0]) == expected[PAGES[0]]
        assert tuple(table.regions.read(REGIONS[1])[0]) == before.store.table.lookup(PAGES[2])
        nursery.cancel_scope.cancel()


async def test_regions_that_are_being_converted_together_answer_lookups_without_a_device():
    machine, before = await stored_once()
    metadata, gate, _ = await converting(machine)
    table, expected = metadata.store.table, [before.store.table.lookup(page) for page in PAGES[1::2]]
    move(metadata.store, PAGES[::2], 2)
    table.freeze()
    async with trio.open_nursery() as nursery:
        nursery.start_soon(table.destage, NONE_CARRIED)
        await trio.testing.wait_all_tasks_blocked()
        assert set(map(table.region_state, REGIONS)) == {RegionState.CONVERTING}
        machine.disks[0].knows_cache = False
        assert [metadata.fetcher.look_nowait(table.lookup, page) for page in PAGES[1::2]] == expected
        gate.release()
    assert versions(metadata.store) == [2, 1] * 4


async def test_a_page_moved_twice_and_again_while_frozen_releases_each_copy_once():
    machine, metadata = await stored_once()
    store = metadata.store
    for version in (2, 3):
        move(store, PAGES[:1], version)
    store.table.freeze()
    move(store, PAGES[:1], 4)
    newest = store.table.lookup(PAGES[0])
    await store.table.destage(NONE_CARRIED)
    assert store.table.lookup(PAGES[0]) == newest
    assert surplus_live_bytes(metadata) == int(store.table.regions.read(REGIONS[0])[0, 1] & 0xFFFF) + ID_BYTES
    await metadata.destager.checkpoint()
    for each in (metadata_of(machine.after_power_cut()), metadata):
        await each.destager.destage()
        assert surplus_live_bytes(each) == 0
        assert versions(each.store) == [4] + [1] * 7


async def test_a_crash_at_each_bookmark_resumes_there_and_releases_each_copy_once(one_by_one):
    machine, _ = await stored_once()
    metadata, gate, _ = await converting(machine)
    for version in (2, 3):
        move(metadata.store, PAGES, version)
    metadata.store.table.freeze()
    move(metadata.store, PAGES[::2], 4)
    crashes = []
    async with trio.open_nursery() as nursery:
        nursery.start_soon(metadata.store.table.destage, NONE_CARRIED)
        for _ in range(len(REGIONS) + 1):
            await trio.testing.wait_all_tasks_blocked()
            await metadata.journal.checkpoint()
            gate.release()
            await trio.testing.wait_all_tasks_blocked()
            crashes.append(machine.after_power_cut())
    for converted, crashed in enumerate(crashes):
        recovered = metadata_of(crashed)
        states = [recovered.store.table.region_state(region) for region in REGIONS]
        assert states.count(RegionState.CONVERTED) == converted
        assert versions(recovered.store) == [4, 3] * 4
        await recovered.destager.destage()
        assert surplus_live_bytes(recovered) == 0
        assert versions(metadata_of(crashed).store) == [4, 3] * 4


async def test_a_region_without_changes_is_not_copied():
    _, metadata = await stored_once()
    before = entries_of(metadata)
    move(metadata.store, PAGES[:1], 2)
    await metadata.destager.destage()
    after = entries_of(metadata)
    assert [after[region].position ^ before[region].position for region in REGIONS] == [1, 0, 0, 0]


async def test_dirty_entries_stay_when_clean_ones_are_evicted():
    _, metadata = await stored_once(translation_entries=4)
    table = metadata.store.table
    move(metadata.store, PAGES, 2)
    expected = [table.lookup(page) for page in PAGES]
    for page in range(PAGES[0] + 2, PAGES[0] + 100):
        table.lookup(page)
    assert [table.lookup(page) for page in PAGES] == expected

"""A check finds the notes that are lost, and repair takes them away without touching any file's content."""

import stat

import pytest

from engine.arrays import words
from engine.datapath.lun import NOTE_BYTES
from engine.metadata.pages import PageKind
from engine.pool.checking import check_pool
from engine.pool.recovery import Mode
from tests.engine import rig
from tests.engine.replicating import new_machine, protect, simulated, snapshot, versions, write
from tests.simulation.bad_sectors import isolate
from tests.simulation.client import problems_of
from tests.simulation.machine import check

PAGE = PageKind.NOTES.first_page
OF_LUN = "lost policy of a, which needs 'lsfs protect' again"
OF_SNAPSHOT = "snapshots or drafts whose place in a lineage is lost"
WHOLE_PAGE = {OF_LUN: 1, OF_SNAPSHOT: 1, "damaged pages of notes": 1}


async def protected_machine():
    """The page of notes has a segment to itself."""
    machine = await new_machine(1)
    async with machine.mount() as pool:
        await protect(pool, await rig.put(pool, b"a", b"0"), keep=(1,))
        await snapshot(pool)
    async with machine.mount(Mode.REPAIR) as pool:
        await isolate(pool, [PAGE])
    assert not await problems_of(machine)
    return machine


async def require_usable(machine):
    assert not await problems_of(machine)
    async with machine.mount() as pool:
        await protect(pool, pool.namespace.resolve(b"a"), keep=(1,))
        await write(pool, b"a", b"1")
        await snapshot(pool)
        assert await versions(pool, b"a") == [b"0", b"1"]
        assert not pool.replication.notes.lost()
        assert (await pool.scrubber.scrub(rig.no_progress)).is_clean


def garble(machine, pool):
    pool.metadata.store.set(words(PageKind.NOTES.first_cell + 16 * pool.namespace.resolve(b"a").note), -1)


def share(machine, pool):
    lun = pool.namespace.resolve(b"a")
    (lun.note,) = pool.catalog.noted.keys() - {lun.note}
    pool.catalog.save(lun)


@pytest.mark.parametrize(
    ("harm", "problems"),
    [
        (lambda machine, pool: rig.destroy_page(machine, pool, PAGE), WHOLE_PAGE),
        (garble, {OF_LUN: 1}),
        (share, {OF_LUN: 1, OF_SNAPSHOT: 1}),
    ],
    ids=["damaged", "garbled", "shared"],
)
@simulated
async def test_a_lost_note_is_reported_and_repaired(harm, problems):
    machine = await protected_machine()
    async with machine.mount(Mode.REPAIR) as pool:
        await pool.replication.notes.load()
        harm(machine, pool)
    async with machine.mount(read_only=True) as pool:
        assert await check(pool) == problems
    async with machine.mount(Mode.REPAIR) as pool:
        assert await check(pool, repair=True) == problems
    await require_usable(machine)


@simulated
async def test_scrub_goes_on_reporting_a_page_of_notes_that_was_given_up():
    machine = await protected_machine()
    async with machine.mount(Mode.REPAIR) as pool:
        pool.metadata.store.give_up(PAGE)
    async with machine.mount() as pool:
        assert (await pool.scrubber.scrub(rig.no_progress)).damaged_metadata == ["notes page 0 is damaged"]


@simulated
async def test_a_page_of_notes_that_gives_no_answer_is_given_up_only_if_the_loss_is_accepted():
    machine = await protected_machine()
    async with machine.mount(Mode.REPAIR) as pool:
        sectors = await isolate(pool, [PAGE])
    machine.disks[0].unreadable = sectors
    async with machine.mount(Mode.REPAIR) as pool:
        report = await check_pool(pool, True, rig.no_progress)
        assert (report.finished, report.unreadable) == (False, ["notes page 0"])
        assert pool.namespace.resolve(b"a").note
    async with machine.mount(Mode.ACCEPT_LOSS) as pool:
        report = await check_pool(pool, True, rig.no_progress)
        assert report.finished and report.problems.keys() >= WHOLE_PAGE.keys()
    # The slots are free now, and a real disk would remap their sectors as they are written again.
    machine.disks[0].unreadable = set()
    await require_usable(machine)


@simulated
async def test_repair_destroys_a_draft_whose_note_is_lost():
    machine = await protected_machine()
    async with machine.mount(Mode.REPAIR) as pool:
        draft = await pool.namespace.create(None, b"", stat.S_IFREG | 0o600, 0, 0)
        await pool.writer.write(draft, 0, rig.noise(4))
        await pool.flusher.drain()
        pool.catalog.set_note(draft, 3, bytes(NOTE_BYTES))
        await pool.metadata.destager.checkpoint()
    async with machine.mount(Mode.REPAIR) as pool:
        assert await check(pool, repair=True) == {OF_SNAPSHOT: 1}
    async with machine.mount() as pool:
        await pool.upkeep.settle()
        assert pool.blocks.block_count == 1
    assert not await problems_of(machine)

"""The ledger alone, against a plain model. Its segments have descriptors and no bytes."""

import contextlib
from dataclasses import replace

import numpy as np
import pytest
import trio

from engine.errors import Unavailable
from engine.metadata.journal import Journal
from engine.patience import thoroughly
from engine.storage.descriptors import Kind
from engine.storage.ledger.descriptor_table import Descriptors
from engine.storage.ledger.directory import FIRST_DIRECTORY_REGION
from engine.storage.ledger.free_slots import FreeSlots
from engine.storage.ledger.ledger import Ledger
from engine.storage.ledger.table import Table
from tests.engine import rig
from tests.simulation.ledger_view import entries_of, rows_of
from tests.simulation.mutation import Mutation, simulated

# Room for 16 unfiled rows, and for one region in the cache.
TINY = {"translation_entries": 64}


class Book:
    """Makes and empties segments of data, in a ledger and in a dictionary of their live bytes."""

    def __init__(self, machine, live=None):
        self.metadata = rig.metadata_of(machine)
        self.descriptors, self.live = self.metadata.segments.descriptors, dict(live or {})

    async def add(self, amounts):
        for amount in amounts:
            await self.metadata.destager.room()
            slot = next(self.descriptors.vacancy.slots())
            assert slot not in self.live, "a slot in use was handed out"
            self.descriptors.vacancy.take(slot)
            self.descriptors.describe(slot, Kind.DATA)
            self.descriptors.seal(slot, 1, 14, slot)
            self.descriptors.add_live(slot, amount)
            self.live[slot] = amount

    def take(self, slot, amount):
        self.descriptors.add_live(slot, -amount)
        self.live[slot] -= amount
        if not self.live[slot]:
            del self.live[slot]

    def stored(self):
        rows = rows_of(self, Kind.DATA)
        assert (rows.shapes & 0xFFFFFFFF == rows.slots).all()
        return {
            slot: live
            for slot, live in zip(rows.slots.tolist(), rows.live_bytes.tolist(), strict=True)
            if live
        }

    def require_counted(self):
        for slot in list(self.descriptors.debits):
            self.descriptors.correct_live(slot, 0)
        rows = rows_of(self)
        assert self.descriptors.tallies.agree_with([rows])
        assert self.descriptors.free_count == len(self.descriptors) - len(rows)


async def filled(count, slots, **settings):
    machine = await rig.new_machine(slots=slots, **TINY | settings)
    book = Book(machine)
    await book.add([1000] * count)
    await book.metadata.destager.destage()
    return machine, book


@simulated(
    stale_rows=Mutation(Table, "note_filed", "row != tuple(stored[key - first].tolist()) or ", ""),
    unlogged=Mutation(Ledger, "take_changed", "table.take_changed()", "table.take_changed()[1:]"),
    lost_places=Mutation(Descriptors, "must_stay", " or descriptor.vacant_places > 0", ""),
)
async def test_a_power_cut_at_any_write_leaves_the_ledger_of_one_of_the_last_two_checkpoints(random):
    machine, book = await filled(700, 1000)
    cuts, durable = [], dict(book.live)

    def interfere():
        if random.random() < 0.25:
            cuts.append((machine.after_power_cut(), durable, states))

    runtime = book.metadata.journal._context.runtime
    offload = runtime.offload

    async def change_meanwhile(work):
        # Other tasks go on while regions are written.
        if len(states) < 12:
            slot = random.choice(recent)
            book.take(slot, book.live[slot] > 1)
            states.append(dict(book.live))
        return await offload(work)

    machine.watch(interfere)
    for round in range(12):
        states = []
        for _ in range(random.randrange(6)):
            await book.add([random.randint(1, 5000)])
            states.append(dict(book.live))
        for slot in (recent := random.sample(sorted(book.live), 20)):
            if random.random() < 0.5:
                await book.descriptors.fetch(slot)
            book.take(slot, random.choice((1, book.live[slot])))
        states.append(dict(book.live))
        recent, runtime.offload = [slot for slot in recent if slot in book.live], change_meanwhile
        await (book.metadata.destager.destage if round % 3 else book.metadata.journal.checkpoint)()
        runtime.offload = offload
        await book.metadata.journal.checkpoint()
        durable = dict(book.live)
    assert len(cuts) > 30 and book.stored() == book.live
    for image, before, later in cuts:
        recovered = Book(image)
        assert recovered.stored() in [before, *later]
        recovered.require_counted()
    # Vacant places are found again, or each mount would take a new slot for the table.
    found, left = (each.metadata.checkpoints.regions._table_slots._open for each in (Book(machine), book))
    assert found == left


@simulated(
    hasty=Mutation(Journal, "checkpoint", "self._durable_filings != self.ledger.filing_count", "False")
)
async def test_a_region_is_not_filed_again_until_its_last_version_is_durable(random):
    machine, book = await filled(300, 600)
    durable, journal = dict(book.live), book.metadata.journal
    checkpoint, images = journal._checkpoint, []

    async def fail(tail):
        raise TimeoutError

    for attempt in (fail, checkpoint):
        for slot in sorted(book.live)[:60]:
            await book.descriptors.fetch(slot)
            book.take(slot, 1)
        journal._checkpoint = attempt
        machine.watch(lambda: images.append(machine.after_kill()))
        if attempt is fail:
            with pytest.raises(TimeoutError):
                await journal.rewrite_boot()
    await journal.rewrite_boot()
    assert all(Book(image).stored() in (durable, book.live) for image in images)


@simulated(forgotten=Mutation(Ledger, "unfiled", "self.descriptors.debits.items()", "()"))
async def test_bytes_taken_from_a_descriptor_that_cannot_be_read_are_paid_once_it_can(random):
    machine, book = await filled(600, 1000)
    book = Book(machine, book.live)
    table = book.descriptors.table
    slot = next(slot for slot in book.live if book.descriptors.peek(slot) is None)
    area = book.metadata.checkpoints.regions._area(entries_of(book.metadata)[table.region_of(slot)])
    machine.disks[0].unreadable = {area.first // rig.BLOCK, area.second // rig.BLOCK}
    book.take(slot, 1000)
    await book.metadata.destager.destage()
    assert book.descriptors.debits == {slot: -1000}
    after = Book(machine.after_power_cut(), book.live)
    await after.metadata.destager.destage()
    assert not after.descriptors.debits and not after.descriptors.get(slot).shape
    assert after.stored() == after.live


@simulated(unchecked=Mutation(FreeSlots, "adopt", "slot not in self.taken and ", ""))
async def test_free_slots_are_found_wherever_they_lie_and_only_once_that_is_durable(random):
    machine, book = await filled(2900, 3000, translation_entries=1024)
    for slot in random.sample(sorted(book.live), 900):
        book.take(slot, 1000)
    await book.metadata.destager.destage()
    book = Book(machine, book.live)
    emptied = random.sample(sorted(book.live), 100)
    for slot in emptied:
        book.descriptors.correct_live(slot, -1000)
    assert sorted(book.descriptors.retire_empty(Kind.DATA)) == sorted(emptied)
    # The model still has those, which no checkpoint has freed.
    await book.add([7] * 900)
    assert book.descriptors.free_count < 100


async def test_slots_whose_descriptors_give_no_answer_do_not_count_as_free_while_they_are_tried_again(
    autojump_clock,
):
    machine, book = await filled(900, 1000)
    for slot in book.live.keys() & range(256, 384):
        book.take(slot, 1000)
    await book.metadata.destager.destage()
    area = book.metadata.checkpoints.regions._area(
        entries_of(book.metadata)[book.descriptors.table.region_of(256)]
    )
    descriptors = Book(machine).descriptors
    machine.disks[0].unreadable = {area.first // rig.BLOCK, area.second // rig.BLOCK}
    await thoroughly(descriptors.prepare)
    usable = descriptors.free_count
    assert usable == descriptors.vacancy.ordinary.at_hand < 128
    # By now the failure is forgotten, and so counts as one that may soon pass.
    await trio.sleep(600)
    with contextlib.suppress(Unavailable):
        await descriptors.prepare()
    assert descriptors.free_count == usable
    machine.disks[0].unreadable.clear()
    await trio.sleep(600)
    await descriptors.prepare()
    assert descriptors.free_count > usable + 100


async def test_a_mount_reads_as_little_of_a_large_ledger_as_of_a_small_one(autojump_clock):
    async def cost(count):
        machine, _ = await filled(count, count + count // 8, translation_entries=2048)
        context = machine.context()
        metadata = rig.metadata_of(machine, context)
        assert metadata.segments.descriptors.segment_count[Kind.DATA] == count
        rows = sum(table.unfiled_count for table in metadata.checkpoints.ledger.tables)
        return context.counters.device_bytes_read, rows

    (small_reads, _), (large_reads, large_rows) = await cost(1000), await cost(16000)
    assert large_reads <= small_reads + 16 * rig.BLOCK and large_rows < 512


async def test_the_directory_lists_its_own_regions_to_any_depth(autojump_clock):
    machine = await rig.new_machine(slots=1000, geometry=replace(rig.GEOMETRY, slot_bytes=1 << 20), **TINY)
    metadata = rig.metadata_of(machine)
    # Five to a region of the directory, at each of three heights.
    numbers = [(100 << 21) + (a << 14) + (b << 7) + c for a in range(5) for b in range(5) for c in range(5)]
    await metadata.checkpoints.regions.replace({number: np.full((256, 2), number) for number in numbers})
    await metadata.destager.destage()
    metadata = rig.metadata_of(machine.after_power_cut())
    directory, skipped = metadata.checkpoints.ledger.directory, []
    listed = [region async for region, _ in directory.scan(skipped)]
    assert not skipped and len(set(listed)) == len(listed) and set(numbers) <= set(listed)
    assert {directory.height(region) for region in listed if region >= FIRST_DIRECTORY_REGION} >= {1, 2}
    assert directory.table.unfiled_count < 30
    assert all((metadata.checkpoints.regions.read(number) == number).all() for number in numbers)
    assert not metadata.checkpoints.regions.read(numbers[0] + 5).any()

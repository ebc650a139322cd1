"""The rules that hold where the parts meet. Each scenario also runs without its rule, and must then fail."""

from random import Random

import numpy as np
import pytest
import trio

from engine.arrays import words
from engine.datapath.order import Order
from engine.datapath.read import Reader
from engine.datapath.space import Space
from engine.datapath.write_log import WriteLog
from engine.encoding.block_words import RAW
from engine.errors import Corruption, Refused
from engine.maintenance.contents import Inventory
from engine.maintenance.evacuate import Evacuator
from engine.maintenance.release import Releaser
from engine.mapping.tree import Tree
from engine.metadata import recovery
from engine.metadata.destage import Destager
from engine.metadata.journal import Journal
from engine.metadata.pages import PageKind
from engine.pool.recovery import Mode
from engine.storage.ledger.descriptor_table import Descriptors
from engine.storage.on_members import MemberStorage
from tests.engine import rig
from tests.simulation.client import content_of, fill, make_lun, problems_of, root
from tests.simulation.machine import Machine, check
from tests.simulation.model import BLOCK
from tests.simulation.mutation import Mutation, simulated
from tests.simulation.scheduling import run_seeded

LEAF_BYTES = 512 * BLOCK


def once_before(owner, name, intrusion):
    """Runs `intrusion` when an async method is next called, which forces one particular interleaving."""
    original = getattr(owner, name)

    async def intruded(*arguments):
        setattr(owner, name, original)
        await intrusion()
        return await original(*arguments)

    setattr(owner, name, intruded)


def trust_live_bytes(pool):
    """Repair mode keeps the collector out of a scenario's way, but would also free no segment."""
    pool.metadata.segments.descriptors.note_recounted()


def segment_of(pool, lun, block):
    return rig.place_of(pool, lun, block)[0]


async def evacuate(pool, segment, meanwhile=trio.lowlevel.checkpoint):
    """Unlike the collector, it takes no checkpoint afterwards."""
    inventory = Inventory(pool.context, pool.metadata, pool.blocks)
    evacuator = Evacuator(pool.context, pool.metadata, pool.blocks, inventory, RAW)
    with evacuator.evacuation() as evacuation:
        await evacuator.copy(evacuation, segment)
        await meanwhile()
        await evacuator.move(evacuation)


@simulated(overtaking=Mutation(Order, "_try_exclusive", "lambda: self._cache.is_empty", "lambda: True"))
async def test_a_snapshot_takes_effect_after_every_earlier_write_cached_or_frozen(random):
    machine, data = await Machine.formatted(random, batch_blocks=16), random.randbytes(4 * BLOCK)
    async with machine.mount() as pool:
        lun = await make_lun(pool, b"a", data[: 2 * BLOCK])
        pool.cache.freeze()
        pool.writer.write_nowait(lun, 2 * BLOCK, data[2 * BLOCK :])
        await pool.snapshots.snapshot([lun], b"s")
        await pool.writer.write(lun, 0, b"later")
        assert await content_of(pool, b"a@s") == data


@simulated(no_cut=Mutation(Order, "_try_exclusive", "self._store.roots.cut = ", ""))
async def test_replay_applies_only_operations_later_than_the_checkpoint(random):
    machine = await Machine.formatted(random)
    async with machine.mount_and_abandon() as pool:
        await make_lun(pool, b"a")
        await pool.log.commit()
        await pool.log.checkpoint()
        await make_lun(pool, b"b")
        await pool.log.commit()
    async with machine.after_power_cut().mount() as pool:
        assert [pool.catalog.get(number).name for number in pool.catalog.children(root(pool))] == [b"b", b"a"]


@simulated(unreported=Mutation(WriteLog, "recover", "gap or self.ring.is_cut_short()", "False"))
async def test_replay_stops_at_a_gap_and_says_so(random):
    machine = await Machine.formatted(random)
    async with machine.mount_and_abandon() as pool:
        lun, starts = await make_lun(pool, b"a"), []
        for letter in (b"x", b"y", b"z"):
            starts.append(pool.log.ring.head.position)
            await pool.writer.write(lun, lun.size, letter)
            await pool.log.commit()
        area = pool.members.geometry.write_log
    for offset in (area.first, area.second):
        machine.disks[0].damage(offset + starts[1], 1)
    with pytest.raises(Refused, match="middle of the write log"):
        async with machine.mount():
            pass
    for mode, read_only in ((Mode.NORMAL, True), (Mode.REPAIR, False), (Mode.NORMAL, False)):
        async with machine.mount(mode, read_only) as pool:
            assert await content_of(pool, b"a") == b"x"


@simulated(unpinned=Mutation(Releaser, "_release_blocks", "self._blocks.are_pinned(dead)", "dead < 0"))
async def test_a_dedup_match_with_no_reference_is_not_freed_before_it_commits(random):
    machine, data = await Machine.formatted(random, batch_blocks=16), random.randbytes(2 * BLOCK)
    async with machine.mount(Mode.REPAIR) as pool:
        lun = await make_lun(pool, b"a", data)
        await pool.ranges.truncate(lun, 0)
        await pool.writer.write(lun, 0, data)
        once_before(pool.flusher, "_unshare", pool.releaser.release)
        await pool.flusher.drain()
        await pool.releaser.release()
        assert pool.context.counters.dedup_hits == 2
        assert await content_of(pool, b"a") == data
        assert not await check(pool)


@simulated(
    changed_in_place=Mutation(Tree, "_own", "== _PRIVATE", ">= _PRIVATE"),
    children_not_counted=Mutation(Tree, "_own", "self.reference(images.ravel())", "pass"),
    children_not_released=Mutation(Tree, "free", "self.unreference(np.concatenate(", "len(np.concatenate("),
)
async def test_a_leaf_under_a_shared_page_is_copied_although_its_own_count_is_one(random):
    machine, data = await Machine.formatted(random), random.randbytes(2 * BLOCK)
    async with machine.mount() as pool:
        lun = await make_lun(pool, b"a", data)
        await pool.writer.write(lun, LEAF_BYTES, data)
        expected = await content_of(pool, b"a")
        clone = await pool.snapshots.clone(lun, root(pool), b"b")
        await pool.writer.write(clone, LEAF_BYTES, b"changed")
        await pool.flusher.drain()
        assert await content_of(pool, b"a") == expected
        await pool.namespace.unlink(root(pool), b"b")
        await pool.upkeep.settle()
        assert await content_of(pool, b"a") == expected
        assert pool.blocks.counts.allocated == 2
    assert not await problems_of(machine)


@simulated(blind=Mutation(Evacuator, "_unchanged", "in_use & (", "in_use | ("))
async def test_collection_does_not_move_an_address_that_changed_hands_meanwhile(random):
    machine, data = await Machine.formatted(random), random.randbytes(2 * BLOCK)
    async with machine.mount() as pool:
        await make_lun(pool, b"a", random.randbytes(2 * BLOCK))
    async with machine.mount(Mode.REPAIR) as pool:
        lun = pool.namespace.resolve(b"a")
        entry = pool.trees.entry(lun.map, 0)

        async def reuse_the_addresses():
            await pool.ranges.truncate(lun, 0)
            await pool.releaser.release()
            await pool.writer.write(lun, 0, data)
            await pool.flusher.drain()

        await evacuate(pool, segment_of(pool, lun, 0), meanwhile=reuse_the_addresses)
        assert pool.trees.entry(lun.map, 0) == entry
        assert await content_of(pool, b"a") == data
        assert not await check(pool)


@simulated(
    drops_none=Mutation(recovery, "_replay_deltas", "if len(voided):", "if False:"),
    drops_all=Mutation(recovery, "_replay_deltas", " | (deltas[:, 0] > match[:, 1])", ""),
)
async def test_a_bulk_update_voids_the_deltas_before_it_and_no_others(random):
    machine, page = await Machine.formatted(random), PageKind.NAMES.first_page + 99
    async with machine.mount_and_abandon() as pool:
        store = pool.metadata.store
        store.add(words(page << 9), words(5))
        store.replace(page, np.full(512, 100))
        store.add(words(page << 9 | 1), words(7))
        await pool.log.checkpoint()
    async with machine.after_power_cut().mount() as pool:
        assert pool.metadata.store.page(page)[:3].tolist() == [100, 107, 100]


@simulated(
    early=Mutation(
        Journal,
        "_write",
        "await self._segments.write_sealed()",
        "self._descriptors.free(cut.emptied, True); await self._segments.write_sealed()",
    )
)
async def test_a_slot_is_reused_only_once_the_change_that_emptied_it_is_durable(random):
    machine, data = await Machine.formatted(random, batch_blocks=16), random.randbytes(6 * BLOCK)
    async with machine.mount_and_abandon(Mode.REPAIR) as pool:
        trust_live_bytes(pool)
        lun, segments = await make_lun(pool, b"a", data), pool.metadata.segments
        await pool.log.checkpoint()

        async def write_more_and_lose_power():
            await make_lun(pool, b"b", random.randbytes(100 * BLOCK))
            await segments.write_sealed()
            async with machine.after_kill().mount() as recovered:
                assert await content_of(recovered, b"a") == data

        await evacuate(pool, segment_of(pool, lun, 0))
        once_before(segments, "write_sealed", write_more_and_lose_power)
        await pool.log.checkpoint()
        assert pool.namespace.resolve(b"b").size


@simulated(no_retry=Mutation(Reader, "read", "await self._supply_left(read, lun, offset, length)", "pass"))
async def test_a_read_whose_segment_is_freed_under_it_reads_again(random):
    machine, data = await Machine.formatted(random), random.randbytes(6 * BLOCK)
    async with machine.mount(Mode.REPAIR) as pool:
        trust_live_bytes(pool)
        await make_lun(pool, b"padding", random.randbytes(400 * BLOCK))
        lun = await make_lun(pool, b"a", data)
        await pool.log.checkpoint()
        segment = segment_of(pool, lun, 0)

        async def move_it():
            await pool.collector.move_all(lambda rows: rows.take(rows.slots == segment), lambda *_: None)

        once_before(pool.context.runtime, "offload", move_it)
        assert await content_of(pool, b"a") == data
        assert segment_of(pool, lun, 0) != segment


@simulated(unheld=Mutation(Descriptors, "retire_empty", " and slot not in self._holds", ""))
async def test_an_emptied_segment_is_freed_only_when_nothing_holds_it(random):
    machine = await Machine.formatted(random)
    async with machine.mount(Mode.REPAIR) as pool:
        trust_live_bytes(pool)
        lun = await make_lun(pool, b"a", random.randbytes(BLOCK))
        await pool.log.checkpoint()
        segment, segments = segment_of(pool, lun, 0), pool.metadata.segments
        with segments.descriptors.holding(segment):
            await pool.ranges.truncate(lun, 0)
            await pool.releaser.release()
            await pool.log.checkpoint()
            assert segments.is_stored(segment)
        await pool.log.checkpoint()
        assert not segments.is_stored(segment)


@simulated(leaking=Mutation(MemberStorage, "start", "if not was_clean:", "if False:"))
async def test_recovery_gives_back_segments_that_no_checkpoint_named(random):
    machine = await Machine.formatted(random, batch_blocks=64, translation_entries=512)
    (disk,) = machine.disks
    empty_bytes = disk.hosted_bytes
    async with machine.mount_and_abandon() as pool:
        await make_lun(pool, b"a", random.randbytes(250 * BLOCK))
        await pool.metadata.segments.write_sealed()
        assert pool.context.counters.checkpoints == 0
    assert disk.hosted_bytes > empty_bytes + 150 * BLOCK
    async with machine.mount():
        await trio.sleep(5)
        assert disk.hosted_bytes < empty_bytes + 50 * BLOCK


@simulated(no_reserve=Mutation(Destager, "room", "elif pressure >= 1:", "elif False:"))
async def test_writers_wait_before_they_take_the_journal_space_that_destage_needs(random):
    machine = await Machine.formatted(random, batch_blocks=8, translation_entries=9999, delta_bytes=1 << 24)
    async with machine.mount() as pool:
        pool.metadata.destager.chore.wake = lambda: None
        lun = await make_lun(pool, b"a")
        for number in range(150):
            await pool.writer.write(lun, 0, b"%03d" % number)
            await pool.log.checkpoint()
    async with machine.mount() as pool:
        assert await content_of(pool, b"a") == b"149"


@simulated(host_ignored=Mutation(Space, "_host_segments", "self._segments.host_free_slots", "9999"))
async def test_the_holes_of_a_sparse_member_do_not_count_as_space(random):
    machine = await Machine.formatted(random)
    (disk,) = machine.disks
    fixed_bytes, host_free_bytes = disk.hosted_bytes, 2 << 20
    disk.host_limit_bytes = fixed_bytes + host_free_bytes
    async with machine.mount() as pool:
        await fill(pool, await make_lun(pool, b"a"), random)
        await pool.log.commit()
        assert pool.space.free_bytes < host_free_bytes
        await pool.namespace.unlink(root(pool), b"a")
        await pool.upkeep.settle()
        # What stays is metadata, mostly the table's slots, which are allocated whole.
        assert pool.space.data_bytes == 0
        assert fixed_bytes <= disk.hosted_bytes < fixed_bytes + host_free_bytes // 3


async def delete_a_damaged_lun(random, kind):
    machine, data = await Machine.formatted(random), random.randbytes(40 * BLOCK)
    async with machine.mount() as pool:
        await make_lun(pool, b"damaged", random.randbytes(40 * BLOCK))
        await pool.upkeep.settle()
        pool.metadata.store.stored.write(kind.first_page, b"not a page at all, though its checksum is right")
    async with machine.mount() as pool:
        with pytest.raises(Corruption):
            pool.metadata.store.page(kind.first_page)
        await make_lun(pool, b"sound", data)
        await pool.namespace.unlink(root(pool), b"damaged")
        await pool.upkeep.settle()
        assert pool.context.health.reason is None
        assert pool.releaser.pending_pages == 0
    async with machine.mount() as pool:
        assert await content_of(pool, b"sound") == data


@pytest.mark.parametrize(
    "kind", ["TREE", "TREE_COUNTS", "TREE_WEIGHTS", "PLACES", "FINGERPRINTS", "BLOCK_COUNTS"]
)
def test_an_unreadable_page_stalls_neither_deletion_nor_release_nor_collection(kind):
    run_seeded(1, delete_a_damaged_lun, Random(1), PageKind[kind])


@simulated(stalling=Mutation(Tree, "children", "except Corruption:", "except ():"))
async def test_release_skips_an_unreadable_leaf(random):
    await delete_a_damaged_lun(random, PageKind.TREE)

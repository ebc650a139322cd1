"""Damage that redundancy can undo, under a whole pool."""

from itertools import combinations, cycle, islice
from random import Random

import pytest
import trio

from engine.errors import Corruption
from engine.pool.status import status
from engine.storage.descriptors import PAGE_KINDS, Kind
from engine.storage.geometry import LABEL_BYTES, back_label_offset
from tests.engine import rig
from tests.simulation.ledger_view import entries_of, slots_of
from tests.simulation.machine import check
from tests.simulation.scheduling import run_seeded

FILES = {b"a": rig.noise(130), b"b": rig.compressible(100), b"logged": rig.noise(2, 1)}
PAIRS = list(combinations(range(6), 2))


async def crashed_machine(layout, files):
    """Leaves something in the journal and in the write log, so that they matter."""
    machine = await rig.filled_machine({b"a": files[b"a"]}, layout, slots=60)
    async with machine.mount_and_abandon() as pool:
        await rig.put(pool, b"b", files[b"b"])
        await pool.writer.write(await rig.put(pool, b"logged"), 0, files[b"logged"])
        await pool.log.commit()
    return machine


@pytest.fixture(scope="module")
def four_plus_two():
    return run_seeded(0, crashed_machine, (6, 2), FILES)


@pytest.mark.parametrize("pair", PAIRS)
async def test_four_plus_two_reads_and_writes_without_any_two_members(four_plus_two, pair):
    machine = rig.copy_of(four_plus_two, without=pair)
    async with machine.mount() as pool:
        assert status(pool)["health"] == "degraded"
        await rig.put(pool, b"new", rig.noise(60, 2))
    async with machine.mount(read_only=True) as pool:
        assert await rig.contents(pool, FILES) == FILES
        assert await rig.get(pool, b"new") == rig.noise(60, 2)
        assert await check(pool) == {}


@pytest.mark.parametrize("pair", PAIRS)
async def test_four_plus_two_heals_any_two_lying_members_and_blames_them(four_plus_two, pair):
    machine = rig.copy_of(four_plus_two)
    for member in pair:
        machine.disks[member].damage(LABEL_BYTES, rig.GEOMETRY.slot_offset(60) - LABEL_BYTES)
    async with machine.mount() as pool:
        assert await rig.contents(pool, FILES) == FILES
        assert not (await pool.scrubber.scrub(rig.no_progress)).affected
    async with machine.mount(read_only=True) as pool:
        errors = [device["checksum_errors"] for device in status(pool)["devices"]]
        assert tuple(member for member in range(6) if errors[member]) == pair
    others = [member for member in range(6) if member not in pair][:2]
    async with rig.copy_of(machine, without=others).mount(read_only=True) as pool:
        assert await rig.contents(pool, FILES) == FILES


@pytest.mark.parametrize("whole_segment", [False, True])
async def test_old_data_put_back_at_a_blocks_place_is_never_served(whole_segment, autojump_clock):
    """The twin has the same pool id and layout, so its segment agrees with all that is stored beside the data."""
    machine, twin = await rig.new_machine(), await rig.new_machine()
    for each, seed in ((twin, 1), (machine, 0)):
        async with each.mount() as pool:
            segment, offset = rig.place_of(pool, await rig.put(pool, b"a", rig.noise(8, seed)), 3)
    start, length = (rig.GEOMETRY.slot_offset(segment), 1 << 16) if whole_segment else (offset, rig.BLOCK)
    rig.overwrite(machine.disks[0], start, twin.disks[0].read(start, length))
    assert machine.disks[0].read(offset, rig.BLOCK) == rig.noise(8, 1)[3 * rig.BLOCK :][: rig.BLOCK]
    async with machine.mount() as pool:
        if whole_segment:
            with pytest.raises(Corruption):
                await rig.get(pool, b"a")
            with pytest.raises(Corruption):
                pool.block_reader.block(pool.namespace.resolve(b"a"), 3)
        else:
            assert await rig.get(pool, b"a") == rig.noise(8)
            await trio.sleep(1)
            assert pool.context.counters.sectors_healed == 1
            assert machine.disks[0].read(offset, rig.BLOCK) == rig.noise(8)[3 * rig.BLOCK :][: rig.BLOCK]


def sectors_in_use(pool):
    """The offsets of the sectors of each structure on the only member."""
    geometry, segments = pool.members.geometry, pool.metadata.segments
    back = back_label_offset(pool.members.present()[0].device.size_bytes())

    def mirrored(*areas):
        return [(start, area.length) for area in areas for start in (area.first, area.second)]

    def held(ring, area):
        positions = range(ring.tail.position, ring.head.position, rig.BLOCK)
        return mirrored(*(area.part(position % area.length, rig.BLOCK) for position in positions))

    def stored(*kinds):
        numbers = filter(segments.is_stored, slots_of(pool, *kinds).tolist())
        return [(geometry.slot_offset(n), segments.stored(n).stripe.shard_bytes) for n in numbers]

    sides = entries_of(pool.metadata).values()
    extents = {
        "labels": [(0, LABEL_BYTES), (back, LABEL_BYTES)],
        "boot": mirrored(*(geometry.boot_side(side).part(0, rig.BLOCK) for side in (0, 1))),
        "table": mirrored(*map(pool.storage.regions._area, sides)),
        "journal": held(pool.metadata.journal.ring, geometry.journal),
        "write log": held(pool.log.ring, geometry.write_log),
        "pages": stored(*PAGE_KINDS),
        "data": stored(Kind.DATA),
    }
    return {
        name: [at for start, length in spans for at in range(start, start + length, rig.BLOCK)]
        for name, spans in extents.items()
    }


def spoil_sector(disk, offset, random):
    flipped = bytearray(disk.read(offset, rig.BLOCK))
    flipped[random.randrange(rig.BLOCK)] ^= 1 << random.randrange(8)
    wrong = random.choice((flipped, random.randbytes(rig.BLOCK), b"\xff" * rig.BLOCK))
    rig.overwrite(disk, offset, wrong)
    return wrong


@pytest.mark.parametrize("trials", [250, pytest.param(1000, marks=pytest.mark.slow)])
async def test_one_file_heals_one_damaged_sector_anywhere(trials):
    """Each mount has five trials: one before it, in any structure, and four in the segments while it serves."""
    files = {b"a": rig.noise(30), b"b": rig.compressible(20), b"logged": rig.noise(2, 1)}
    original, random = await crashed_machine((1, 0), files), Random(0)
    async with original.mount(read_only=True) as pool:
        sectors = sectors_in_use(pool)
    for name in islice(cycle(sectors), trials // 5):
        machine = rig.copy_of(original)
        disk, offset = machine.disks[0], random.choice(sectors[name])
        wrong = spoil_sector(disk, offset, random)
        async with machine.mount_and_abandon(delays=False) as pool:
            assert await rig.contents(pool, files) == files, (name, offset)
            if name in ("boot", "table", "pages", "data"):
                report = await pool.scrubber.scrub(rig.no_progress)
                assert not (report.affected or report.damaged_metadata), (name, offset)
            in_use = sectors_in_use(pool)
            assert offset not in in_use[name] or disk.read(offset, rig.BLOCK) != wrong, (name, offset)
            for offset in random.sample(in_use["data"], 2) + random.sample(in_use["pages"], 2):
                right = disk.read(offset, rig.BLOCK)
                spoil_sector(disk, offset, random)
                assert await rig.contents(pool, files) == files, offset
                segment = (offset - rig.GEOMETRY.slots_offset) // rig.GEOMETRY.slot_bytes
                await pool.metadata.segment_reader.examine(segment)
                assert disk.read(offset, rig.BLOCK) == right, offset

"""Disks that fail, lie or fill up while clients are at work."""

import contextlib
import errno
from random import Random

import pytest
import trio

from engine.errors import Corruption, EngineError, NoSpace, Refused, Stopped, Unavailable
from engine.pool.recovery import Mode
from engine.storage.descriptors import STRIPED_KINDS
from engine.storage.segment_reader import SegmentReader
from engine.storage.stores import HOST_FULL
from tests.engine import rig
from tests.simulation.client import content_of, fill, make_lun, problems_of, root
from tests.simulation.disk import Faults
from tests.simulation.ledger_view import slots_of
from tests.simulation.machine import Machine, check
from tests.simulation.model import BLOCK, History
from tests.simulation.mutation import Mutation, simulated
from tests.simulation.oracle import require_state
from tests.simulation.power_loss import Cut, require_prefix, require_recovered
from tests.simulation.scheduling import run_seeded
from tests.simulation.workload import Workload

LIES = ("read error", "flip on read", "flip on write", "lost write", "misdirected write")
SEEDS = range(2)


def afflict(disks, random, rates):
    faults = Faults(random)
    faults.rates = rates
    for disk in disks:
        disk.faults = faults
    return faults


async def require_recovery(machine, history):
    cut = Cut(machine.after_power_cut(), history, history.synced, history.last, set())
    async with cut.machine.mount_and_abandon(Mode.REPAIR) as pool:
        require_prefix(pool, cut)
        assert not await check(pool)


def run(seed, scenario, *arguments):
    print(f"seed {seed}")
    run_seeded(seed, scenario, Random(seed), *arguments)


async def faults_within_parity(random, layout, rates):
    machine = await Machine.formatted(random, layout)
    async with machine.mount_and_abandon() as pool:
        faults = afflict(random.sample(machine.disks, layout[1]) or machine.disks, random, rates)
        history = History(0, {})
        workload = Workload(pool, history, random)
        while not (faults.struck and any(node.blocks for node in history.now.values())):
            await workload.run(3, 120)
        assert pool.context.health.reason is None
        assert await share_read(pool, history.now) == 1
    await require_recovery(machine, history)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("layout", [(3, 1), (4, 2)])
def test_members_that_lie_are_hidden_from_clients_up_to_the_parity(layout, seed):
    run(seed, faults_within_parity, layout, dict.fromkeys(LIES, 0.05))


@pytest.mark.parametrize("fault", ["write error", "flush error"])
def test_a_member_that_fails_is_dropped_without_an_error_to_clients(fault):
    run(1, faults_within_parity, (3, 1), {fault: 0.1})


def test_short_writes_are_completed():
    run(1, faults_within_parity, (1, 0), {"short write": 0.3})


async def share_read(pool, state, tolerated=()):
    """Reads every block that the model has. Each gives the right bytes, or one of the tolerated errors."""
    outcomes = []
    for number, node in state.items():
        for block_number, block in node.blocks.items():
            try:
                lun = pool.catalog.get(number)
                found = bytes(await pool.reader.read(lun, block_number * BLOCK, BLOCK))
            except tolerated:
                outcomes.append(False)
            else:
                assert found.ljust(BLOCK, b"\0") == block
                outcomes.append(True)
    return sum(outcomes) / len(outcomes)


@contextlib.asynccontextmanager
async def after_lies(machine, random, rates, tolerated):
    """Gives a pool and its history once clients have worked and read through the faults, and those have ended."""
    async with machine.mount_and_abandon() as pool:
        faults = afflict(machine.disks, random, rates)
        history = History(0, {})
        workload = Workload(pool, history, random, tolerated)
        await workload.run(3, 200)
        for _ in range(20):
            await workload.do("write")
        # It empties the write cache, so that the reads reach the disk.
        await workload.do("checkpoint")
        assert await share_read(pool, history.now, tolerated) > 0.5
        assert faults.struck
        faults.rates = {}
        yield pool, history


async def lies_without_parity(random, rates):
    machine = await Machine.formatted(random)
    async with after_lies(machine, random, rates, (EngineError,)) as (pool, history):
        assert await share_read(pool, history.now, (Corruption,)) > 0.5


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("fault", [lie for lie in LIES if lie != "read error"])
def test_without_parity_a_read_gives_the_right_bytes_or_an_error(fault, seed):
    run(seed, lies_without_parity, {fault: 0.05 if "write" in fault else 0.3})


async def read_errors_without_parity(random, rate):
    machine = await Machine.formatted(random)
    async with after_lies(machine, random, {"read error": rate}, (NoSpace, Unavailable)) as (pool, history):
        await require_recovered(pool)
        assert await share_read(pool, history.now) == 1
        assert not pool.members.label.members[0].checksum_errors
        history.synced = history.last
    await require_recovery(machine, history)


def test_without_parity_occasional_read_errors_lose_nothing():
    run(0, read_errors_without_parity, 0.3)


@simulated(taken_for_damage=Mutation(SegmentReader, "_no_answer", "examination.is_conclusive", "True"))
async def test_without_parity_errors_on_most_reads_lose_nothing(random):
    data = rig.noise(100)
    machine = await rig.filled_machine({b"a": data})
    async with machine.mount() as pool:
        lun, faults = pool.namespace.resolve(b"a"), afflict(machine.disks, random, {"read error": 0.7})
        for offset in [*range(0, len(data), rig.BLOCK)] * 3:
            with contextlib.suppress(Unavailable):
                assert await pool.reader.read(lun, offset, rig.BLOCK) == data[offset : offset + rig.BLOCK]
        faults.rates = {}
        assert not pool.context.faults.has_loss and await rig.get(pool, b"a") == data
    await read_errors_without_parity(random, 0.7)


async def one_failure(random, fault):
    machine = await Machine.formatted(random)
    async with machine.mount_and_abandon() as pool:
        afflict(machine.disks, random, {}).countdowns[fault] = random.randrange(30)
        history = History(0, {})
        await Workload(pool, history, random, tolerated=(Stopped,)).run(4, 200)
        assert f"a {fault.split()[0]} failed" in pool.context.health.reason
        changes = machine.disks[0].changes
        await trio.sleep(20)
        assert machine.disks[0].changes == changes
    for _ in range(3):
        await require_recovery(machine, history)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("fault", ["write error", "flush error"])
def test_no_fsync_vouches_for_data_that_a_failure_lost(fault, seed):
    run(seed, one_failure, fault)


@simulated()
async def test_after_one_failed_flush_that_fsync_and_every_later_one_gets_eio(random):
    machine, data = await Machine.formatted(random), random.randbytes(3 * BLOCK)
    with pytest.raises(Stopped):
        async with machine.mount() as pool:
            lun = await make_lun(pool, b"a", data)
            await pool.log.commit()
            afflict(machine.disks, random, {}).countdowns["flush error"] = 0
            await pool.writer.write(lun, lun.size, data)
            for _ in range(3):
                with pytest.raises(Stopped, match="a flush failed") as failure:
                    await pool.log.commit()
                assert failure.value.errno == errno.EIO
                await trio.sleep(5)
            assert await content_of(pool, b"a") == data * 2
    async with machine.after_power_cut().mount() as pool:
        assert await content_of(pool, b"a") in (data, data * 2)


@pytest.mark.parametrize("ring", ["journal", "write_log"])
def test_a_log_that_cannot_be_read_is_not_taken_for_one_that_has_ended(ring):
    async def scenario(random):
        machine, data = await Machine.formatted(random), random.randbytes(BLOCK)
        async with machine.mount_and_abandon() as pool:
            await make_lun(pool, b"a", data)
            await (pool.log.checkpoint() if ring == "journal" else pool.log.commit())
            area = getattr(pool.members.geometry, ring)
            start = (pool.metadata.journal if ring == "journal" else pool.log).ring.head.position - BLOCK
        machine.disks[0].unreadable = {(offset + start) // BLOCK for offset in (area.first, area.second)}
        with pytest.raises(Refused, match="read-only"):
            async with machine.mount():
                pass
        machine.disks[0].unreadable = set()
        async with machine.mount() as pool:
            assert await content_of(pool, b"a") == data

    run(1, scenario)


@simulated()
async def test_a_full_host_gives_enospc_and_the_pool_writes_again_once_there_is_room(random):
    machine = await Machine.formatted(random)
    (disk,) = machine.disks
    async with machine.mount() as pool:
        lun = await make_lun(pool, b"a")
        disk.host_limit_bytes = disk.hosted_bytes + (2 << 20)
        data, refusal = await fill(pool, lun, random)
        assert refusal == HOST_FULL
        await pool.log.commit()
        async with machine.after_power_cut().mount() as recovered:
            assert await content_of(recovered, b"a") == data
        disk.host_limit_bytes = None
        await pool.writer.write(lun, lun.size, data[::-1])
    async with machine.mount() as pool:
        assert await content_of(pool, b"a") == data + data[::-1]
    assert not await problems_of(machine)


async def host_fills_from_outside(random):
    machine = await Machine.formatted(random)
    (disk,) = machine.disks

    async def neighbour():
        while True:
            await trio.sleep(random.random() * 0.05)
            disk.host_limit_bytes = 0
            await trio.sleep(random.choice((0.01, 1, 4)))
            disk.host_limit_bytes = None

    async with machine.mount_and_abandon() as pool:
        history = History(0, {})
        workload = Workload(pool, history, random)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(neighbour)
            await workload.run(3, 200)
            nursery.cancel_scope.cancel()
        await require_recovery(machine, history)
        disk.host_limit_bytes = None
        await pool.log.checkpoint()
        require_state(pool, history.now)
        await make_lun(pool, b"afterwards", random.randbytes(BLOCK))


@pytest.mark.parametrize("seed", range(3))
def test_a_host_that_fills_without_warning_loses_nothing(seed):
    run(seed, host_fills_from_outside)


async def mount_on_a_full_host(random, killed):
    machine, data = await Machine.formatted(random), random.randbytes(400 * BLOCK)
    async with machine.mount_and_abandon() if killed else machine.mount() as pool:
        await make_lun(pool, b"a", data)
        await make_lun(pool, b"b", random.randbytes(400 * BLOCK))
        await pool.log.checkpoint()
        await pool.writer.write(pool.namespace.resolve(b"a"), 0, data[:BLOCK])
        await pool.log.commit()
    (disk,) = machine.disks
    disk.host_limit_bytes = disk.hosted_bytes
    async with machine.mount() as pool:
        assert await content_of(pool, b"a") == data
        with pytest.raises(NoSpace):
            await make_lun(pool, b"c", random.randbytes(400 * BLOCK))
        await pool.namespace.unlink(root(pool), b"b")
        await trio.sleep(15)
        await make_lun(pool, b"d", random.randbytes(50 * BLOCK))
        disk.host_limit_bytes = None
        await pool.upkeep.settle()
        striped = slots_of(pool, *STRIPED_KINDS)
        assert striped.min() >= pool.members.geometry.spare_slots, "the reserve must be vacated for next time"


@pytest.mark.parametrize("killed", [False, True])
def test_a_pool_on_a_full_host_can_be_mounted_read_and_deleted_from(killed):
    run(1, mount_on_a_full_host, killed)


@simulated()
async def test_the_table_can_be_destaged_on_a_full_host(random):
    machine = await Machine.formatted(random)
    async with machine.mount() as pool:
        await make_lun(pool, b"a", random.randbytes(BLOCK))
    machine.disks[0].host_limit_bytes = 0
    async with machine.mount() as pool:
        await pool.namespace.unlink(root(pool), b"a")
        await pool.upkeep.settle()
        assert pool.context.counters.regions_converted

"""What crosses the wire, and what becomes of a transfer that is cut."""

import pytest
import trio

from tests.engine import rig
from tests.engine.replicating import (
    Link,
    deliver,
    mounted,
    names,
    new_machine,
    protect,
    replicate,
    simulated,
    snapshot,
    versions,
)
from tests.engine.rig import BLOCK
from tests.simulation.faltering import faltering
from tests.simulation.machine import check

MIXED = rig.noise(300) + bytes(600 * BLOCK) + b"abcd" * 3000 + rig.compressible(300) + b"tail"
# What an offer and the answer to it take for each block, and then all the messages of a round.
OFFER_BYTES, ROUND_BYTES = 33, 1500


@simulated
async def test_replicas_follow_writes_discards_and_changes_of_size():
    async with await mounted(1) as source, await mounted(2) as peer:
        lun, link, expected = await rig.put(source, b"a", MIXED), Link(peer), []
        await protect(source, lun)
        for change in (
            lambda: source.ranges.extend(lun, 0),
            lambda: source.writer.write(lun, 5000, b"small"),
            lambda: source.ranges.discard(lun, 100, 40 * BLOCK),
            lambda: source.ranges.truncate(lun, 200 * BLOCK + 7),
            lambda: source.ranges.truncate(lun, 2000 * BLOCK),
            lambda: source.writer.write(lun, 60 * BLOCK, b"\xff" * 300 * BLOCK),
            lambda: source.ranges.truncate(lun, 0),
        ):
            await change()
            expected.append(await rig.get(source, b"a"))
            await replicate(source, link)
        assert await versions(peer, b"a") == expected
        assert names(peer) == names(source, b"a@")
        for name in names(peer):
            own, replica = (pool.namespace.resolve(name) for pool in (source, peer))
            assert (replica.identity, replica.mtime_ns, replica.mode) == (
                own.identity,
                own.mtime_ns,
                own.mode,
            )
            assert (replica.is_snapshot, replica.uid, replica.gid) == (True, 7, 8)
        await peer.upkeep.settle()
        assert peer.metadata.store.roots.lun_count == 0
        assert await check(peer) == await check(source) == {}


@pytest.mark.parametrize("encrypts", [(False, False), (False, True), (True, False), (True, True)])
@simulated
async def test_only_blocks_that_the_peer_lacks_anywhere_cross_the_wire_and_only_once(encrypts):
    async with (
        await mounted(1, encrypts=encrypts[0]) as source,
        await mounted(2, encrypts=encrypts[1]) as peer,
    ):
        await rig.put(peer, b"unrelated", rig.noise(400, seed=1))
        new = rig.noise(100, seed=2)
        data = new + rig.noise(400, seed=1) + new + new[::-1][:BLOCK] * 3
        await protect(source, await rig.put(source, b"a", data))
        carried = await replicate(source, Link(peer))
        assert 101 * BLOCK < carried < 101 * BLOCK + 603 * OFFER_BYTES + ROUND_BYTES
        assert await versions(peer, b"a") == [data]


@simulated
async def test_a_small_change_costs_what_it_changed_in_a_lun_of_any_size():
    async with await mounted(1) as source, await mounted(2) as peer:
        lun, link = await rig.put(source, b"a", MIXED), Link(peer)
        await source.ranges.truncate(lun, 1 << 50)
        await protect(source, lun)
        await replicate(source, link)
        await source.writer.write(lun, (1 << 50) - BLOCK, rig.noise(1, seed=5))
        assert await replicate(source, link) < BLOCK + ROUND_BYTES
        replica = peer.namespace.resolve(names(peer)[-1])
        assert await peer.reader.read(replica, (1 << 50) - BLOCK, BLOCK) == rig.noise(1, seed=5)
        assert await replicate(source, link) < ROUND_BYTES


@simulated
async def test_a_block_that_has_rotted_on_the_peer_is_sent_again_and_not_shared():
    machine, data = await new_machine(2), rig.noise(10)
    async with machine.mount() as peer:
        _, offset = rig.place_of(peer, await rig.put(peer, b"old", data), 0)
    machine.disks[0].damage(offset, 8 * BLOCK)
    async with await mounted(1) as source, machine.mount() as peer:
        await protect(source, await rig.put(source, b"a", data))
        await replicate(source, Link(peer))
    async with machine.mount() as peer:
        assert await versions(peer, b"a") == [data]


@simulated
async def test_damage_in_one_lun_is_an_error_for_that_lun_and_never_a_wrong_replica():
    machine = await new_machine(1)
    async with machine.mount() as source:
        bad, good = await rig.put(source, b"bad", rig.noise(10)), await rig.put(source, b"good", b"x")
        _, offset = rig.place_of(source, bad, 0)
        await protect(source, bad, good)
    machine.disks[0].damage(offset, 8 * BLOCK)
    async with machine.mount() as source, await mounted(2) as peer:
        await snapshot(source)
        assert list(await deliver(source, Link(peer))) == [b"bad"]
        assert (await versions(peer, b"bad"), await versions(peer, b"good")) == ([], [b"x"])


@pytest.mark.parametrize("side", [0, 1])
@simulated
async def test_a_transfer_rides_out_an_outage_of_either_pools_disk(side):
    machines = [await new_machine(1), await new_machine(2)]
    async with machines[0].mount() as source, machines[1].mount() as peer:
        await rig.put(peer, b"old", MIXED[: 100 * BLOCK])
        await protect(source, await rig.put(source, b"a", MIXED))
        await snapshot(source)
        link = Link(peer, round_trip_seconds=1)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(deliver, source, link)
            await trio.sleep(4)
            with faltering(machines[side].disks, "outage", machines[side].random):
                await trio.sleep(8)
        assert await versions(peer, b"a") == [MIXED]


@pytest.mark.parametrize("peer_dies", [False, True])
@simulated
async def test_a_cut_transfer_shows_nothing_and_resumes_where_it_was(peer_dies):
    sender, receiver, data = await new_machine(1, slots=600), await new_machine(2, slots=600), rig.noise(2560)
    async with sender.mount(delays=False) as source, receiver.mount(delays=False) as peer:
        await protect(source, await rig.put(source, b"a", data))
        await snapshot(source)
        link = Link(peer)
        link.cut_at = 0.85 * len(data)
        assert await deliver(source, link)
        assert not names(peer)
        survivor = receiver.after_kill() if peer_dies else receiver
    async with sender.mount(delays=False) as source, survivor.mount(delays=False) as peer:
        await peer.upkeep.settle()
        assert not names(peer) and await check(peer) == {}
        link = Link(peer)
        assert await deliver(source, link) == {}
        # Two of ten batches had not arrived, and what had is not even offered again.
        assert link.carried_bytes < 512 * (BLOCK + OFFER_BYTES) + ROUND_BYTES
        assert await versions(peer, b"a") == [data]


@simulated
async def test_pruning_spares_a_snapshot_that_was_cut_and_a_newer_one_reuses_the_blocks_of_a_deleted_one():
    async with await mounted(1) as source, await mounted(2) as peer:
        lun, link = await rig.put(source, b"a", rig.noise(1024)), Link(peer)
        await protect(source, lun, keep=(1,))
        (first,) = await snapshot(source)
        link.cut_at = 900 * BLOCK
        assert await deliver(source, link)
        await source.writer.write(lun, 0, b"changed")
        await snapshot(source)
        assert len(names(source, b"a@")) == 2
        await source.namespace.unlink(rig.root(source), first.name)
        link = Link(peer)
        assert await deliver(source, link) == {}
        assert link.carried_bytes < 300 * BLOCK
        assert await versions(peer, b"a") == [await rig.get(source, b"a")]
        await peer.upkeep.settle()
        assert peer.blocks.block_count == 1024


@simulated
async def test_a_full_peer_keeps_room_for_its_own_writes_and_gets_all_back_from_the_draft():
    async with await mounted(1) as source, await mounted(2, slots=80) as peer:
        await protect(
            source, await rig.put(source, b"big", rig.noise(2000)), await rig.put(source, b"small", b"x")
        )
        await snapshot(source)
        assert "full" in (await deliver(source, Link(peer)))[b"big"]
        assert not names(peer, b"big")
        await rig.put(peer, b"own", rig.noise(8, seed=3))
        await peer.replication.drafts.discard_idle(only_abandoned=True)
        assert peer.replication.lineages.drafts()
        await peer.replication.drafts.discard_idle()
        await peer.upkeep.settle()
        assert peer.blocks.block_count <= 9 and await check(peer) == {}


@simulated
async def test_a_sender_that_comes_back_takes_over_from_its_dead_connection():
    async with await mounted(1) as source, await mounted(2) as peer:
        await protect(source, await rig.put(source, b"a", MIXED))
        await snapshot(source)
        errors = []

        async def deliver_slowly():
            errors.append(await deliver(source, Link(peer, round_trip_seconds=50)))

        async with trio.open_nursery() as nursery:
            nursery.start_soon(deliver_slowly)
            await trio.sleep(240)
            assert peer.replication.lineages.drafts()
            assert await deliver(source, Link(peer)) == {}
        assert list(errors[0]) == [b"a"]
        assert await versions(peer, b"a") == [MIXED]


@simulated
async def test_a_long_transfer_waits_for_few_round_trips_and_uses_more_connections():
    async with await mounted(1, slots=600) as source, await mounted(2, slots=600) as peer:
        data = rig.noise(1280) + rig.compressible(9000)
        await protect(source, await rig.put(source, b"a", data))
        link, start = Link(peer, round_trip_seconds=10), trio.current_time()
        await replicate(source, link)
        # The clock is the simulator's. The 41 batches would take 82 round trips one by one.
        assert trio.current_time() - start < 12 * link.round_trip_seconds
        assert len(link.connections) == 8
        assert await versions(peer, b"a") == [data]


@simulated
async def test_the_loss_of_a_joined_connection_fails_the_transfer_which_then_resumes():
    async with await mounted(1, slots=600) as source, await mounted(2, slots=600) as peer:
        data = rig.noise(1280) + rig.compressible(9000)
        await protect(source, await rig.put(source, b"a", data))
        await snapshot(source)
        link = Link(peer, round_trip_seconds=10)

        async def cut_one():
            while len(link.connections) < 8:
                await trio.sleep(1)
            await trio.sleep(11)
            link.connections[3][0].inlet.close()

        async with trio.open_nursery() as nursery:
            nursery.start_soon(cut_one)
            assert list(await deliver(source, link)) == [b"a"]
        assert await deliver(source, Link(peer)) == {}
        assert await versions(peer, b"a") == [data]


@simulated
async def test_a_peer_that_goes_silent_is_given_up():
    async def stay_silent(connection):
        await connection.receive()
        await connection.await_end()

    async with await mounted(1) as source:
        await protect(source, await rig.put(source, b"a", b"x"))
        await snapshot(source)
        assert await deliver(source, Link(source, serve=stay_silent)) == {
            b"a": "nothing was heard for 120 seconds"
        }

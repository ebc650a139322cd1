"""The peer keeps the last instant that it has of a whole group, while some of its LUNs lag."""

import errno

import pytest

from engine.replication import messages
from engine.replication.connection import Disconnected
from tests.engine import rig
from tests.engine.replicating import (
    Link,
    ShortLivedLink,
    deliver,
    mounted,
    names,
    promote,
    protect,
    rename,
    replicate,
    simulated,
    snapshot,
    versions,
    write,
)


class LinkCutInSecondInquiry(Link):
    """The peer's end of the first connection goes away when the second LUN is asked about."""

    def __init__(self, peer):
        super().__init__(peer)
        self._inquiry_count = 0

    async def serve_pool(self, connection):
        receive = connection.receive

        async def receive_until_cut():
            message = await receive()
            if isinstance(message, messages.Inquire):
                self._inquiry_count += 1
                if self._inquiry_count == 2:
                    raise Disconnected(errno.ECONNRESET, "the pipe was cut")
            return message

        connection.receive = receive_until_cut
        await super().serve_pool(connection)


class LinkCutBeforeReceipt(Link):
    """The first replica of b arrives whole, and the connection ends before the sender hears so."""

    async def serve_pool(self, connection):
        send, count = connection.send, len(names(self.peer, b"b@"))

        async def send_until_cut(message):
            if len(names(self.peer, b"b@")) > count:
                raise Disconnected(errno.ECONNRESET, "the pipe was cut")
            await send(message)

        connection.send = send_until_cut
        await super().serve_pool(connection)


async def advance(source, version, **block_counts):
    """Snapshots a group at a version, in which each LUN has so many new blocks."""
    for name, block_count in block_counts.items():
        noise = rig.noise(block_count, seed=ord(version) * 256 + ord(name))
        await write(source, name.encode(), version + noise[1:])
    await snapshot(source)


async def instants(peer, *luns):
    """The first bytes that the peer has replicas of for all these LUNs."""
    return set.intersection(*[{data[:1] for data in await versions(peer, name)} for name in luns])


@simulated
async def test_the_peer_keeps_the_last_instant_that_it_has_of_a_whole_group():
    async with await mounted(1) as source, await mounted(2) as peer:
        await protect(source, *[await rig.put(source, name, b"1") for name in (b"a", b"b")], keep=(1,))
        await replicate(source, Link(peer))
        await write(source, b"a", b"2")
        await write(source, b"b", rig.noise(100))
        await snapshot(source)
        # The second time, the peer is asked to prune before anything is sent.
        for _ in range(2):
            (link := Link(peer)).cut_at = 20 * rig.BLOCK
            assert b"b" in await deliver(source, link)
            assert [await versions(peer, name) for name in (b"a", b"b")] == [[b"1", b"2"], [b"1"]]
        assert await deliver(source, Link(peer)) == {}
        assert await versions(peer, b"a") == [b"2"]


@simulated
async def test_the_peer_keeps_an_instant_of_a_whole_group_while_one_lun_catches_up():
    async with await mounted(1) as source, await mounted(2) as peer:
        await protect(source, *[await rig.put(source, name, b"1") for name in (b"a", b"b")], keep=(1,))
        await replicate(source, Link(peer))
        for version, block_count in ((b"2", 100), (b"3", 400)):
            await write(source, b"a", version)
            await write(source, b"b", version + rig.noise(block_count, seed=block_count)[1:])
            await snapshot(source)
            assert list(await deliver(source, ShortLivedLink(peer, 20))) == [b"b"]
        # The second snapshot of b gets through now, and its third does not.
        assert list(await deliver(source, ShortLivedLink(peer, 150))) == [b"b"]
        assert await instants(peer, b"a", b"b") == {b"1"}


@simulated
async def test_the_peer_keeps_an_instant_of_a_group_whose_luns_were_first_protected_at_different_times():
    async with await mounted(1) as source, await mounted(2) as peer:
        first = await rig.put(source, b"a", b"0")
        await protect(source, first, keep=(1,))
        for _ in range(3):
            await replicate(source, Link(peer))
        await write(source, b"a", b"1")
        await protect(source, first, await rig.put(source, b"b", b"1"), keep=(1,))
        await replicate(source, Link(peer))
        await write(source, b"a", b"2")
        await write(source, b"b", rig.noise(100))
        await snapshot(source)
        assert list(await deliver(source, ShortLivedLink(peer, 20))) == [b"b"]
        assert [await versions(peer, name) for name in (b"a", b"b")] == [[b"1", b"2"], [b"1"]]


@simulated
async def test_a_replica_that_was_pruned_before_the_transfers_does_not_count_as_an_instant_of_the_group():
    async with await mounted(1) as source, await mounted(2) as peer:
        luns = [await rig.put(source, name, b"1") for name in (b"a", b"b")]
        await protect(source, *luns)
        await replicate(source, Link(peer))
        for version, block_count in ((b"2", 100), (b"3", 400)):
            await write(source, b"a", version)
            await write(source, b"b", version + rig.noise(block_count, seed=block_count)[1:])
            await snapshot(source)
            await deliver(source, ShortLivedLink(peer, 20))
        await protect(source, *luns, keep=(1,))
        assert list(await deliver(source, ShortLivedLink(peer, 150))) == [b"b"]
        assert await versions(peer, b"a") == [b"1", b"3"]


@pytest.mark.parametrize("cause", ["cut", "promotion"])
@simulated
async def test_the_peer_keeps_the_instant_of_a_group_when_one_inquiry_fails(cause):
    async with await mounted(1) as source, await mounted(2) as peer:
        await protect(source, *[await rig.put(source, name, b"1") for name in (b"a", b"b")], keep=(1,))
        await replicate(source, Link(peer))
        for version, block_count in ((b"2", 100), (b"3", 400)):
            await write(source, b"a", version)
            await write(source, b"b", version + rig.noise(block_count, seed=block_count)[1:])
            await snapshot(source)
            assert list(await deliver(source, ShortLivedLink(peer, 20))) == [b"b"]
        assert list(await deliver(source, ShortLivedLink(peer, 150))) == [b"b"]
        # The peer has a at 1 and 3, and b at 1 and 2.
        assert await instants(peer, b"a", b"b") == {b"1"}
        if cause == "promotion":
            await promote(peer, b"b", peer.namespace.resolve(names(peer, b"b@")[0]))
        link = LinkCutInSecondInquiry(peer) if cause == "cut" else Link(peer)
        assert list(await deliver(source, link)) == [b"b"]
        assert await instants(peer, b"a", b"b") == {b"1"}


@simulated
async def test_the_peer_keeps_the_instant_of_two_luns_when_a_third_joins_them():
    async with await mounted(1) as source, await mounted(2) as peer:
        luns = [await rig.put(source, name, b"1") for name in (b"a", b"b")]
        await protect(source, *luns, keep=(1,))
        await replicate(source, Link(peer))
        await protect(source, *luns, await rig.put(source, b"c", b"2"), keep=(1,))
        await write(source, b"a", b"2")
        await write(source, b"b", b"2" + rig.noise(100)[1:])
        await snapshot(source)
        assert list(await deliver(source, ShortLivedLink(peer, 20))) == [b"b"]
        assert await instants(peer, b"a", b"b") == {b"1"}


@pytest.mark.parametrize("promoted", ["a", "ab"])
@simulated
async def test_the_peer_keeps_the_instant_of_a_group_across_a_promotion(promoted):
    async with await mounted(1) as source, await mounted(2) as peer:
        await protect(source, *[await rig.put(source, name, b"1") for name in (b"a", b"b")], keep=(1,))
        await replicate(source, Link(peer))
        for name in map(str.encode, promoted):
            await promote(source, name, source.namespace.resolve(names(source, name + b"@")[-1]))
        await write(source, b"a", b"2")
        await write(source, b"b", b"2" + rig.noise(100)[1:])
        await snapshot(source)
        assert list(await deliver(source, ShortLivedLink(peer, 20))) == [b"b"]
        assert await instants(peer, b"a", b"b") == {b"1"}


@simulated
async def test_the_peer_keeps_the_instant_of_a_group_when_the_last_common_snapshot_is_deleted():
    async with await mounted(1) as source, await mounted(2) as peer:
        await protect(source, *[await rig.put(source, name, b"1") for name in (b"a", b"b")], keep=(1,))
        await replicate(source, Link(peer))
        await write(source, b"a", b"2")
        await write(source, b"b", b"2" + rig.noise(400)[1:])
        await snapshot(source)
        assert list(await deliver(source, ShortLivedLink(peer, 20))) == [b"b"]
        assert await instants(peer, b"a", b"b") == {b"1"}
        await source.namespace.unlink(rig.root(source), names(source, b"a@")[-1])
        await write(source, b"a", b"3")
        await snapshot(source)
        assert list(await deliver(source, ShortLivedLink(peer, 20))) == [b"b"]
        assert await instants(peer, b"a", b"b") == {b"1"}


@pytest.mark.parametrize("promoted", ["a", "b", "ab"])
@simulated
async def test_the_peer_keeps_an_instant_from_before_a_promotion_while_one_lun_catches_up(promoted):
    async with await mounted(1) as source, await mounted(2) as peer:
        await protect(source, *[await rig.put(source, name, b"1") for name in (b"a", b"b")], keep=(1,))
        await replicate(source, Link(peer))
        for name in map(str.encode, promoted):
            await promote(source, name, source.namespace.resolve(names(source, name + b"@")[-1]))
        for version, block_count in ((b"2", 100), (b"3", 400)):
            await advance(source, version, a=1, b=block_count)
            assert list(await deliver(source, ShortLivedLink(peer, 20))) == [b"b"]
        for block_count in (150, 20):
            assert list(await deliver(source, ShortLivedLink(peer, block_count))) == [b"b"]
        assert await instants(peer, b"a", b"b") == {b"1"}


@pytest.mark.parametrize("cause", ["cut", "promotion"])
@simulated
async def test_the_peer_keeps_the_instant_of_a_group_when_the_inquiry_fails_for_a_lun_that_is_ahead(cause):
    async with await mounted(1) as source, await mounted(2) as peer:
        await protect(source, *[await rig.put(source, name, b"1") for name in (b"a", b"b")], keep=(1,))
        await replicate(source, Link(peer))
        for version, block_count in ((b"2", 100), (b"3", 400)):
            await advance(source, version, a=block_count, b=1)
            assert list(await deliver(source, ShortLivedLink(peer, 20))) == [b"a"]
        assert list(await deliver(source, ShortLivedLink(peer, 150))) == [b"a"]
        # The peer has a at 1 and 2, and b at 1 and 3.
        assert await instants(peer, b"a", b"b") == {b"1"}
        if cause == "promotion":
            await promote(peer, b"b", peer.namespace.resolve(names(peer, b"b@")[0]))
        link = LinkCutInSecondInquiry(peer) if cause == "cut" else Link(peer)
        link.cut_at = 20 * rig.BLOCK
        assert sorted(await deliver(source, link)) == [b"a", b"b"]
        assert await instants(peer, b"a", b"b") == {b"1"}


@simulated
async def test_the_peer_keeps_an_instant_that_a_transfer_completed_without_the_sender_hearing_of_it():
    async with await mounted(1) as source, await mounted(2) as peer:
        luns = [await rig.put(source, name, b"1") for name in (b"a", b"b")]
        await protect(source, *luns)
        await replicate(source, Link(peer))
        for version in (b"2", b"3"):
            await advance(source, version, a=1, b=1)
        await protect(source, *luns, keep=(1,))
        assert list(await deliver(source, LinkCutBeforeReceipt(peer))) == [b"b"]
        assert b"2" in await instants(peer, b"a", b"b")


@simulated
async def test_a_number_from_before_a_promotion_is_not_taken_for_the_same_one_after_it():
    async with await mounted(1) as source, await mounted(2) as peer:
        await protect(source, *[await rig.put(source, name, b"0") for name in (b"a", b"b")])
        for _ in range(2):
            await replicate(source, Link(peer))
        await rename(peer, names(peer, b"b@")[-1], b"kept")
        luns = []
        for name in (b"a", b"b"):
            await source.namespace.unlink(rig.root(source), name)
            chosen = source.namespace.resolve(names(source, name + b"@")[-1])
            luns.append((await promote(source, name, chosen)).lun)
        await protect(source, *luns, keep=(1,))
        await advance(source, b"1", a=1, b=1)
        assert await deliver(source, Link(peer)) == {}
        await advance(source, b"2", a=1, b=100)
        assert list(await deliver(source, ShortLivedLink(peer, 20))) == [b"b"]
        assert await instants(peer, b"a", b"b") == {b"1"}

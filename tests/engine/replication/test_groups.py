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

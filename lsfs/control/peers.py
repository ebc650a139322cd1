"""The commands that add, remove and list a pool's peers, and the one that serves another pool as its peer."""

import contextlib
import errno
import os
from dataclasses import replace

import trio

from engine.concurrency import side_by_side
from engine.errors import EngineError, Refused
from engine.pool.parts import Pool
from engine.pool.status import status
from engine.replication.connection import Connection, Disconnected
from engine.replication.messages import MOST_TEXT_BYTES, Greeting
from engine.replication.receiving import Destination
from lsfs.control.access import Access
from lsfs.control.exchange import Exchange
from lsfs.control.replies import PeerStatus
from lsfs.peers.address import parse_address, require_peer_name
from lsfs.peers.report import Reporter
from lsfs.peers.scheduler import Scheduler
from lsfs.peers.settings import Peer, RemovedPeer, Settings, SettingsFile
from lsfs.peers.transport import dial

_PROBE_SECONDS, _PROBES_AT_ONCE = 15, 16
_SET_PEERS = "set peers, since the daemon runs their commands"


def _status(peer: Peer, answer: Greeting | EngineError) -> PeerStatus:
    greeting = answer if isinstance(answer, Greeting) else None
    return {
        "name": peer.name,
        "url": peer.url,
        "pool_id": peer.pool_id,
        "health": greeting.health.decode() if greeting else "unreachable",
        "error": (os.fsdecode(greeting.problem) or None) if greeting else str(answer),
        "free_bytes": greeting.free_bytes if greeting else None,
        "capacity_bytes": greeting.capacity_bytes if greeting else None,
        "protected": [],
    }


async def probe(peers: list[Peer]) -> list[PeerStatus]:
    """Asks the peers for their health and space, all at once."""
    found = {}

    async def ask(peer: Peer) -> None:
        try:
            async with dial(peer, _PROBE_SECONDS) as (_, greeting):
                found[peer.name] = _status(peer, greeting)
        except EngineError as error:
            found[peer.name] = _status(peer, error)

    await side_by_side(ask, peers, _PROBES_AT_ONCE)
    return [found[peer.name] for peer in peers]


class PeerCommands:
    """The handlers of `lsfs peer`."""

    def __init__(
        self, pool: Pool, access: Access, settings: SettingsFile, scheduler: Scheduler, reporter: Reporter
    ) -> None:
        self._pool, self._replication, self._protection = pool, pool.replication, pool.replication.protection
        self._access = access
        self._settings = settings
        self._scheduler = scheduler
        self._reporter = reporter

    async def add_peer(
        self, exchange: Exchange, name: str, url: str, ssh: list[str], lsfs: str, directory: str
    ) -> PeerStatus:
        """Reaches the peer to learn its pool's id. LUNs that had a removed peer of this name go to the new one."""
        exchange.require_daemons_user(_SET_PEERS)
        require_peer_name(name)
        parse_address(url)
        await self._replication.notes.load()
        peer = Peer(name, url, "", ssh, lsfs, directory)
        self._require_new(await self._settings.read(), peer)
        try:
            async with dial(peer) as (_, greeting):
                peer = replace(peer, pool_id=greeting.pool_id.hex())
        except EngineError as error:
            raise Refused(error.errno, f"cannot add {url}: {error}") from error

        def with_peer(settings: Settings) -> Settings:
            self._require_new(settings, peer)
            return replace(settings, peers=[*settings.peers, peer])

        def without_predecessor(settings: Settings) -> Settings:
            kept = [old for old in settings.removed if old.name != name and old.pool_id != peer.pool_id]
            return replace(settings, removed=kept)

        await self._settings.change(with_peer)
        for old in (await self._settings.read()).removed:
            if old.name == name and old.pool_id != peer.pool_id:
                await self._protection.change_peer(bytes.fromhex(old.pool_id), greeting.pool_id)
        await self._settings.change(without_predecessor)
        await self._scheduler.end_deliveries(self._groups_to(greeting.pool_id))
        return self._with_luns([_status(peer, greeting)])[0]

    def _require_new(self, settings: Settings, peer: Peer) -> None:
        if peer.pool_id == settings.pool_id:
            raise Refused(
                errno.EINVAL, f"{peer.url} is in this pool, or a copy of it, and a peer must be another"
            )
        for other in settings.peers:
            if other.name == peer.name:
                raise Refused(errno.EEXIST, f"there is a peer called '{peer.name}'; remove it first")
            if other.pool_id == peer.pool_id:
                raise Refused(errno.EEXIST, f"that pool is a peer already, called '{other.name}'")

    def _groups_to(self, pool_id: bytes) -> set[bytes]:
        return {each.policy.group for each in self._protection.protected() if each.policy.peer == pool_id}

    async def remove_peer(self, exchange: Exchange, name: str) -> list[str]:
        """Returns, once its transfers have ended, the paths of the LUNs that were protected to it."""
        exchange.require_daemons_user(_SET_PEERS)
        await self._replication.notes.load()
        peer = (await self._settings.read()).peer_named(name)
        groups = self._groups_to(bytes.fromhex(peer.pool_id))

        def without_peer(settings: Settings) -> Settings:
            removed = [*settings.removed, RemovedPeer(name, peer.pool_id)] if groups else settings.removed
            return replace(settings, peers=[each for each in settings.peers if each != peer], removed=removed)

        await self._settings.change(without_peer)
        await self._scheduler.end_deliveries(groups)
        return [lun["path"] for lun in self._reporter.luns() if lun["peer_pool_id"] == peer.pool_id]

    async def list_peers(self, exchange: Exchange) -> list[PeerStatus]:
        await self._reporter.prepare()
        return self._with_luns(await probe((await self._settings.read()).peers))

    def _with_luns(self, peers: list[PeerStatus]) -> list[PeerStatus]:
        luns = self._reporter.luns()
        for peer in peers:
            peer["protected"] = [lun for lun in luns if lun["peer_pool_id"] == peer["pool_id"]]
        return peers

    async def serve_peer(self, exchange: Exchange, path: str) -> None:
        """Takes replicas into the directory `path` from the sender whose messages the client passes on."""

        async def read(count: int) -> bytes:
            with contextlib.suppress(trio.BrokenResourceError):
                return await exchange.read(count)
            return b""

        async def write(data: bytes) -> None:
            try:
                await exchange.send(data)
            except trio.BrokenResourceError:
                raise Disconnected(errno.ECONNRESET, "the connection was closed") from None

        async with self._access.held_directory(path) as directory:
            connection = Connection(read, write)
            await connection.send(await self._greeting())
            destination = Destination(
                directory, exchange.owner, self._access.require_writable, self._access.drop_entry
            )
            await self._replication.receiving.serve(connection, destination)

    async def _greeting(self) -> Greeting:
        """Describes this pool to a sender, with the reason why it can take no replicas if there is one."""
        pool, problem = self._pool, ""
        await pool.space.measure()
        report = status(pool)
        try:
            self._access.require_writable()
            self._replication.notes.require_format()
        except EngineError as error:
            problem = str(error)
        return Greeting(
            self._replication.pool_id,
            b"read-only" if self._access.is_remounted_read_only() else report["health"].encode(),
            os.fsencode(problem)[:MOST_TEXT_BYTES],
            report["free_bytes"],
            report["capacity_bytes"],
            self._access.mounted is not None,
            pool.context.cipher.fingerprint_key or b"",
        )

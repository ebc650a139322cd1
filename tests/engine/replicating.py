"""Joins pools on simulated disks by pipes in memory, which can be slow, or cut."""

import contextlib
import errno
import functools
import math
from dataclasses import replace
from random import Random

import trio

from engine.concurrency import nursery_of_one_error
from engine.replication.connection import Connection, Disconnected
from engine.replication.keeping import Keep
from engine.replication.messages import Greeting
from engine.replication.receiving import Destination
from engine.replication.records import NO_PEER, Policy
from tests.engine import rig
from tests.simulation.machine import Machine
from tests.simulation.scheduling import run_seeded


async def nothing_cached(directory, name, number):
    pass


class _Pipe:
    def __init__(self, link):
        self._link, self._rest = link, b""
        self.inlet, self.outlet = trio.open_memory_channel(link.pieces_in_flight)

    async def write(self, data):
        self._link.carried_bytes += len(data)
        try:
            if self._link.carried_bytes > self._link.cut_at:
                self.inlet.close()
            await self.inlet.send((trio.current_time() + self._link.round_trip_seconds / 2, data))
        except (trio.BrokenResourceError, trio.ClosedResourceError):
            raise Disconnected(errno.EPIPE, "the pipe was cut") from None

    async def read(self, count):
        if not self._rest:
            with contextlib.suppress(trio.EndOfChannel, trio.ClosedResourceError):
                due, self._rest = await self.outlet.receive()
                await trio.sleep_until(due)
        data, self._rest = self._rest[:count], self._rest[count:]
        return data


class Link:
    """Leads to a directory of a pool, or with `serve` to any function that plays the receiver."""

    def __init__(self, peer, directory=b"", round_trip_seconds=0, serve=None):
        self.peer, self._directory, self._serve = peer, directory, serve or self.serve_pool
        self.round_trip_seconds, self.pieces_in_flight = round_trip_seconds, 64 if round_trip_seconds else 2
        self.carried_bytes, self.cut_at, self.connections = 0, math.inf, []

    async def serve_pool(self, connection):
        namespace = self.peer.namespace
        directory = await namespace.look(lambda: namespace.resolve(self._directory))
        destination = Destination(directory, (7, 8), lambda: None, nothing_cached)
        await self.peer.replication.receiving.serve(connection, destination)

    @contextlib.asynccontextmanager
    async def dial(self):
        there, back = _Pipe(self), _Pipe(self)
        self.connections.append((there, back))

        async def serve():
            with back.inlet, there.outlet:
                await self._serve(Connection(there.read, back.write))

        key = self.peer.context.cipher.fingerprint_key or b""
        failure = None
        async with nursery_of_one_error() as nursery:
            nursery.start_soon(serve)
            # The receiver is not cancelled with the sender. It sees the pipe end, as it would on another host.
            with there.inlet, back.outlet:
                try:
                    yield Connection(back.read, there.write), Greeting(b"p" * 16, b"ok", b"", 1, 1, 1, key)
                except Exception as error:
                    failure = error
        if failure:
            raise failure


class ShortLivedLink(Link):
    """Cuts each connection after so many bytes, so that small transfers pass and a large one does not."""

    def __init__(self, peer, block_count):
        super().__init__(peer)
        self.cut_at = block_count * rig.BLOCK

    def dial(self):
        self.carried_bytes = 0
        return super().dial()


async def protect(pool, *luns, keep=(100,), peer=b"p" * 16, group=b"group..."):
    await pool.replication.notes.load()
    await pool.replication.protection.protect(luns, Policy(60, Keep(*keep), peer or NO_PEER, group))


async def snapshot(pool):
    """Snapshots and prunes every group, and returns the snapshots."""
    await pool.replication.notes.load()
    protection, made = pool.replication.protection, []
    for group in dict.fromkeys(each.policy.group for each in protection.protected()):
        made += await protection.snapshot(group)
    await prune(pool)
    return made


async def prune(pool):
    for each in pool.replication.protection.protected():
        await pool.replication.protection.prune(each.note.branch, nothing_cached)


async def deliver(pool, link):
    """Returns the message of each error, by the name of its LUN."""
    await pool.replication.notes.load()
    names = {each.note.branch: each.lun.name for each in pool.replication.protection.protected()}
    errors = await pool.replication.sending.deliver(link.dial, list(names))
    await prune(pool)
    return {names[branch]: str(error) for branch, error in errors.items()}


async def replicate(pool, link):
    """Runs a round that must succeed, and returns the bytes that it took."""
    before = link.carried_bytes
    await snapshot(pool)
    assert await deliver(pool, link) == {}
    return link.carried_bytes - before


async def promote(pool, name, chosen=None):
    await pool.replication.notes.load()
    return await pool.replication.promotion.promote(rig.root(pool), name, chosen)


async def write(pool, name, data):
    await pool.writer.write(pool.namespace.resolve(name), 0, data)


async def rename(pool, old, new):
    await pool.namespace.rename(rig.root(pool), old, rig.root(pool), new)


def names(pool, prefix=b""):
    """Those in the root, oldest first."""
    found = (pool.catalog.get(number).name for number in pool.catalog.children(rig.root(pool)))
    return [name for name in found if name.startswith(prefix)][::-1]


async def versions(pool, name):
    """The content of each of a LUN's snapshots, oldest first."""
    return [await rig.get(pool, each) for each in names(pool, name + b"@")]


async def new_machine(seed, slots=400, encrypts=False, **options):
    """Unlike those of `rig.new_machine`, each seed gives another pool id."""
    settings = vars(replace(rig.SETTINGS, index_tuples=2048, **options))
    return await Machine.formatted(Random(seed), (1, 0), slots, rig.GEOMETRY, 2, encrypts, **settings)


async def mounted(seed, **options):
    return (await new_machine(seed, **options)).mount(delays=False)


def simulated(test):
    """Runs an async test on the simulator's clock, in the same order every time."""

    @functools.wraps(test)
    def run(**arguments):
        run_seeded(1, functools.partial(test, **arguments))

    return run

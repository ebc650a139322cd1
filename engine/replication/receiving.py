"""Serves one sender, which is not trusted, for one directory.

A sender can add replicas to that directory, and prune those of its own lineage there. It can change no other file.
"""

import contextlib
import errno
import os
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import trio

from engine.concurrency import nursery_of_one_error
from engine.context import Context
from engine.datapath.operations import Copy
from engine.datapath.space import Space
from engine.datapath.write_log import Commits
from engine.errors import EngineError, Refused
from engine.replication import messages
from engine.replication.assembly import Assembly
from engine.replication.connection import SILENCE_SECONDS, Connection, Disconnected
from engine.replication.drafts import Drafts
from engine.replication.lineages import Lineages, OnPruned
from engine.replication.messages import MOST_TEXT_BYTES, Begin, Data, Done, violation
from engine.replication.records import Branch, Rank, Record, SnapshotNote
from engine.replication.stored_blocks import StoredBlocks
from engine.volumes.files import Files
from engine.volumes.inode import Inode
from engine.volumes.notes import Change, Notes
from engine.volumes.snapshots import Snapshots

# Replicas leave this much of a pool free, so that a sender cannot make the pool's own guests run out of space.
_RESERVED_SHARE, _MOST_RESERVED_BYTES = 1 / 20, 1 << 30
_RECHECK_SECONDS = 1


class Destination(NamedTuple):
    """Where one sender's replicas go."""

    directory: Inode
    # The user and group who will own them.
    owner: tuple[int, int]
    # Raises if the pool has been mounted read-only meanwhile.
    require_writable: Callable[[], None]
    on_pruned: OnPruned


class _Transfer(NamedTuple):
    """A transfer under way, as the connections that join it see it."""

    directory: Inode
    # The data of each joined connection goes to a task of the transfer, and the event is set once it is stored.
    arrivals: trio.MemorySendChannel[tuple[Data, trio.Event]]
    joined: set[trio.CancelScope]


class Receiving:
    """Answers the connections of all senders, and lets several connections feed one transfer."""

    def __init__(
        self,
        context: Context,
        notes: Notes[Record],
        lineages: Lineages,
        drafts: Drafts,
        stored: StoredBlocks,
        snapshots: Snapshots,
        files: Files,
        space: Space,
        log: Commits,
    ) -> None:
        self._context = context
        self._notes = notes
        self._lineages = lineages
        self._drafts = drafts
        self._stored = stored
        self._snapshots = snapshots
        self._files = files
        self._space = space
        self._log = log
        self._transfers: dict[bytes, _Transfer] = {}

    async def serve(self, connection: Connection, destination: Destination) -> None:
        """Answers requests until the sender leaves, or one fails. The greeting has been sent."""
        try:
            await self._notes.load()
            while True:
                await self._answer(connection, destination, await connection.receive())
        except Disconnected:
            pass
        except EngineError as error:
            with contextlib.suppress(Disconnected):
                await connection.send(messages.Failed(error.errno, os.fsencode(str(error))[:MOST_TEXT_BYTES]))

    async def _answer(
        self, connection: Connection, destination: Destination, request: messages.Message
    ) -> None:
        directory = destination.directory
        match request:
            case messages.Ping():
                await connection.send(Done())
            case messages.Inquire():
                self._require_current(directory, request.branch)
                snapshots = self._lineages.snapshots(request.lineage, directory.id)
                await connection.send(
                    messages.Holdings.of({s.inode.identity: s.note.rank for s in snapshots})
                )
            case messages.Prune():
                destination.require_writable()
                self._require_current(directory, request.branch)
                snapshots = self._lineages.snapshots(request.lineage, directory.id)
                replicas = [each for each in snapshots if each.note.is_replica]
                spared = [each.note.rank for each in replicas if each.inode.identity == request.spared]
                await self._lineages.prune(replicas, request.keep, spared.__contains__, destination.on_pruned)
                await connection.send(Done())
            case Begin():
                await self._receive(connection, destination, request)
            case messages.Join():
                await self._join(connection, directory, request.token)
            case _:
                raise violation(f"it sent {type(request).__name__} outside a transfer")

    def _require_current(self, directory: Inode, branch: Branch) -> None:
        """Refuses a branch that a promotion has superseded."""
        for _, note in self._lineages.luns(branch.lineage):
            if note.branch.term >= branch.term:
                advice = "replicate that one back and promote it here, or unprotect this one"
                raise Refused(errno.EPERM, f"the LUN has been promoted there; {advice}")
        for _, other in self._lineages.snapshots(branch.lineage, directory.id):
            if other.branch.term >= branch.term and other.branch != branch:
                problem = "it has snapshots of a LUN that was promoted in the place of this one"
                raise Refused(
                    errno.EPERM, f"{problem}; move those to another directory, or unprotect this one"
                )

    def _require_acceptable(self, destination: Destination, begin: Begin) -> None:
        """Refuses a replica that is superseded, is not the newest, or has the name of another source's LUN."""
        directory, name = destination.directory, begin.name.rpartition(b"@")[0]
        destination.require_writable()
        self._require_current(directory, begin.branch)
        own = self._lineages.snapshots(begin.lineage, directory.id)
        if own and own[-1].note.rank >= Rank(begin.term, begin.sequence):
            raise Refused(errno.EEXIST, "it already has a replica that is as new as this one")
        if not (own and own[-1].is_in_place and own[-1].lun_name == name):
            for other in (
                each.note for each in self._lineages.newest_in(directory.id) if each.lun_name == name
            ):
                # Two LUNs of one pool may have exchanged their names, and one of them has to go first.
                if other.branch.lineage != begin.lineage and not (own and other.origin == begin.origin):
                    problem = f"its directory has snapshots of another {os.fsdecode(name)}"
                    advice = "use another directory, rename this LUN, or move those snapshots away"
                    raise Refused(errno.EEXIST, f"{problem}, from pool {other.origin.hex()}; {advice}")

    async def _has_room(self) -> bool:
        await self._space.measure()
        return self._space.free_bytes > min(
            _MOST_RESERVED_BYTES, self._space.capacity_bytes * _RESERVED_SHARE
        )

    async def _receive(self, connection: Connection, destination: Destination, begin: Begin) -> None:
        self._notes.require_format()
        self._require_acceptable(destination, begin)
        async with self._drafts.opened(destination.directory, begin, destination.owner) as draft:
            commit = partial(self._log.commit, durable=False)
            assembly = Assembly(self._files.access(draft), self._drafts, self._stored, self._has_room, commit)
            await self._assemble(connection, destination, assembly)
            await self._drafts.set_final_attributes(draft, begin, destination.owner)
            await self._notes.change(partial(self._as_replica, destination, begin, draft))
        self._context.counters.replicas_received += 1
        await connection.send(Done())

    async def _assemble(self, connection: Connection, destination: Destination, assembly: Assembly) -> None:
        async def store(data: Data, stored: trio.Event) -> None:
            connection.note_progress()
            await assembly.take_data(data)
            stored.set()
            await connection.send(messages.Stored())

        async def take_arrivals() -> None:
            async for arrival in arrivals:
                nursery.start_soon(store, *arrival)

        async def take_own() -> None:
            checked_at = trio.current_time()
            while not isinstance(message := await connection.receive(), messages.End):
                # This asks the kernel for its mounts, which takes longer than storing a batch.
                if trio.current_time() > checked_at + _RECHECK_SECONDS:
                    destination.require_writable()
                    checked_at = trio.current_time()
                if isinstance(message, messages.Offer):
                    await connection.send(await assembly.take_offer(message))
                elif isinstance(message, Data):
                    await _hand_in(transfer, message)
                else:
                    raise violation(f"it sent {type(message).__name__} within a transfer")

        token = self._context.runtime.random_bytes(16)
        inlet, arrivals = trio.open_memory_channel[tuple[Data, trio.Event]](0)
        transfer = self._transfers[token] = _Transfer(destination.directory, inlet, set())
        try:
            await connection.send(messages.Ready(assembly.first_block, token))
            async with nursery_of_one_error() as nursery:
                nursery.start_soon(take_arrivals)
                await take_own()
                if not assembly.is_complete:
                    raise violation("it ended a transfer with data missing")
                # The tasks end by themselves, so that no message is cut in two.
                inlet.close()
        finally:
            del self._transfers[token]
            for scope in transfer.joined:
                scope.cancel()

    async def _join(self, connection: Connection, directory: Inode, token: bytes) -> None:
        transfer = self._transfers.get(token)
        if transfer is None or transfer.directory is not directory:
            raise Refused(errno.ENOENT, "the transfer has ended")
        with trio.CancelScope() as scope, contextlib.suppress(trio.ClosedResourceError):
            transfer.joined.add(scope)
            await connection.send(Done())
            while True:
                await _hand_in(transfer, await connection.expect(Data))
        raise Disconnected(errno.ECONNRESET, "the transfer has ended")

    def _as_replica(self, destination: Destination, begin: Begin, draft: Inode) -> Change[Record]:
        """A look for the operation that turns a draft into a replica. The LUN may have been promoted meanwhile."""
        self._require_acceptable(destination, begin)
        directory, (lun, _, stamp) = destination.directory, begin.name.rpartition(b"@")
        name = lun + b"@" + self._snapshots.vacant_suffix([(directory.id, lun)], stamp)
        copy = self._snapshots.beside(draft, directory, name, begin.identity)
        note = SnapshotNote(
            begin.branch,
            begin.sequence,
            begin.steady_seconds,
            begin.origin,
            True,
            *self._lineages.home(copy),
        )
        return Change([(0, note), (draft, None)], [copy, *self._keeping_bypassed(directory, begin)])

    def _keeping_bypassed(self, directory: Inode, begin: Begin) -> list[Copy]:
        """A look that describes a lasting copy of the newest replica, unless the new one is based on it.

        The sender then lacks that replica. It may be a restored pool, and the replica the only copy of later writes.
        """
        own = self._lineages.snapshots(begin.lineage, directory.id)
        if not own or not (own[-1].note.is_replica and own[-1].is_in_place):
            return []
        bypassed = own[-1].inode
        if bypassed.identity == begin.base:
            return []
        lun, _, stamp = bypassed.name.rpartition(b"@")
        suffix = self._snapshots.vacant_suffix([(directory.id, lun)], stamp.partition(b"-")[0] + b"-kept")
        return [self._snapshots.beside(bypassed, directory, lun + b"@" + suffix, bypassed.identity)]


async def _hand_in(transfer: _Transfer, data: Data) -> None:
    """Waits until the data is stored, so that each connection has one batch in memory at most."""
    stored = trio.Event()
    await transfer.arrivals.send((data, stored))
    with trio.move_on_after(2 * SILENCE_SECONDS):
        return await stored.wait()
    raise Refused(errno.ETIMEDOUT, "the data of an earlier batch has not arrived")

"""Brings a peer up to date: finds out what it lacks of each protected LUN, sends that, and has it prune."""

import contextlib
import errno
import math
import os
import stat
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass, field, replace

import trio

from engine.context import Context
from engine.errors import EngineError, Refused
from engine.replication import messages
from engine.replication.lineages import Lineages, Snapshot
from engine.replication.protection import Protected, Protection
from engine.replication.records import NO_RANK, Branch, LunNote, Rank
from engine.replication.stored_blocks import StoredBlocks
from engine.replication.transfer import Dial, Link, Transfer
from engine.volumes.inode import NO_IDENTITY
from engine.volumes.inspect import Inspector
from engine.volumes.namespace import Namespace

# A peer that could raise the numbers of snapshots at will could use them up.
_MOST_UNKNOWN_SNAPSHOTS = 1 << 24


@dataclass
class _Delivery:
    """The state of one call of `deliver`."""

    # For each LUN that is still to be served, the ranks of what the peer has, by identity. None until it is asked.
    pending: dict[Branch, dict[bytes, Rank] | None]
    # Snapshots that are made from here on are left to the next delivery, so that this one ends.
    last_sequences: dict[Branch, int]
    errors: dict[Branch, EngineError] = field(default_factory=dict)
    # The LUN that a failure would concern, or None if it would concern all.
    current: Branch | None = None


class Sending:
    """Sends the scheduled snapshots that a peer lacks, and records in the notes how far it has got."""

    def __init__(
        self,
        context: Context,
        pool_id: bytes,
        namespace: Namespace,
        inspector: Inspector,
        lineages: Lineages,
        protection: Protection,
        stored: StoredBlocks,
    ) -> None:
        self._context = context
        self._pool_id = pool_id
        self._namespace = namespace
        self._inspector = inspector
        self._lineages = lineages
        self._protection = protection
        self._stored = stored

    async def deliver(self, dial: Dial, branches: Sequence[Branch]) -> dict[Branch, EngineError]:
        """Replicates these LUNs, and returns the error of each that failed. One failure does not stop the others."""
        notes = [found.note for found in map(self._protection.find, branches) if found]
        delivery = _Delivery(
            {note.branch: None for note in notes}, {note.branch: note.sequence for note in notes}
        )
        while delivery.pending:
            delivery.current = None
            try:
                async with _linked(dial) as link:
                    await self._serve(link, delivery)
            except EngineError as error:
                for branch in [delivery.current] if delivery.current else list(delivery.pending):
                    delivery.errors[branch] = error
                    del delivery.pending[branch]
        return delivery.errors

    async def _serve(self, link: Link, delivery: _Delivery) -> None:
        held: dict[Branch, dict[bytes, Rank]] = {}
        for branch, known in list(delivery.pending.items()):
            delivery.current = branch
            held[branch] = delivery.pending[branch] = (
                await self._inquire(link, branch) if known is None else known
            )
        while held:
            # The oldest goes first, so that LUNs which were snapshotted together stay level on the peer.
            due = {
                branch: self._next(branch, held[branch], delivery.last_sequences[branch]) for branch in held
            }
            delivery.current = branch = min(due, key=lambda each: _sending_order(due[each]))
            if snapshot := due[branch]:
                await self._send(link, snapshot, held[branch])
            else:
                await self._prune(link, branch, held[branch])
                del held[branch], delivery.pending[branch]
        delivery.current = None

    async def _inquire(self, link: Link, branch: Branch) -> dict[bytes, Rank]:
        """Returns the rank of each snapshot of the lineage that the peer has, by its identity."""
        held = (await link.connection.ask(messages.Inquire(*branch), messages.Holdings)).ranks()
        if not (found := self._protection.find(branch)):
            return held
        note, own = found.note, self._lineages.snapshots(branch.lineage)
        identity, newest = max(held.items(), key=lambda item: item[1], default=(NO_IDENTITY, NO_RANK))
        if newest.term == branch.term and held and all(each.inode.identity != identity for each in own):
            await self._reconcile_unknown_replica(note, newest.sequence, own)
        await self._note_shared(branch, self._last_common(branch, held))
        # The rules may have changed, and a peer that is full needs its room before the transfer.
        await self._prune(link, branch, held)
        return held

    async def _reconcile_unknown_replica(self, note: LunNote, sequence: int, own: list[Snapshot]) -> None:
        """Checks the peer's newest replica, which is of this LUN's own branch but has no snapshot here.

        Mostly a person has deleted that snapshot. But if its number was never sent from here, or is that of another
        snapshot, a copy of this pool has sent it, and sending more would prune what may be the better history.
        """
        known = (note.shared.sequence, note.sending, self._protection.first_sequence)
        is_number_reused = any(each.note.rank == Rank(note.branch.term, sequence) for each in own)
        if (
            note.shared != NO_RANK
            and note.shared.term == note.branch.term
            and (sequence > max(known) or is_number_reused)
        ):
            problem = (
                "it has newer replicas than this pool has sent, so one of two copies of a pool has sent them"
            )
            advice = "move those to another directory there, or protect this LUN to another peer"
            raise Refused(errno.EEXIST, f"{problem}; {advice}")
        if sequence > max(note.sequence, self._protection.first_sequence) + _MOST_UNKNOWN_SNAPSHOTS:
            raise messages.violation("it lists a replica with an impossible number")
        if sequence >= note.sequence:
            await self._protection.update(note.branch, lambda old: replace(old, sequence=sequence))
            raise Refused(
                errno.EAGAIN, "its replicas are newer than all snapshots here; the next one will follow them"
            )

    async def _note_shared(self, branch: Branch, snapshot: Snapshot | None) -> None:
        """Records what the peer has. If that is nothing, the old record still spares what another pool may have."""

        def change(note: LunNote) -> LunNote:
            if snapshot is None:
                return replace(note, shared_seconds=0)
            return replace(note, shared=snapshot.note.rank, shared_seconds=snapshot.note.steady_seconds)

        await self._protection.update(branch, change)

    def _last_common(self, branch: Branch, held: dict[bytes, Rank]) -> Snapshot | None:
        own = reversed(self._lineages.snapshots(branch.lineage))
        return next((each for each in own if each.inode.identity in held), None)

    def _next(self, branch: Branch, held: dict[bytes, Rank], last_sequence: int) -> Snapshot | None:
        """Returns the LUN's oldest snapshot that is newer than all that the peer has."""
        newest = max(held.values(), default=NO_RANK)
        unsent = (
            each
            for each in self._lineages.snapshots(branch.lineage)
            if each.note.branch == branch and each.is_in_place and not each.note.is_replica
            if newest < each.note.rank <= Rank(branch.term, last_sequence)
        )
        return next(unsent, None) if self._protection.find(branch) else None

    async def _send(self, link: Link, snapshot: Snapshot, held: dict[bytes, Rank]) -> None:
        inode, note = snapshot
        common = self._last_common(note.branch, held)
        base = common.inode if common else None
        begin = messages.Begin(
            *note.branch,
            *(note.sequence, note.steady_seconds, self._pool_id),
            *(inode.name, inode.identity, base.identity if base else NO_IDENTITY),
            *(inode.size, inode.mtime_ns, stat.S_IMODE(inode.mode) & 0o777),
        )
        with contextlib.ExitStack() as holds:
            for each in filter(None, (inode, base)):
                self._namespace.hold(each.id)
                holds.callback(self._namespace.release, each.id)
            await self._protection.update(note.branch, lambda old: replace(old, sending=note.sequence))
            if not self._lineages.exists(snapshot):
                # It was pruned before that mark could spare it.
                return
            await Transfer(self._context, self._inspector, self._stored, link, inode, base).run(begin)
        held[begin.identity] = note.rank
        self._context.counters.replicas_sent += 1
        await self._note_shared(note.branch, self._last_common(note.branch, held))

    async def _prune(self, link: Link, branch: Branch, held: dict[bytes, Rank]) -> None:
        if found := self._protection.find(branch):
            common = self._last_common(branch, held)
            spared = common.inode.identity if common else NO_IDENTITY
            # The peer keeps its newest replica anyway.
            if common and common.note.rank == max(held.values()):
                level = self._last_of_whole_group(found)
                spared = next((identity for identity, rank in held.items() if rank == level), spared)
            await link.connection.ask(messages.Prune(*branch, *found.policy.keep, spared), messages.Done)

    def _last_of_whole_group(self, found: Protected) -> Rank:
        """Returns the rank of a LUN's snapshot from the last instant that the peer has of all in its group."""
        unsent_counts = [
            note.sequence - note.shared.sequence
            for _, note, policy in self._protection.protected()
            if policy.group == found.policy.group
            and note.shared_seconds
            and note.shared.term == note.branch.term
        ]
        return Rank(found.note.branch.term, found.note.sequence - max(unsent_counts, default=0))


def _sending_order(snapshot: Snapshot | None) -> float:
    """Puts the oldest snapshot first. A LUN with none to send is pruned last, once its group has caught up."""
    return snapshot.inode.ctime_ns if snapshot else math.inf


@contextlib.asynccontextmanager
async def _linked(dial: Dial) -> AsyncIterator[Link]:
    async with dial() as (connection, greeting):
        if greeting.problem:
            raise Refused(errno.EROFS, os.fsdecode(greeting.problem))
        start = trio.current_time()
        await connection.ask(messages.Ping(), messages.Done)
        yield Link(connection, greeting, trio.current_time() - start, dial)

"""Brings a peer up to date: finds out what it lacks of each protected LUN, sends that, and has it prune."""

import contextlib
import errno
import math
import os
import stat
from collections.abc import AsyncIterator, Collection, Sequence
from dataclasses import dataclass, field, replace

import trio

from engine.context import Context
from engine.errors import EngineError, Refused
from engine.replication import messages
from engine.replication.lineages import Lineages, Snapshot
from engine.replication.protection import Protected, Protection
from engine.replication.records import MOST_TERM, NO_RANK, Branch, LunNote, Rank
from engine.replication.stored_blocks import StoredBlocks
from engine.replication.transfer import Dial, Link, Transfer
from engine.volumes.inode import NO_IDENTITY
from engine.volumes.inspect import Inspector
from engine.volumes.namespace import Namespace

# The ranks of the snapshots that the peer has of one lineage, by their identity.
_Held = dict[bytes, Rank]


@dataclass
class _Delivery:
    """The state of one call of `deliver`."""

    # The LUNs that are still to be served.
    pending: list[Branch]
    # Snapshots that are made from here on are left to the next delivery, so that this one ends.
    last_sequences: dict[Branch, int]
    # For each LUN that the peer has been asked about, also once it is served.
    held: dict[Branch, _Held] = field(default_factory=dict)
    # The LUNs for which the peer has pruned ahead of the transfers.
    pruned: set[Branch] = field(default_factory=set)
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
        last_sequences = {note.branch: note.sequence for note in notes}
        delivery = _Delivery(list(last_sequences), last_sequences)
        while delivery.pending:
            delivery.current = None
            try:
                async with _linked(dial) as link:
                    await self._serve(link, delivery)
            except EngineError as error:
                for branch in [delivery.current] if delivery.current else list(delivery.pending):
                    delivery.errors[branch] = error
                    delivery.pending.remove(branch)
                    # A transfer that has failed here may have been completed there.
                    delivery.held.pop(branch, None)
        return delivery.errors

    async def _serve(self, link: Link, delivery: _Delivery) -> None:
        pending, held = delivery.pending, delivery.held
        # All are asked about first, since what the peer must keep of a LUN depends on what it has of the group.
        for branch in [each for each in pending if each not in held]:
            delivery.current = branch
            held[branch] = await self._inquire(link, branch)
        # The rules may have changed, and a peer that is full needs its room before the transfer.
        for branch in [each for each in pending if each not in delivery.pruned]:
            delivery.current = branch
            await self._prune(link, branch, held)
            left = await _holdings(link, branch)
            held[branch] = {identity: rank for identity, rank in held[branch].items() if identity in left}
            delivery.pruned.add(branch)
        while pending:
            # The oldest goes first, so that LUNs which were snapshotted together stay level on the peer.
            due = {each: self._next(each, held[each], delivery.last_sequences[each]) for each in pending}
            delivery.current = branch = min(due, key=lambda each: _sending_order(due[each]))
            if snapshot := due[branch]:
                await self._send(link, snapshot, held[branch])
            else:
                await self._prune(link, branch, held)
                pending.remove(branch)
        delivery.current = None

    async def _inquire(self, link: Link, branch: Branch) -> _Held:
        """Returns what the peer has of a LUN's lineage, unless that shows that nothing may be sent."""
        held = await _holdings(link, branch)
        if not (found := self._protection.find(branch)):
            return held
        own = self._lineages.snapshots(branch.lineage)
        identity, newest = max(held.items(), key=lambda item: item[1], default=(NO_IDENTITY, NO_RANK))
        if newest.term == branch.term and held and all(each.inode.identity != identity for each in own):
            await self._require_sent_from_here(found.note, newest, own)
        await self._note_shared(branch, self._last_common(branch, held))
        return held

    async def _require_sent_from_here(self, note: LunNote, newest: Rank, own: list[Snapshot]) -> None:
        """Checks the peer's newest replica, which is of this LUN's own branch but has no snapshot here.

        Mostly a person has deleted that snapshot. But if its number was never sent from here, or is that of another
        snapshot, a copy of this pool may have sent it, and sending more would prune what may be the better history.
        """
        highest = max(note.sending, note.highest_sent, self._protection.first_sequence)
        may_be_own = newest == note.shared or (newest.sequence <= highest and not note.is_contested)
        if not may_be_own or any(each.note.rank == newest for each in own):
            await self._protection.update(note.branch, lambda old: replace(old, is_contested=True))
            problem = (
                "it has newer replicas than this LUN has sent, from one of two copies of a pool"
                " or from an earlier LUN of this name"
            )
            advice = "move those to another directory there, or protect this LUN to another peer"
            raise Refused(errno.EEXIST, f"{problem}; {advice}")
        if newest >= note.last_rank:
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

    def _last_common(self, branch: Branch, held: _Held) -> Snapshot | None:
        own = reversed(self._lineages.snapshots(branch.lineage))
        return next((each for each in own if each.inode.identity in held), None)

    def _next(self, branch: Branch, held: _Held, last_sequence: int) -> Snapshot | None:
        """Returns the LUN's oldest snapshot that is newer than all that the peer has."""
        newest = max(held.values(), default=NO_RANK)
        unsent = (
            each
            for each in self._lineages.snapshots(branch.lineage)
            if each.note.branch == branch and each.is_in_place and not each.note.is_replica
            if newest < each.note.rank <= Rank(branch.term, last_sequence)
        )
        return next(unsent, None) if self._protection.find(branch) else None

    async def _send(self, link: Link, snapshot: Snapshot, held: _Held) -> None:
        inode, note = snapshot
        common = self._last_common(note.branch, held)
        base = common.inode if common else None
        begin = messages.Begin(
            *note.branch,
            *(note.sequence, note.steady_seconds, self._pool_id),
            *(inode.name, inode.identity, base.identity if base else NO_IDENTITY),
            *(inode.size, inode.mtime_ns, stat.S_IMODE(inode.mode) & 0o777),
        )

        def marked(old: LunNote) -> LunNote:
            highest = max(old.highest_sent, old.sending, note.sequence)
            return replace(old, sending=note.sequence, highest_sent=highest)

        with contextlib.ExitStack() as holds:
            for each in filter(None, (inode, base)):
                self._namespace.hold(each.id)
                holds.callback(self._namespace.release, each.id)
            await self._protection.update(note.branch, marked)
            if not self._lineages.exists(snapshot):
                # It was pruned before that mark could spare it.
                return
            await Transfer(self._context, self._inspector, self._stored, link, inode, base).run(begin)
        held[begin.identity] = note.rank
        self._context.counters.replicas_sent += 1
        await self._note_shared(note.branch, self._last_common(note.branch, held))

    async def _prune(self, link: Link, branch: Branch, all_held: dict[Branch, _Held]) -> None:
        """The peer keeps its newest replica and one more: that of the group's last instant, or else the base."""
        if found := self._protection.find(branch):
            held, others = all_held[branch], await self._rest_of_group(link, found, all_held)
            common = self._last_common(branch, held)
            spared = common.inode.identity if common else NO_IDENTITY
            if held and (level := _last_of_whole_group(held.values(), others)) < max(held.values()):
                spared = next(identity for identity, rank in held.items() if rank == level)
            await link.connection.ask(messages.Prune(*branch, *found.policy.keep, spared), messages.Done)

    async def _rest_of_group(
        self, link: Link, found: Protected, all_held: dict[Branch, _Held]
    ) -> list[Collection[Rank]]:
        """Returns what the peer has of each other LUN in a group, and asks again about any that has failed."""
        others = [
            each.note.branch
            for each in self._protection.protected()
            if each.policy.group == found.policy.group and each.note.branch != found.note.branch
        ]
        for branch in [each for each in others if each not in all_held]:
            # No promotion supersedes the last term, so the peer answers also for a LUN that it refuses.
            held = await _holdings(link, branch._replace(term=MOST_TERM))
            all_held[branch] = {identity: rank for identity, rank in held.items() if rank.term <= branch.term}
        return [all_held[each].values() for each in others if all_held[each]]


def _last_of_whole_group(own: Collection[Rank], others: list[Collection[Rank]]) -> Rank:
    """Returns which of a LUN's replicas is from the last instant that the peer has of all the others too.

    A number names an instant, but a promotion may start the numbers anew. So a match in each other LUN's last term
    counts first, and one in an earlier term only if there is none.
    """
    in_any_term = in_last_term = list(own)
    for ranks in sorted(others, key=lambda ranks: max(ranks).sequence):
        term, numbers = max(ranks).term, {rank.sequence for rank in ranks}
        # The slowest goes first. A LUN that joined the group later has none of its instants, and is passed over.
        if matches := [rank for rank in in_any_term if rank.sequence in numbers]:
            last_numbers = {rank.sequence for rank in ranks if rank.term == term}
            in_any_term = matches
            in_last_term = [rank for rank in in_last_term if rank.sequence in last_numbers]
    return max(in_last_term or in_any_term)


async def _holdings(link: Link, branch: Branch) -> _Held:
    return (await link.connection.ask(messages.Inquire(*branch), messages.Holdings)).ranks()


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

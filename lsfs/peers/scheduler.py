"""Decides when protected LUNs are snapshotted and replicated, and remembers what went wrong.

Each group has one task for snapshots and one for transfers. So a peer that is slow or down delays no snapshot, and
no other peer.
"""

import contextlib
import errno
import logging
import math
import os
from collections import defaultdict
from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

import trio

from engine.chore import Wakeup
from engine.errors import EngineError, Refused
from engine.pool.parts import Pool
from engine.replication.connection import Connection
from engine.replication.messages import Greeting
from engine.replication.protection import Protected, require_short_name
from engine.replication.records import NO_PEER, Branch, Rank
from engine.volumes.inode import Inode
from lsfs.peers.hooks import hooked
from lsfs.peers.settings import Peer, SettingsFile
from lsfs.peers.transport import dial

log = logging.getLogger("lsfs")

_FIRST_RETRY_SECONDS, _LAST_RETRY_SECONDS = 1, 60
_GROUPS_AT_ONCE = 4
_HOUSEKEEPING_SECONDS = 3600


class Host(Protocol):
    """What a round needs of the pool's files, and of its mount if it has one. `lsfs.control.access` provides it."""

    def require_writable(self) -> None: ...

    def mount_point(self) -> str | None: ...

    async def flush_writes(self, inodes: list[Inode] | None = None) -> None: ...

    async def path(self, inode: Inode) -> str: ...

    async def drop_entry(self, directory: Inode, name: bytes, number: int) -> None: ...


@dataclass
class _Group:
    """The tasks and the latest problems of the LUNs that are protected together."""

    id: bytes
    snapshotting: trio.Lock = field(default_factory=trio.Lock)
    delivering: trio.Lock = field(default_factory=trio.Lock)
    schedule_changed: Wakeup = field(default_factory=Wakeup)
    delivery_due: Wakeup = field(default_factory=Wakeup)
    # Ends the delivery that is under way.
    delivery: trio.CancelScope = field(default_factory=trio.CancelScope)
    has_tasks: bool = False
    snapshot_problems: list[str] = field(default_factory=list)
    delivery_problems: dict[Branch, str] = field(default_factory=dict)


def unknown_peer(pool_id: bytes) -> Refused:
    advice = "add it with 'lsfs peer add', or protect the LUN again with --to"
    return Refused(errno.ENOENT, f"its peer, pool {pool_id.hex()}, was removed or never added here; {advice}")


class Scheduler:
    """Runs the rounds of all protected LUNs: on their schedule in a daemon, and anywhere on request."""

    def __init__(self, pool: Pool, settings: SettingsFile, host: Host) -> None:
        self._health = pool.context.health
        self._hides_names = pool.context.cipher.is_encrypting
        self._replication, self._protection = pool.replication, pool.replication.protection
        self._settings = settings
        self._host = host
        self._groups: dict[bytes, _Group] = {}
        self._policies_changed = Wakeup()
        # A pool that no daemon serves takes one sender at a time, so more are let in only once a peer has answered.
        self._turns: defaultdict[str, trio.CapacityLimiter] = defaultdict(lambda: trio.CapacityLimiter(1))
        self._is_ending = False

    def _group(self, group: bytes) -> _Group:
        return self._groups.get(group) or self._groups.setdefault(group, _Group(group))

    def _members(self, group: _Group) -> list[Protected]:
        return [each for each in self._protection.protected() if each.policy.group == group.id]

    def _current_groups(self) -> list[_Group]:
        return list(
            map(self._group, dict.fromkeys(each.policy.group for each in self._protection.protected()))
        )

    def problems(self, protected: Protected) -> list[str]:
        """Returns what went wrong in the LUN's last snapshot and in its last transfer."""
        group = self._groups.get(protected.policy.group) or _Group(b"")
        problems = [*group.snapshot_problems, group.delivery_problems.get(protected.note.branch)]
        try:
            require_short_name(protected.lun.name)
        except Refused as error:
            problems.append(str(error))
        return list(filter(None, problems))

    def reschedule(self) -> None:
        """Takes notice of changed policies or peers."""
        self._policies_changed.wake()
        for group in self._groups.values():
            group.schedule_changed.wake()

    async def end_deliveries(self, groups: set[bytes]) -> None:
        """Returns once the transfers of these groups have ended. Those that are still wanted then resume."""
        for group in [self._groups[each] for each in groups & self._groups.keys()]:
            group.delivery.cancel()
            ending = group.delivery
            while group.delivering.locked() and group.delivery is ending:
                await trio.sleep(0.01)
            group.delivery_problems.clear()
            group.delivery_due.wake()

    async def end_snapshots(self) -> None:
        """Starts no further snapshot, and returns once those under way have ended and their guests are thawed."""
        self._is_ending = True
        for group in list(self._groups.values()):
            async with group.snapshotting:
                pass

    async def run(self) -> None:
        """Keeps to the schedules until it is cancelled."""
        async with trio.open_nursery() as nursery:
            while self._health.reason is None:
                problems: list[str] = []
                with self._noting(problems):
                    await self._replication.drafts.discard_idle(only_abandoned=True)
                for group in self._current_groups() if self._replication.notes.is_loaded else ():
                    if not group.has_tasks:
                        group.has_tasks = True
                        nursery.start_soon(self._serve, group)
                with trio.move_on_after(_FIRST_RETRY_SECONDS if problems else _HOUSEKEEPING_SECONDS):
                    await self._policies_changed.wait()

    async def _serve(self, group: _Group) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._keep_delivering, group)
            retry_at = 0.0
            while (members := self._members(group)) and not self._is_ending:
                wait = min(map(self._protection.seconds_until_due, members))
                if (seconds := max(wait, retry_at - trio.current_time())) > 0:
                    with trio.move_on_after(seconds):
                        await group.schedule_changed.wait()
                elif await self._snapshot(group, only_if_due=True):
                    group.delivery_due.wake()
                else:
                    retry_at = trio.current_time() + min(
                        members[0].policy.interval_seconds, _LAST_RETRY_SECONDS
                    )
            nursery.cancel_scope.cancel()
        if not self._is_ending:
            del self._groups[group.id]

    async def _keep_delivering(self, group: _Group) -> None:
        pause = math.inf
        notes = [each.note for each in self._members(group)]
        if any(note.wall_seconds and note.shared != note.last_rank for note in notes):
            group.delivery_due.wake()
        while True:
            with trio.move_on_after(pause):
                await group.delivery_due.wait()
            await self._deliver(group)
            longer = _FIRST_RETRY_SECONDS if pause == math.inf else min(2 * pause, _LAST_RETRY_SECONDS)
            pause = longer if group.delivery_problems else math.inf

    async def run_round(self) -> set[Branch]:
        """Snapshots, replicates and prunes every protected LUN now.

        Returns the LUNs whose snapshot has been made, and has reached their peer if they have one. A round that
        another command or the end of the mount cuts short may leave no problem behind, so only this tells.
        """
        made: dict[Branch, Rank] = {}

        async def run(group: _Group) -> None:
            is_delivered = False
            try:
                if await self._snapshot(group, only_if_due=False):
                    made.update({each.note.branch: each.note.last_rank for each in self._members(group)})
                await self._deliver(group)
                is_delivered = not group.delivery_problems
            finally:
                if not is_delivered:
                    group.delivery_due.wake()

        async with trio.open_nursery() as nursery:
            for group in self._current_groups():
                nursery.start_soon(run, group)
        return {
            note.branch
            for _, note, policy in self._protection.protected()
            if note.branch in made
            if policy.peer == NO_PEER or (note.shared_seconds and note.shared >= made[note.branch])
        }

    @contextlib.contextmanager
    def _noting(self, problems: list[str]) -> Iterator[None]:
        """Turns a failure into a problem. Not even a bug in replication is a reason to end the mount."""
        try:
            yield
        except EngineError as error:
            problems.append(str(error))
        except Exception as bug:
            problems.append(f"a bug was met: {self._health.describe(bug)}")
            log.error("%s", problems[-1], exc_info=None if self._hides_names else bug)

    def _log(self, new: list[str], old: list[str]) -> None:
        for problem in dict.fromkeys(problem for problem in new if problem not in old):
            log.warning("protecting a LUN: %s", "see 'lsfs status'" if self._hides_names else problem)

    async def _snapshot(self, group: _Group, only_if_due: bool) -> bool:
        """Snapshots a group between its hooks, and prunes it. Returns whether it has made snapshots."""
        problems: list[str] = []
        made: list[Inode] = []
        async with group.snapshotting:
            members = self._members(group)
            if (
                self._is_ending
                or not members
                or (only_if_due and all(map(self._protection.seconds_until_due, members)))
            ):
                return False
            with self._noting(problems):
                self._host.require_writable()
                # A pool that is too full for a snapshot is still pruned, since that may be what makes room.
                with self._noting(problems):
                    async with self._frozen(members, problems):
                        await self._host.flush_writes([each.lun for each in self._members(group)])
                        made = await self._protection.snapshot(group.id)
                await self._prune(group)
            self._log(problems, group.snapshot_problems)
            group.snapshot_problems = problems
        return bool(made)

    @contextlib.asynccontextmanager
    async def _frozen(self, members: list[Protected], problems: list[str]) -> AsyncIterator[None]:
        """Runs the block between the hooks, even if they fail: its snapshot is then as a power cut leaves a disk."""
        policy, hooks = members[0].policy, None
        if policy.has_hooks:
            with self._noting(problems):
                if not (hooks := (await self._settings.read()).hooks_of(policy.group)):
                    raise Refused(errno.ENOENT, "its hooks are not known on this host; protect it again")
        async with contextlib.AsyncExitStack() as stack:
            if hooks:
                # The paths are absolute even without a mount, so that no name can pass for an option.
                root = self._host.mount_point() or self._settings.directory
                luns = {
                    os.path.join(root, await self._host.path(lun)): note.branch.lineage
                    for lun, note, _ in members
                }
                with self._noting(problems):
                    await stack.enter_async_context(hooked(hooks, self._settings.directory, luns, problems))
            yield

    async def _prune(self, group: _Group) -> None:
        for each in self._members(group):
            await self._protection.prune(each.note.branch, self._host.drop_entry)

    async def _deliver(self, group: _Group) -> None:
        async with group.delivering:
            members = [each for each in self._members(group) if each.policy.peer != NO_PEER]
            problems = {
                each.note.branch: "the transfer was ended by a change of its policy or peer"
                for each in members
            }
            group.delivery = trio.CancelScope()
            with group.delivery:
                # There is one peer, unless a crash has cut short the change from one to another.
                for peer in dict.fromkeys(each.policy.peer for each in members):
                    branches = [each.note.branch for each in members if each.policy.peer == peer]
                    failures: list[str] = []
                    with self._noting(failures):
                        errors = await self._deliver_to(peer, branches)
                        await self._prune(group)
                    for branch in branches:
                        problems[branch] = failures[0] if failures else errors.get(branch, "")
            problems = {branch: problem for branch, problem in problems.items() if problem}
            self._log(list(problems.values()), list(group.delivery_problems.values()))
            group.delivery_problems = problems

    async def _deliver_to(self, pool_id: bytes, branches: list[Branch]) -> dict[Branch, str]:
        self._host.require_writable()
        if not (peer := (await self._settings.read()).peer_with_id(pool_id)):
            raise unknown_peer(pool_id)
        async with self._turns[peer.pool_id]:
            errors = await self._replication.sending.deliver(partial(self._dial, peer), branches)
        return {branch: f"peer {peer.name}: {error}" for branch, error in errors.items()}

    @contextlib.asynccontextmanager
    async def _dial(self, peer: Peer) -> AsyncIterator[tuple[Connection, Greeting]]:
        async with dial(peer) as (connection, greeting):
            self._turns[peer.pool_id].total_tokens = _GROUPS_AT_ONCE if greeting.is_mounted else 1
            yield connection, greeting

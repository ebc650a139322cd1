"""The policies of protected LUNs, and what is done for them in their own pool: snapshots and pruning.

LUNs are named by their lineage and branch wherever work spans an `await`, since a rollback gives a LUN another inode.
"""

import errno
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from engine.context import Context
from engine.datapath.lun import MAX_NAME_BYTES
from engine.errors import Refused
from engine.replication.keeping import steady_seconds_passed
from engine.replication.lineages import Lineages, OnPruned, Snapshot
from engine.replication.records import NO_PEER, Branch, LunNote, Policy, Rank, Record, SnapshotNote
from engine.volumes.inode import ORPHANS, Inode
from engine.volumes.notes import MOST_FILES_AT_ONCE, Change, Notes
from engine.volumes.snapshots import Snapshots, require_file

# This leaves room for "@", the time, and the numbers that it gets if the name is taken here and again on the peer.
MOST_NAME_BYTES = MAX_NAME_BYTES - len("@20260101T000000Z-999-999")
# A sequence number holds the epoch of a pool in a bucket above this bit.
_EPOCH_SHIFT = 31


class Protected(NamedTuple):
    """A LUN that has a policy, with its note as it was when it was looked up."""

    lun: Inode
    note: LunNote
    policy: Policy


def require_short_name(name: bytes) -> None:
    if len(name) > MOST_NAME_BYTES:
        problem = f"a protected LUN's name can have at most {MOST_NAME_BYTES} bytes, not {len(name)}"
        raise Refused(errno.ENAMETOOLONG, f"{problem}, since those of its snapshots are longer")


class Protection:
    """Sets policies, keeps the clock of each protected LUN, and makes and prunes its snapshots."""

    def __init__(
        self,
        context: Context,
        pool_id: bytes,
        notes: Notes[Record],
        lineages: Lineages,
        snapshots: Snapshots,
        epoch: Callable[[], int],
    ) -> None:
        """`epoch` returns the epoch of a pool in a bucket, and 0 for any other pool."""
        self._runtime = context.runtime
        self._pool_id = pool_id
        self._notes = notes
        self._lineages = lineages
        self._snapshots = snapshots
        self._epoch = epoch
        # For each LUN, a steady time, with the time of day and the monotonic time at which it held.
        self._readings: dict[Branch, tuple[int, int, float]] = {}

    def protected(self) -> list[Protected]:
        return [Protected(lun, note, note.policy) for lun, note in self._lineages.luns() if note.policy]

    def find(self, branch: Branch) -> Protected | None:
        for lun, note in self._lineages.luns(branch.lineage):
            if note.branch == branch and note.policy:
                return Protected(lun, note, note.policy)
        return None

    @property
    def first_sequence(self) -> int:
        """New snapshots get numbers above this, which exceeds any that a fenced owner of the bucket has used."""
        return self._epoch() << _EPOCH_SHIFT

    def _wall_seconds(self) -> int:
        return max(1, self._runtime.now_ns() // 10**9)

    def steady_seconds(self, note: LunNote) -> int:
        """Returns the present time on a LUN's own clock, which is the time of day without its jumps."""
        wall, monotonic = self._wall_seconds(), self._runtime.monotonic()
        if reading := self._readings.get(note.branch):
            return reading[0] + steady_seconds_passed(wall - reading[1], monotonic - reading[2])
        steady = max(wall, note.steady_seconds)
        if note.wall_seconds:
            steady = note.steady_seconds + steady_seconds_passed(wall - note.wall_seconds, None)
        self._readings[note.branch] = (steady, wall, monotonic)
        return steady

    def seconds_until_due(self, protected: Protected) -> int:
        lun, note, policy = protected
        # Such a LUN gets no snapshot, and would keep its group due without a pause.
        if len(lun.name) > MOST_NAME_BYTES:
            return policy.interval_seconds
        if not note.wall_seconds:
            return 0
        return max(0, policy.interval_seconds - max(0, self.steady_seconds(note) - note.steady_seconds))

    async def protect(self, luns: Sequence[Inode], policy: Policy) -> None:
        """Gives the LUNs a policy in place of any that they had. Their first snapshot is due at once."""
        luns = list(dict.fromkeys(luns))
        if len(luns) > MOST_FILES_AT_ONCE:
            raise Refused(errno.E2BIG, f"at most {MOST_FILES_AT_ONCE} LUNs can be protected together")

        def choose() -> Change[Record]:
            for lun in luns:
                self._require_protectable(lun)
            if policy.peer != NO_PEER:
                self._require_distinct_names(luns, policy.peer)
            newest = {parent: self._lineages.newest_in(parent) for parent in {lun.parent for lun in luns}}
            return Change([(lun, self._with_policy(lun, policy, newest[lun.parent])) for lun in luns])

        await self._notes.change(choose)

    @staticmethod
    def _require_protectable(lun: Inode) -> None:
        require_file(lun)
        if lun.is_snapshot:
            raise Refused(
                errno.EINVAL, f"{os.fsdecode(lun.name)} is a snapshot, and only a LUN can be protected"
            )
        if lun.parent == ORPHANS:
            raise Refused(errno.ENOENT, "the LUN has been deleted")
        require_short_name(lun.name)

    def _require_distinct_names(self, luns: list[Inode], peer: bytes) -> None:
        others = [each.lun for each in self.protected() if each.policy.peer == peer and each.lun not in luns]
        names = [lun.name for lun in (*luns, *others)]
        for lun in luns:
            if names.count(lun.name) > 1:
                problem = f"two LUNs named {os.fsdecode(lun.name)} would go into one directory on the peer"
                raise Refused(errno.EEXIST, f"{problem}; rename one, or protect it to another peer")

    def _with_policy(self, lun: Inode, policy: Policy, newest: list[Snapshot]) -> LunNote:
        note = self._notes.of(lun)
        if not isinstance(note, LunNote):
            note = self._inherited(lun, newest)
        if not note.policy or policy.peer != note.policy.peer:
            # The new peer has nothing yet, and its lag must not seem to be that of the old one.
            note = replace(note, shared_seconds=0)
        return replace(note, policy=policy, wall_seconds=0)

    def _inherited(self, lun: Inode, newest: list[Snapshot]) -> LunNote:
        """Returns a LUN's first note. One that was made anew under an old name goes on with that name's lineage."""
        for named in (each for each in newest if each.lun_name == lun.name and not each.note.is_replica):
            branch = named.note.branch
            snapshots = [
                each for each in self._lineages.snapshots(branch.lineage) if not each.note.is_replica
            ]
            # A lineage may have had names in several directories and branches, and only its last one passes it on.
            is_last_name = [each for each in snapshots if each.is_in_place][-1] == named
            if is_last_name and not self._lineages.luns(branch.lineage):
                # Later snapshots may have been renamed or moved, and their numbers are taken too.
                last = [each.note for each in snapshots if each.note.branch == branch][-1]
                return LunNote(branch, None, last.sequence, last.steady_seconds, sending=last.sequence)
        return LunNote(Branch(self._runtime.random_bytes(16), 0, self._runtime.random_bytes(8)))

    async def unprotect(self, luns: Sequence[Inode]) -> None:
        """Ends their policies. They keep their lineage and their snapshots."""

        def without_policy(lun: Inode) -> LunNote | None:
            note = self._notes.of(lun)
            if isinstance(note, LunNote) and note.policy:
                return replace(note, policy=None)
            if note is None and lun.note and not lun.is_snapshot:
                return None
            raise Refused(errno.ENOENT, f"{os.fsdecode(lun.name) or '/'} is not protected")

        def choose(some: list[Inode]) -> Change[Record]:
            return Change([(lun, without_policy(lun)) for lun in some])

        luns = list(dict.fromkeys(luns))
        # All are checked first, so that one wrong name changes nothing.
        choose(luns)
        for start in range(0, len(luns), MOST_FILES_AT_ONCE):
            await self._notes.change(partial(choose, luns[start : start + MOST_FILES_AT_ONCE]))

    async def update(self, branch: Branch, change: Callable[[LunNote], LunNote]) -> None:
        """Changes the note of a protected LUN, unless it is gone or nothing would change."""

        def choose() -> Change[Record]:
            found = self.find(branch)
            return Change([(found.lun, new)] if found and (new := change(found.note)) != found.note else [])

        if choose().notes:
            await self._notes.change(choose)

    async def change_peer(self, old: bytes, new: bytes) -> None:
        """Has the LUNs that are protected to one pool go to another, which has none of their replicas yet."""

        def change(note: LunNote) -> LunNote:
            return replace(note, policy=note.policy and note.policy._replace(peer=new), shared_seconds=0)

        for each in self.protected():
            if each.policy.peer == old:
                await self.update(each.note.branch, change)

    async def snapshot(self, group: bytes) -> list[Inode]:
        """Snapshots the LUNs of a group at one instant. It leaves out any that was given too long a name."""

        def choose() -> Change[Record]:
            members = [
                each
                for each in self.protected()
                if each.policy.group == group and len(each.lun.name) <= MOST_NAME_BYTES
            ]
            copies = self._snapshots.snapshots_of([each.lun for each in members])
            notes: list[tuple[Inode | int, Record]] = []
            # All get one number, by which a sender knows the replicas of one instant.
            sequence = max([self.first_sequence, *(each.note.sequence for each in members)]) + 1
            for position, ((lun, note, _), copy) in enumerate(zip(members, copies, strict=True)):
                steady = max(note.steady_seconds, self.steady_seconds(note))
                home = self._lineages.home(copy)
                made = SnapshotNote(note.branch, sequence, steady, self._pool_id, False, *home)
                last = replace(
                    note, sequence=sequence, steady_seconds=steady, wall_seconds=self._wall_seconds()
                )
                notes += [(position, made), (lun, last)]
            return Change(notes, copies)

        made = await self._notes.change(choose)
        for each in self.protected():
            if each.policy.group == group:
                # A fresh reading for each interval keeps a slow drift from ever looking like a jump.
                reading = (self.steady_seconds(each.note), self._wall_seconds(), self._runtime.monotonic())
                self._readings[each.note.branch] = reading
        return made

    async def prune(self, branch: Branch, on_pruned: OnPruned) -> None:
        """Applies a LUN's rules to its own snapshots, and to those of earlier branches whose LUN is not here.

        Any other branch may yet take its place.
        """
        if found := self.find(branch):
            living = {note.branch for _, note in self._lineages.luns(branch.lineage)}
            snapshots = [
                each
                for each in self._lineages.snapshots(branch.lineage)
                if each.note.branch == branch
                or (branch.supersedes(each.note.branch) and each.note.branch not in living)
            ]
            await self._lineages.prune(
                snapshots, found.policy.keep, partial(self._is_spared, branch), on_pruned
            )

    def _is_spared(self, branch: Branch, rank: Rank) -> bool:
        found = self.find(branch)
        return not found or rank in (found.note.shared, Rank(branch.term, found.note.sending))

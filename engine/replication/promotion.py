"""Makes a LUN of a replica. The LUN starts a branch with a higher term, for which the old source is refused."""

import errno
import os
from dataclasses import replace
from typing import NamedTuple

from engine.context import Context
from engine.errors import Refused
from engine.replication.lineages import Lineages, Snapshot
from engine.replication.records import MOST_TERM, Branch, LunNote, Record, SnapshotNote
from engine.volumes.inode import Inode
from engine.volumes.namespace import Namespace, require_name
from engine.volumes.notes import Change, Notes
from engine.volumes.snapshots import Snapshots, replacing


class Promoted(NamedTuple):
    lun: Inode
    replica: Inode
    # The snapshot of the LUN that had the name before, if there was one.
    kept: Inode | None


class Promotion:
    """Chooses the replica, and refuses a promotion that would supersede newer data."""

    def __init__(
        self,
        context: Context,
        namespace: Namespace,
        notes: Notes[Record],
        lineages: Lineages,
        snapshots: Snapshots,
    ) -> None:
        self._random_bytes = context.runtime.random_bytes
        self._namespace = namespace
        self._notes = notes
        self._lineages = lineages
        self._snapshots = snapshots

    async def promote(self, directory: Inode, name: bytes, chosen: Inode | None = None) -> Promoted:
        """Makes the LUN from its newest replica, or from the `chosen` one, in one operation.

        A LUN that has the name is kept as a snapshot that is never pruned, and passes its policy on.
        """
        require_name(name)
        replica: Snapshot

        def choose() -> Change[Record]:
            nonlocal replica
            old = self._namespace.lookup(directory, name)
            replica = self._given(chosen) if chosen else self._newest(directory, name)
            self._require_no_rival(replica.note.branch, old)
            if not chosen:
                self._require_nothing_newer(replica.note.branch, old)
            note = self._new_branch(replica.note)
            if old is None:
                return Change([(0, note)], [self._snapshots.beside(replica.inode, directory, name, b"")])
            if old.is_snapshot:
                raise Refused(
                    errno.EEXIST, f"{os.fsdecode(name)} is a snapshot; name the LUN that is to be made"
                )
            if isinstance(before := self._notes.of(old), LunNote):
                # It counts on, so that a number still names one instant of its group.
                note = replace(note, policy=before.policy, sequence=before.sequence)
            return Change([(1, note)], [*self._snapshots.snapshots_of([old]), replacing(old, replica.inode)])

        *kept, lun = await self._notes.change(choose)
        return Promoted(lun, replica.inode, kept[0] if kept else None)

    def _require_no_rival(self, branch: Branch, replaced: Inode | None) -> None:
        """Refuses to supersede a LUN that stays, since the new one would prune its snapshots and replicas."""
        for lun, note in self._lineages.luns(branch.lineage):
            if note.branch.term >= branch.term and not (replaced and lun.id == replaced.id):
                problem = f"that is an earlier state of {os.fsdecode(lun.name)}, which is still here"
                raise Refused(errno.EEXIST, f"{problem}; 'lsfs clone' makes another LUN of it")

    def _require_nothing_newer(self, branch: Branch, replaced: Inode | None) -> None:
        """Refuses to go back behind a promotion in this pool, whose LUN or whose snapshots are still here."""
        note = replaced and self._notes.of(replaced)
        if replaced and isinstance(note, LunNote) and note.branch.supersedes(branch):
            problem = (
                f"{os.fsdecode(replaced.name)} has been promoted already, and is newer than its replicas"
            )
            raise Refused(errno.EEXIST, f"{problem}; to go back to one, name it with --from")
        newest = self._lineages.snapshots(branch.lineage)[-1]
        if newest.note.branch.supersedes(branch):
            path = self._namespace.catalog.path(newest.inode) or newest.inode.name
            problem = f"the snapshot {os.fsdecode(path)} is newer than every replica"
            raise Refused(errno.EEXIST, f"{problem}; name it, or a replica, with --from")

    def _given(self, inode: Inode) -> Snapshot:
        note = self._notes.of(inode)
        if not isinstance(note, SnapshotNote):
            problem = f"{os.fsdecode(inode.name) or '/'} is neither a replica nor a scheduled snapshot"
            raise Refused(errno.EINVAL, f"{problem}; 'lsfs clone' makes a LUN of any snapshot")
        return Snapshot(inode, note)

    def _newest(self, directory: Inode, name: bytes) -> Snapshot:
        """Returns the newest replica of the lineage that has, or else once had, this name in the directory."""
        replicas = [each for each in self._lineages.snapshots(directory=directory.id) if each.note.is_replica]
        present = {each.note.branch.lineage for each in replicas}
        newest = self._lineages.newest_in(directory.id)
        current = {each.note.branch.lineage for each in newest if each.lun_name == name} & present
        # The source may have been renamed since, and the caller know only its former name.
        found = current or {each.note.branch.lineage for each in replicas if each.lun_name == name}
        text = os.fsdecode(name)
        if not found:
            advice = "name the LUN itself, without '@' and the time" if b"@" in name else "see 'lsfs list'"
            raise Refused(errno.ENOENT, f"the directory has no replica of {text}; {advice}")
        if len(found) > 1:
            raise Refused(errno.EINVAL, f"several LUNs had the name {text}; choose a replica with --from")
        return [each for each in replicas if each.note.branch.lineage in found][-1]

    def _new_branch(self, replica: SnapshotNote) -> LunNote:
        lineage = replica.branch.lineage
        branches = [each.note.branch for each in self._lineages.snapshots(lineage)]
        branches += [note.branch for _, note in self._lineages.luns(lineage)]
        term = min(MOST_TERM, max(branch.term for branch in branches) + 1)
        return LunNote(
            Branch(lineage, term, self._random_bytes(8)),
            steady_seconds=replica.steady_seconds,
            shared=replica.rank,
        )

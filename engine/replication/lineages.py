"""Finds the files of a lineage by their notes, and deletes the snapshots that have expired."""

from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import NamedTuple

from engine.context import Context
from engine.datapath.operations import Copy, Unlink
from engine.replication.keeping import Keep, expired
from engine.replication.records import DraftNote, LunNote, Rank, Record, SnapshotNote
from engine.volumes.inode import Inode
from engine.volumes.namespace import Namespace
from engine.volumes.notes import Notes

# Is told the directory, name and inode number of each deleted snapshot, which a kernel may still have cached.
OnPruned = Callable[[Inode, bytes, int], Awaitable[None]]


class Snapshot(NamedTuple):
    """A scheduled snapshot or a replica."""

    inode: Inode
    note: SnapshotNote

    @property
    def is_in_place(self) -> bool:
        """Whether it has the name that it was made with. One that a person has renamed or moved is theirs to keep."""
        return self.inode.name_hash == self.note.name_hash

    @property
    def lun_name(self) -> bytes:
        return self.inode.name.rpartition(b"@")[0]


class Lineages:
    """Looks up LUNs, snapshots and drafts in the loaded notes. What it returns holds until the next `await`."""

    def __init__(self, context: Context, namespace: Namespace, notes: Notes[Record]) -> None:
        self._now_ns = context.runtime.now_ns
        self._namespace = namespace
        self._notes = notes

    def luns(self, lineage: bytes | None = None) -> list[tuple[Inode, LunNote]]:
        found = self._notes.find((LunNote, lineage) if lineage else LunNote)
        return [(inode, note) for inode, note in found if isinstance(note, LunNote)]

    def drafts(self) -> list[tuple[Inode, DraftNote]]:
        return [(inode, note) for inode, note in self._notes.find(DraftNote) if isinstance(note, DraftNote)]

    def snapshots(self, lineage: bytes | None = None, directory: int | None = None) -> list[Snapshot]:
        """Returns those of one lineage, or in one directory, or both, oldest first."""
        found = [
            Snapshot(inode, note)
            for inode, note in self._notes.find((SnapshotNote, lineage) if lineage else SnapshotNote)
            if isinstance(note, SnapshotNote) and directory in (None, inode.parent)
        ]
        return sorted(found, key=lambda snapshot: snapshot.note.rank)

    def exists(self, snapshot: Snapshot) -> bool:
        return self._notes.of(snapshot.inode) == snapshot.note

    def home(self, copy: Copy) -> tuple[int, int]:
        """A look for what a new snapshot's note says of its place: the name's hash and the directory's generation."""
        catalog = self._namespace.catalog
        return catalog.name_hash(copy.parent, copy.name), catalog.get(copy.parent).generation

    def _at_home(self, snapshots: Sequence[Snapshot]) -> list[Snapshot]:
        """A look for those that are in place, and not merely in a later directory with the number of their own."""
        directory = self._namespace.catalog.get
        return [
            each
            for each in snapshots
            if each.is_in_place and each.note.generation in (0, directory(each.inode.parent).generation)
        ]

    def newest_in(self, directory: int) -> list[Snapshot]:
        """Returns the newest snapshot of each lineage in a directory, whose name is the one that the lineage goes by.

        So a LUN that is renamed takes its lineage along with its next snapshot, which frees the old name.
        """
        newest = {
            each.note.branch.lineage: each for each in self.snapshots(directory=directory) if each.is_in_place
        }
        return list(newest.values())

    async def prune(
        self,
        snapshots: Sequence[Snapshot],
        keep: Keep,
        is_spared: Callable[[Rank], bool],
        on_pruned: OnPruned,
    ) -> None:
        """Deletes those of one lineage's snapshots that the rules do not keep, unless they are spared or open.

        Each is judged again as it is deleted, since a transfer may have begun, or a person have renamed it.
        """

        def unlinking(snapshot: Snapshot) -> Unlink | None:
            inode, note = snapshot
            is_expendable = self.exists(snapshot) and snapshot.is_in_place and not inode.open_count
            return Unlink(inode.id, self._now_ns()) if is_expendable and not is_spared(note.rank) else None

        snapshots = await self._namespace.look(partial(self._at_home, snapshots))
        for position in expired(keep, [snapshot.note.steady_seconds for snapshot in snapshots]):
            snapshot = snapshots[position]
            if unlinking(snapshot):
                inode = snapshot.inode
                name, parent = inode.name, inode.parent
                directory = await self._namespace.look(partial(self._namespace.catalog.get, parent))
                await self._namespace.run(partial(unlinking, snapshot))
                if not inode.name:
                    await on_pruned(directory, name, inode.id)

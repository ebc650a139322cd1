"""Drafts: replicas that have not arrived whole. Each is a file without a name, which its note keeps across mounts.

A draft's access time holds the number of the first block that may still be missing. That is set after the writes that
it vouches for, in the pool's one order, so no crash can leave it ahead of them.
"""

import contextlib
import errno
import stat
from collections.abc import AsyncIterator, Callable, Sequence

import trio

from engine.context import Context
from engine.datapath.lun import Attributes
from engine.datapath.write import Writer
from engine.errors import Refused
from engine.replication.lineages import Lineages
from engine.replication.messages import Begin
from engine.replication.records import DraftNote, Record
from engine.volumes.inode import NO_IDENTITY, ORPHANS, Inode
from engine.volumes.namespace import Namespace
from engine.volumes.notes import MOST_FILES_AT_ONCE, Change, Notes
from engine.volumes.ranges import Ranges
from engine.volumes.snapshots import Snapshots

# A sender that has not come back for this long has probably been removed.
_ABANDONED_NS = 7 * 86400 * 10**9


class Drafts:
    """Makes, resumes and gives up drafts. In each directory, a lineage has one transfer at a time."""

    def __init__(
        self,
        context: Context,
        namespace: Namespace,
        notes: Notes[Record],
        lineages: Lineages,
        snapshots: Snapshots,
        ranges: Ranges,
        writer: Writer,
    ) -> None:
        self._now_ns = context.runtime.now_ns
        self._namespace = namespace
        self._notes = notes
        self._lineages = lineages
        self._snapshots = snapshots
        self._ranges = ranges
        self._writer = writer
        # By directory and lineage: what cancels the transfer that is under way, and tells that it has ended.
        self._busy: dict[tuple[int, bytes], tuple[trio.CancelScope, trio.Event]] = {}

    @property
    def count(self) -> int:
        return len(self._lineages.drafts())

    @contextlib.asynccontextmanager
    async def opened(self, directory: Inode, begin: Begin, owner: tuple[int, int]) -> AsyncIterator[Inode]:
        """Yields the draft for a snapshot: the one that an earlier transfer left, or else a new one.

        A transfer of the same lineage that is still under way is ended first. Its connection may be dead without
        anyone knowing yet.
        """
        key = (directory.id, begin.lineage)
        while earlier := self._busy.get(key):
            earlier[0].cancel()
            await earlier[1].wait()
        scope, ended = self._busy[key] = (trio.CancelScope(), trio.Event())
        try:
            with scope, contextlib.ExitStack() as holds:
                yield await self._open(directory, begin, owner, holds)
        finally:
            del self._busy[key]
            ended.set()
        if scope.cancelled_caught:
            raise Refused(errno.ECANCELED, "another transfer of the same LUN has begun")

    async def _open(
        self, directory: Inode, begin: Begin, owner: tuple[int, int], holds: contextlib.ExitStack
    ) -> Inode:
        wanted = DraftNote(begin.branch, begin.identity, begin.base, directory.id, directory.generation)
        earlier = []
        for draft, note in self._lineages.drafts():
            if (note.directory, note.branch.lineage) == (directory.id, begin.lineage):
                # One for another snapshot is held too, so that its blocks need not be sent again.
                self._namespace.hold(draft.id)
                holds.callback(self._namespace.release, draft.id)
                if note == wanted and draft.size == begin.size:
                    return draft
                earlier.append(draft)
        if begin.base == NO_IDENTITY:
            draft = await self._namespace.create(None, b"", stat.S_IFREG | 0o600, *owner)
        else:
            draft = await self._clone_of_base(directory, begin, holds)
        holds.callback(self._namespace.release, draft.id)
        if draft.size != begin.size:
            await self._ranges.truncate(draft, begin.size)
        await self.advance(draft, 0)
        await self._notes.change(lambda: Change([(draft, wanted), *((old, None) for old in earlier)]))
        return draft

    async def _clone_of_base(self, directory: Inode, begin: Begin, holds: contextlib.ExitStack) -> Inode:
        for base, _ in self._lineages.snapshots(begin.lineage, directory.id):
            if base.identity == begin.base:
                self._namespace.hold(base.id)
                holds.callback(self._namespace.release, base.id)
                return await self._snapshots.scratch_clone(base)
        raise Refused(errno.ENOENT, "the snapshot that both sides had has just been deleted")

    @staticmethod
    def first_missing(draft: Inode) -> int:
        return draft.atime_ns

    async def advance(self, draft: Inode, first_missing: int) -> None:
        await self._set(draft, lambda old: old._replace(atime_ns=first_missing, ctime_ns=self._now_ns()))

    async def set_final_attributes(self, draft: Inode, begin: Begin, owner: tuple[int, int]) -> None:
        mode, (uid, gid) = stat.S_IFREG | begin.permissions, owner
        await self._set(draft, lambda old: old._replace(mode=mode, uid=uid, gid=gid, mtime_ns=begin.mtime_ns))

    async def _set(self, draft: Inode, change: Callable[[Attributes], Attributes]) -> None:
        await self._writer.set_attributes(draft, lambda: change(draft.attributes()))

    async def discard_idle(self, only_abandoned: bool = False) -> None:
        """Gives up the drafts that no transfer is using. Their senders then start again from the beginning."""
        await self._notes.load()

        def idle() -> Sequence[Inode]:
            return [inode for inode in self._notes.lost() if inode.parent == ORPHANS] + [
                inode
                for inode, note in self._lineages.drafts()
                if (note.directory, note.branch.lineage) not in self._busy
                and not (only_abandoned and self._now_ns() - inode.ctime_ns < _ABANDONED_NS)
            ]

        while idle():
            await self._notes.change(lambda: Change([(draft, None) for draft in idle()[:MOST_FILES_AT_ONCE]]))

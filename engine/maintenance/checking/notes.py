"""The notes' part of a check: each note that an inode names must be its own, be readable, and make sense.

Nothing can give a lost note back. Repair takes it away from its file, and leaves the file's content alone. A LUN is
then no longer protected, a snapshot is no longer pruned, and a draft is destroyed.
"""

import contextlib
import os
from collections.abc import Awaitable, Callable
from functools import partial

from engine.errors import Corruption
from engine.maintenance.checking.report import CheckReport
from engine.metadata.page_store import PageStore
from engine.metadata.pages import PageKind
from engine.volumes.catalog import Catalog
from engine.volumes.inode import Inode


class NotesCheck:
    """Checks the pages of notes, and the note of each inode that has one."""

    def __init__(
        self,
        store: PageStore,
        catalog: Catalog,
        decode: Callable[[bytes], object],
        report: CheckReport,
        repair: bool,
        fix: Callable[[Callable[[], None]], Awaitable[None]],
    ) -> None:
        """`decode` raises Corruption for a note that makes no sense. `fix` makes a change if the check repairs."""
        self._store, self._catalog, self._decode = store, catalog, decode
        self._report, self._repair, self._fix = report, repair, fix

    async def check(self, owners: dict[int, list[Inode]]) -> None:
        """Takes the inodes that name each note, by the note's number."""
        for number, inodes in owners.items():
            if len(inodes) > 1 or not self._is_sound(number):
                for inode in inodes:
                    self._report.note(self._describe_loss(inode), repaired=self._repair)
                    await self._fix(partial(self._catalog.set_note, inode, 0, b""))
        first = PageKind.NOTES.first_page
        for page in range(first, first + self._catalog.page_counts()[PageKind.NOTES]):
            if not self._store.is_sound(page):
                self._report.note("damaged pages of notes", repaired=self._repair)
                await self._fix(partial(self._store.delete, page))

    def _is_sound(self, number: int) -> bool:
        try:
            self._decode(self._catalog.read_note(number))
        except Corruption:
            return False
        return True

    def _describe_loss(self, inode: Inode) -> str:
        """Names the file if it is a LUN, since `lsfs status` no longer warns of it once it has been repaired."""
        with contextlib.suppress(Corruption):
            if not inode.is_snapshot and (path := self._catalog.path(inode)):
                return f"lost policy of {os.fsdecode(path)}, which needs 'lsfs protect' again"
        return "snapshots or drafts whose place in a lineage is lost"

"""Creating, renaming and deleting, with the checks and errors of a POSIX file system.

An unlinked inode becomes an orphan, and is destroyed once nothing holds it, or at the next mount. One that is given a
note after that stays until the note is taken away.
"""

import contextlib
import errno
import os
import stat
from collections import Counter
from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import TypeVar

from engine.arrays import BLOCK_BYTES
from engine.chore import Chore
from engine.context import Context
from engine.datapath.lun import MAX_NAME_BYTES
from engine.datapath.operations import Create, Destroy, ExclusiveOperation, Rename, Unlink
from engine.datapath.order import Order
from engine.datapath.space import Space
from engine.errors import Corruption, Refused
from engine.patience import REQUEST_SECONDS, patiently
from engine.storage.fetcher import Fetcher
from engine.volumes.apply import Applier
from engine.volumes.catalog import Catalog
from engine.volumes.inode import ORPHANS, ROOT, Inode

T = TypeVar("T")

# Is told the number that an operation is about to get, so that a successor can tell whether it was done.
OnNumbering = Callable[[int], None] | None

_DESTROYED_TOGETHER = 16


def refusal(code: int, name: bytes) -> Refused:
    return Refused(code, f"{os.fsdecode(name)}: {os.strerror(code).lower()}")


def require_name(name: bytes) -> None:
    if len(name) > MAX_NAME_BYTES:
        raise Refused(errno.ENAMETOOLONG, f"a name can have at most {MAX_NAME_BYTES} bytes, not {len(name)}")
    if name in (b"", b".", b"..") or b"/" in name or b"\0" in name:
        raise Refused(
            errno.EINVAL, f"'{os.fsdecode(name)}' cannot be a name: it must be one file name, with no '/'"
        )


class Namespace:
    """Checks and runs the exclusive operations, and keeps the holds that delay the end of an orphan."""

    def __init__(
        self,
        context: Context,
        fetcher: Fetcher,
        catalog: Catalog,
        order: Order,
        applier: Applier,
        space: Space,
    ) -> None:
        self._now_ns = context.runtime.now_ns
        self._fetcher = fetcher
        self.catalog = catalog
        self._order = order
        self._applier = applier
        self._space = space
        self._holds: Counter[int] = Counter()
        # Counts the operations applied, so that a listing can tell that it must start again.
        self._changes = 0
        self._orphans: set[int] = set()
        self._unheld_orphans: set[int] = set()
        # Whether the orphans of the last mount have been listed.
        self._knows_all_orphans = False
        self.reaper = Chore(context.health, self.reap)

    @property
    def unreaped_count(self) -> int:
        return len(self._unheld_orphans)

    async def look(self, look: Callable[[], T]) -> T:
        """Runs code that reads the catalog, such as `lookup` and `resolve`, once its pages are in memory."""
        return await patiently(partial(self._fetcher.look, look))

    def look_nowait(self, look: Callable[[], T]) -> T:
        """Does what `look` does, but raises WouldBlock instead of waiting."""
        return self._fetcher.look_nowait(look)

    def lookup(self, directory: Inode, name: bytes) -> Inode | None:
        if len(name) > MAX_NAME_BYTES:
            require_name(name)
        if not directory.is_directory:
            raise refusal(errno.ENOTDIR if directory.mode else errno.ENOENT, directory.name)
        if name in (b".", b".."):
            return self.catalog.get(directory.parent or directory.id) if name == b".." else directory
        return self.catalog.lookup(directory.id, name)

    async def children(self, directory: Inode) -> list[int]:
        """Returns the inode numbers in a directory, newest first, as they were at one instant."""
        found: list[int] = []
        found_at = self._changes

        def look() -> None:
            nonlocal found_at
            # It goes on from where it missed, unless some operation may have changed the list meanwhile.
            if found_at != self._changes:
                found_at = self._changes
                found.clear()
            for number in self.catalog.children(directory, found[-1] if found else 0):
                found.append(number)

        await self.look(look)
        return found

    def resolve(self, path: bytes) -> Inode:
        """Follows a path from the root. Symbolic links are not followed."""
        inode = self.catalog.get(ROOT)
        for name in filter(None, path.split(b"/")):
            found = self.lookup(inode, name)
            if found is None:
                raise refusal(errno.ENOENT, path)
            inode = found
        return inode

    def hold(self, number: int, count: int = 1) -> None:
        """Keeps an inode, and its number, from being destroyed."""
        self._holds[number] += count
        self._unheld_orphans.discard(number)

    def release(self, number: int, count: int = 1) -> None:
        self._holds[number] -= count
        if self._holds[number] <= 0:
            del self._holds[number]
            if number in self._orphans:
                self._note_orphan(number)

    def _note_orphan(self, number: int) -> None:
        self._orphans.add(number)
        if number not in self._holds:
            self._unheld_orphans.add(number)
            self.reaper.wake()

    def _list_orphans(self) -> None:
        # Orphans behind a damaged page leak, and the check reports them.
        with contextlib.suppress(Corruption):
            for number in self.catalog.children(self.catalog.get(ORPHANS)):
                inode = self.catalog.get(number)
                if inode.mode and inode.parent == ORPHANS and not inode.note:
                    self._note_orphan(number)

    async def reap(self) -> None:
        """Destroys the orphans that nothing holds. It does not wait for what gives no answer."""

        def choose() -> ExclusiveOperation | None:
            numbers = list(islice(self._unheld_orphans, _DESTROYED_TOGETHER))
            return Destroy(numbers) if numbers else None

        if not self._knows_all_orphans:
            await self._fetcher.look(self._list_orphans)
            self._knows_all_orphans = True
        while self._unheld_orphans:
            await self.run(choose, seconds=0)

    async def run(
        self,
        choose: Callable[[], ExclusiveOperation | None],
        adds: bool = False,
        seconds: float = REQUEST_SECONDS,
        on_numbering: OnNumbering = None,
    ) -> list[Inode]:
        """Does an operation in its turn, and returns the inodes that it made, each held once.

        `choose` is a look, and may run several times.
        """
        made: list[Inode] = []

        def look() -> ExclusiveOperation | None:
            operation = choose()
            return operation and self._applier.prepare(operation)

        def apply(operation: ExclusiveOperation) -> None:
            outcome = self._applier.apply(operation)
            self._changes += 1
            made.extend(outcome.made)
            for inode in made:
                self.hold(inode.id)
            for inode in (*made, *outcome.orphaned, *outcome.annotated):
                if inode.note:
                    self._orphans.discard(inode.id)
                    self._unheld_orphans.discard(inode.id)
                elif inode.parent == ORPHANS:
                    self._note_orphan(inode.id)
            if isinstance(operation, Destroy):
                self._orphans.difference_update(operation.inodes)
                self._unheld_orphans.difference_update(operation.inodes)
            if on_numbering:
                on_numbering(self._order.next_sequence)

        if adds:
            await self._space.wait(1)
        await self._order.exclusive(look, apply, seconds)
        return made

    def require_vacant(self, directory: Inode, name: bytes) -> None:
        require_name(name)
        if self.lookup(directory, name):
            raise refusal(errno.EEXIST, name)
        if directory.parent == ORPHANS:
            raise refusal(errno.ENOENT, name)

    async def create(
        self,
        directory: Inode | None,
        name: bytes,
        mode: int,
        uid: int,
        gid: int,
        content: bytes = b"",
        on_numbering: OnNumbering = None,
    ) -> Inode:
        """Returns the new inode, held. Without a directory it is an orphan from the start."""
        if len(content) >= BLOCK_BYTES:
            raise refusal(errno.ENAMETOOLONG, name)

        def choose() -> ExclusiveOperation:
            self.catalog.require_room(1)
            if directory is None:
                return Create(ORPHANS, mode, uid, gid, self._now_ns(), b"", content)
            self.require_vacant(directory, name)
            inherits = directory.mode & stat.S_ISGID
            flags = inherits if stat.S_ISDIR(mode) else 0
            group = directory.gid if inherits else gid
            return Create(directory.id, mode | flags, uid, group, self._now_ns(), name, content)

        return (await self.run(choose, adds=True, on_numbering=on_numbering))[0]

    def _existing(self, directory: Inode, name: bytes) -> Inode:
        require_name(name)
        inode = self.lookup(directory, name)
        if inode is None:
            raise refusal(errno.ENOENT, name)
        return inode

    @staticmethod
    def _require_removable(inode: Inode, as_directory: bool) -> None:
        if inode.is_directory != as_directory:
            raise refusal(errno.ENOTDIR if as_directory else errno.EISDIR, inode.name)
        if inode.first_child:
            raise refusal(errno.ENOTEMPTY, inode.name)

    async def unlink(
        self, directory: Inode, name: bytes, as_directory: bool = False, on_numbering: OnNumbering = None
    ) -> None:
        def choose() -> ExclusiveOperation:
            inode = self._existing(directory, name)
            self._require_removable(inode, as_directory)
            return Unlink(inode.id, self._now_ns())

        await self.run(choose, on_numbering=on_numbering)

    async def rename(
        self,
        source: Inode,
        old: bytes,
        target: Inode,
        new: bytes,
        replace: bool = True,
        exchange: bool = False,
        on_numbering: OnNumbering = None,
    ) -> None:
        def choose() -> ExclusiveOperation | None:
            inode = self._existing(source, old)
            require_name(new)
            other = self._existing(target, new) if exchange else self.lookup(target, new)
            if other is None or not replace:
                self.require_vacant(target, new)
            elif other is inode:
                return None
            elif exchange:
                self._require_outside(source, other)
            else:
                self._require_removable(other, inode.is_directory)
            self._require_outside(target, inode)
            return Rename(inode.id, target.id, other.id if other else 0, exchange, self._now_ns(), new)

        await self.run(choose, on_numbering=on_numbering)

    def _require_outside(self, directory: Inode, moved: Inode) -> None:
        if moved.is_directory:
            inner, outer = self.catalog.path(directory) or b"", self.catalog.path(moved) or b""
            if (inner + b"/").startswith(outer + b"/"):
                raise Refused(errno.EINVAL, "a directory cannot be moved into itself")

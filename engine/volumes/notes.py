"""Notes: 128 bytes that a file can carry, which clients never see. `engine.replication` gives them their meaning.

An inode names its note by a number. A note follows its file through renames and rollbacks, is not copied to clones or
snapshots, and is dropped when the file is deleted. A number that no inode names is free.
"""

import contextlib
import errno
import itertools
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
import trio

from engine.arrays import slices
from engine.context import Context
from engine.datapath.lun import NOTE_BYTES
from engine.datapath.operations import Annotate, Clone, Copy, Note
from engine.datapath.write_log import Commits
from engine.errors import Corruption, Refused
from engine.storage.features import Feature, FeatureFlags
from engine.storage.fetcher import each
from engine.volumes.inode import Inode
from engine.volumes.namespace import Namespace

# With a copy and two notes for each, this is the longest operation that `engine.datapath.retention` has room for.
MOST_FILES_AT_ONCE = 128
_INODES_PER_LOOK = 512


class Content(Protocol):
    """What a note says."""

    @property
    def keys(self) -> Sequence[Hashable]:
        """What `Notes.find` finds the note by."""

    def encode(self) -> bytes:
        """Returns at most NOTE_BYTES."""


C = TypeVar("C", bound=Content)


class Change(NamedTuple, Generic[C]):
    """Notes to set, and copies to make at the same instant."""

    # Each note is for a file, or for the copy at a position in `copies`. None takes a note away.
    notes: Sequence[tuple[Inode | int, C | None]]
    copies: Sequence[Copy] = ()


class Notes(Generic[C]):
    """Keeps all notes of the pool in memory, once they have been loaded."""

    def __init__(
        self,
        context: Context,
        flags: FeatureFlags,
        namespace: Namespace,
        commits: Commits,
        decode: Callable[[bytes], C],
        is_format_1: Callable[[], bool],
    ) -> None:
        """`decode` raises Corruption for bytes that make no sense."""
        self._context = context
        self._flags = flags
        self._namespace, self._catalog = namespace, namespace.catalog
        self._commits = commits
        self._decode = decode
        self._is_format_1 = is_format_1
        # By number. One that is missing here although an inode names it has been lost to damage.
        self._contents: dict[int, C] = {}
        self._numbers: dict[Hashable, set[int]] = {}
        self._loading = trio.Lock()
        self.is_loaded = Feature.NOTES not in flags.features

    async def load(self) -> None:
        """Reads the record of every inode, and then the notes, once. It must return before any other call."""
        if not self.is_loaded:
            async with self._loading:
                if not self.is_loaded:
                    for numbers in slices(np.array(self._catalog.numbers()), _INODES_PER_LOOK):
                        await trio.lowlevel.checkpoint()
                        await self._namespace.look(partial(each, self._find, numbers.tolist()))
                    for numbers in slices(np.array(list(self._catalog.noted)), _INODES_PER_LOOK):
                        await self._namespace.look(partial(each, self._read, numbers.tolist()))
                    self.is_loaded = True

    def _find(self, number: int) -> None:
        with contextlib.suppress(Corruption):
            if self._catalog.has_note(number):
                self._catalog.get(number)

    def _read(self, number: int) -> None:
        with contextlib.suppress(Corruption):
            if inode := self._catalog.noted.get(number):
                # Its directories stay in memory from here on, so that its path needs no device.
                self._catalog.path(inode)
                self._remember({number: self._decode(self._catalog.read_note(number))})

    def _remember(self, contents: dict[int, C]) -> None:
        for number, content in contents.items():
            if old := self._contents.get(number):
                for key in old.keys:
                    self._numbers[key].discard(number)
            self._contents[number] = content
            for key in content.keys:
                self._numbers.setdefault(key, set()).add(number)

    def of(self, inode: Inode) -> C | None:
        return self._contents.get(inode.note)

    def find(self, key: Hashable) -> list[tuple[Inode, C]]:
        """Returns the files whose notes have this among their keys."""
        noted = self._catalog.noted
        return [(noted[n], self._contents[n]) for n in sorted(self._numbers.get(key, ())) if n in noted]

    def lost(self) -> list[Inode]:
        """Returns the files whose notes have been lost to damage."""
        return [
            self._catalog.noted[number]
            for number in sorted(self._catalog.noted.keys() - self._contents.keys())
        ]

    def require_format(self) -> None:
        """Refuses a pool that release 1.0.0 can still open, which it could not with notes."""
        if self._is_format_1():
            raise Refused(
                errno.ENOTSUP,
                "the pool has format 1, which cannot hold policies or replicas; run 'lsfs upgrade'",
            )

    async def change(self, choose: Callable[[], Change[C]]) -> list[Inode]:
        """Makes the change that the look `choose` returns, and returns the copies once all is durable.

        Without copies it needs no free space, so that a full pool can still give up a policy or a draft.
        """
        self._context.health.require_writable()
        if Feature.NOTES not in self._flags.features:
            self.require_format()
            await self._flags.set_feature(Feature.NOTES, True)
        chosen: dict[int, C] = {}

        def build() -> Annotate | None:
            change = choose()
            self._catalog.require_room(len(change.copies))
            chosen.clear()
            free, notes = itertools.filterfalse(self._catalog.noted.__contains__, itertools.count(1)), []
            for target, content in change.notes:
                inode = target.id if isinstance(target, Inode) else ~target
                if content is None:
                    notes.append(Note(inode, 0, b""))
                    continue
                number = target.note if isinstance(target, Inode) and target.note else next(free)
                chosen[number] = content
                notes.append(Note(inode, number, content.encode().ljust(NOTE_BYTES, b"\0")))
            clone = Clone(self._context.runtime.now_ns(), list(change.copies))
            return Annotate(clone, notes) if notes else None

        adds = bool((await self._namespace.look(choose)).copies)
        made = await self._namespace.run(build, adds, on_numbering=lambda _: self._remember(chosen))
        for inode in made:
            self._namespace.release(inode.id)
        self._context.counters.clones += len(made)
        await self._commits.commit()
        return made

"""Deletes the objects that the pool no longer needs, once the readers of older heads have had their time.

An object enters the trash only after a *published* head has dropped it, so no later head can name it again. Lists of
the trash are objects themselves, which carry the waiting time over to later mounts and other hosts. An object that no
list got to name, as after a crash, is found by the next sweep, and its time starts then.
"""

import contextlib
import itertools
import struct
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial

from engine.arrays import Bytes, Words, words
from engine.bucket import envelope
from engine.bucket.names import Folder, Name, is_probe, mark_of, parse_key
from engine.bucket.objects import MOST_DELETED_TOGETHER
from engine.bucket.ownership import Ownership
from engine.bucket.requests import Requests
from engine.context import Context
from engine.errors import Corruption
from engine.keys.cipher import PLAIN, Cipher, Purpose

_MAGIC = b"lsfstrsh"
# magic, when the objects were dropped; their keys follow, each on a line
_HEADER = struct.Struct("<8sq")
_MOST_LIST_BYTES = 64 * MOST_DELETED_TOGETHER


@dataclass(eq=False)
class _Pile:
    """Objects that were dropped together, and the name of their list."""

    name: Name
    dropped_at_ns: int
    objects: list[Name]
    # Whether the bucket may have the list, and whether it surely does.
    was_sent: bool = False
    is_listed: bool = False
    # The list while it is on its way. Encrypting it again would put other bytes under the same name.
    encoded: bytes = b""


def encode_list(name: Name, dropped_at_ns: int, objects: list[Name], cipher: Cipher = PLAIN) -> bytes:
    keys = "".join(f"{dropped.key}\n" for dropped in objects).encode()
    return envelope.seal(cipher, Purpose.TRASH, name, _HEADER.pack(_MAGIC, dropped_at_ns) + keys)


def decode_list(name: Name, data: Bytes, cipher: Cipher = PLAIN) -> tuple[int, list[Name]]:
    content = envelope.unseal(cipher, Purpose.TRASH, name, data)
    if content is None or len(content) < _HEADER.size or content[: len(_MAGIC)] != _MAGIC:
        raise Corruption(f"{name.key} is damaged")
    keys = bytes(content[_HEADER.size :]).decode(errors="replace").split()[:MOST_DELETED_TOGETHER]
    return _HEADER.unpack_from(content)[1], list(filter(None, map(parse_key, keys)))


def _unused(names: list[Name], in_use: Words) -> list[Name]:
    marks = words(*map(mark_of, names))
    are_unused = in_use.searchsorted(marks, "left") == in_use.searchsorted(marks, "right")
    return list(itertools.compress(names, are_unused.tolist()))


class Trash:
    """The objects that wait to be deleted. One task at a time may call the async methods."""

    def __init__(
        self,
        context: Context,
        requests: Requests,
        ownership: Ownership,
        in_use: Callable[[], Awaitable[Words]],
    ) -> None:
        """`in_use` returns, in order, the `mark_of` every name that the head or the pool may still need."""
        self._runtime, self._cipher = context.runtime, context.cipher
        self._requests, self._ownership, self._in_use = requests, ownership, in_use
        self._piles: list[_Pile] = []

    def __len__(self) -> int:
        return sum(len(pile.objects) for pile in self._piles)

    def add(self, objects: list[Name]) -> None:
        for name in objects:
            pile = self._piles[-1] if self._piles else None
            if pile is None or pile.was_sent or len(pile.objects) == MOST_DELETED_TOGETHER:
                pile = _Pile(Name.drawn(Folder.TRASH, self._ownership.head.epoch, self._runtime), 0, [])
                self._piles.append(pile)
            pile.objects.append(name)
            pile.dropped_at_ns = self._runtime.now_ns()

    def _due(self) -> list[_Pile]:
        latest_ns = self._runtime.now_ns() - self._ownership.head.retain_seconds * 10**9
        return [pile for pile in self._piles if pile.dropped_at_ns <= latest_ns]

    @property
    def has_due(self) -> bool:
        return bool(self._due())

    @property
    def has_unlisted(self) -> bool:
        return not all(pile.is_listed for pile in self._piles)

    async def store_lists(self) -> None:
        for pile in [pile for pile in self._piles if not pile.is_listed]:
            pile.was_sent = True
            pile.encoded = pile.encoded or encode_list(
                pile.name, pile.dropped_at_ns, pile.objects, self._cipher
            )
            await self._requests.put(pile.name.key, pile.encoded)
            pile.is_listed, pile.encoded = True, b""

    async def delete_due(self) -> None:
        """Deletes the objects whose time has come, and then their lists, so that a crash forgets none."""
        if not (due := self._due()):
            return
        # Later objects must not join a pile that is on its way out.
        sent = [pile.name.key for pile in due if pile.was_sent]
        for pile in due:
            pile.was_sent = True
        await self._delete([name.key for pile in due for name in pile.objects])
        await self._delete(sent)
        self._piles = [pile for pile in self._piles if pile not in due]

    async def _delete(self, keys: list[str]) -> None:
        for start in range(0, len(keys), MOST_DELETED_TOGETHER):
            await self._ownership.verify()
            await self._requests.delete(keys[start : start + MOST_DELETED_TOGETHER])

    async def sweep(self, takes_orphans: bool = True) -> None:
        """Lists the bucket, and loads the lists of trash that earlier epochs have left.

        With `takes_orphans`, their unused objects that no list names enter the trash too. For that, everything must
        have been published.
        """
        in_use, epoch = await self._in_use(), self._ownership.head.epoch
        found: list[Name] = []
        probes: list[str] = []
        pages = self._requests.keys()
        while (keys := await self._requests.next_page(pages)) is not None:
            probes += filter(is_probe, keys)
            found += _unused([name for name in map(parse_key, keys) if name and name.epoch < epoch], in_use)
        known = {pile.name for pile in self._piles}
        for name in found:
            if name.folder == Folder.TRASH and name not in known:
                await self._load(name, in_use)
        known = {name for pile in self._piles for name in (pile.name, *pile.objects)}
        if takes_orphans:
            self.add([name for name in found if name not in known])
        await self._delete(probes)

    async def _load(self, name: Name, in_use: Words) -> None:
        """Loads a list of an earlier epoch, less the names that are in use, whatever the list says.

        A list that is damaged or dated in the future is an orphan, and so are the objects that it named.
        """
        fetched = await self._runtime.offload(partial(self._requests.get, name.key, 0, _MOST_LIST_BYTES))
        with contextlib.suppress(Corruption):
            dropped_at_ns, objects = decode_list(name, fetched.data if fetched else b"", self._cipher)
            if dropped_at_ns <= self._runtime.now_ns():
                self._piles.insert(
                    0, _Pile(name, dropped_at_ns, _unused(objects, in_use), was_sent=True, is_listed=True)
                )

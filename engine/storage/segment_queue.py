"""The part of a segment store that is the same wherever segments go: drafts, and the queue of sealed ones."""

import abc
import itertools
import logging
from collections import deque
from collections.abc import Callable
from typing import Generic, Protocol, TypeVar

import trio

from engine.arrays import Octets, aligned_buffer
from engine.chore import Chore
from engine.context import Context
from engine.errors import Corruption, NoSpace
from engine.invariants import require
from engine.storage.descriptors import STAMP_BITS, Descriptor
from engine.storage.ledger.descriptor_table import Descriptors
from engine.storage.stores import HOST_FULL, Draft

log = logging.getLogger("lsfs")

_WRITTEN_TOGETHER = 4


class Identified(Protocol):
    """What a store needs in order to read a sealed segment. It holds even after the slot has been used again."""

    @property
    def unique(self) -> bytes:
        """The random part of the segment's id, which is zeros if it has none."""


S = TypeVar("S", bound=Identified)


class SegmentQueue(abc.ABC, Generic[S]):
    """The base of both segment stores. `engine.storage.stores.SegmentStore` describes the public methods."""

    def __init__(self, context: Context, descriptors: Descriptors) -> None:
        self._context = context
        self.descriptors = descriptors
        self.drafts: dict[int, Draft] = {}
        # Each sealed draft with the blocking call that writes it. Its descriptor may be cleared before that runs.
        self._sealed: deque[tuple[Draft, Callable[[], None]]] = deque()
        self._buffers: list[Octets] = []
        self._writing = trio.Lock()
        self.unwritten_bytes = 0
        self.host_full = False
        self.writer = Chore(context.health, self.write_sealed)

    @abc.abstractmethod
    def _measure(self) -> None:
        """Blocking call, on any thread. Asks the host how much room it has."""

    async def measure(self) -> None:
        await self._context.runtime.offload(self._measure)

    @abc.abstractmethod
    def _stored(self, segment: int, descriptor: Descriptor) -> S:
        """Raises Corruption unless the descriptor is that of a sealed segment."""

    def stored(self, segment: int) -> S:
        """A look that returns where a sealed segment lies."""
        return self._stored(segment, self.descriptors.get(segment))

    def peek(self, segment: int) -> S | None:
        """Returns where a written segment lies, if its descriptor is in memory. Any thread may call it."""
        descriptor = None if segment in self.drafts else self.descriptors.peek(segment)
        try:
            return descriptor and self._stored(segment, descriptor)
        except Corruption:
            return None

    def is_stored(self, segment: int) -> bool:
        return segment not in self.drafts and any(self.descriptors.get(segment).layout)

    def _new_draft(self, segment: int, payload_bytes: int, unit_bytes: int) -> Draft:
        # The segments of the two tiers may differ in size.
        fitting = [index for index, buffer in enumerate(self._buffers) if len(buffer) == payload_bytes]
        payload = self._buffers.pop(fitting[-1]) if fitting else aligned_buffer(payload_bytes)
        draft = self.drafts[segment] = Draft(segment, payload, unit_bytes)
        return draft

    def _seal(self, draft: Draft, length: int, mask: int) -> int:
        """Records in the descriptor how a draft is going to be written, and returns the segment's new stamp."""
        require(
            0 < length <= len(draft.payload) and length % draft.unit_bytes == 0, "a segment fills whole rows"
        )
        stamp = self._context.runtime.random_bits(STAMP_BITS)
        self.descriptors.seal(draft.segment, mask, length // draft.unit_bytes, stamp)
        return stamp

    def _enqueue(self, draft: Draft, write: Callable[[], None]) -> None:
        self._sealed.append((draft, write))
        self.unwritten_bytes += len(draft.payload)
        self.writer.wake()

    async def write_sealed(self) -> None:
        last = self._sealed[-1][0] if self._sealed else None
        while last and self.drafts.get(last.segment) is last:
            await self.write_next()

    async def write_next(self) -> None:
        oldest = self._sealed[0]
        async with self._writing:
            if self._sealed and self._sealed[0] is oldest:
                await self._write_oldest()

    async def _write_oldest(self) -> None:
        """Writes a few segments in one trip to a thread, since the trio thread may be slow to start the next."""
        oldest, written = list(itertools.islice(self._sealed, _WRITTEN_TOGETHER)), []

        def write_all() -> None:
            try:
                for draft, write in oldest:
                    write()
                    written.append(draft)
                    self._context.counters.segments_written += 1
            finally:
                self._measure()

        try:
            with trio.CancelScope(shield=True):
                await self._context.runtime.offload(write_all)
            self.host_full = False
        except NoSpace:
            if not self.host_full:
                log.error("%s; writes fail until it has room again", HOST_FULL)
            self.host_full = True
            raise
        finally:
            for draft in written:
                self._retire(draft)
            self._context.health.notify()

    def _retire(self, draft: Draft) -> None:
        self._sealed.popleft()
        del self.drafts[draft.segment]
        self.unwritten_bytes -= len(draft.payload)
        self._buffers.append(draft.payload)
        while sum(map(len, self._buffers[1:])) >= self._context.settings.unwritten_bytes:
            del self._buffers[0]

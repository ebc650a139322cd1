"""Keeps each written segment on the local disk until it is published, and uploads it.

A segment lies in its frame as the only shard of a stripe, whose body is the object. So a sector that the local disk
damages meanwhile is mended, as in a pool of one file.
"""

import itertools
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import trio

from engine.arrays import Bytes, aligned_buffer
from engine.bucket import envelope
from engine.bucket.limits import Limits
from engine.bucket.local_copies import Copy, LocalCopies, Stored
from engine.bucket.names import Name, SegmentId
from engine.bucket.ownership import Ownership
from engine.bucket.requests import Requests
from engine.chore import Chore
from engine.concurrency import side_by_side
from engine.context import Context
from engine.errors import Corruption, NoSpace, Stopped, Unavailable
from engine.storage.device import SECTOR_BYTES, is_host_full, read_around_failures
from engine.storage.stores import HOST_FULL
from engine.storage.stripe import Stripe, stripe_of

# Each upload holds a segment in memory.
_FEWEST_UPLOADS, _MOST_UPLOADS = 2, 4
# Enough to find a few bad sectors by halving, and few enough for a disk that fails every read.
_MOST_FAILED_READS = 48


def stripe_for(object_bytes: int) -> Stripe:
    return stripe_of(1, 0, -(-object_bytes // SECTOR_BYTES))


@dataclass(eq=False)
class _Entry:
    copy: Copy
    order: int
    # Whether the bucket may have the object, and whether it surely does.
    was_sent: bool = False
    is_uploaded: bool = False
    uploading: trio.Lock = field(default_factory=trio.Lock)


class Outbox:
    def __init__(
        self, context: Context, limits: Limits, requests: Requests, ownership: Ownership, copies: LocalCopies
    ) -> None:
        self._context, self._limits, self._ownership = context, limits, ownership
        self._requests, self._copies, self._frames = requests, copies, copies.outbox
        # The unpublished segments, in their order.
        self._entries: dict[Name, _Entry] = {}
        self.unpublished_bytes = 0
        # Segments up to this order are promised to a head, even if the pool has dropped them since.
        self._promised = 0
        self._is_unflushed = False
        self._body, self._scratch = (aligned_buffer(self._frames.frame_bytes) for _ in range(2))
        at_once = context.settings.unwritten_bytes // self._frames.frame_bytes + 1
        self._uploads = trio.CapacityLimiter(min(max(at_once, _FEWEST_UPLOADS), _MOST_UPLOADS))
        self.chores = [Chore(context.health, self._keep_up) for _ in range(int(self._uploads.total_tokens))]

    def __len__(self) -> int:
        return len(self._entries)

    def __contains__(self, name: Name) -> bool:
        return name in self._entries

    @property
    def fullness(self) -> float:
        """The lag as a share of its limit."""
        return max(self.unpublished_bytes / self._limits.lag_bytes, len(self) / self._limits.lag_segments)

    def holds_any_through(self, order: int) -> bool:
        return any(entry.order <= order for entry in self._entries.values())

    def add(self, stored: Stored, order: int) -> Copy | None:
        """Takes a frame for a segment that has been sealed, if one is free."""
        if copy := self._copies.pin_new(stored):
            self._enter(copy, order)
        return copy

    def adopt(self, stored: Stored, identity: SegmentId) -> None:
        """Takes back a segment that an earlier mount wrote and did not publish."""
        used_bytes = stripe_for(stored.object_bytes).shard_bytes
        self._enter(self._copies.adopt(stored, identity.frame, used_bytes), identity.order).was_sent = True

    def _enter(self, copy: Copy, order: int) -> _Entry:
        entry = self._entries[copy.stored.name] = _Entry(copy, order)
        self.unpublished_bytes += copy.stored.object_bytes
        return entry

    def _leave(self, entry: _Entry) -> None:
        del self._entries[entry.copy.stored.name]
        self.unpublished_bytes -= entry.copy.stored.object_bytes
        self._copies.unpin(entry.copy)

    def write(self, copy: Copy, content: Bytes) -> None:
        """Blocking call, for one thread at a time. Writes the object with this content, without a flush."""
        stripe, seed = stripe_for(copy.stored.object_bytes), copy.stored.name.seed
        body = self._body[: stripe.body_bytes]
        body[: len(content)] = np.frombuffer(content, np.uint8)
        body.data[len(content) :] = envelope.trailer(content, seed).ljust(SECTOR_BYTES, b"\0")
        pieces: list[Bytes] = [piece.data for piece in stripe.encode(body, seed, self._scratch)[0]]
        self._context.health.require_writable()
        self._copies.trim(stripe.shard_bytes, self._frames, self._limits.lag_segments)
        try:
            with self._context.write_watchdog.timing(self._frames.device.path):
                self._frames.write(copy.frame, 0, pieces, direct=True)
        except OSError as error:
            if is_host_full(error):
                raise NoSpace(HOST_FULL) from error
            raise self._stop("a write", error) from error
        finally:
            self._is_unflushed = True
        self._context.counters.device_bytes_written += stripe.shard_bytes
        self._copies.note_written(copy, stripe.shard_bytes)

    def flush(self) -> None:
        """Blocking call. Makes all written segments durable on this host."""
        self._context.health.require_writable()
        if self._is_unflushed:
            self._is_unflushed = False
            self._context.counters.device_flushes += 1
            try:
                with self._context.write_watchdog.timing(self._frames.device.path):
                    self._frames.device.flush()
            except OSError as error:
                raise self._stop("a flush", error) from error

    def _stop(self, what: str, error: OSError) -> Stopped:
        self._context.health.stop(f"{what} failed ({error.strerror}) on {self._frames.device.path}")
        return Stopped(self._context.health.reason)

    def read(self, copy: Copy) -> Bytes:
        """Blocking call. Returns an object from its frame, verified, and mended in memory if need be."""
        stored, stripe = copy.stored, stripe_for(copy.stored.object_bytes)
        lost = Corruption(f"{self._frames.device.path} has lost a segment that was not yet published")
        if not copy.chunks:
            raise lost
        shard, failures = aligned_buffer(stripe.shard_bytes), itertools.count(1)
        read = partial(self._frames.read_direct, copy.frame)
        unanswered = read_around_failures(shard, read, lambda: next(failures) < _MOST_FAILED_READS)
        if envelope.unwrap(shard.data[: stored.object_bytes], stored.name.seed) is None:
            shard = stripe.restore(shard.reshape(1, -1), stored.name.seed)[0].ravel()
            if envelope.unwrap(shard.data[: stored.object_bytes], stored.name.seed) is None:
                message = f"{self._frames.device.path} cannot read a segment that is not yet published"
                raise Unavailable(message, device_down=True) if unanswered.any() else lost
            self._context.counters.sectors_healed += 1
        return shard.data[: stored.object_bytes]

    def wake(self) -> None:
        for chore in self.chores:
            chore.wake()

    async def _keep_up(self) -> None:
        while entry := next(filter(self._awaits_upload, self._entries.values()), None):
            await self._upload(entry)

    @staticmethod
    def _awaits_upload(entry: _Entry) -> bool:
        return bool(entry.copy.chunks) and not (entry.is_uploaded or entry.uploading.locked())

    async def _upload(self, entry: _Entry) -> None:
        stored = entry.copy.stored
        async with entry.uploading, self._uploads:
            if entry.is_uploaded or stored.name not in self._entries:
                return
            await self._requests.wait_to_write()
            self._ownership.require_held()
            try:
                data = await self._context.runtime.offload(partial(self.read, entry.copy))
            except Corruption as error:
                await self._require_in_bucket(stored, error)
            else:
                entry.was_sent = True
                await self._requests.put(stored.name.key, data)
            entry.is_uploaded = True

    async def _require_in_bucket(self, stored: Stored, loss: Corruption) -> None:
        """Stops the pool unless the bucket has a segment whose local copy is lost.

        Going on would replace a whole published state with one that lacks the segment.
        """
        get = partial(self._requests.get, stored.name.key, 0, stored.object_bytes)
        fetched = await self._context.runtime.offload(get)
        if not (fetched and envelope.unwrap(fetched.data, stored.name.seed)):
            advice = "copy out what you need, and then attach a new directory with --take-over"
            raise self._ownership.forfeit(f"{loss}; the bucket has the pool as it was before, so {advice}")

    def promise(self, order: int) -> None:
        """Keeps the segments up to this order until they are published, since the next head may name them."""
        self._promised = order

    async def upload_promised(self) -> None:
        """Uploads the promised segments that the bucket lacks. All of them must have been written."""
        due = [entry for entry in self._promised_entries() if not entry.is_uploaded]
        await side_by_side(self._upload, due, len(self.chores))

    def _promised_entries(self) -> list[_Entry]:
        return [entry for entry in self._entries.values() if entry.order <= self._promised]

    def note_published(self) -> None:
        for entry in self._promised_entries():
            self._leave(entry)

    def drop(self, name: Name) -> bool:
        """Forgets a segment that a durable checkpoint has dropped. Returns whether the bucket has it, or will."""
        entry = self._entries.get(name)
        if entry and entry.order > self._promised and not entry.uploading.locked():
            self._leave(entry)
        self._copies.drop(name)
        return entry is None or entry.was_sent or name in self._entries

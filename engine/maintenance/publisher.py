"""Brings the bucket up to date with what is durable on this host, and gives the pool up when it closes.

A publication takes the logs as a power cut would leave them at one instant, and then:
    1. uploads every segment that had been written by then;
    2. uploads the records that the bucket lacks, unless they fit into the head;
    3. replaces the head, on the condition that it is still this host's;
    4. lets go of the local copies, and hands what the new head has dropped to the trash.
"""

import contextlib
import logging
import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import trio

from engine.arrays import BLOCK_BYTES, Words, words
from engine.bucket import envelope
from engine.bucket.batch import export_batch, most_batch_bytes
from engine.bucket.head import MOST_BATCHES, MOST_INLINE_BYTES, Head, Listed, Progress, published_label
from engine.bucket.names import Folder, Name, SegmentId, mark_of
from engine.bucket.objects import Cause, RequestFailed
from engine.bucket.storage import BucketStorage
from engine.bucket.trash import Trash
from engine.context import Context
from engine.datapath.write_cache import WriteCache
from engine.datapath.write_log import WriteLog
from engine.errors import LASTING_SECONDS, Corruption, EngineError, NoSpace, Stopped, Unavailable
from engine.keys.cipher import Purpose
from engine.metadata.recovery import Metadata
from engine.patience import REQUEST_SECONDS
from engine.storage.descriptors import Kind
from engine.storage.label import Label

log = logging.getLogger("lsfs")

_TICK_SECONDS = 1.0
# Changes wait this long for others, so that they share their requests.
PUBLISH_SECONDS = 5.0
_RETRY_SECONDS = 0.05


@dataclass
class _Publication:
    """A head that is on its way. It is tried until it is stored, since any attempt may have landed unseen."""

    head: Head
    # The last of its batches, until that is uploaded.
    batch: bytes | None
    dropped: list[Name]
    taken_at: float


class Publisher:
    """Publishes in the background and on request, one publication at a time."""

    def __init__(
        self, context: Context, storage: BucketStorage, metadata: Metadata, log: WriteLog, cache: WriteCache
    ) -> None:
        self._context, self._runtime = context, context.runtime
        self._members, self._segments, self._outbox = storage.members, storage.segments, storage.outbox
        self._logs = storage.logs
        self._requests, self._ownership = storage.link.requests, storage.link.ownership
        self._copies, self._destager = storage.link.copies, metadata.destager
        self._journal, self._log, self._cache = metadata.journal, log, cache
        self.trash = Trash(context, self._requests, self._ownership, self._in_use)
        self._pending: _Publication | None = None
        self._lock = trio.Lock()
        self._behind_since: float | None = None
        self._starts_anew = self._has_unreadable_records = False
        # Why the last publication failed, if it did.
        self.problem: str | None = None

    @property
    def _lags(self) -> bool:
        return self._log.sequence > self._ownership.head.progress.sequence

    @property
    def unpublished_bytes(self) -> int:
        """About how much has to be uploaded before losing this host would lose nothing. It is 0 only if so."""
        if not self._lags:
            return 0
        cached_bytes = self._cache.block_count * BLOCK_BYTES
        return max(1, self._outbox.unpublished_bytes + max(cached_bytes, self._log.ring.used_bytes))

    @property
    def unpublished_seconds(self) -> float:
        since = self._behind_since
        return self._runtime.monotonic() - since if self._lags and since is not None else 0.0

    def _progress(self, order: int) -> Progress:
        log_end = self._logs.write_log.flushed
        return Progress(
            self._log.durable,
            order,
            self._logs.boot.newest()[0],
            self._logs.journal.flushed,
            log_end if log_end > self._journal.durable.write_log_position else 0,
        )

    @property
    def is_behind(self) -> bool:
        """Whether something is durable here that the bucket lacks."""
        head = self._ownership.head
        if self._pending or self._segments.awaits_publication or self._segments.dropped or self._starts_anew:
            return True
        return head.progress != self._progress(head.progress.order) or head.label != self._label()

    def _label(self) -> Label:
        return published_label(self._members.label, self._members.features)

    async def _in_use(self) -> Words:
        """Returns, in order, the marks of all objects that the pool still needs or has yet to hand to the trash.

        A segment that is dropped during the scan is among the others at its end, unless it is in the trash.
        """
        descriptors, skipped = self._segments.descriptors, list[int]()
        marks = [rows.ids[:, 0].copy() async for rows in descriptors.scan(skipped, *Kind)]
        if skipped:
            raise Unavailable("the names of some segments cannot be read", LASTING_SECONDS)
        names = [*self._segments.dropped, *(batch.name for batch in self._ownership.head.batches)]
        names += [SegmentId.of(descriptor).name for descriptor in descriptors.retired.values()]
        if pending := self._pending:
            names += [*pending.dropped, *(batch.name for batch in pending.head.batches)]
        every = np.concatenate([words(*map(mark_of, names)), *marks])
        await self._runtime.offload(every.sort)
        return every

    def start_anew(self) -> None:
        """Has the next head name none of the present batches, so that damage to them does no harm."""
        self._starts_anew = True

    async def run(self) -> None:
        with self._segments.limiting_lag():
            while self._ownership.is_held:
                with trio.move_on_after(_TICK_SECONDS) as tick:
                    await self._segments.pressure.wait()
                now = self._runtime.monotonic()
                if not (self.is_behind or self._lags):
                    self._behind_since = None
                    continue
                self._behind_since = min(now, self._behind_since or now)
                if not tick.cancelled_caught or now - self._behind_since >= PUBLISH_SECONDS:
                    with contextlib.suppress(Unavailable, NoSpace, Stopped):
                        await self._outgrow_unreadable_records()
                        await self.publish()

    async def _outgrow_unreadable_records(self) -> None:
        """Empties both logs, if that is the only way to publish again. The limit on the lag must not prevent it."""
        if self._has_unreadable_records:
            try:
                with self._segments.limiting_lag(False):
                    await self._log.checkpoint()
                    await self._destager.destage()
                self._has_unreadable_records = False
            except Corruption as error:
                self._context.health.stop(str(error))

    async def publish(self, sequence: float = math.inf) -> None:
        """Tries once to publish all that is durable now, unless the bucket has the operations up to `sequence`."""
        async with self._lock:
            try:
                if self._pending:
                    await self._complete(self._pending)
                if self.is_behind and self._ownership.head.progress.sequence < sequence:
                    self._ownership.require_held()
                    await self._complete(await self._take())
                self.problem = None
            except (Unavailable, NoSpace) as error:
                self.problem = str(error)
                raise

    async def _take(self) -> _Publication:
        while True:
            old, logs, taken_at = self._ownership.head, self._logs, self._runtime.monotonic()
            progress = self._progress(self._segments.written_order)
            dropped_count = len(self._segments.dropped)
            self._outbox.promise(progress.order)
            head = replace(old, label=self._label(), progress=progress)
            tails = self._tails()
            starts, boot_side = (max(tails[0], old.batched[0]), max(tails[1], old.batched[1])), b""
            starts_anew, self._starts_anew = self._starts_anew, False
            if starts_anew or not self._may_extend(old, progress):
                head = replace(head, batches=(), batched=(0, 0))
                starts, boot_side = tails, logs.boot.newest()[1]
            ends = (progress.journal_end, max(starts[1], progress.write_log_end))
            if batch := await self._runtime.offload(partial(export_batch, logs, boot_side, starts, ends)):
                break
            # Unless the records were overwritten meanwhile, they are past reading until a checkpoint replaces them.
            self._starts_anew |= starts_anew
            if self._tails() == tails:
                self._has_unreadable_records = True
                raise Unavailable("the local logs cannot be read back")
        dropped = self._segments.dropped[:dropped_count]
        del self._segments.dropped[:dropped_count]
        dropped += [listed.name for listed in old.batches if listed not in head.batches]
        self._pending = _Publication(replace(head, inline=batch), None, dropped, taken_at)
        if len(batch) > MOST_INLINE_BYTES:
            name = Name.drawn(Folder.BATCHES, head.epoch, self._runtime)
            self._pending.batch = stored = envelope.seal(self._context.cipher, Purpose.BATCH, name, batch)
            self._pending.head = replace(
                head, batches=(*head.batches, Listed(name, len(stored))), batched=ends, inline=b""
            )
        return self._pending

    def _tails(self) -> tuple[int, int]:
        return self._logs.journal.tail.position, self._journal.durable.write_log_position

    def _may_extend(self, old: Head, progress: Progress) -> bool:
        return (
            0 < len(old.batches) < MOST_BATCHES
            and old.progress.boot_number == progress.boot_number
            and sum(batch.object_bytes for batch in old.batches) < most_batch_bytes(old.label.geometry) // 2
        )

    async def _complete(self, publication: _Publication) -> None:
        await self._outbox.upload_promised()
        if publication.batch:
            await self._requests.put(publication.head.batches[-1].name.key, publication.batch)
            publication.batch = None
        await self._ownership.replace(publication.head)
        self._pending = None
        self._outbox.note_published()
        for name in publication.dropped:
            self._copies.drop(name)
        self.trash.add(publication.dropped)
        self._behind_since = publication.taken_at if self._lags or self.is_behind else None
        self._context.health.notify()

    async def publish_patiently(self, seconds: float = REQUEST_SECONDS, sequence: float = math.inf) -> None:
        """Repeats `publish` until nothing has been uploaded for `seconds`, or a failure needs someone to act."""
        uploaded_bytes, since = -1, 0.0
        while True:
            try:
                return await self.publish(sequence)
            except Unavailable as error:
                cause = error.cause if isinstance(error, RequestFailed) else Cause.NO_ANSWER
                if cause == Cause.FULL:
                    raise NoSpace(str(error)) from error
                if uploaded_bytes != self._requests.uploaded_bytes:
                    uploaded_bytes, since = self._requests.uploaded_bytes, trio.current_time()
                if trio.current_time() - since >= seconds or (
                    cause != Cause.NO_ANSWER and seconds < math.inf
                ):
                    raise
            await trio.sleep(_RETRY_SECONDS)

    async def commit(self, durable: bool = True) -> None:
        """Does what `WriteLog.commit` does, but counts as durable only what is published."""
        sequence = self._log.sequence
        await self._log.commit(durable)
        if durable and self._ownership.head.progress.sequence < sequence:
            await self.publish_patiently(math.inf, sequence)

    def commit_nowait(self, durable: bool = True) -> None:
        if durable and self._lags:
            raise trio.WouldBlock
        self._log.commit_nowait(durable)

    async def sync(self) -> None:
        """Publishes all that is durable, and makes sure that this host has not been fenced."""
        await (self.publish_patiently() if self.is_behind else self._ownership.verify())

    async def finish(self) -> None:
        """Publishes all, and lets any host take the pool. It raises if some acknowledged operation is only here."""
        try:
            await self.publish_patiently()
        except EngineError as error:
            if not self._lags:
                log.warning("all is published, but this host still owns the pool: %s", error)
                return
            advice = "" if isinstance(error, Stopped) else "; run 'lsfs sync' on the pool once that is mended"
            raise Stopped(f"the last writes are on this host, but not published: {error}{advice}") from error
        if self._lags:
            return
        self._members.label.has_unpublished = False
        with contextlib.suppress(Stopped):
            self._members.write_labels()
        try:
            with contextlib.suppress(RequestFailed):
                await self.trash.delete_due()
                await self.trash.store_lists()
            await self._ownership.replace(replace(self._ownership.head, is_released=True))
        except (Unavailable, Stopped) as error:
            log.warning("all is published, but the pool could not be released: %s", error)

"""The timed work of a pool in a bucket, beside publishing: the cache, the trash, and noticing the end of an outage.

With nothing to do, it sends no request.
"""

import contextlib
import errno
import logging
from collections.abc import Callable
from functools import partial

import trio

from engine.bucket.names import HEAD
from engine.bucket.objects import Cause, RequestFailed
from engine.bucket.storage import BucketStorage
from engine.context import Context
from engine.datapath.write_log import WriteLog
from engine.errors import NoSpace, Refused, Stopped, Unavailable
from engine.maintenance.publisher import Publisher
from engine.patience import patiently
from engine.storage.geometry import MAX_BUCKET_SEGMENTS

log = logging.getLogger("lsfs")

_TICK_SECONDS = 1.0
_INDEX_EVERY_TICKS = 30
# While the pool is busy, the trash waits this long for more, so that it takes few lists and few requests.
_TRASH_EVERY_SECONDS = 60.0
# Reads that the compiled path serves are not seen by the cache. Each time that this share of it has been evicted,
# they are made to ask again where their segments lie, which marks those as used.
_SHARE_EVICTED = 1 / 8

DELETED_OUTBOX = (
    "the outbox was deleted, so a crash would lose what is not published; unmount, and mount again"
)


class BucketUpkeep:
    """Runs that work, and serves the commands that concern the bucket: sync, gc and grow."""

    def __init__(
        self,
        context: Context,
        storage: BucketStorage,
        log: WriteLog,
        publisher: Publisher,
        forget_placements: Callable[[], None],
    ) -> None:
        self._context, self._runtime = context, context.runtime
        self.storage, self.publisher = storage, publisher
        self._requests, self._copies = storage.link.requests, storage.link.copies
        self._trash = publisher.trash
        self._log, self._forget_placements = log, forget_placements
        self._emptying = trio.Lock()
        self.has_lost_outbox = False

    @property
    def set_aside(self) -> str | None:
        """Where this host's unpublished writes were put as the pool was opened, if it had been fenced."""
        return self.storage.link.set_aside

    @property
    def uploaded_bytes(self) -> int:
        return self._requests.uploaded_bytes

    async def run(self) -> None:
        evicted_bytes = ticks = 0
        while True:
            await trio.sleep(_TICK_SECONDS)
            ticks += 1
            for outage in (self._requests.reads, self._requests.writes):
                outage.log_if_notable()
            if self._requests.reads.failure:
                with contextlib.suppress(Unavailable):
                    await self._context.watchdog.read(partial(self._requests.get, HEAD, 0, 1))
            if (
                self._copies.evicted_bytes - evicted_bytes
                > self.storage.link.limits.cache_bytes * _SHARE_EVICTED
            ):
                evicted_bytes = self._copies.evicted_bytes
                self._forget_placements()
            await self._runtime.offload(partial(self._tidy_cache, ticks % _INDEX_EVERY_TICKS == 0))

    def _tidy_cache(self, may_save: bool) -> None:
        self._copies.measure()
        self._copies.trim()
        if self._copies.outbox.device.is_deleted() and not self.has_lost_outbox:
            self.has_lost_outbox = True
            log.error("%s", DELETED_OUTBOX)
        if may_save and self._copies.is_index_outdated:
            self._copies.save_index()

    async def keep_trash(self) -> None:
        """Sweeps once, and then empties the trash as it falls due."""
        is_swept, emptied_at, is_failing = False, trio.current_time(), False
        while self._context.health.reason is None:
            await trio.sleep(_TRASH_EVERY_SECONDS if is_failing else _TICK_SECONDS)
            has_waited = (
                trio.current_time() - emptied_at >= _TRASH_EVERY_SECONDS or not self.publisher.is_behind
            )
            if not is_swept or (has_waited and (self._trash.has_unlisted or self._trash.has_due)):
                try:
                    await self._empty_trash(sweep=not is_swept)
                    is_swept, emptied_at, is_failing = True, trio.current_time(), False
                except (Unavailable, NoSpace, Stopped) as error:
                    if not (is_failing or isinstance(error, Stopped)):
                        log.warning("objects that are no longer needed stay for now: %s", error)
                    is_failing = True

    async def _empty_trash(self, sweep: bool) -> None:
        async with self._emptying:
            if sweep:
                await self._publish_or_make_room()
                await self._trash.sweep()
            await self._trash.delete_due()
            await self._trash.store_lists()

    async def _publish_or_make_room(self) -> None:
        """Publishes. If the store is full it deletes what earlier mounts have listed, which needs no publication."""
        try:
            await self.publisher.publish()
        except RequestFailed as failure:
            if failure.cause == Cause.FULL:
                await self._trash.sweep(takes_orphans=False)
                await self._trash.delete_due()
            raise

    async def sync(self) -> None:
        """Publishes every operation so far. It takes a checkpoint, so that nothing is left to upload later."""
        try:
            self._context.health.require_writable()
            await patiently(partial(self._log.checkpoint, urgent=True))
        except NoSpace:
            await self._log.commit()
        await self.publisher.sync()

    async def renew_batches(self) -> None:
        """Publishes the logs afresh, which replaces any batch that the bucket has damaged or lost."""
        self.publisher.start_anew()
        await self.publisher.sync()

    async def settle(self) -> None:
        """Publishes, sweeps, and deletes the objects that are due."""
        self._context.health.require_writable()
        await patiently(partial(self._empty_trash, sweep=True))
        await self._runtime.offload(self._copies.trim)

    async def grow(self, size_bytes: int) -> None:
        """Raises the most that the pool may store."""
        self._context.health.require_writable()
        members, descriptors = self.storage.members, self.storage.segments.descriptors
        slot_count = size_bytes // members.geometry.slot_bytes
        if not len(descriptors) < slot_count <= MAX_BUCKET_SEGMENTS:
            sizes = (count * members.geometry.slot_bytes for count in (len(descriptors), MAX_BUCKET_SEGMENTS))
            raise Refused(errno.EINVAL, "the size must be above {:,} and at most {:,} bytes".format(*sizes))
        await members.offload_change(partial(setattr, members.label, "slot_count", slot_count))
        descriptors.vacancy.ordinary.slot_count = max(slot_count, len(descriptors))

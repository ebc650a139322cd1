"""Sends a pool's requests to its bucket, counts them, and backs off while they fail."""

import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TypeVar

import trio

from engine.arrays import Bytes
from engine.bucket.names import HEAD
from engine.bucket.objects import Cause, Fetched, ObjectStore, RequestFailed
from engine.errors import Unavailable
from engine.runtime import Runtime

T = TypeVar("T")
log = logging.getLogger("lsfs")

_FIRST_PAUSE_SECONDS = 0.05
# Reads keep a client waiting, so they are tried again sooner than writes.
_LONGEST_READ_PAUSE_SECONDS, _LONGEST_WRITE_PAUSE_SECONDS = 0.5, 4.0
# Stores throttle and drop a request now and then. That is worth telling only if it goes on.
_NOTABLE_SECONDS = 2.0
_SUSPECT_UPLOAD_SECONDS = 8.0
_DRAIN_SECONDS = 2.0


class Outage:
    """Tracks the failures of one kind of request. Any thread may use it."""

    def __init__(self, runtime: Runtime, longest_pause_seconds: float) -> None:
        self._runtime, self._longest_pause_seconds = runtime, longest_pause_seconds
        # The latest failure, until a request succeeds.
        self.failure: RequestFailed | None = None
        self.retry_at = self._since = self._pause_seconds = 0.0
        self._is_logged = False

    @property
    def seconds(self) -> float:
        return self._runtime.monotonic() - self._since if self.failure else 0

    @property
    def notable(self) -> RequestFailed | None:
        """The failure, unless it may be a passing one."""
        failure = self.failure
        may_pass = failure and failure.cause == Cause.NO_ANSWER and self.seconds < _NOTABLE_SECONDS
        return None if may_pass else failure

    def attempt(self, request: Callable[[], T]) -> T:
        started = self._runtime.monotonic()
        try:
            result = request()
        except RequestFailed as failure:
            self.note(failure, started)
            raise
        self.failure = None
        if self._is_logged:
            self._is_logged = False
            log.warning("the bucket takes requests again")
        return result

    def note(self, failure: RequestFailed, started: float) -> None:
        if self.failure is None:
            self._since, self._pause_seconds = started, _FIRST_PAUSE_SECONDS
        elif started >= self.retry_at:
            self._pause_seconds = min(2 * self._pause_seconds, self._longest_pause_seconds)
        self.failure = failure
        failure.seconds = self.seconds
        # The jitter keeps the hosts of a fleet from coming back in step.
        jitter = (1 + self._runtime.random_bits(8) / 256) / 2
        self.retry_at = self._runtime.monotonic() + self._pause_seconds * jitter

    def log_if_notable(self) -> None:
        if (failure := self.notable) and not self._is_logged:
            self._is_logged = True
            log.error("%s; work that needs the bucket waits", failure)

    def repeated(self) -> RequestFailed | None:
        """Returns the latest failure as a new error, for a request that is not sent."""
        if (failure := self.failure) is None:
            return None
        again = RequestFailed(failure.cause, str(failure))
        again.seconds = self.seconds
        return again


class Requests:
    """Sends the requests that `engine.bucket.objects.ObjectStore` describes. Plain methods block, on any thread."""

    def __init__(self, store: ObjectStore, runtime: Runtime) -> None:
        self._store, self._runtime = store, runtime
        self.url = store.url
        self.counts = dict.fromkeys(("get", "put", "list", "delete"), 0)
        self.downloaded_bytes = self.uploaded_bytes = 0
        # A store that is full, or keys that may only read, fail the writes alone.
        self.reads = Outage(runtime, _LONGEST_READ_PAUSE_SECONDS)
        self.writes = Outage(runtime, _LONGEST_WRITE_PAUSE_SECONDS)
        self._probing = threading.Lock()
        self._under_way: set[object] = set()

    def get(self, key: str, offset: int, length: int) -> Fetched | None:
        """Fetches a range. While reads fail, only one is sent at a time, and the others fail at once."""
        if (failure := self.reads.repeated()) is None:
            return self.get_anyway(key, offset, length)
        if self._runtime.monotonic() < self.reads.retry_at or not self._probing.acquire(blocking=False):
            raise failure
        try:
            return self.get_anyway(key, offset, length)
        finally:
            self._probing.release()

    def get_anyway(self, key: str, offset: int, length: int) -> Fetched | None:
        """Fetches a range even while other reads are held back after a failure."""
        self.counts["get"] += 1
        fetched = self._send(self.reads, partial(self._store.get, key, offset, length))
        self.downloaded_bytes += len(fetched.data) if fetched else 0
        return fetched

    async def put(self, key: str, data: Bytes) -> None:
        """Uploads an object. Slow looks like stuck, so an upload is given up only if small requests fail too."""
        failures: list[RequestFailed] = []

        async def upload() -> None:
            try:
                await self._runtime.offload_abandonable(partial(self._send, self.writes, put), lambda: None)
                self.uploaded_bytes += len(data)
            except Unavailable as error:
                failures.append(
                    error if isinstance(error, RequestFailed) else RequestFailed(Cause.NO_ANSWER, str(error))
                )
            nursery.cancel_scope.cancel()

        await self.wait_to_write()
        put, started = partial(self._store.put, key, data), self._runtime.monotonic()
        self.counts["put"] += 1
        with trio.CancelScope(shield=True):
            async with trio.open_nursery() as nursery:
                nursery.start_soon(upload)
                failures.append(await self._until_silent())
                self.writes.note(failures[0], started)
                nursery.cancel_scope.cancel()
        if failures:
            raise failures[0]

    async def _until_silent(self) -> RequestFailed:
        while True:
            await trio.sleep(_SUSPECT_UPLOAD_SECONDS)
            try:
                await self._runtime.offload_abandonable(partial(self.get, HEAD, 0, 1), lambda: None)
            except RequestFailed as failure:
                return failure
            except Unavailable:
                pass

    async def swap(self, key: str, data: Bytes, etag: str | None) -> str | None:
        await self.wait_to_write()
        self.counts["put"] += 1
        swap = partial(self._store.swap, key, data, etag)
        new_etag = await self._runtime.offload(partial(self._send, self.writes, swap))
        self.uploaded_bytes += len(data) if new_etag else 0
        return new_etag

    async def wait_to_write(self) -> None:
        if self.writes.failure:
            await trio.sleep(max(0, self.writes.retry_at - self._runtime.monotonic()))

    def _send(self, outage: Outage, request: Callable[[], T]) -> T:
        self._under_way.add(request)
        try:
            return outage.attempt(request)
        finally:
            self._under_way.discard(request)

    async def drain(self) -> None:
        """Gives requests that nobody awaits a moment to end, so that the interpreter does not exit under them."""
        with trio.move_on_after(_DRAIN_SECONDS):
            while self._under_way:
                await trio.sleep(0.005)

    def keys(self) -> Iterator[list[str]]:
        return self._store.keys()

    async def next_page(self, pages: Iterator[list[str]]) -> list[str] | None:
        page = await self._runtime.offload(lambda: next(pages, None))
        self.counts["list"] += page is not None
        return page

    async def delete(self, keys: Sequence[str]) -> None:
        self.counts["delete"] += 1
        await self._runtime.offload(partial(self._store.delete, keys))

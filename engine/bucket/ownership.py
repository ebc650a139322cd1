"""One host at a time may write a pool: the one whose token is in the head.

The head is replaced only on the condition that it is still the one that this host last saw. So once another host has
put its own token there, nothing that this one uploads can become part of the pool.
"""

import errno
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from engine.bucket.head import MOST_HEAD_BYTES, Head, decode_head
from engine.bucket.names import HEAD
from engine.bucket.objects import Cause, Fetched, RequestFailed
from engine.bucket.requests import Requests
from engine.context import Context
from engine.errors import Corruption, Refused, Stopped
from engine.runtime import Runtime
from engine.storage.descriptors import UNIQUE_BYTES

# Beside the one that is meant, only a write of this host that was given up for lost can change the head.
_ATTEMPTS = 3


class Seen(NamedTuple):
    """A head that was in the bucket."""

    head: Head
    etag: str


async def fetch_head(requests: Requests, runtime: Runtime) -> Fetched | None:
    return await runtime.offload(partial(requests.get_anyway, HEAD, 0, MOST_HEAD_BYTES))


async def read_head(requests: Requests, context: Context) -> Seen | None:
    fetched = await fetch_head(requests, context.runtime)
    return fetched and Seen(decode_head(fetched.data, requests.url, context.cipher), fetched.etag)


async def swap_head(requests: Requests, context: Context, head: Head, etag: str | None) -> Seen | None:
    """Stores a head in place of the one with this ETag. Returns None if another is there, or none."""
    runtime = context.runtime
    head = replace(head, nonce=runtime.random_bytes(UNIQUE_BYTES), written_at_ns=runtime.now_ns())
    failure = None
    try:
        if new_etag := await requests.swap(HEAD, head.encode(context.cipher), etag):
            return Seen(head, new_etag)
    except RequestFailed as error:
        if error.cause != Cause.NO_ANSWER:
            raise
        failure = error
    # The write may have landed although it timed out, or have been refused only when it was sent again.
    found = await read_head(requests, context)
    if found and found.head.nonce == head.nonce:
        return found
    if failure:
        raise failure
    return None


class Ownership:
    """The head of an open pool. Only a pool that is open for writing may call the methods, one at a time."""

    def __init__(self, context: Context, requests: Requests, seen: Seen) -> None:
        self._context, self._health = context, context.health
        self._requests = requests
        self.head, self._etag = seen
        # Why nothing more may be published. A pool that its own disk has stopped still publishes what is durable.
        self._forfeited: str | None = None

    @property
    def is_held(self) -> bool:
        return not (self._forfeited or self._health.opened_read_only)

    def require_held(self) -> None:
        if self._forfeited:
            raise Stopped(self._forfeited)
        if not self.is_held:
            self._health.require_writable()

    def forfeit(self, problem: str) -> Stopped:
        """Turns the pool read-only, ends all publishing, and returns the error for that."""
        self._health.stop(problem)
        self._forfeited = f"the pool is read-only: {problem}"
        return Stopped(self._forfeited)

    async def replace(self, head: Head) -> None:
        """Stores a new head, or raises Stopped if this host has been fenced.

        After any other failure the head may or may not have been stored, so the next must be the same or follow it.
        """
        for _ in range(_ATTEMPTS):
            self.require_held()
            if stored := await swap_head(self._requests, self._context, head, self._etag):
                self.head, self._etag = stored
                return
            self._etag = (await self._read_own()).etag
        raise RequestFailed(
            Cause.NO_ANSWER, f"{self._requests.url} keeps refusing to replace the pool's head"
        )

    async def verify(self) -> None:
        """Raises Stopped unless this host still owns the pool."""
        self.require_held()
        await self._read_own()

    async def _read_own(self) -> Seen:
        url = self._requests.url
        try:
            found = await read_head(self._requests, self._context)
            if found is None:
                raise Refused(errno.ENOENT, f"the pool has been deleted from {url}")
            if (found.head.epoch, found.head.token) == (self.head.epoch, self.head.token):
                return found
            problem = f"this host has been fenced, since {found.head.host} took {url} over"
        except (Corruption, Refused) as error:
            problem = str(error)
        raise self.forfeit(problem)

"""Tests whether a store enforces conditional writes. Without them, two hosts could both own a pool.

Some stores ignore the conditions, and some check them without a lock, which only a race reveals.
"""

import contextlib
import errno
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from engine.bucket.objects import Cause, ObjectStore, RequestFailed
from engine.concurrency import side_by_side
from engine.errors import Refused
from engine.runtime import Runtime

T = TypeVar("T")

# On SeaweedFS the losers of a race may wait 2 s each, one after another.
_RACERS = 2
# A store without a lock may get through one race by luck.
_KEYS = 12
_BODY_BYTES = 16
_RETRIES = 3


async def require_conditional_writes(store: ObjectStore, runtime: Runtime) -> None:
    """Raises Refused if the store fails the test, and RequestFailed if it could not be tested."""
    keys = [f"probe/{runtime.random_bytes(16).hex()}" for _ in range(_KEYS)]
    # A store that cannot be reached is reported after one request, with nothing to delete.
    await runtime.offload(partial(store.get, keys[0], 0, 1))
    try:
        await side_by_side(partial(_test_key, store, runtime), keys, _KEYS)
    except Exception as error:
        with contextlib.suppress(RequestFailed):
            await runtime.offload(partial(store.delete, keys))
        if isinstance(error, RequestFailed) and error.cause is Cause.UNSUPPORTED:
            raise Refused(errno.ENOTSUP, str(error)) from None
        raise
    await _ask(runtime, partial(store.delete, keys))


async def _test_key(store: ObjectStore, runtime: Runtime, key: str) -> None:
    first_etag = await _race(store, runtime, key, None)
    await _race(store, runtime, key, first_etag)
    if await _ask(runtime, partial(store.swap, key, runtime.random_bytes(_BODY_BYTES), first_etag)):
        raise _unfit(store, "accepted a write with an outdated If-Match")


async def _race(store: ObjectStore, runtime: Runtime, key: str, etag: str | None) -> str:
    """Sends writes with the same condition at once, and returns the ETag of the one that took effect."""
    condition = "If-None-Match" if etag is None else "If-Match"
    # Equal bodies would get equal ETags.
    bodies = [runtime.random_bytes(_BODY_BYTES) for _ in range(_RACERS)]
    winners: list[bytes] = []

    async def write(body: bytes) -> None:
        if await _ask(runtime, partial(store.swap, key, body, etag)) is not None:
            winners.append(body)

    await side_by_side(write, bodies, _RACERS)
    if len(winners) > 1:
        raise _unfit(store, f"accepted several racing writes with the same {condition}")
    stored = await _ask(runtime, partial(store.get, key, 0, _BODY_BYTES))
    # A winner whose reply was lost does not know that it won.
    if stored is not None and bytes(stored.data) in (winners or bodies):
        return stored.etag
    if winners:
        raise _unfit(store, f"did not keep the write with {condition} that it accepted")
    raise _unfit(store, f"refused every write with a valid {condition}")


async def _ask(runtime: Runtime, request: Callable[[], T]) -> T:
    """Sends a request, and repeats it a few times if it gets no answer.

    Amazon answers the loser of a close race with 409, and Ceph with 500.
    """
    for _ in range(_RETRIES):
        try:
            return await runtime.offload(request)
        except RequestFailed as error:
            if error.cause is not Cause.NO_ANSWER:
                raise
    return await runtime.offload(request)


def _unfit(store: ObjectStore, finding: str) -> Refused:
    return Refused(
        errno.ENOTSUP,
        f"{store.url}: the store {finding}; lsfs needs conditional writes, so upgrade it or use another",
    )

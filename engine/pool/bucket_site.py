"""A host's place beside a bucket: its local logs, and how they stand to the bucket's head.

Recovery always reads local logs. Those *continue* the head if it bears a token that their label lists, and holds
nothing that they lack. If they do not, logs are restored from the bucket, and the old ones are never replayed.
"""

import contextlib
import errno
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import trio

from engine.bucket.frames import Frames
from engine.bucket.head import Head, Progress, key_slots_in_head
from engine.bucket.home import Home
from engine.bucket.limits import Limits
from engine.bucket.local_copies import LocalCopies
from engine.bucket.objects import Cause, ObjectStore, RequestFailed
from engine.bucket.ownership import Seen, fetch_head, read_head
from engine.bucket.requests import Requests
from engine.bucket.restoring import Published, restore_logs
from engine.context import Context
from engine.errors import Refused, Unavailable
from engine.keys.secret import Secret
from engine.keys.slots import not_encrypted, unlock
from engine.runtime import Runtime
from engine.storage.claims import read_labels
from engine.storage.device import Device
from engine.storage.label import Label
from engine.storage.logs import Logs
from engine.storage.members import Members
from engine.storage.reads import Reads
from engine.storage.roll_call import roll_call

T = TypeVar("T")

# Whoever mounts is waiting, and can try again.
_PATIENCE_SECONDS, _PAUSE_SECONDS = 5.0, 0.1


@dataclass(frozen=True)
class Site:
    """A bucket, and the place on one host from which it is used."""

    store: ObjectStore
    home: Home
    limits: Limits
    host: str


class Raced(Unavailable):
    """Another host has replaced the head meanwhile."""


async def insistently(work: Callable[[], Awaitable[T]]) -> T:
    """Repeats `work` for a few seconds while the bucket gives no answer, or another host gets in its way."""
    deadline = trio.current_time() + _PATIENCE_SECONDS
    while True:
        try:
            return await work()
        except Unavailable as error:
            is_passing = not isinstance(error, RequestFailed) or error.cause == Cause.NO_ANSWER
            if not is_passing or trio.current_time() >= deadline:
                raise
            await trio.sleep(0 if isinstance(error, Raced) else _PAUSE_SECONDS)


def own_context(context: Context) -> Context:
    """Returns a context for work on logs that are not open yet, which may write even if the pool will not."""
    return Context(context.settings, context.runtime, master_key=context.cipher.master_key)


async def require_head(requests: Requests, context: Context) -> Seen:
    if seen := await read_head(requests, context):
        return seen
    raise _no_pool(requests.url)


def _no_pool(url: str) -> Refused:
    return Refused(errno.ENOENT, f"{url} holds no lsfs pool; make one with 'lsfs init --bucket'")


async def unlock_in_bucket(site: Site, runtime: Runtime, secret: Secret | None) -> bytes | None:
    """Returns the master key, if a secret is given. Without one, an encrypted pool is refused as its head is read."""
    if secret is None or secret.is_master_key:
        return secret.content if secret else None
    requests = Requests(site.store, runtime)
    if (fetched := await insistently(partial(fetch_head, requests, runtime))) is None:
        raise _no_pool(requests.url)
    if (slots := key_slots_in_head(fetched.data, requests.url)) is None:
        raise not_encrypted(requests.url)
    return unlock(slots, secret, requests.url).master_key


def owned_elsewhere(head: Head, url: str) -> Refused:
    when = time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime(min(head.written_at_ns // 10**9, 1 << 33)))
    advice = "unmount it there, or fence that host with 'lsfs attach --take-over', or attach with --read-only"
    return Refused(errno.EBUSY, f"{url} is owned by {head.host}, which last published at {when}; {advice}")


def open_copies(
    stack: contextlib.ExitStack, site: Site, label: Label, outbox: Device, cache: Device
) -> LocalCopies:
    frame_bytes = label.geometry.slot_bytes
    for device in (outbox, cache):
        stack.callback(device.close)
    in_cache = Frames(cache, site.limits.cache_start(frame_bytes), frame_bytes)
    return LocalCopies(site.limits, label.pool_id, Frames(outbox, 0, frame_bytes), in_cache)


class LocalLogs(NamedTuple):
    """This host's logs, if it has any: whether they continue a head, and whether they may hold more than it."""

    members: Members | None
    continues: bool
    has_unpublished: bool


@contextlib.asynccontextmanager
async def local_logs(context: Context, site: Site, head: Head, read_only: bool) -> AsyncIterator[LocalLogs]:
    if (device := site.home.open_logs(read_only)) is None:
        yield LocalLogs(None, continues=False, has_unpublished=False)
        return
    with contextlib.closing(device):
        readings = await read_labels([device], context.cipher)
        replaced = Refused(
            errno.EINVAL, f"{site.store.url} now holds another pool; attach it in a new directory"
        )
        if not (readings[0].claim or readings[0].error):
            if readings[0].has_other_label:
                raise replaced
            yield LocalLogs(None, continues=False, has_unpublished=True)
            return
        label, attendance, _ = roll_call(readings)
        if label.pool_id != head.label.pool_id:
            raise replaced
        own = own_context(context)
        members = Members(own, label, attendance)
        continues = head.token in label.tokens and _reaches(
            Logs(own, members, Reads(own, members)), head.progress
        )
        yield LocalLogs(members, continues, label.has_unpublished)


def _reaches(logs: Logs, progress: Progress) -> bool:
    """Returns whether logs hold all that was published. An old copy of the owner's has only the right token."""
    if (journal_end := logs.journal.farthest()) != progress.journal_end:
        return journal_end > progress.journal_end
    return not progress.write_log_end or logs.write_log.farthest() >= progress.write_log_end


async def replace_logs(context: Context, site: Site, published: Published, local: LocalLogs) -> str | None:
    """Installs logs made from what was published. Returns where the old ones went, if they may hold more."""
    with contextlib.closing(site.home.new_logs(published.head.label.member_bytes)) as device:
        restore_logs(own_context(context), published, device, is_kept=True)
    place = site.home.set_logs_aside() if local.has_unpublished else None
    site.home.install_new_logs()
    return place


def describe_set_aside(place: str) -> str:
    return (
        "this host was fenced, and any writes that it had not published are not in the pool;"
        f" 'lsfs mount --read-only' shows its last state from {place}"
    )

"""Makes a pool in a bucket, and attaches a host to one, which may mean fencing its owner."""

import contextlib
import errno
from dataclasses import replace
from functools import partial

from engine.bucket.batch import export_batch
from engine.bucket.head import Head, Progress, published_label
from engine.bucket.names import HEAD, is_probe
from engine.bucket.ownership import Ownership, Seen, swap_head
from engine.bucket.probe import require_conditional_writes
from engine.bucket.requests import Requests
from engine.bucket.restoring import download, sole_member
from engine.bucket.storage import BucketStorage, Link
from engine.context import Context
from engine.errors import Refused
from engine.keys.slots import KeySlot
from engine.pool.bucket_site import (
    Raced,
    Site,
    insistently,
    local_logs,
    open_copies,
    owned_elsewhere,
    replace_logs,
    require_head,
)
from engine.pool.lifecycle import blank_pool
from engine.storage.features import BUCKET_FEATURES, ENCRYPTION_FEATURES, NO_FEATURES
from engine.storage.geometry import Geometry
from engine.storage.label import Label


async def _require_empty(requests: Requests) -> None:
    pages = requests.keys()
    while (keys := await requests.next_page(pages)) is not None:
        if not all(map(is_probe, keys)):
            if HEAD in keys:
                raise Refused(
                    errno.EEXIST, f"{requests.url} already holds a pool; use 'lsfs attach', or another prefix"
                )
            raise Refused(errno.EEXIST, f"{requests.url} already holds other objects; choose an empty prefix")


async def create_in_bucket(
    context: Context,
    site: Site,
    geometry: Geometry,
    slot_count: int,
    codec: int,
    retain_seconds: int,
    owner: tuple[int, int],
    key_slots: tuple[KeySlot, ...] = (),
) -> Head:
    """Makes an empty pool under an empty prefix. It has no segment yet, so one conditional write makes it."""
    runtime, home = context.runtime, site.home
    requests = Requests(site.store, runtime)
    await insistently(partial(_require_empty, requests))
    await insistently(partial(require_conditional_writes, site.store, runtime))
    features = BUCKET_FEATURES | (ENCRYPTION_FEATURES if key_slots else NO_FEATURES)
    label = Label(
        runtime.random_bytes(16), geometry, slot_count, 0, codec, features=features, key_slots=key_slots
    )
    head = Head(published_label(label, label.features), retain_seconds, host=site.host)
    with contextlib.ExitStack() as stack:
        device = stack.enter_context(contextlib.closing(home.scratch(label.member_bytes)))
        copies = open_copies(stack, site, label, home.scratch(0), home.scratch(0))
        link = Link(requests, Ownership(context, requests, Seen(head, "")), copies, site.limits)
        pool = blank_pool(context, sole_member(context, label, device, is_kept=False), owner, link)
        await pool.metadata.journal.checkpoint()
        assert isinstance(pool.storage, BucketStorage)
        logs = pool.storage.logs
        batch = export_batch(logs, logs.boot.newest()[1], (0, 0), (logs.journal.flushed, 0))
        assert batch is not None
    head = replace(head, progress=Progress(journal_end=logs.journal.flushed), inline=batch)

    async def store() -> Head:
        stored = await swap_head(requests, context, head, None) or await require_head(requests, context)
        if stored.head.label.pool_id != label.pool_id:
            raise Refused(errno.EEXIST, f"another host has just made a pool in {requests.url}")
        return stored.head

    return await insistently(store)


async def attach(context: Context, site: Site, read_only: bool, take_over: bool) -> str | None:
    """Checks that this host may use the pool, or fences its owner. Returns what `replace_logs` does."""
    requests, runtime = Requests(site.store, context.runtime), context.runtime

    async def attempt() -> str | None:
        head, etag = await require_head(requests, context)
        async with local_logs(context, site, head, read_only=True) as local:
            pass
        if read_only or head.is_released or local.continues:
            return None
        if not take_over:
            raise owned_elsewhere(head, requests.url)
        # The fence comes first, since the owner may be publishing.
        fence = replace(head, epoch=head.epoch + 1, token=runtime.random_bits(63), host=site.host)
        if not await swap_head(requests, context, fence, etag):
            raise Raced(f"the owner of {requests.url} publishes too often to be fenced; try again")
        return await replace_logs(context, site, await download(requests, runtime, fence), local)

    return await insistently(attempt)

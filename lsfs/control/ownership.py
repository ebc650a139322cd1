"""Opens a pool for the process that holds its lock, and turns the engine's errors into public ones."""

import contextlib
import errno
import logging
from collections.abc import AsyncIterator, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import trio

from engine.context import Context
from engine.errors import EngineError
from engine.keys.secret import Secret, keep_out_of_core_dumps
from engine.keys.slots import needs_key
from engine.pool import lifecycle
from engine.pool.attachment import read_attachment
from engine.pool.bucket_site import unlock_in_bucket
from engine.pool.directory import forget_member, open_members
from engine.pool.in_bucket import Terms, open_in_bucket
from engine.pool.parts import Pool
from engine.pool.recovery import Mode
from engine.runtime import Runtime
from engine.settings import Settings
from engine.storage import deletion
from lsfs.control import buckets
from lsfs.errors import Error

log = logging.getLogger("lsfs")


@contextlib.contextmanager
def public_errors() -> Iterator[None]:
    try:
        yield
    except EngineError as error:
        raise Error(error.errno, str(error)) from error


@dataclass(frozen=True)
class Opening:
    """How a pool is to be opened."""

    memory_bytes: int
    read_only: bool
    mode: Mode = Mode.NORMAL
    # The id or the absolute path of a member, whose side is taken if the members have diverged.
    prefer: str | None = None
    # `Context` explains the first, and `open_pool` the second.
    retained: memoryview | None = None
    held: Mapping[int, int] | None = None
    secret: Secret | None = None
    optimizes_when_idle: bool = True
    # These concern a pool in a bucket.
    credentials: str | None = None
    terms: Terms = field(default_factory=Terms)


async def _open(directory: Path, opening: Opening) -> contextlib.AbstractAsyncContextManager[Pool]:
    attachment, read_only = read_attachment(directory), opening.read_only
    if attachment and attachment.read_only and not read_only:
        if opening.terms.resumes or opening.mode != Mode.NORMAL:
            raise Error(errno.EROFS, f"{directory} was attached with --read-only")
        read_only = True
    if opening.secret:
        keep_out_of_core_dumps()
    runtime = Runtime()
    settings = replace(
        Settings.for_memory(opening.memory_bytes), optimizes_when_idle=opening.optimizes_when_idle
    )
    context_for = partial(Context, settings, runtime, read_only, retained=opening.retained)
    if attachment:
        if attachment.is_encrypted and not opening.secret:
            raise needs_key(str(directory))
        site = buckets.site_of(directory, attachment, opening.credentials)
        context = context_for(master_key=await unlock_in_bucket(site, runtime, opening.secret))
        terms = replace(opening.terms, is_set_aside=attachment.is_set_aside)
        return open_in_bucket(context, site, terms, opening.mode, opening.held)
    if opening.terms.syncs_to_bucket:
        raise Error(
            errno.EINVAL, f"durability=bucket needs a pool in a bucket, and {directory} is a local one"
        )
    devices, master_key = await open_members(directory, read_only, opening.secret)
    context, forget = context_for(master_key=master_key), partial(forget_member, directory)
    return lifecycle.open_pool(context, devices, opening.mode, opening.prefer, forget, opening.held)


@contextlib.asynccontextmanager
async def opened(directory: Path, opening: Opening) -> AsyncIterator[Pool]:
    """Opens a pool whose lock is held. One that was attached read-only is opened so, whatever was asked."""
    with public_errors():
        async with await _open(directory, opening) as opened_pool:
            members = opened_pool.members
            async with _watching_for_deletions(opened_pool):
                yield opened_pool
    is_only_copy = not (opening.read_only or opened_pool.bucket)
    if is_only_copy and (paths := [member.record.path for member in deletion.deleted_members(members)]):
        cause = f"the file of {' and '.join(paths)} was deleted while the pool was open"
        if deletion.closing_loses_data(members):
            raise Error(errno.EIO, f"{cause}, and no parity covers it: the pool's data is lost")
        log.warning("%s; the pool now depends on its parity", cause)


@contextlib.asynccontextmanager
async def _watching_for_deletions(pool: Pool) -> AsyncIterator[None]:
    failure = None
    async with trio.open_nursery() as nursery:
        nursery.start_soon(deletion.watch_for_deletions, pool.members, pool.context.runtime)
        try:
            yield
        except Exception as error:
            # Raised outside the nursery, which would wrap it in a group.
            failure = error
        finally:
            nursery.cancel_scope.cancel()
    if failure:
        raise failure
    await deletion.notice_deletions(pool.members, pool.context.runtime)

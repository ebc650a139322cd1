"""Makes and opens pools for the process that owns them, and turns the engine's errors into public ones."""

import contextlib
import errno
import logging
import os
from collections.abc import AsyncIterator, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path

import trio

from engine.context import Context
from engine.errors import EngineError
from engine.pool import lifecycle
from engine.pool.directory import create_pool, forget_member, open_members
from engine.pool.parts import Pool
from engine.pool.recovery import Mode
from engine.runtime import Runtime
from engine.settings import Settings
from engine.storage import deletion
from lsfs.control.lock import owning
from lsfs.errors import Error

log = logging.getLogger("lsfs")


@contextlib.contextmanager
def public_errors() -> Iterator[None]:
    try:
        yield
    except EngineError as error:
        raise Error(error.errno, str(error)) from error


@contextlib.asynccontextmanager
async def opened(
    pool: Path,
    memory_bytes: int,
    read_only: bool,
    mode: Mode = Mode.NORMAL,
    prefer: str | None = None,
    retained: memoryview | None = None,
    held: Mapping[int, int] | None = None,
) -> AsyncIterator[Pool]:
    """The caller is `owning` the pool.

    `prefer` is the id or the absolute path of a member, whose side is taken if the members have diverged.
    `Context` explains `retained`, and `open_pool` explains `held`.
    """
    context = Context(Settings.for_memory(memory_bytes), Runtime(), read_only, retained=retained)
    with public_errors():
        devices = await open_members(pool, read_only)
        async with lifecycle.open_pool(
            context, devices, mode, prefer, partial(forget_member, pool), held
        ) as opened_pool:
            members = opened_pool.members
            async with _watching_for_deletions(opened_pool):
                yield opened_pool
    if not read_only and (paths := [member.record.path for member in deletion.deleted_members(members)]):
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


async def initialise(
    pool: Path, size_bytes: int | None, devices: Sequence[str], parity: int, compression: str, force: bool
) -> None:
    """Makes the directory if need be, and removes it again if no pool comes of it."""
    paths = [Path(os.path.abspath(device)) for device in devices]
    made = [directory for directory in (pool, *pool.parents) if not os.path.lexists(directory)]
    try:
        try:
            pool.mkdir(0o700, parents=True, exist_ok=True)
        except OSError as error:
            reason = "it is not a directory" if error.errno == errno.EEXIST else error.strerror
            raise Error(error.errno, f"cannot make a pool at {pool}: {reason}") from error
        with owning(pool), public_errors():
            await create_pool(pool, size_bytes, paths, parity, compression, force)
    except BaseException:
        for directory in made:
            with contextlib.suppress(OSError):
                directory.rmdir()
        raise

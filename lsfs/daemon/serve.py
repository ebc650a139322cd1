"""Runs a mount from opening the pool to closing it. An unmount and a signal both end in the same clean close."""

import contextlib
import errno
import logging
import os
import signal
from collections.abc import AsyncIterator, Callable
from pathlib import Path

import trio

from engine.pool.parts import Pool
from lsfs import mounting, mounts
from lsfs.control import fallback_socket
from lsfs.control.ownership import owning
from lsfs.control.server import Server, listening
from lsfs.daemon import tuning
from lsfs.daemon.live_mount import LiveMount
from lsfs.daemon.log import LOG_NAME, log_to_pool
from lsfs.daemon.options import MountOptions
from lsfs.daemon.served_pool import ServedPool, served_pool
from lsfs.errors import Error
from lsfs.fuse.channel import MOST_DIRTY_BYTES
from lsfs.version import VERSION

log = logging.getLogger("lsfs")


def serve(directory: Path, point: Path, options: MountOptions, ready: Callable[[list[str]], None]) -> None:
    """Locks, opens and mounts the pool, and serves it until it is unmounted or a signal stops it.

    `ready` is called with the warnings for the user once the mount answers requests.
    """
    tuning.tune_allocation()
    with owning(directory):
        try:
            trio.run(_serve, directory, point, options, ready)
        except Error:
            raise
        except Exception as bug:
            log.critical("stopped by a bug; nothing more was written", exc_info=bug)
            raise Error(errno.EIO, f"stopped by a bug; the traceback is in {directory / LOG_NAME}") from bug


async def _serve(
    directory: Path, point: Path, options: MountOptions, ready: Callable[[list[str]], None]
) -> None:
    warnings = tuning.become_io_flusher()
    server, failure = Server(directory, point), None
    # Closing the terminal sends SIGHUP only to a daemon in the foreground, since one in the background has none.
    stops = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
    with trio.open_signal_receiver(*stops) as signals, contextlib.ExitStack() as stack:
        async with trio.open_nursery() as nursery:
            try:
                async with served_pool(directory, options) as served:
                    log_to_pool(directory)
                    for listen in (listening, fallback_socket.listening):
                        if listener := stack.enter_context(listen(directory)):
                            nursery.start_soon(server.accept, listener)
                    unsynced = await _serve_mount(
                        served, directory, point, options, server, signals, warnings, ready
                    )
                if unsynced:
                    names = ", ".join(unsynced)
                    raise Error(
                        errno.EIO, f"closed, but could not sync {names}; the last writes there may be lost"
                    )
                log.info("closed; all is durable")
            except Error as error:
                failure = error
                log.error("%s", error, extra={"reported": True})
            await server.closed(failure)
            nursery.cancel_scope.cancel()
    for stop in stops:
        signal.signal(stop, signal.SIG_IGN)
    if failure:
        raise failure


def _prepare_mount_point(pool: Pool, point: Path) -> list[str]:
    """Makes the mount point, and refuses one that would hide a member. Returns a warning if it hides other files."""
    for member in pool.members.present():
        if mounts.real_path(member.record.path).is_relative_to(point):
            raise Error(errno.EINVAL, f"the mount on {point} would hide the member {member.record.path}")
    try:
        point.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise Error(error.errno, f"cannot make the mount point {point}: {error.strerror}") from error
    with contextlib.suppress(OSError), os.scandir(point) as entries:
        if any(entries):
            return [f"{point} is not empty; the mount hides the files in it until it is unmounted"]
    return []


async def _serve_mount(
    served: ServedPool,
    directory: Path,
    point: Path,
    options: MountOptions,
    server: Server,
    signals: AsyncIterator[int],
    lasting_warnings: list[str],
    ready: Callable[[list[str]], None],
) -> list[str]:
    """Mounts and serves the open pool. Returns the names of what could not be synced if a signal ended the mount."""
    warnings = _prepare_mount_point(served.pool, point) + lasting_warnings
    words = [*sorted(options.kernel), "ro" if options.read_only else "rw"]
    mount, descriptor = mounting.attach(directory, point, words)
    live, unsynced = LiveMount(served, mount, descriptor, lasting_warnings), list[str]()

    async def stop_on_signal() -> None:
        await live.channel.initialised.wait()
        tuning.tune_page_cache(mount, MOST_DIRTY_BYTES)
        ready(_log_start(served.pool, point, warnings))
        log.info("stopping on %s", signal.Signals(await anext(signals)).name)
        unsynced.extend(await live.sync())
        await live.detach()
        nursery.cancel_scope.cancel()

    async def serve_commands() -> None:
        await live.serve_commands(server, directory)
        nursery.cancel_scope.cancel()

    async with contextlib.aclosing(live), trio.open_nursery() as nursery:
        nursery.start_soon(serve_commands)
        nursery.start_soon(stop_on_signal)
        await live.channel.run()
        nursery.cancel_scope.cancel()
    return unsynced


def _log_start(pool: Pool, point: Path, other_warnings: list[str]) -> list[str]:
    """Logs that the pool is being served, with any warnings about it, and returns those warnings."""
    replayed = pool.context.counters.operations_replayed
    log.info(
        "lsfs %s serving %s%s", VERSION, point, f", after replaying {replayed} operations" * bool(replayed)
    )
    warnings = [
        f"the pool is degraded: {member.record.path} is {member.absence}; see 'lsfs device replace'"
        for member in pool.members.absent()
    ]
    if pool.context.faults.has_loss:
        warnings.append("the pool has lost data; 'lsfs scrub' names the files and ranges")
    warnings += [*pool.damage, *other_warnings]
    for warning in warnings:
        log.warning("%s", warning)
    return warnings

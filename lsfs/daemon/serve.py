"""Runs a mount from opening the pool to closing it. An unmount and a signal both end in the same clean close."""

import contextlib
import errno
import logging
import os
import signal
import traceback
from collections.abc import AsyncIterator
from pathlib import Path

import trio

from engine.pool.bucket_site import describe_set_aside
from engine.pool.parts import Pool
from lsfs import mounts
from lsfs.control.server import Server
from lsfs.daemon import tuning
from lsfs.daemon.link import HANDED_OVER
from lsfs.daemon.live_mount import LiveMount
from lsfs.daemon.log import LOG_NAME, log_to_pool
from lsfs.daemon.served_pool import ServedPool, served_pool
from lsfs.daemon.service import Service
from lsfs.errors import Error
from lsfs.fuse.channel import MOST_DIRTY_BYTES
from lsfs.service import STOP_SIGNALS
from lsfs.version import VERSION

log = logging.getLogger("lsfs")


def serve(service: Service) -> None:
    """Opens and mounts a pool whose lock is held, and serves it until it is unmounted or a signal stops it."""
    tuning.tune_allocation()
    try:
        trio.run(_serve, service)
    except Error:
        raise
    except Exception as bug:
        if service.options.secret:
            log.critical("stopped by a bug; nothing more was written; %s", _without_messages(bug))
        else:
            log.critical("stopped by a bug; nothing more was written", exc_info=bug)
        raise Error(
            errno.EIO, f"stopped by a bug; the traceback is in {service.directory / LOG_NAME}"
        ) from bug


def _without_messages(bug: BaseException) -> str:
    """Describes where an exception and those within it were raised. Their messages may quote names or data."""
    frames = (f"{frame.filename}:{frame.lineno}" for frame in traceback.extract_tb(bug.__traceback__))
    inner = bug.exceptions if isinstance(bug, BaseExceptionGroup) else filter(None, [bug.__cause__])
    return "; from ".join([f"{type(bug).__name__} at {', '.join(frames)}", *map(_without_messages, inner)])


async def _serve(service: Service) -> None:
    directory, warnings = service.directory, tuning.become_io_flusher()
    server, failure = Server(directory, service.point, service.supervisor_pid), None
    held = service.shared.view.lookups() if service.shared else {}
    if service.takeover_cause:
        log_to_pool(directory)
        report = log.info if service.takeover_cause.endswith(HANDED_OVER) else log.warning
        report("taking over, since %s", service.takeover_cause)
    with trio.open_signal_receiver(*STOP_SIGNALS) as signals, contextlib.ExitStack() as stack:
        async with trio.open_nursery() as nursery:
            try:
                async with served_pool(service, held) as served:
                    if not service.takeover_cause:
                        log_to_pool(directory)
                    for listener in stack.enter_context(service.listening()):
                        nursery.start_soon(server.accept, listener)
                    service.note_opened(served.pool.context)
                    unsynced = await _serve_mount(service, served, server, signals, warnings)
                if unsynced:
                    names = f"{len(unsynced)} of the files" if service.options.secret else ", ".join(unsynced)
                    raise Error(
                        errno.EIO, f"closed, but could not sync {names}; the last writes there may be lost"
                    )
                log.info("closed; all is durable")
            except Error as error:
                failure = error
                log.error("%s", error, extra={"reported": True})
            await server.closed(failure)
            nursery.cancel_scope.cancel()
    for stop in STOP_SIGNALS:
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
    service: Service,
    served: ServedPool,
    server: Server,
    signals: AsyncIterator[int],
    lasting_warnings: list[str],
) -> list[str]:
    """Mounts and serves the open pool. Returns the names of what could not be synced if a signal ended the mount."""
    warnings = [] if service.takeover_cause else _prepare_mount_point(served.pool, service.point)
    mount, descriptor = service.attach()
    live, unsynced = LiveMount(service, served, mount, descriptor, lasting_warnings), list[str]()

    async def stop_on_signal() -> None:
        await live.channel.initialised.wait()
        if not service.takeover_cause:
            tuning.tune_page_cache(mount, MOST_DIRTY_BYTES)
        service.ready(_log_start(served.pool, service.point, warnings + lasting_warnings))
        nursery.start_soon(service.run)
        log.info("stopping on %s", signal.Signals(await anext(signals)).name)
        service.note_stopping()
        await live.end_snapshots()
        if not service.has_synced:
            unsynced.extend(await live.sync())
        service.note_closing(has_synced=not unsynced)
        await live.detach()
        nursery.cancel_scope.cancel()

    async def serve_commands() -> None:
        await live.serve_commands(server, service.directory)
        nursery.cancel_scope.cancel()

    async with contextlib.aclosing(live), trio.open_nursery() as nursery:
        nursery.start_soon(serve_commands)
        nursery.start_soon(stop_on_signal)
        await live.channel.run()
        service.note_closing(has_synced=False)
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
    if pool.bucket and (place := pool.bucket.set_aside):
        warnings.append(describe_set_aside(place))
    warnings += [*pool.damage, *other_warnings]
    for warning in warnings:
        log.warning("%s", warning)
    return warnings

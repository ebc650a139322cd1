"""Runs a mount from opening the pool to closing it. An unmount and a signal both end in the same clean close."""

import contextlib
import errno
import logging
import os
import signal
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import NamedTuple

import trio

from engine.pool.parts import Pool
from lsfs import mounting, mounts
from lsfs.control.listening import listening
from lsfs.control.lock import owning
from lsfs.control.server import Server
from lsfs.daemon import tuning
from lsfs.daemon.live_mount import LiveMount
from lsfs.daemon.log import LOG_NAME, log_to_pool
from lsfs.daemon.options import MountOptions
from lsfs.daemon.served_pool import ServedPool, served_pool
from lsfs.daemon.supervised import Supervised
from lsfs.errors import Error
from lsfs.fuse.channel import MOST_DIRTY_BYTES
from lsfs.service import STOP_SIGNALS
from lsfs.version import VERSION

log = logging.getLogger("lsfs")


class _Service(NamedTuple):
    """What this process is to serve, and for whom."""

    directory: Path
    point: Path
    options: MountOptions
    ready: Callable[[list[str]], None]
    supervised: Supervised | None


def serve(directory: Path, point: Path, options: MountOptions, ready: Callable[[list[str]], None]) -> None:
    """Locks, opens and mounts the pool, and serves it until it is unmounted or a signal stops it.

    `ready` is called with the warnings for the user once the mount answers requests.
    """
    with owning(directory):
        _run(_Service(directory, point, options, ready, None))


def serve_supervised(supervised: Supervised) -> None:
    """Does what `serve` does with what the supervisor holds, and takes over from a predecessor if there was one."""

    def ready(warnings: list[str]) -> None:
        supervised.tell("serving", warnings=warnings)

    _run(_Service(supervised.pool, Path(supervised.assignment.point), supervised.options, ready, supervised))


def _run(service: _Service) -> None:
    tuning.tune_allocation()
    try:
        trio.run(_serve, service)
    except Error:
        raise
    except Exception as bug:
        log.critical("stopped by a bug; nothing more was written", exc_info=bug)
        raise Error(
            errno.EIO, f"stopped by a bug; the traceback is in {service.directory / LOG_NAME}"
        ) from bug


async def _serve(service: _Service) -> None:
    directory, supervised = service.directory, service.supervised
    warnings = tuning.become_io_flusher()
    server, failure = (
        Server(directory, service.point, supervised.supervisor_pid if supervised else None),
        None,
    )
    held = supervised.shared.view.lookups() if supervised and supervised.shared else {}
    if is_successor := bool(supervised and supervised.attached):
        log_to_pool(directory)
        log.warning("taking over, since %s", supervised and supervised.assignment.cause)
    with trio.open_signal_receiver(*STOP_SIGNALS) as signals, contextlib.ExitStack() as stack:
        async with trio.open_nursery() as nursery:
            try:
                retained = supervised.retained if supervised else None
                async with served_pool(directory, service.options, retained, held) as served:
                    if not is_successor:
                        log_to_pool(directory)
                    for listener in (
                        supervised.listeners if supervised else stack.enter_context(listening(directory))
                    ):
                        nursery.start_soon(server.accept, listener)
                    if supervised:
                        supervised.note_opened(service.options.read_only)
                        nursery.start_soon(_follow_supervisor, supervised)
                    unsynced = await _serve_mount(service, served, server, signals, warnings)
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
    for stop in STOP_SIGNALS:
        signal.signal(stop, signal.SIG_IGN)
    if failure:
        raise failure


async def _follow_supervisor(supervised: Supervised) -> None:
    await supervised.listen()
    log.error("%s", supervised.warnings[0])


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


def _attach(service: _Service, pool: Pool) -> tuple[mounts.Mount, int, list[str]]:
    """Returns the mount, the descriptor of /dev/fuse and any warnings. It mounts, unless a predecessor has."""
    if service.supervised and service.supervised.attached:
        return *service.supervised.attached, []
    warnings = _prepare_mount_point(pool, service.point)
    words = [*sorted(service.options.kernel), "ro" if service.options.read_only else "rw"]
    mount, descriptor = mounting.attach(service.directory, service.point, words)
    if service.supervised:
        service.supervised.register_mount(mount, descriptor)
    return mount, descriptor, warnings


async def _serve_mount(
    service: _Service,
    served: ServedPool,
    server: Server,
    signals: AsyncIterator[int],
    lasting_warnings: list[str],
) -> list[str]:
    """Mounts and serves the open pool. Returns the names of what could not be synced if a signal ended the mount."""
    mount, descriptor, warnings = _attach(service, served.pool)
    supervised = service.supervised
    live, unsynced = LiveMount(served, mount, descriptor, lasting_warnings, supervised), list[str]()

    async def stop_on_signal() -> None:
        await live.channel.initialised.wait()
        if not (supervised and supervised.assignment.takeovers):
            tuning.tune_page_cache(mount, MOST_DIRTY_BYTES)
        service.ready(_log_start(served.pool, service.point, warnings + lasting_warnings))
        if supervised:
            nursery.start_soon(supervised.report_catching_up)
        log.info("stopping on %s", signal.Signals(await anext(signals)).name)
        if supervised:
            supervised.tell("stopping")
        if not (supervised and supervised.assignment.has_synced):
            unsynced.extend(await live.sync())
        if supervised:
            supervised.tell("closing", has_synced=not unsynced)
        await live.detach()
        nursery.cancel_scope.cancel()

    async def serve_commands() -> None:
        await live.serve_commands(server, service.directory)
        nursery.cancel_scope.cancel()

    async with contextlib.aclosing(live), trio.open_nursery() as nursery:
        nursery.start_soon(serve_commands)
        nursery.start_soon(stop_on_signal)
        await live.channel.run()
        if supervised:
            supervised.tell("closing", has_synced=False)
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

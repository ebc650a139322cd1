"""Builds an open pool from its members, and replays its write log and then any retained operations.

What recovery needs and cannot read is asked for again for a while. If it still gives no answer, the pool opens
only read-only, unless the owner has accepted the loss.
"""

import contextlib
import enum
import errno
import itertools
from collections.abc import Callable, Iterable
from functools import partial

from engine.bucket.storage import Link
from engine.context import Context
from engine.datapath.operations import Operation
from engine.errors import LASTING_SECONDS, Corruption, Refused, Stopped, Unavailable
from engine.maintenance.checking.survey import give_up, survey
from engine.patience import REQUEST_SECONDS, patiently
from engine.pool.foundation import open_foundation
from engine.pool.parts import Pool
from engine.storage.members import Member, Members
from engine.storage.reads import Reads
from engine.volumes.replay import replay


class Mode(enum.Enum):
    """What a pool is opened for."""

    NORMAL = enum.auto()
    # Writable, but with no release or collection, since the counts that they trust may be wrong.
    REPAIR = enum.auto()
    # The same, after giving up every page that cannot be read.
    ACCEPT_LOSS = enum.auto()


async def recover(
    context: Context,
    members: Members,
    mode: Mode,
    on_dismissed: Callable[[Member], None] | None,
    link: Link | None,
) -> Pool:
    """Returns the pool with all its logged operations done again, or refuses with advice for the owner."""
    try:
        return await _recover(context, members, mode, on_dismissed, link)
    except Unavailable as error:
        advice = "try again once it answers"
        if not error.device_down and context.health.reason is None:
            advice = "try again if that may pass, or else mount with --read-only and copy your data out"
        raise Refused(errno.EIO, f"{error}; nothing has been given up, so {advice}") from error


async def _recover(
    context: Context,
    members: Members,
    mode: Mode,
    on_dismissed: Callable[[Member], None] | None,
    link: Link | None,
) -> Pool:
    writable, reads = context.health.reason is None, Reads(context, members)
    context.faults.unlisted_loss = members.label.has_loss
    context.faults.unlisted_unreadable = members.label.has_unreadable
    if writable:
        # What the last process wrote is believed from here on, so it must be durable. Missing members
        # must be marked before anything is written without them.
        members.flush()
        was_clean, members.label.clean = members.label.clean, False
        members.write_labels()

    def build(even_if_outdated: bool) -> Pool:
        foundation = open_foundation(context, members, reads, mode == Mode.NORMAL, even_if_outdated, link)
        return Pool(context, foundation, on_dismissed)

    given_up = await _give_up_unreadable(context, build) if mode == Mode.ACCEPT_LOSS else []
    pool, operations = await _open_parts(context, build)
    _require_not_rolled_back(pool, mode)
    if link and writable:
        _require_all_published(pool, link)
    retained = pool.retention.recover()
    pool.given_up = given_up
    cut_short = pool.log.is_cut_short
    if writable and _may_write(pool, mode):
        # Replay may have mended copies of records.
        pool.log.ring.flush()
        pool.metadata.journal.ring.flush()
        members.uncache_logs()
        pool.storage.start(was_clean)
    with pool.metadata.destager.replaying():
        if context.health.reason is None:
            await pool.paging.start()
        await _replay(pool, itertools.chain(operations, retained), mode)
    if context.health.reason is None and (cut_short or pool.log.sequence < pool.log.recovered):
        pool.log.abandon()
        await pool.metadata.destager.checkpoint()
    if writable and mode == Mode.NORMAL:
        pool.catalog.preload()
    return pool


def _require_not_rolled_back(pool: Pool, mode: Mode) -> None:
    """Refuses a journal that is older than the labels of an encrypted pool say.

    Old logs are as authentic as new ones, so only the labels can tell them apart.
    """
    label = pool.members.label
    if pool.metadata.store.roots.checkpoint < label.checkpoint_floor and not pool.no_answer:
        problem = "the journal is older than the labels, so it was damaged or replaced"
        if pool.metadata.faults:
            # No repair takes such a pool, so it must stay open to reading.
            pool.faults.append(Corruption(problem))
        elif mode == Mode.ACCEPT_LOSS:
            label.checkpoint_floor = 0
        else:
            raise Refused(errno.EUCLEAN, f"{problem}; 'lsfs check --repair --accept-loss' goes on from there")


def _require_all_published(pool: Pool, link: Link) -> None:
    """Refuses local logs that lack what was published. Repairing them would give that up in the bucket too."""
    published = link.ownership.head.progress
    if (
        pool.log.recovered < published.sequence
        or pool.metadata.journal.ring.head.position < published.journal_end
    ):
        advice = "attach a new directory with --take-over to go on from there"
        raise Refused(errno.EUCLEAN, f"the local logs have lost records that the bucket has; {advice}")


async def _open_parts(context: Context, build: Callable[[bool], Pool]) -> tuple[Pool, list[Operation]]:
    """Builds the pool and reads its write log. What gives no answer becomes a fault, unless a device is down."""
    opened: list[tuple[Pool, list[Operation]]] = []

    async def attempt(even_if_outdated: bool = False) -> None:
        opened.clear()
        pool = build(even_if_outdated)
        operations, fault = pool.log.recover()
        pool.faults += [fault] if fault else []
        pool.index.restore()
        pool.storage.reads.require_up()
        opened.append((pool, operations))
        faults = [
            *pool.faults,
            *pool.index.levels.faults,
            *(array.upper_fault for array in pool.paging.arrays),
        ]
        if unanswered := [fault for fault in faults if isinstance(fault, Unavailable)]:
            raise max(unanswered, key=lambda error: (error.device_down, -error.seconds))

    try:
        await patiently(attempt, LASTING_SECONDS, while_down=REQUEST_SECONDS)
    except Unavailable as error:
        # An outdated state names segments that have been reused, and a writable pool would count that as damage.
        if not (opened or error.device_down) and context.health.reason is not None:
            with contextlib.suppress(Unavailable, Corruption):
                await attempt(even_if_outdated=True)
        if error.device_down or not opened:
            raise
    return opened[0]


async def _give_up_unreadable(context: Context, build: Callable[[bool], Pool]) -> list[str]:
    pool, _ = await _open_parts(context, build)
    metadata = pool.metadata
    if metadata.faults:
        return []
    unreadable, given_up = await survey(metadata), list[str]()
    pool.members.flush()
    pool.storage.start(was_clean=True)
    while True:
        await give_up(metadata, unreadable, pool.catalog)
        given_up += unreadable.describe()
        if not unreadable.may_hide_more:
            return list(dict.fromkeys(given_up))
        unreadable = await survey(metadata)


async def _replay(pool: Pool, operations: Iterable[Operation], mode: Mode) -> None:
    health = pool.context.health
    writable = health.reason is None
    try:
        for operation in operations:
            await patiently(partial(replay, operation, pool.writer, pool.order, pool.applier, pool.merger))
            pool.context.counters.operations_replayed += 1
    except (Corruption, Stopped) as error:
        pool.faults.append(Corruption(f"the write log cannot be replayed to its end: {error}"))
    except Unavailable as error:
        if error.device_down or mode == Mode.ACCEPT_LOSS:
            raise
        pool.faults.append(Unavailable(f"the write log cannot be replayed to its end: {error}"))
    if writable:
        _may_write(pool, mode)
    # A read-only pool can flush into memory, and so give exact answers about its maps.
    with contextlib.suppress(Corruption, Stopped):
        if mode != Mode.NORMAL and health.reason is None:
            await patiently(partial(pool.flusher.drain, urgent=True))
        with contextlib.suppress(Unavailable):
            await pool.flusher.drain()


def _may_write(pool: Pool, mode: Mode) -> bool:
    """Raises unless the pool is sound enough for the mode. A repair that meets no answer goes on read-only."""
    no_answer = pool.no_answer
    if mode == Mode.ACCEPT_LOSS and not pool.metadata.faults:
        pool.faults, no_answer = [Corruption(str(fault)) for fault in pool.faults], None
    if not (no_answer or pool.metadata.faults or (pool.faults and mode == Mode.NORMAL)):
        return True
    problem = str(no_answer or pool.faults[0])
    pool.context.health.stop(problem)
    if no_answer and mode == Mode.REPAIR:
        return False
    advice = "mount with --read-only and copy your data out"
    if not pool.metadata.faults:
        advice += ", then run 'lsfs check --repair" + (" --accept-loss'" if no_answer else "'")
    if no_answer:
        raise Refused(errno.EIO, f"{problem}; try again if that may pass, or else {advice}")
    raise Refused(errno.EUCLEAN, f"{problem}; {advice}")

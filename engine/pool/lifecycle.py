"""Formatting, and the order of steps in opening and closing."""

import contextlib
import errno
import logging
import stat
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence

import trio

from engine.bucket.storage import Link
from engine.context import Context
from engine.datapath.lun import Attributes
from engine.errors import Corruption, EngineError, NoSpace, Refused, Stopped, Unavailable
from engine.keys.slots import KeySlot
from engine.patience import COMMAND_SECONDS
from engine.pool.foundation import format_foundation
from engine.pool.parts import Pool
from engine.pool.recovery import Mode, recover
from engine.storage.claims import read_labels
from engine.storage.device import Device
from engine.storage.features import ENCRYPTION_FEATURES, NO_FEATURES, standard_features
from engine.storage.geometry import Geometry
from engine.storage.label import Label, MemberRecord, Role
from engine.storage.members import Member, Members, require_size
from engine.storage.reads import Reads
from engine.storage.roll_call import roll_call
from engine.volumes.inode import ROOT

log = logging.getLogger("lsfs")


async def format_pool(
    context: Context,
    devices: Sequence[Device],
    geometry: Geometry,
    parity: int,
    codec: int,
    owner: tuple[int, int],
    key_slots: tuple[KeySlot, ...] = (),
    fast_devices: Sequence[Device] = (),
) -> None:
    """Makes an empty pool on blank devices, and leaves them open. The labels are written last."""
    random_bytes = context.runtime.random_bytes
    slot_count = geometry.slot_count(min(device.size_bytes() for device in devices))
    features = standard_features(parity) | (ENCRYPTION_FEATURES if key_slots else NO_FEATURES)
    label = Label(
        random_bytes(16), geometry, slot_count, parity, codec, features=features, key_slots=key_slots
    )
    members = Members(context, label, [])
    for device in fast_devices:
        require_size(device, label, is_fast=True)
    label.set_fast_slots(
        min((geometry.slot_count(device.size_bytes()) for device in fast_devices), default=0)
    )
    members.features = label.features
    for position, device in enumerate((*devices, *fast_devices)):
        record = MemberRecord(
            random_bytes(16), position, Role.ACTIVE, device.path, is_fast=device in fast_devices
        )
        members.by_position[position] = members.enrol(device, record)
    pool = blank_pool(context, members, owner)
    await pool.metadata.destager.destage()
    members.write_labels()


def blank_pool(context: Context, members: Members, owner: tuple[int, int], link: Link | None = None) -> Pool:
    """Blocking call. Returns a new pool, whose root directory is still only in memory."""
    pool = Pool(context, format_foundation(context, members, Reads(context, members), link))
    pool.log.recover()
    now_ns = context.runtime.now_ns()
    root = pool.catalog.allocate(Attributes(0, stat.S_IFDIR | 0o755, *owner, now_ns, now_ns, now_ns))
    root.parent = ROOT
    pool.catalog.save(root)
    return pool


@contextlib.asynccontextmanager
async def open_pool(
    context: Context,
    devices: Sequence[Device],
    mode: Mode = Mode.NORMAL,
    prefer: str | None = None,
    on_dismissed: Callable[[Member], None] | None = None,
    held: Mapping[int, int] | None = None,
    link: Link | None = None,
) -> AsyncIterator[Pool]:
    """Recovers the pool and runs its background tasks. On the way out it makes all durable, and closes the devices.

    After an exception that is not an EngineError, nothing more is written. `held` has counts of holds by inode
    number. They are taken before anything could destroy a file that is deleted but still in use. With a `link`, the
    one device holds the logs of a pool in a bucket.
    """
    with contextlib.ExitStack() as stack:
        for device in devices:
            stack.callback(device.close)
        label, attendance, strangers = roll_call(await read_labels(devices, context.cipher), prefer)
        if label.is_in_bucket and not link:
            raise Refused(
                errno.EINVAL, "these are the logs of a pool in a bucket; run 'lsfs attach' on their directory"
            )
        members = Members(context, label, attendance)
        stack.pop_all()
    for device in strangers:
        device.close()
    try:
        pool = await recover(context, members, mode, on_dismissed, link)
        for number, count in (held or {}).items():
            pool.namespace.hold(number, count)
        async with _background(pool, mode):
            yield pool
    finally:
        members.close()


@contextlib.asynccontextmanager
async def _background(pool: Pool, mode: Mode) -> AsyncIterator[None]:
    health = pool.context.health
    failure: BaseException | None = None
    async with trio.open_nursery() as nursery:
        chores = [
            *pool.storage.chores,
            pool.metadata.destager.chore,
            pool.flusher.chore,
            pool.log.trimmer,
            pool.retention.chore,
        ]
        if mode == Mode.NORMAL:
            nursery.start_soon(pool.prober.run)
            nursery.start_soon(pool.cache_sizing.run)
            nursery.start_soon(pool.preloader.run)
        if mode == Mode.NORMAL and health.reason is None:
            chores += [pool.namespace.reaper, pool.index.spiller, pool.index.flattener, pool.collector.chore]
            chores += [pool.merger.chore, *pool.member_chores, *pool.upkeep.chores]
            for unfinished in (pool.namespace.reaper, pool.merger.chore):
                unfinished.wake()
            if pool.reshaper:
                pool.reshaper.chore.wake()
            pool.upkeep.commit_inherited()
            nursery.start_soon(pool.upkeep.run)
        if bucket := pool.bucket:
            nursery.start_soon(bucket.run)
            nursery.start_soon(bucket.publisher.run)
            if mode == Mode.NORMAL:
                nursery.start_soon(bucket.keep_trash)
        for chore in chores:
            nursery.start_soon(chore.run)
        try:
            yield
        except Exception as error:
            failure = error
            if not isinstance(error, EngineError | OSError):
                health.stop(f"a bug was met: {health.describe(error)}")
        finally:
            nursery.cancel_scope.cancel()
    with trio.CancelScope(shield=True):
        try:
            await _close(pool)
        except EngineError:
            if failure is None:
                raise
    if failure:
        raise failure


async def _close(pool: Pool) -> None:
    """Makes all operations durable, and in a bucket publishes them. It raises if some acknowledged one is not."""
    publisher = pool.bucket.publisher if pool.bucket and not pool.context.health.opened_read_only else None
    try:
        await _close_locally(pool)
    except EngineError:
        if publisher:
            with contextlib.suppress(EngineError):
                await publisher.publish_patiently()
        raise
    if publisher:
        await publisher.finish()


async def _close_locally(pool: Pool) -> None:
    try:
        with trio.move_on_after(COMMAND_SECONDS):
            await pool.log.commit()
        if not pool.log.reached(pool.log.sequence):
            raise Unavailable("the last writes could not be stored, since a device gives no answer")
        if pool.context.health.reason is None:
            await _tidy_up(pool)
    except (NoSpace, Stopped, Corruption, Unavailable) as error:
        if not pool.log.reached(pool.log.sequence):
            raise
        log.warning("closed without tidying up, and with nothing lost: %s", error)


async def _tidy_up(pool: Pool) -> None:
    """Empties the logs and marks the pool clean. Whatever gives no answer is left to the next mount."""
    metadata = pool.metadata
    steps: list[Callable[[], Awaitable[None]]] = [
        pool.storage.heal_reported,
        pool.namespace.reap,
        pool.releaser.forget_damaged,
        pool.log.checkpoint,
        pool.merger.merge_all,
        metadata.destager.destage,
    ]
    for step in steps:
        try:
            await step()
        except Unavailable as error:
            log.warning("left some tidying up for the next mount, with nothing lost: %s", error)
    descriptors = metadata.segments.descriptors
    await metadata.segments.return_to_host(len(descriptors))
    while descriptors.vacancy.unpunched_count:
        await metadata.segments.return_to_host(len(descriptors))
    pool.members.label.clean = not metadata.journal.is_dirty
    if pool.context.cipher.is_encrypting:
        pool.members.label.checkpoint_floor = metadata.journal.durable.checkpoint
    pool.prober.update_label()
    pool.members.write_labels()

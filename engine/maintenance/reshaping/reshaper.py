"""Adding, replacing, removing and growing members while the pool serves.

Each change is first written to the labels, so that the next mount can finish it. A member leaves only once
all that is live on it has been read back from its new place, or the owner has accepted the loss.
"""

import contextlib
import errno
import logging
from collections.abc import Callable
from functools import partial

import trio

from engine.chore import Chore
from engine.context import Context
from engine.datapath.space import Space
from engine.datapath.write_log import WriteLog
from engine.errors import Corruption, NoSpace, Refused, Unavailable
from engine.health import RETRY_SECONDS
from engine.maintenance.blame import Blame
from engine.maintenance.collector import Collector
from engine.maintenance.reshaping.loss import Loss, describe_loss
from engine.maintenance.reshaping.mirrored import MirroredAreas
from engine.maintenance.reshaping.rebuild import Rebuild, spanning
from engine.maintenance.reshaping.tiering import Tiering
from engine.mapping.virtual_blocks import VirtualBlocks
from engine.metadata.recovery import Metadata
from engine.patience import COMMAND_SECONDS, unless_unreadable
from engine.storage.device import Device
from engine.storage.geometry import MAX_MEMBERS
from engine.storage.label import FORMAT_VERSION, MemberRecord, Role
from engine.storage.members import Member, require_size
from engine.storage.on_members import MemberStorage

log = logging.getLogger("lsfs")

# A member may leave only if what is stored would fill the others no more than this.
_FULLEST_AFTER_REMOVAL = 0.97


class Reshaper:
    """Changes the pool's members, one change at a time, and resumes an unfinished one in the background."""

    def __init__(
        self,
        context: Context,
        storage: MemberStorage,
        metadata: Metadata,
        log: WriteLog,
        space: Space,
        collector: Collector,
        blocks: VirtualBlocks,
        blame: Blame,
        tiering: Tiering,
        start_rebuild: Callable[[Member], Rebuild],
        on_dismissed: Callable[[Member], None] | None,
    ) -> None:
        """`on_dismissed` is called on a worker thread for each device that has left, unless another has its path."""
        self._context = context
        self._members = storage.members
        self._segments, self._descriptors = storage.segments, storage.segments.descriptors
        self._mirrored = MirroredAreas(context, storage, metadata, log)
        self._log = log
        self._space = space
        self._collector = collector
        self._blocks = blocks
        self._blame, self._tiering = blame, tiering
        self._start_rebuild = start_rebuild
        self._lock = trio.Lock()
        # Segments done and to do, while a member is being rebuilt or emptied.
        self.progress: tuple[int, int] | None = None
        # The background task may be the one that meets a failure, and whoever waits must still hear of it.
        self._failure: Refused | None = None
        # Kept here too, since the members forget a successor that fails.
        self._rebuild = start_rebuild(self._members.successor) if self._members.successor else None
        self._on_dismissed = on_dismissed
        self.chore = Chore(context.health, self._resume)

    def _begin_change(self) -> None:
        """Refuses a change while another is unfinished, and otherwise forgets how the last one ended."""
        self._context.health.require_writable()
        if self._members.successor or any(member.leaving for member in self._members.by_position.values()):
            raise Refused(errno.EBUSY, "another member is still being replaced or removed; see 'lsfs status'")
        self._failure = self._rebuild = None

    def _require_member(self, member: Member) -> None:
        """Raises Refused if the member has left, as it may have while the caller waited for the previous change."""
        if member not in self._members.by_position.values():
            raise Refused(errno.EINVAL, f"{member.record.path} is no longer a member of the pool")

    async def _enrol(self, device: Device, position: int, role: Role, is_fast: bool) -> Member:
        await self._context.runtime.offload(partial(require_size, device, self._members.label, is_fast))
        record = MemberRecord(
            self._context.runtime.random_bytes(16), position, role, device.path, is_fast=is_fast
        )
        return await self._context.runtime.offload(partial(self._members.enrol, device, record))

    async def add(self, device: Device, is_fast: bool = False) -> None:
        """Adds a member. New stripes of its tier are one member wider, and older ones widen as they are collected."""
        async with self._lock:
            self._begin_change()
            if is_fast and self._members.label.version < FORMAT_VERSION:
                raise Refused(errno.ENOTSUP, "a fast tier needs the newest format; run 'lsfs upgrade' first")
            vacant = sorted(set(range(MAX_MEMBERS)) - set(self._members.by_position))
            if not vacant:
                raise Refused(errno.EINVAL, f"a pool can have at most {MAX_MEMBERS} members")
            member = await self._enrol(device, vacant[0], Role.ACTIVE, is_fast)
            member.record.unfinished = 1
            await self._change(partial(self._members.admit, member))
            self.chore.wake()
            with trio.CancelScope(shield=True), contextlib.suppress(Unavailable):
                await self._complete(member)

    async def _change(self, change: Callable[[], None]) -> None:
        """Changes the members in a way that may begin or end the fast tier."""
        await self._members.offload_change(change)
        if self._members.label.fast_slot_count != self._descriptors.fast_count:
            self._descriptors.vacancy.set_fast_count(self._members.label.fast_slot_count)
        with trio.CancelScope(shield=True):
            await self._segments.measure()

    async def start_replacing(self, old: Member, device: Device) -> None:
        async with self._lock:
            self._begin_change()
            self._require_member(old)
            member = await self._enrol(device, old.record.position, Role.SUCCESSOR, old.record.is_fast)
            await self._members.offload_change(partial(self._members.admit, member))
            self._rebuild = self._start_rebuild(member)
        self.chore.wake()

    async def stop_replacing(self) -> None:
        """Cancels a replacement: it dismisses the successor, and keeps the member that it was to replace."""
        async with self._lock:
            if successor := self._members.successor:
                await self._abandon(successor)

    async def _abandon(self, successor: Member) -> None:
        await self._members.offload_change(partial(setattr, self._members, "successor", None))
        self._rebuild = None
        await self._dismiss(successor)

    async def start_removing(self, member: Member) -> None:
        async with self._lock:
            if member.leaving:
                return
            self._begin_change()
            self._require_member(member)
            # The capacity has room for all metadata on the ordinary members, so a fast one can always go.
            if not member.record.is_fast:
                await self._require_dispensable()
            elif self._members.log_tiers() == (True,) and not self._members.suffice(
                len(self._members.tier(True)) - 1
            ):
                await self._mirrored.try_ordinary_logs()
            await self._members.offload_change(partial(self._members.set_leaving, member, True))
        self.chore.wake()

    async def _require_dispensable(self) -> None:
        """Raises unless the pool can do with one ordinary member fewer."""
        parity, space = self._members.label.parity, self._space
        if not self._members.suffice(len(self._members.tier(is_fast=False)) - 1):
            raise Refused(
                errno.EINVAL, f"a pool with parity {parity} needs at least {parity + 1} of its members"
            )
        await unless_unreadable(self._log.checkpoint)
        width = self._segments.full_stripe().data_count
        room_bytes = int(space.capacity_bytes * _FULLEST_AFTER_REMOVAL * (width - 1) / width)
        if (lacking := space.used_bytes - room_bytes) > 0:
            raise Refused(errno.ENOSPC, f"the other members lack room: delete {lacking:,} more bytes first")

    async def grow(self, size_bytes: int) -> None:
        async with self._lock:
            self._begin_change()
            slot_count = self._members.geometry.slot_count(size_bytes)
            if slot_count < len(self._descriptors):
                least_bytes = self._members.label.member_bytes
                raise Refused(errno.EINVAL, f"members cannot shrink: each has {least_bytes:,} bytes already")
            with trio.CancelScope(shield=True):
                await self._context.runtime.offload(partial(self._members.grow, size_bytes, slot_count))
                self._descriptors.vacancy.ordinary.slot_count = slot_count

    async def _resume(self) -> None:
        try:
            await self._advance(accept_loss=False, in_background=True)
        except Refused as error:
            log.error("%s", error)

    async def finish(self, accept_loss: bool = False) -> Loss:
        """Completes a change that has been started. Raises if the latest one failed.

        Returns what a replacement could not copy. Without `accept_loss` the old member then stays.
        """
        while True:
            try:
                return await self._advance(accept_loss, in_background=False)
            except Unavailable as error:
                if error.is_lasting or error.seconds >= COMMAND_SECONDS:
                    self.chore.wake()
                    message = f"{error}; nothing has been given up, and a mounted pool goes on once it can"
                    raise Refused(errno.EIO, message) from error
            await trio.sleep(RETRY_SECONDS)

    async def _advance(self, accept_loss: bool, in_background: bool) -> Loss:
        async with self._lock:
            if self._failure:
                raise self._failure
            try:
                loss = Loss()
                if self._rebuild:
                    loss = await self._replace(self._rebuild, accept_loss, in_background)
                for member in list(self._members.by_position.values()):
                    if member.leaving:
                        await self._empty(member)
                    elif member.device and member.record.is_new:
                        await self._complete(member)
                if not in_background:
                    await self._tiering.pull(self._set_progress)
            except Refused as error:
                self._failure = error
                raise
            finally:
                self.progress = None
            return loss

    def _set_progress(self, done: int, total: int) -> None:
        self.progress = (done, total)

    async def _complete(self, member: Member) -> None:
        """Copies the mirrored areas to a member that was added, and clears its mark as new.

        Adding a member loses nothing, so a region that cannot be copied does not hold it up.
        """
        await self._mirrored.copy([member], member.record.is_fast)
        await self._members.offload_change(partial(setattr, member.record, "unfinished", 0))

    async def _replace(self, rebuild: Rebuild, accept_loss: bool, in_background: bool) -> Loss:
        """Fills the successor and promotes it, unless that means a loss which was not accepted. Returns the loss."""
        members, successor, loss = self._members, rebuild.successor, Loss()
        old = members.by_position[successor.record.position]
        try:
            await rebuild.fill(self._set_progress)
            regions = await self._mirrored.copy([successor], old.record.is_fast)
            # This verifies what was written meanwhile, and tries again what could not be read.
            uncopied = await rebuild.fill(self._set_progress)
            uncopied.metadata += regions
        except Refused:
            await self._abandon(successor)
            raise
        if uncopied and members.successor is successor:
            self._context.faults.work_postponed |= uncopied.may_recover
            if in_background:
                log.error("%s stays in the pool, since not all of it could be copied", old.record.path)
                return loss
            if (loss := await describe_loss(self._blame, uncopied)) and not accept_loss:
                return loss
        await self._members.offload_change(partial(members.promote, successor))
        self._rebuild = None
        if members.by_position[successor.record.position] is not successor:
            await self._dismiss(successor)
            raise Refused(errno.EIO, f"{successor.record.path} failed while it was being filled")
        self._context.faults.unlisted_loss |= bool(loss)
        self._blocks.note_lost(uncopied.blocks)
        await self._dismiss(old)
        return loss

    async def _empty(self, member: Member) -> None:
        """Moves all live data off a leaving member, and removes it. If that cannot be done, the member stays."""
        is_fast = member.record.is_fast
        keepers = [other for other in self._members.tier(is_fast) if other.device and other is not member]
        try:
            await self._log.checkpoint(urgent=True)
            left = await self._collector.move_all(partial(spanning, member), self._set_progress)
            is_table_placed = await self._tiering.evict_table()
            if left or not is_table_placed or await self._mirrored.copy(keepers, is_fast):
                raise Corruption(
                    "some data cannot be read; run 'lsfs scrub', then overwrite or delete what it names"
                )
        except (NoSpace, Corruption, Refused) as error:
            await self._members.offload_change(partial(self._members.set_leaving, member, False))
            raise Refused(error.errno, f"{member.record.path} stays in the pool: {error}") from error
        with trio.CancelScope(shield=True):
            await self._change(partial(self._members.strike, member))
            await self._dismiss(member)

    async def _dismiss(self, member: Member) -> None:
        with trio.CancelScope(shield=True):
            await self._context.runtime.offload(partial(self._members.dismiss, member))
            # A new disk may have come in under the path of the one that it replaces.
            if self._on_dismissed and all(
                other.record.path != member.record.path for other in self._members.written()
            ):
                await self._context.runtime.offload(partial(self._on_dismissed, member))

"""Adding, replacing, removing and growing members while the pool serves.

Each change is first written to the labels, so that the next mount can finish it.
"""

import errno
import logging
from collections.abc import Callable
from functools import partial

import trio

from engine.arrays import Words
from engine.context import Context
from engine.datapath.space import Space
from engine.datapath.write_log import WriteLog
from engine.errors import Corruption, NoSpace, Refused
from engine.health import Chore
from engine.maintenance.collector import Collector
from engine.metadata.recovery import Metadata
from engine.storage.descriptors import Kind
from engine.storage.device import Device
from engine.storage.geometry import LABEL_BYTES, MAX_MEMBERS
from engine.storage.label import MemberRecord, Role
from engine.storage.members import Member, Members

log = logging.getLogger("lsfs")

Progress = Callable[[int, int], None]
_STRIPED = (Kind.DATA, Kind.TREE_PAGES, Kind.BLOCK_PAGES)
_SEGMENTS_PER_BOOKMARK = 256


class Reshaper:
    def __init__(
        self,
        context: Context,
        members: Members,
        metadata: Metadata,
        log: WriteLog,
        space: Space,
        collector: Collector,
    ) -> None:
        self._context = context
        self._members = members
        self._metadata, self._segments, self._descriptors = (
            metadata,
            metadata.segments,
            metadata.segments.descriptors,
        )
        self._log = log
        self._space = space
        self._collector = collector
        self._lock = trio.Lock()
        # Segments done and to do, while a member is being rebuilt or emptied.
        self.progress: tuple[int, int] | None = None
        # The background task may be the one that meets a failure, and whoever waits must still hear of it.
        self._failure: Refused | None = None
        # Kept here too, since the members forget a successor that fails.
        self._successor = members.successor
        self.on_dismissed: Callable[[str], None] = lambda path: None
        self.chore = Chore(context.health, self._resume)

    @property
    def member_bytes(self) -> int:
        """The least that a member must hold."""
        return self._members.geometry.slot_offset(len(self._descriptors)) + LABEL_BYTES

    def _require_settled(self) -> None:
        self._context.health.require_writable()
        if self._members.successor or any(member.leaving for member in self._members.by_position.values()):
            raise Refused(errno.EBUSY, "another member is still being replaced or removed; see 'lsfs status'")
        self._failure = self._successor = None

    def _require_member(self, member: Member) -> None:
        """It may have left while the caller waited for the change before."""
        if member not in self._members.by_position.values():
            raise Refused(errno.EINVAL, f"{member.record.path} is no longer a member of the pool")

    async def _enrol(self, device: Device, position: int, role: Role) -> Member:
        if device.size_bytes() < self.member_bytes:
            sizes = f"{device.size_bytes():,} bytes, and a member of this pool needs {self.member_bytes:,}"
            raise Refused(errno.EINVAL, f"{device.path} is too small: it has {sizes}")
        record = MemberRecord(self._context.runtime.random_bytes(16), position, role, device.path)
        return await self._context.runtime.offload(partial(self._members.enrol, device, record))

    async def _change(self, change: Callable[[], None]) -> None:
        """Changes the membership and the labels together, so that no flush comes between the two."""
        with trio.CancelScope(shield=True):
            await self._context.runtime.offload(partial(self._members.change, change))

    async def add(self, device: Device) -> None:
        """New stripes are one member wider. Older ones widen as they are collected."""
        async with self._lock:
            self._require_settled()
            vacant = sorted(set(range(MAX_MEMBERS)) - set(self._members.by_position))
            if not vacant:
                raise Refused(errno.EINVAL, f"a pool can have at most {MAX_MEMBERS} members")
            member = await self._enrol(device, vacant[0], Role.ACTIVE)
            await self._change(partial(self._members.admit, member))
            with trio.CancelScope(shield=True):
                await self._copy_mirrored()

    async def start_replacing(self, old: Member, device: Device) -> None:
        async with self._lock:
            self._require_settled()
            self._require_member(old)
            member = await self._enrol(device, old.record.position, Role.SUCCESSOR)
            await self._change(partial(self._members.admit, member))
            self._successor = member
        self.chore.wake()

    async def start_removing(self, member: Member) -> None:
        async with self._lock:
            if member.leaving:
                return
            self._require_settled()
            self._require_member(member)
            members, space = self._members, self._space
            if len(members.by_position) - 1 <= members.label.parity:
                needed = members.label.parity + 1
                raise Refused(
                    errno.EINVAL,
                    f"a pool with parity {members.label.parity} needs at least {needed} of its members",
                )
            await self._log.checkpoint()
            width = self._segments.full_stripe().data_count
            lacking = (
                space.data_bytes
                + space.metadata_bytes
                - int(space.capacity_bytes * 0.97 * (width - 1) / width)
            )
            if lacking > 0:
                raise Refused(
                    errno.ENOSPC, f"the other members lack room: delete {lacking:,} more bytes first"
                )
            await self._change(partial(members.set_leaving, member, True))
        self.chore.wake()

    async def grow(self, size_bytes: int) -> None:
        async with self._lock:
            self._require_settled()
            slot_count = self._members.geometry.slot_count(size_bytes)
            if slot_count < len(self._descriptors):
                raise Refused(
                    errno.EINVAL, f"members cannot shrink: each has {self.member_bytes:,} bytes already"
                )
            with trio.CancelScope(shield=True):
                await self._context.runtime.offload(partial(self._members.grow, size_bytes, slot_count))
                self._descriptors.grow(slot_count)

    async def _resume(self) -> None:
        try:
            await self.finish()
        except Refused as error:
            log.error("%s", error)

    async def finish(self) -> None:
        """Completes a replacement or removal that has been started. Raises if the latest one failed."""
        async with self._lock:
            if self._failure:
                raise self._failure
            try:
                if self._successor:
                    await self._rebuild(self._successor)
                for member in list(self._members.by_position.values()):
                    if member.leaving:
                        await self._empty(member)
            except Refused as error:
                self._failure = error
                raise
            finally:
                self.progress = None

    def _spanning(self, member: Member) -> Words:
        segments = self._descriptors.of_kind(*_STRIPED)
        return segments[self._descriptors.shape[segments] >> 44 + member.record.position & 1 == 1]

    async def _rebuild(self, successor: Member) -> None:
        """Segments written from here on go to the successor too, so only the stored ones need copying."""
        members, record = self._members, successor.record
        await self._log.checkpoint()
        await self._segments.write_sealed()
        segments = self._spanning(successor)
        segments = segments[segments >= record.rebuilt_segments].tolist()
        for done, segment in enumerate(segments):
            if members.successor is not successor:
                break
            self.progress = (done, len(segments))
            await self._context.pace.give_way()
            if self._segments.is_stored(segment) and self._descriptors.kind(segment) in _STRIPED:
                with self._descriptors.holding(segment):
                    await self._segments.copy_shard(segment, successor)
                self._context.counters.segments_rebuilt += 1
            if done % _SEGMENTS_PER_BOOKMARK == _SEGMENTS_PER_BOOKMARK - 1:
                await self._change(partial(setattr, record, "rebuilt_segments", segment + 1))
        await self._copy_mirrored()
        old = members.by_position[record.position]
        await self._change(partial(members.promote, successor))
        self._successor = None
        if members.by_position[record.position] is not successor:
            await self._dismiss(successor)
            raise Refused(errno.EIO, f"{record.path} failed while it was being filled")
        await self._dismiss(old)

    async def _empty(self, member: Member) -> None:
        def show(done: int, total: int) -> None:
            self.progress = (done, total)

        try:
            await self._log.checkpoint()
            left = await self._collector.move_all(partial(self._spanning, member), show)
            if len(left):
                raise Corruption(
                    "some data cannot be read; run 'lsfs scrub', then overwrite or delete what it names"
                )
        except (NoSpace, Corruption) as error:
            await self._change(partial(self._members.set_leaving, member, False))
            raise Refused(error.errno, f"{member.record.path} stays in the pool: {error}") from error
        await self._copy_mirrored()
        await self._change(partial(self._members.strike, member))
        await self._dismiss(member)

    async def _dismiss(self, member: Member) -> None:
        with trio.CancelScope(shield=True):
            await self._context.runtime.offload(partial(self._members.dismiss, member))
        # A new disk may have come in under the path of the one that it replaces.
        if all(other.record.path != member.record.path for other in self._members.written()):
            self.on_dismissed(member.record.path)

    async def _copy_mirrored(self) -> None:
        """Brings the table, the boot area and the logs to every member that should now hold them."""
        regions, geometry = self._metadata.store.table.regions, self._members.geometry
        for segment in self._descriptors.of_kind(Kind.TABLE).tolist():
            self._members.allocate(geometry.slot_offset(segment), geometry.slot_bytes)
        await self._log.checkpoint()
        await self._metadata.destager.destage()
        for region in list(regions.directory):
            await trio.lowlevel.checkpoint()
            regions.spread(region)
        await self._metadata.destager.destage()

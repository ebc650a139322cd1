"""The commands that change a pool's members. They also keep the links in the pool's directory up to date."""

import contextlib
import errno
import os
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path

import trio

from engine.errors import Refused
from engine.maintenance.bucket_upkeep import BucketUpkeep
from engine.maintenance.reshaping.loss import Loss
from engine.pool.directory import MAX_MEMBER_BYTES, new_member
from engine.pool.parts import Pool
from engine.storage.deletion import notice_deletions
from engine.storage.device import Device, FileDevice
from engine.storage.members import Member
from lsfs import mounts
from lsfs.control.exchange import Exchange
from lsfs.control.replies import ReplaceResult
from lsfs.control.reports import describe_affected
from lsfs.control.stacking import layer_of, layers

_NO_MEMBERS = (
    "a pool in a bucket has no members to change; to move it to another disk, unmount it and attach it there"
)
# The daemon opens the new device, and could overwrite one that another user may not write.
_NEW_MEMBER = "give the pool a new member"


def _is_named(member: Member, name: str) -> bool:
    """Returns whether `name` is the member's id, or a path that leads to its file or block device."""
    if name == member.record.identity.hex():
        return True
    return os.path.isabs(member.record.path) and layer_of(name) == layer_of(member.record.path)


class DeviceCommands:
    """The handlers of `lsfs device`.

    A path from a client may lead into the pool's own mount, where the request thread would wait for itself. So only
    worker threads follow such paths.
    """

    def __init__(self, pool: Pool, directory: Path) -> None:
        assert pool.reshaper is not None
        self._members, self._reshaper = pool.members, pool.reshaper
        self._health, self._runtime = pool.context.health, pool.context.runtime
        self._directory = directory

    async def _find(self, name: str, or_successor: bool) -> Member | None:
        """Finds a member by its id or absolute path.

        With `or_successor`, naming the new device of an unfinished replacement finds the member that it replaces.
        """
        members = self._members.by_position
        listed = list(filter(None, (*members.values(), self._members.successor if or_successor else None)))
        found = await self._runtime.offload(lambda: [member for member in listed if _is_named(member, name)])
        return members[found[0].record.position] if found else None

    async def _member(self, name: str, or_successor: bool = False) -> Member:
        await notice_deletions(self._members, self._runtime)
        if member := await self._find(name, or_successor):
            return member
        paths = ", ".join(member.record.path for member in self._members.by_position.values())
        raise Refused(errno.ENOENT, f"{name} is not a member; the members are {paths}")

    def _require_independent(self, path: str) -> None:
        """Refuses a device that is built on the pool, or that shares its bytes with a member."""
        beneath = layers(path)
        if beneath.intersection(mounts.mounts_of(self._directory)):
            raise Refused(errno.EINVAL, f"{path} is stored inside the pool itself, and cannot be its member")
        for member in self._members.written():
            if member.deleted:
                continue
            if _is_named(member, path):
                raise Refused(errno.EEXIST, f"{path} is a member already")
            if layer_of(member.record.path) in beneath or layer_of(path) in layers(member.record.path):
                raise Refused(errno.EINVAL, f"{path} shares its storage with the member {member.record.path}")

    def _open_new(
        self, stack: contextlib.ExitStack, path: str, size_bytes: int | None, force: bool, is_fast: bool
    ) -> FileDevice:
        self._require_independent(path)
        label = self._members.label
        as_others = label.least_bytes(is_fast and bool(label.fast_slot_count))
        size_bytes = size_bytes or (None if os.path.exists(path) else as_others)
        return stack.enter_context(new_member(self._directory, Path(path), size_bytes, force))

    async def _join(
        self,
        path: str,
        size_bytes: int | None,
        force: bool,
        is_fast: bool,
        join: Callable[[Device], Awaitable[None]],
    ) -> None:
        """Opens or creates a new device, links it in the pool's directory, and has `join` add it to the pool."""
        self._health.require_writable()
        if (size_bytes or 0) > MAX_MEMBER_BYTES:
            raise Refused(errno.EFBIG, "a member can have at most 1 PiB")
        failure = None
        # A device that the labels list must keep its link, whatever fails after that.
        with trio.CancelScope(shield=True), contextlib.ExitStack() as stack:
            device = await self._runtime.offload(
                partial(self._open_new, stack, path, size_bytes, force, is_fast)
            )
            try:
                await join(device)
            except Exception as error:
                if not any(member.device is device for member in self._members.written()):
                    raise
                failure = error
        if failure:
            raise failure
        await self._runtime.offload(device.fill_reserve)

    async def _finish(self, exchange: Exchange, accept_loss: bool = False) -> Loss:
        """Waits until the change of members is complete, reporting its progress. Returns what could not be copied."""
        exchange.track_progress(lambda: self._reshaper.progress)
        return await self._reshaper.finish(accept_loss)

    async def add(
        self, exchange: Exchange, path: str, size_bytes: int | None, force: bool, fast: bool = False
    ) -> None:
        exchange.require_daemons_user(_NEW_MEMBER)
        await notice_deletions(self._members, self._runtime)
        await self._join(
            self._path_of_new_device(path), size_bytes, force, fast, partial(self._reshaper.add, is_fast=fast)
        )
        await self._finish(exchange)

    def _path_of_new_device(self, name: str) -> str:
        """Returns the path of a device that is to join. A member's id stands for the path where it was last seen."""
        for member in filter(None, (*self._members.by_position.values(), self._members.successor)):
            if name == member.record.identity.hex():
                name = member.record.path
        if not os.path.isabs(name):
            raise Refused(errno.ENOENT, f"no device is known by the id {name}; give its path")
        return name

    async def replace(
        self, exchange: Exchange, old: str, new: str, force: bool, accept_loss: bool = False
    ) -> ReplaceResult:
        """Rebuilds the member `old` onto `new`, or resumes that if it is already under way."""
        exchange.require_daemons_user(_NEW_MEMBER)
        member, new = await self._member(old, or_successor=True), self._path_of_new_device(new)
        successor = self._members.successor
        resuming = successor and successor.record.position == member.record.position
        if not (successor and resuming and await self._runtime.offload(partial(_is_named, successor, new))):
            await self._join(
                new, None, force, member.record.is_fast, partial(self._reshaper.start_replacing, member)
            )
        loss = await self._finish(exchange, accept_loss)
        replaced = member not in self._members.by_position.values()
        if not (replaced or loss):
            raise Refused(errno.EIO, f"{new} failed while it was being filled; see lsfs.log in the pool")
        return {"replaced": replaced, "metadata": loss.metadata, "affected": describe_affected(loss.affected)}

    async def remove(self, exchange: Exchange, path: str) -> None:
        """Empties a member and drops it. Given the new device of an unfinished replacement, it cancels that."""
        successor = self._members.successor
        if successor is not None and await self._runtime.offload(partial(_is_named, successor, path)):
            return await self._reshaper.stop_replacing()
        member = await self._member(path)
        await self._reshaper.start_removing(member)
        await self._finish(exchange)
        if member in self._members.by_position.values():
            raise Refused(errno.EIO, f"{path} could not be emptied, and stays; see lsfs.log in the pool")

    async def grow(self, exchange: Exchange, size_bytes: int) -> None:
        if size_bytes > MAX_MEMBER_BYTES:
            raise Refused(errno.EFBIG, "a member can have at most 1 PiB")
        await self._reshaper.grow(size_bytes)


class BucketDeviceCommands:
    """The handlers of `lsfs device` for a pool in a bucket, which can only grow."""

    def __init__(self, bucket: BucketUpkeep) -> None:
        self._bucket = bucket

    async def add(self, exchange: Exchange, **arguments: object) -> None:
        raise Refused(errno.ENOTSUP, _NO_MEMBERS)

    async def replace(self, exchange: Exchange, **arguments: object) -> None:
        raise Refused(errno.ENOTSUP, _NO_MEMBERS)

    async def remove(self, exchange: Exchange, **arguments: object) -> None:
        raise Refused(errno.ENOTSUP, _NO_MEMBERS)

    async def grow(self, exchange: Exchange, size_bytes: int) -> None:
        await self._bucket.grow(size_bytes)

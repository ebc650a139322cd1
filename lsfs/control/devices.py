"""The commands that change a pool's members. They keep the links in its directory in step."""

import errno
import os
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path

import trio

from engine.errors import Refused
from engine.pool.directory import MAX_MEMBER_BYTES, forget_member, new_member
from engine.pool.parts import Pool
from engine.storage.device import Device
from engine.storage.members import Member
from lsfs.control.exchange import Exchange


def _require_daemons_rights(exchange: Exchange) -> None:
    """The daemon opens the new device. It must not overwrite for a user what that user could not."""
    if exchange.owner[0] not in (0, os.geteuid()):
        raise Refused(errno.EPERM, "only root or the user who mounted the pool may give it a new member")


class DeviceCommands:
    def __init__(self, pool: Pool, directory: Path) -> None:
        self._members, self._reshaper = pool.members, pool.reshaper
        self._health = pool.context.health
        self._directory = directory
        pool.reshaper.on_dismissed = partial(forget_member, directory)

    def _find(self, path: str) -> Member | None:
        wanted = os.path.realpath(path)
        members = sorted(self._members.by_position.values(), key=lambda member: member.device is not None)
        return next((member for member in members if os.path.realpath(member.record.path) == wanted), None)

    def _member(self, path: str) -> Member:
        if member := self._find(path):
            return member
        paths = ", ".join(member.record.path for member in self._members.by_position.values())
        raise Refused(errno.ENOENT, f"{path} is not a member; the members are {paths}")

    async def _join(
        self, path: str, size_bytes: int | None, force: bool, join: Callable[[Device], Awaitable[None]]
    ) -> None:
        self._health.require_writable()
        if (member := self._find(path)) and member.device:
            raise Refused(errno.EEXIST, f"{path} is a member already")
        if (size_bytes or 0) > MAX_MEMBER_BYTES:
            raise Refused(errno.EFBIG, "a member can have at most 1 PiB")
        size_bytes = size_bytes or (None if os.path.exists(path) else self._reshaper.member_bytes)
        failure = None
        # A device that the labels list must keep its link, whatever fails after that.
        with (
            trio.CancelScope(shield=True),
            new_member(self._directory, Path(path), size_bytes, force) as device,
        ):
            try:
                await join(device)
            except Exception as error:
                if not any(member.device is device for member in self._members.written()):
                    raise
                failure = error
        if failure:
            raise failure

    async def _finish(self, exchange: Exchange) -> None:
        exchange.gauge = lambda: self._reshaper.progress
        await self._reshaper.finish()

    async def add(self, exchange: Exchange, path: str, size_bytes: int | None, force: bool) -> None:
        _require_daemons_rights(exchange)
        await self._join(path, size_bytes, force, self._reshaper.add)

    async def replace(self, exchange: Exchange, old: str, new: str, force: bool) -> None:
        _require_daemons_rights(exchange)
        member, successor = self._member(old), self._members.successor
        resuming = successor and successor.record.position == member.record.position
        if not (successor and resuming and os.path.realpath(successor.record.path) == os.path.realpath(new)):
            await self._join(new, None, force, partial(self._reshaper.start_replacing, member))
        await self._finish(exchange)
        if member in self._members.by_position.values():
            raise Refused(errno.EIO, f"{new} failed while it was being filled; see lsfs.log in the pool")

    async def remove(self, exchange: Exchange, path: str) -> None:
        member = self._member(path)
        await self._reshaper.start_removing(member)
        await self._finish(exchange)
        if member in self._members.by_position.values():
            raise Refused(errno.EIO, f"{path} could not be emptied, and stays; see lsfs.log in the pool")

    async def grow(self, exchange: Exchange, size_bytes: int) -> None:
        if size_bytes > MAX_MEMBER_BYTES:
            raise Refused(errno.EFBIG, "a member can have at most 1 PiB")
        await self._reshaper.grow(size_bytes)

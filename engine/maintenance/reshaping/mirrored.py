"""Brings what each member of a tier holds whole, rather than in shards, to the members that must now hold it."""

import errno
from collections.abc import Awaitable, Callable
from functools import partial

from engine.context import Context
from engine.datapath.write_log import WriteLog
from engine.errors import Corruption, Refused, Unavailable
from engine.metadata.recovery import Metadata
from engine.storage.descriptors import Kind
from engine.storage.ledger.directory import describe_region
from engine.storage.members import Member
from engine.storage.mirror import Mirror
from engine.storage.on_members import MemberStorage

_WRITE_ATTEMPTS = 5
_TRIED_BYTES = 1 << 20


class MirroredAreas:
    """Writes the regions, the boot area and the logs afresh, and has them read back before a member may leave."""

    def __init__(self, context: Context, storage: MemberStorage, metadata: Metadata, log: WriteLog) -> None:
        self._context = context
        self._storage, self._members, self._descriptors = (
            storage,
            storage.members,
            storage.segments.descriptors,
        )
        self._destager = metadata.destager
        self._log = log

    async def copy(self, keepers: list[Member], is_fast: bool) -> list[str]:
        """Brings the table, the boot area and the logs to every member of a tier that should now hold them.

        One of the `keepers` must give each back. Returns descriptions of what could not be read to be copied.
        """
        regions = self._storage.regions
        async for rows in self._descriptors.scan([], Kind.TABLE):
            for slot in [*rows.slots.tolist(), *rows.copies.tolist()]:
                await self._context.runtime.offload(partial(self._storage.slots.allocate, slot))
        await self._log.checkpoint(urgent=True)
        await self._destager.destage()
        uncopied: list[int] = []
        async for region, entry in regions.directory.scan(uncopied):
            if (entry.segment < 0) != is_fast:
                continue
            try:
                await self._verify(partial(regions.heal, region, blame=False), keepers)
            except (Corruption, Unavailable) as error:
                if not error.is_lasting:
                    raise
                uncopied.append(region)

        async def write_boot() -> list[Member]:
            await self._destager.destage()
            return await self._context.watchdog.read(self._storage.checkpoints.boot.lacking)

        await self._verify(write_boot, self._members.written_in(is_fast=False) if is_fast else keepers)
        return [describe_region(region) for region in sorted(set(uncopied))]

    async def try_ordinary_logs(self) -> None:
        """Raises unless the ordinary members keep what is written where the logs are about to return to."""
        runtime, geometry = self._context.runtime, self._members.geometry
        mirror = Mirror(self._members, self._storage.reads, self._context.counters, everywhere=False)
        for area in (geometry.journal, geometry.write_log):
            for offset in range(0, area.length, _TRIED_BYTES):
                part = area.part(offset, min(_TRIED_BYTES, area.length - offset))
                write = partial(mirror.try_ordinary, part, runtime.random_bytes(part.length))
                await self._verify(partial(runtime.offload, write), mirror.ordinary_holders())

    async def _verify(self, write: Callable[[], Awaitable[list[Member]]], keepers: list[Member]) -> None:
        """Repeats `write` until one of the `keepers` reads back what was written, and raises after a few attempts.

        `write` returns the members that failed to read it back.
        """
        for _ in range(_WRITE_ATTEMPTS):
            if not set(keepers) <= set(await write()):
                return
        if down := [member for member in keepers if self._storage.reads.is_down(member)]:
            raise self._storage.reads.no_answer("what was written to it", down, None)
        paths = " and ".join(member.record.path for member in keepers)
        raise Refused(errno.EIO, f"{paths} does not give back what was written to it")

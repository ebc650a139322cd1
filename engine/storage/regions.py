"""The regions of a pool on members. Each has two sides, and is mirrored on every member of a tier.

The directory says which side of a region is current, and what its checksum is.
"""

import contextlib
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import trio

from engine.arrays import Bytes, Words
from engine.chore import Chore
from engine.context import Context
from engine.encoding.checksum import checksum
from engine.errors import Corruption, Unavailable
from engine.invariants import require
from engine.keys.cipher import Purpose
from engine.patience import unless_unreadable
from engine.storage.descriptors import Kind, link_word
from engine.storage.device import whole_sectors
from engine.storage.fetcher import Fetcher, Want
from engine.storage.geometry import Area, Geometry
from engine.storage.ledger.directory import LOST, Entry
from engine.storage.ledger.ledger import Ledger
from engine.storage.members import Member
from engine.storage.mirror import Mirror
from engine.storage.slots import Slots
from engine.storage.table_slots import TableSlots

log = logging.getLogger("lsfs")

# A region is an array of pairs of words.
_PAIR_BYTES = 16


class _Sound(NamedTuple):
    """A verified copy of a region. A look that asks for many of its entries decrypts it only once."""

    stored: Bytes
    plain: Bytes


class Regions:
    """Implements `engine.storage.stores.RegionStore`, which describes the methods that have no docstring here."""

    def __init__(
        self,
        context: Context,
        mirrors: Sequence[Mirror],
        geometry: Geometry,
        ledger: Ledger,
        slots: Slots,
        fetcher: Fetcher,
    ) -> None:
        """`mirrors` are that of the ordinary members and that of the fast ones."""
        self._context = context
        self._fetcher = fetcher
        self._mirrors = mirrors
        self._geometry = geometry
        self._descriptors, self.directory = ledger.descriptors, ledger.directory
        self.entries = geometry.region_entries
        self._cipher, self._region_bytes = context.cipher, _PAIR_BYTES * self.entries
        self._sealed_bytes = self._region_bytes + context.cipher.overhead_bytes
        self._side_bytes = whole_sectors(self._sealed_bytes)
        self._sides_per_slot = geometry.slot_bytes // 2 // self._side_bytes
        self._table_slots = TableSlots(ledger.descriptors, slots, self._sides_per_slot // 2)
        # Held while any side is written or any entry changes, so that an old version never overwrites a new one.
        self._writing = trio.Lock()
        # Held, before the other, by the one task that may have closed some slots.
        self._rearranging = trio.Lock()
        # Regions whose first copy failed. Any thread may add to it.
        self._suspect: set[int] = set()
        self.healer = Chore(context.health, self.heal_suspects)

    def load(self, entries: list[Entry]) -> None:
        for entry in entries:
            descriptor = self._descriptors.peek(entry.segment)
            slots = np.array([entry.segment, entry.copy or 0])
            is_placed = (
                0 <= entry.position < self._sides_per_slot and self._descriptors.are_slots(slots).all()
            )
            if entry != LOST and not (is_placed and (descriptor is None or descriptor.kind == Kind.TABLE)):
                raise Corruption("the boot area puts a region where none can be")
        self._table_slots.load(entries)

    def end_segment(self) -> None:
        pass

    def live_bytes(self, entry: Entry) -> int:
        return 0

    def _mirror(self, side: Entry) -> Mirror:
        return self._mirrors[side.segment < 0]

    def _area(self, side: Entry) -> Area:
        area = self._geometry.slot_area(side.segment)
        if side.copy is not None:
            area = Area(area.first, self._geometry.slot_offset(side.copy), area.length)
        return area.part(side.position * self._side_bytes, self._side_bytes)

    def read(self, region: int) -> Words:
        if (side := self.directory.find(region)) is None:
            return np.zeros((self.entries, 2), np.int64)
        return np.frombuffer(self._fetch(region, side).plain, np.int64).reshape(-1, 2)

    def _proof(self, data: Bytes) -> int:
        """Returns what the directory keeps to tell this version of a region from any other."""
        return self._cipher.mark(data[: self._sealed_bytes]) or checksum(data)

    def _verified(self, region: int, side: Entry, data: Bytes | None) -> _Sound | None:
        if not data or self._proof(data) != side.checksum:
            return None
        plain = self._cipher.unseal(Purpose.REGION, region.to_bytes(8, "little"), data[: self._sealed_bytes])
        return _Sound(data, plain) if plain else None

    def _fetch(self, region: int, side: Entry) -> _Sound:
        def cached() -> _Sound | None:
            return self._verified(region, side, self._mirror(side).cached(self._area(side)))

        return self._fetcher.get(
            Want((region, side), cached, partial(self._read, region, side), self._review)
        )

    def _read(self, region: int, side: Entry) -> _Sound:
        """Blocking call. Returns the first sound copy of a region, and has it healed if an earlier one was not."""
        mirror, area = self._mirror(side), self._area(side)
        unanswered: list[Member] = []
        for attempt, data in enumerate(mirror.copies(area, unanswered)):
            if sound := self._verified(region, side, data):
                if attempt:
                    self._suspect.add(region)
                mirror.answered(area)
                return sound
        if unanswered:
            raise mirror.no_answer("a region of metadata", area, unanswered)
        raise Corruption("every copy of a region of metadata is damaged")

    def _review(self) -> None:
        if self._suspect:
            self.healer.wake()

    async def heal_suspects(self) -> None:
        while self._suspect:
            region = self._suspect.pop()
            with contextlib.suppress(Corruption, Unavailable):
                await self.heal(region, blame=True)
            self._suspect.discard(region)

    async def heal(self, region: int, blame: bool) -> list[Member]:
        """Rewrites each copy that is wrong, and returns the members whose medium still does not give it back.

        Without `blame`, a member may lack it only because it is new.
        """
        async with self._writing:
            if (side := await self._current(region)) is None:
                return []
            area = self._area(side)
            data = (await self._context.watchdog.read(partial(self._read, region, side))).stored
            await self._context.runtime.offload(partial(self._mirror(side).heal, area, data, blame))
            return await self._context.watchdog.read(partial(self._mirror(side).lacking, area, data))

    async def _current(self, region: int) -> Entry | None:
        entry = await self._fetcher.look(partial(self.directory.get, region))
        return None if entry == LOST else entry

    async def replace(self, contents: Mapping[int, Words]) -> None:
        written: dict[int, Entry] = {}

        def write() -> None:
            for region, locations in contents.items():
                require(locations.nbytes == self._region_bytes, "a region is stored whole")
                sealed = self._cipher.seal(Purpose.REGION, region.to_bytes(8, "little"), locations.tobytes())
                data = bytes(sealed).ljust(self._side_bytes, b"\0")
                self._write(targets[region], data)
                written[region] = targets[region]._replace(checksum=self._proof(data))

        async with self._writing:
            current = await self._fetcher.look_each(self.directory.get, list(contents))
            targets = {
                region: side._replace(position=side.position ^ 1)
                for region, side in zip(contents, current, strict=True)
                if side and side != LOST
            }
            new = [region for region in contents if region not in targets]
            places = await self._table_slots.vacant(len(new))
            targets.update(zip(new, places, strict=True))
            await self._context.runtime.offload(write)
            self._table_slots.occupy(places)
            for region, side in written.items():
                self.directory.set(region, side, is_new=region in new)

    def _write(self, side: Entry, data: Bytes) -> None:
        self._context.counters.metadata_bytes_written += self._mirror(side).write(self._area(side), data)

    async def settle(self) -> None:
        """Returns once any slot that is being added to the table right now has its descriptor."""
        async with self._writing:
            pass

    async def _regions_in(self, slots: set[int]) -> dict[int, list[int]] | None:
        """Returns the regions in each of some slots that are closed, or None if not all can be found."""
        await self.settle()
        found: dict[int, list[int]] = {slot: [] for slot in slots}
        skipped: list[int] = []
        async for region, side in self.directory.scan(skipped):
            if side != LOST and side.segment in found:
                found[side.segment].append(region)
        return None if skipped else found

    @contextlib.asynccontextmanager
    async def _closing(self, slots: set[int]) -> AsyncIterator[None]:
        """Keeps new regions out of some slots while the body runs."""
        async with self._rearranging:
            self._table_slots.closed = slots
            try:
                yield
            finally:
                self._table_slots.closed = set()

    async def copy_slot(self, segment: int, copy: int) -> None:
        """Moves the second copies of the regions in a slot, which is held, to a slot that has been claimed."""
        async with self._closing({segment}):
            if found := await self._regions_in({segment}):
                async with self._writing:
                    await self._copy_regions(found[segment], segment, copy)

    async def _copy_regions(self, regions: list[int], segment: int, copy: int) -> None:
        sides = await self._fetcher.look_each(self.directory.get, regions)
        linked = {}
        for region, side in zip(regions, sides, strict=True):
            if side and side.segment == segment:
                linked[region] = side._replace(link=link_word(copy))
                with contextlib.suppress(Corruption):
                    data = (await self._fetcher.look(partial(self._fetch, region, side))).stored
                    heal = partial(self._mirror(side).heal, self._area(linked[region]), data, False)
                    await self._context.runtime.offload(heal)
        if self._descriptors.get(segment).copy is None:
            self._descriptors.describe_copy(copy, segment)
            for region, side in linked.items():
                self.directory.set(region, side)

    async def vacate(self, slots: set[int], goes_on: Callable[[], Awaitable[bool]]) -> None:
        """Moves all regions out of some slots of the table, which the next checkpoint frees, while `goes_on`.

        Their old places are never written again, so until then the last checkpoint stays whole. A slot with a region
        that cannot be read stays.
        """
        async with self._closing(slots):
            for slot, regions in sorted((await self._regions_in(slots) or {}).items()):
                if not await goes_on():
                    return
                try:
                    await unless_unreadable(partial(self._vacate_slot, slot, regions))
                except Corruption as error:
                    log.error("cannot move a region: %s", error)

    async def _vacate_slot(self, slot: int, regions: list[int]) -> None:
        async with self._writing:
            if (await self._descriptors.fetch(slot)).kind != Kind.TABLE:
                return
            with self._descriptors.holding(slot):
                sides = await self._fetcher.look_each(self.directory.get, regions)
                moved = {region: side for region, side in zip(regions, sides, strict=True) if side}
                places, written = await self._table_slots.vacant(len(moved)), {}
                for (region, side), place in zip(moved.items(), places, strict=True):
                    written[region] = await self._move(region, side, place)
                self._table_slots.occupy(places)
                for region, side in written.items():
                    self.directory.set(region, side)
                self._table_slots.abandon(slot)

    async def _move(self, region: int, side: Entry, place: Entry) -> Entry:
        read, target = self._context.watchdog.read, place._replace(checksum=side.checksum)
        data = (await read(partial(self._read, region, side))).stored
        await self._context.runtime.offload(partial(self._write, target, data))
        await read(partial(self._mirror(target).require_held, self._area(target), data))
        return target

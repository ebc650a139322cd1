"""The regions of a pool in a bucket. Each version of a region goes to a new place, as a page does."""

import contextlib
from collections.abc import Mapping

import numpy as np

from engine.arrays import Bytes, Words
from engine.encoding.checksum import checksum
from engine.encoding.tables import decode_table, encode_table
from engine.errors import Corruption, Unavailable
from engine.storage.descriptors import FREE, Kind
from engine.storage.fetcher import Fetcher
from engine.storage.ledger.directory import LOST, Directory, Entry
from engine.storage.stores import SegmentSource, SegmentStore
from engine.storage.stream import ID_BYTES, Stream

# With each replacement, so many other regions leave segments that are mostly garbage. The collector cannot move them.
_MOVED_ALONG = 8
# The boot area lists every segment of regions. Once it has less than this room for each, short ones are merged too,
# and so many regions are moved with each checkpoint that replaces any.
_BOOT_BYTES_PER_SEGMENT, _MOVED_TO_MERGE = 256, 128
# So many regions of the directory are searched for those each time, in turn.
_PARTS_SEARCHED = 32
_LENGTH_BITS = 16


def _extent(entry: Entry) -> tuple[int, int]:
    return entry.position >> _LENGTH_BITS, entry.position & (1 << _LENGTH_BITS) - 1


class BucketRegions:
    """Implements `engine.storage.stores.RegionStore`, which describes the methods that have no docstring here.

    The descriptors of the segments that hold regions are never filed, so they are always in memory.
    """

    def __init__(
        self,
        entries: int,
        boot_bytes: int,
        directory: Directory,
        segments: SegmentStore,
        source: SegmentSource,
        fetcher: Fetcher,
    ) -> None:
        self.entries, self.directory = entries, directory
        self._segments, self._descriptors = segments, segments.descriptors
        self._source, self._fetcher = source, fetcher
        self._stream = Stream(segments, Kind.REGIONS)
        self._unsearched: list[int] = []
        self._most_segments, self._has_merged = boot_bytes // _BOOT_BYTES_PER_SEGMENT, False

    def end_segment(self) -> None:
        self._stream.seal()
        self._has_merged = False

    def load(self, entries: list[Entry]) -> None:
        for entry in entries:
            is_placed = (self._descriptors.peek(entry.segment) or FREE).kind == Kind.REGIONS
            if entry != LOST and (entry.position < 0 or not is_placed):
                raise Corruption("the boot area puts a region where none can be")

    def live_bytes(self, entry: Entry) -> int:
        return 0 if entry == LOST else _extent(entry)[1] + ID_BYTES

    @staticmethod
    def is_in(entry: Entry, payload: Bytes) -> bool:
        """Returns whether the payload of the segment that an entry names has a sound copy of the region."""
        offset, length = _extent(entry)
        return checksum(payload[offset : offset + length]) == entry.checksum

    def _stored(self, entry: Entry) -> bytes:
        def verify(data: Bytes) -> bytes | None:
            return bytes(data) if checksum(data) == entry.checksum else None

        if self._descriptors.peek(entry.segment) is None:
            raise Corruption("the directory puts a region where none can be")
        return self._source.verified(entry.segment, *_extent(entry), entry, verify)

    def read(self, region: int) -> Words:
        if (entry := self.directory.find(region)) is None:
            return np.zeros((self.entries, 2), np.int64)
        locations, _ = decode_table(self._stored(entry), 2, 0, self.entries)
        if len(locations) != self.entries:
            raise Corruption("a region of metadata is malformed")
        return locations

    async def replace(self, contents: Mapping[int, Words]) -> None:
        if not contents:
            return
        stragglers = await self._stragglers(contents)
        moved = list(filter(None, await self._fetcher.look_each(self._try_stored, stragglers)))
        if not self._segments.is_prepared():
            await self._segments.prepare()
        regions = [*contents, *(region for region, _, _ in moved)]
        found = await self._fetcher.look_each(self.directory.get, regions)
        current = dict(zip(regions, found, strict=True))
        for region, entry, data in moved:
            if current[region] == entry:
                self._store(region, entry, data)
        for region, locations in contents.items():
            self._store(region, current[region], encode_table(locations))

    async def _stragglers(self, replaced: Mapping[int, Words]) -> list[tuple[int, Entry]]:
        """Searches some more of the directory, and returns the regions there that lie in the emptiest segments."""
        merges = not self._has_merged and self._descriptors.segment_count[Kind.REGIONS] > self._most_segments
        self._has_merged |= merges
        found = []
        with contextlib.suppress(Unavailable):
            self._unsearched = self._unsearched or await self.directory.parts([])
            parts, self._unsearched = self._unsearched[:_PARTS_SEARCHED], self._unsearched[_PARTS_SEARCHED:]
            for entries in await self._fetcher.look_each(self._entries_at_hand, parts):
                for region, entry in entries.items():
                    home = self._descriptors.peek(entry.segment) or FREE
                    room = self._segments.segment_bytes if merges else home.payload_bytes(0)
                    is_sparse = any(home.layout) and 2 * home.live_bytes < room
                    if is_sparse and entry != LOST and region not in replaced:
                        found.append((home.live_bytes, entry.segment, region, entry))
        most = _MOVED_TO_MERGE if merges else _MOVED_ALONG
        return [(region, entry) for *_, region, entry in sorted(found)[:most]]

    def _entries_at_hand(self, part: int) -> dict[int, Entry]:
        with contextlib.suppress(Corruption, Unavailable):
            return self.directory.look_at(part)
        return {}

    def _try_stored(self, straggler: tuple[int, Entry]) -> tuple[int, Entry, bytes] | None:
        with contextlib.suppress(Corruption, Unavailable):
            return *straggler, self._stored(straggler[1])
        return None

    def _store(self, region: int, old: Entry | None, data: bytes) -> None:
        if old and old != LOST:
            self._descriptors.add_live(old.segment, -self.live_bytes(old))
        segment, offset = self._stream.append(data, [region])
        entry = Entry(segment, offset << _LENGTH_BITS | len(data), checksum(data))
        self._descriptors.add_live(segment, self.live_bytes(entry))
        self.directory.set(region, entry, is_new=old is None)

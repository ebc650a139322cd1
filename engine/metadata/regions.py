"""The stored translation table: regions of entries, each with two sides, mirrored on every member.

The directory says which side of a region is current and what its checksum is. It lives in the boot area.
"""

from typing import NamedTuple

import numpy as np

from engine.arrays import Words
from engine.encoding.checksum import checksum
from engine.errors import Corruption
from engine.storage.descriptors import Kind
from engine.storage.geometry import Area, Geometry
from engine.storage.mirror import Mirror
from engine.storage.segments import Segments


class Side(NamedTuple):
    segment: int
    # The region's place in the segment's slot times two, plus the side.
    index: int  # type: ignore[assignment]
    checksum: int


class Regions:
    def __init__(self, mirror: Mirror, geometry: Geometry, segments: Segments) -> None:
        self._mirror = mirror
        self._geometry = geometry
        self._segments = segments
        self.entries = geometry.region_entries
        self._side_bytes = 16 * self.entries
        self._sides_per_slot = geometry.slot_bytes // 2 // self._side_bytes
        self.directory: dict[int, Side] = {}
        self._unused: list[Side] = []
        self.changed: set[int] = set()

    def load(self, rows: Words) -> None:
        for region, *side in rows.tolist():
            self.directory[region] = Side(*side)
        slots = set(self._segments.descriptors.of_kind(Kind.TABLE).tolist())
        if any(
            s.segment not in slots or not 0 <= s.index < self._sides_per_slot for s in self.directory.values()
        ):
            raise Corruption("the boot area puts a region of the translation table where none can be")
        used = {(side.segment, side.index & ~1) for side in self.directory.values()}
        self._unused = [side for slot in sorted(slots) for side in self._places(slot) if side[:2] not in used]

    def rows(self, regions: list[int]) -> Words:
        return np.array([(region, *self.directory[region]) for region in regions], np.int64).reshape(-1, 4)

    def _places(self, segment: int) -> list[Side]:
        return [Side(segment, index, 0) for index in range(0, self._sides_per_slot - 1, 2)]

    def _area(self, side: Side) -> Area:
        return self._geometry.slot_area(side.segment).part(side.index * self._side_bytes, self._side_bytes)

    def read(self, region: int, heal: bool = False) -> Words:
        """The two words of each entry. `heal` mends all copies, even if the first one is good."""
        side = self.directory.get(region)
        if side is None:
            return np.zeros((self.entries, 2), np.int64)
        for attempt, data in enumerate(self._mirror.copies(self._area(side))):
            if checksum(data) == side.checksum and len(data) == self._side_bytes:
                if attempt or heal:
                    self._mirror.heal(self._area(side), data, blame=True)
                return np.frombuffer(data, np.int64).reshape(-1, 2)
        raise Corruption("every copy of a region of the translation table is damaged")

    def spread(self, region: int) -> None:
        """Copies a region to the members that lack it because they are new."""
        self._mirror.heal(self._area(self.directory[region]), self.read(region).tobytes(), blame=False)

    def target(self, region: int) -> Side:
        """Where the next version of a region goes."""
        if current := self.directory.get(region):
            return Side(current.segment, current.index ^ 1, 0)
        if not self._unused:
            self._unused = self._places(self._segments.claim_slot(Kind.TABLE)[0])
        return self._unused[0]

    def write(self, target: Side, entries: Words) -> tuple[Side, int]:
        """Blocks. Returns the side for `install`, and the bytes written."""
        data = entries.tobytes()
        return target._replace(checksum=checksum(data)), self._mirror.write(self._area(target), data)

    def install(self, region: int, side: Side) -> None:
        if region not in self.directory:
            del self._unused[0]
        self.directory[region] = side
        self.changed.add(region)

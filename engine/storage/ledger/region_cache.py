"""The regions of the ledger that were read last, as they are stored."""

from collections import OrderedDict

from engine.arrays import Words


class RegionCache:
    def __init__(self, capacity_bytes: int) -> None:
        self._capacity_bytes = capacity_bytes
        # Least recently used first.
        self._regions: OrderedDict[int, Words] = OrderedDict()
        # Any thread may call this one. It does not count as a use.
        self.peek = self._regions.get

    def get(self, region: int) -> Words | None:
        rows = self._regions.get(region)
        if rows is not None:
            self._regions.move_to_end(region)
        return rows

    def put(self, region: int, rows: Words, pinning: bool) -> None:
        """With `pinning` it evicts nothing, and the cache may be too large until `trim`."""
        self._regions[region] = rows
        self._regions.move_to_end(region)
        if not pinning:
            self.trim()

    def trim(self) -> None:
        regions = self._regions
        if regions:
            most = max(1, self._capacity_bytes // next(iter(regions.values())).nbytes)
            while len(regions) > most:
                regions.popitem(last=False)

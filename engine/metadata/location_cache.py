"""The part of the translation table that is in memory: two logs of moves and a cache, which share one hash table."""

from collections import OrderedDict

from engine.invariants import require
from engine.metadata.locations import Location

# Nearly all entries may be dirty while a destage catches up, so one trim looks at no more than this many.
_MOST_TRIMMED = 4096


class LocationCache:
    """Keeps the locations of some pages. A log has every location that a page had in it, the current one last."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        # Least recently used first. An entry is dirty, and stays, while its page is in either log.
        self._entries: OrderedDict[int, Location] = OrderedDict()
        self.active: dict[int, list[Location]] = {}
        self.frozen: dict[int, list[Location]] = {}
        self.logged_moves = 0

    def get(self, page: int) -> Location | None:
        location = self._entries.get(page)
        if location is not None:
            self._entries.move_to_end(page)
        return location

    def remember(self, page: int, location: Location, pinning: bool) -> None:
        """Caches a location. With `pinning` it evicts none, and the cache may be too large until `trim`."""
        self._entries[page] = location
        if not pinning:
            self.trim()

    def log(self, page: int, location: Location, frozen: bool) -> bool:
        """Adds a move to one of the logs. Returns whether the page had a predecessor there."""
        history = (self.frozen if frozen else self.active).setdefault(page, [])
        history.append(location)
        self.logged_moves += 1
        return len(history) > 1

    def freeze(self) -> None:
        require(not self.frozen, "one destage of the table ends before the next begins")
        self.frozen, self.active = self.active, {}

    def take_frozen(self, page: int) -> list[Location]:
        history = self.frozen.pop(page)
        self.logged_moves -= len(history)
        return history

    def forget_clean(self, pages: range) -> None:
        for page in pages:
            if not self._is_dirty(page):
                self._entries.pop(page, None)

    def _is_dirty(self, page: int) -> bool:
        return page in self.active or page in self.frozen

    def trim(self) -> None:
        entries = self._entries
        surplus = len(entries) - self._capacity
        for _ in range(min(2 * surplus + 6, _MOST_TRIMMED) if surplus > 0 else 0):
            oldest = next(iter(entries))
            if self._is_dirty(oldest):
                entries.move_to_end(oldest)
            else:
                del entries[oldest]
                if (surplus := surplus - 1) == 0:
                    break

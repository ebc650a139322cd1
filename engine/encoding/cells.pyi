from collections.abc import Callable

from engine.arrays import Bytes, Words
from engine.counters import Counters

def apply_deltas(page: Words, bucket: Bytes, included: int) -> None: ...

class CachedCells:
    def __init__(
        self,
        frames: Words,
        frame_of: dict[int, int],
        used: bytearray,
        load: Callable[[int], int],
        counters: Counters,
    ) -> None: ...
    def cell(self, address: int) -> int: ...
    def descend(self, first_cell: int, tag: int, entry: int, index: int, shift: int) -> int: ...
    def gather(self, cells: Words, out: Words, start: int) -> int: ...
    def scatter(self, cells: Words, values: Words, add: bool) -> None: ...

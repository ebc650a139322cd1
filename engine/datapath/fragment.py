"""A block of which only some bytes are known, and how older content fills in the rest."""

from dataclasses import dataclass

import numpy as np

from engine.arrays import BLOCK_BYTES, Bytes, Mask, Octets


@dataclass(slots=True)
class Fragment:
    """The bytes of one block, with a mask of those that are known."""

    data: Octets
    known: Mask
    # How many of the block's stored layers, from the top, `BlockReader.complete` has put beneath the known bytes.
    absorbed: int = 0

    @classmethod
    def unknown(cls) -> "Fragment":
        return cls(np.zeros(BLOCK_BYTES, np.uint8), np.zeros(BLOCK_BYTES, np.bool_))

    def fill_from(self, older: "Fragment") -> None:
        np.copyto(self.data, older.data, where=older.known & ~self.known)
        self.known |= older.known

    def fill_from_block(self, older: Bytes) -> None:
        np.copyto(self.data, np.frombuffer(older, np.uint8), where=~self.known)
        self.known[:] = True

"""A sparse local file that is divided into frames, each with room for a copy of one segment."""

import contextlib

from engine.arrays import Bytes, Octets
from engine.storage.device import UNLIMITED_BYTES, Device, write_fully


class Frames:
    """Hands out frames, and does their I/O. The I/O blocks, and the caller keeps threads apart for the rest.

    A frame that is given back is *stale* until it has been punched, and only then free again.
    """

    def __init__(self, device: Device, start: int, frame_bytes: int) -> None:
        self.device = device
        self._start, self.frame_bytes = start, frame_bytes
        self.count = max(0, device.size_bytes() - start) // frame_bytes
        # None is free until it is known which are in use. The lowest is last.
        self.free: list[int] = []
        self.stale: list[int] = []

    def offset(self, frame: int) -> int:
        return self._start + frame * self.frame_bytes

    def reset(self, used: dict[int, list[tuple[int, int]]]) -> None:
        """Blocking call. Frees all frames but these, and punches all but the given ranges of those."""
        kept = sorted(
            (self.offset(frame) + at, length) for frame, ranges in used.items() for at, length in ranges
        )
        position = self._start
        for offset, length in (*kept, (self.offset(self.count), 0)):
            if offset > position:
                self._punch(position, offset - position)
            position = offset + length
        self.free, self.stale = [frame for frame in reversed(range(self.count)) if frame not in used], []

    def punch(self, frame: int) -> None:
        self._punch(self.offset(frame), self.frame_bytes)

    def _punch(self, offset: int, length: int) -> None:
        # Bytes that stay behind take room, but are never believed without their checksum.
        with contextlib.suppress(OSError):
            self.device.punch(offset, length)

    def write(self, frame: int, at: int, pieces: list[Bytes], direct: bool = False) -> None:
        write_fully(self.device, self.offset(frame) + at, pieces, direct)

    def read(self, frame: int, at: int, length: int, may_wait: bool = True) -> Bytes | None:
        """Returns None if there is no answer, or if it may not wait and would have to."""
        read = self.device.read if may_wait else self.device.read_cached
        with contextlib.suppress(OSError):
            data = read(self.offset(frame) + at, length)
            return data if data and len(data) == length else None
        return None

    def read_direct(self, frame: int, at: int, out: Octets) -> bool:
        try:
            self.device.read_direct(self.offset(frame) + at, out)
        except OSError:
            return False
        return True

    def host_free_bytes(self) -> int:
        try:
            return self.device.host_space()[1]
        except OSError:
            return UNLIMITED_BYTES

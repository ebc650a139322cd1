"""The send stream: a header, then frames. Each frame's checksums continue from the one before."""

import enum
import errno
import struct
from collections.abc import Awaitable, Callable

from engine.arrays import BLOCK_BYTES
from engine.encoding.checksum import checksum
from engine.errors import Refused

MAGIC = b"lsfssend"
VERSION = 1
# The most blocks that a DATA or COPY frame covers.
FRAME_BLOCKS = 256
_MAX_PAYLOAD_BYTES = FRAME_BLOCKS * BLOCK_BYTES + 64
_LEAST_WRITE_BYTES = 1 << 16

# magic, version, feature flags
_HEADER = struct.Struct("<8sII")
# kind, payload length, checksum of the payload; then a checksum of these, so that a damaged length is never obeyed
_FRAME = struct.Struct("<IIQ")
_FRAME_CHECKSUM = struct.Struct("<Q")

# identity, base's identity, size, mtime, mode, name length, base's name length; then the two names
BEGIN = struct.Struct("<16s16sqqIBB")
# first block, block count, and the source block for COPY or a compressed flag for DATA; then the data
RANGE = struct.Struct("<qqq")


class Frame(enum.IntEnum):
    """The kinds of frame. docs/format.md lists their payloads."""

    BEGIN = 1
    DATA = 2
    ZERO = 3
    COPY = 4
    END = 5


def damaged(why: str) -> Refused:
    return Refused(errno.EBADMSG, f"the stream is damaged: {why}")


class FrameWriter:
    """Writes the header and then frames, gathering short ones into one write."""

    def __init__(self, write: Callable[[bytes], Awaitable[None]]) -> None:
        self._write = write
        self._pending = bytearray(_HEADER.pack(MAGIC, VERSION, 0))
        self._chain = checksum(self._pending)

    async def put(self, kind: Frame, payload: bytes = b"") -> None:
        head = _FRAME.pack(kind, len(payload), checksum(payload))
        self._chain = checksum(head, self._chain)
        self._pending += head + _FRAME_CHECKSUM.pack(self._chain) + payload
        if len(self._pending) >= _LEAST_WRITE_BYTES or kind == Frame.END:
            data, self._pending = bytes(self._pending), bytearray()
            await self._write(data)


class FrameReader:
    """Reads the header and then frames, and refuses any that fails its checksums."""

    def __init__(self, read: Callable[[int], Awaitable[bytes]]) -> None:
        """`read` returns up to so many bytes, and none at the end."""
        self._read = read
        self._chain = 0
        self._offset = 0

    async def _exactly(self, count: int) -> bytes:
        data = bytearray()
        while len(data) < count:
            if not (piece := await self._read(count - len(data))):
                total = self._offset + len(data)
                if not total:
                    raise Refused(
                        errno.ENODATA, "the stream is empty; pipe the output of 'lsfs send' into it"
                    )
                if self._offset == 0 and not MAGIC.startswith(data[: len(MAGIC)]):
                    return bytes(data.ljust(count))
                raise Refused(errno.ENODATA, f"the stream was cut short after {total:,} bytes")
            data += piece
        self._offset += count
        return bytes(data)

    async def start(self) -> None:
        header = await self._exactly(_HEADER.size)
        magic, version, features = _HEADER.unpack(header)
        if magic != MAGIC:
            raise Refused(errno.EBADMSG, "this is not an lsfs stream, or its start is damaged")
        if version != VERSION or features:
            what = f"version {version} and feature flags {features:#x}"
            raise Refused(errno.ENOTSUP, f"the stream has {what}: it is damaged, or from a newer lsfs")
        self._chain = checksum(header)

    async def next(self) -> tuple[int, bytes]:
        offset = self._offset
        head = await self._exactly(_FRAME.size + _FRAME_CHECKSUM.size)
        kind, length, expected = _FRAME.unpack_from(head)
        self._chain = checksum(head[: _FRAME.size], self._chain)
        if self._chain != _FRAME_CHECKSUM.unpack_from(head, _FRAME.size)[0] or length > _MAX_PAYLOAD_BYTES:
            raise damaged(f"the frame at byte {offset:,} has a bad header")
        payload = await self._exactly(length)
        if checksum(payload) != expected:
            raise damaged(f"the frame at byte {offset:,} fails its checksum")
        return kind, payload

"""Changes libfuse's replies to INIT and OPEN, where pyfuse3 has no setting for what lsfs asks of the kernel."""

import mmap
import os

from lsfs.fuse import protocol
from lsfs.fuse.protocol import IN_HEADER, IN_HEADER_BYTES, OUT_HEADER, WORD

_BACKGROUND_REQUESTS = 64
# With these off, O_TRUNC arrives as a SETATTR, the kernel clears set-id bits itself, and reads cause no GETATTR.
_DECLINED = protocol.ATOMIC_O_TRUNC | protocol.HANDLE_KILLPRIV | protocol.AUTO_INVAL_DATA


class Negotiation:
    def __init__(self, parallel_writes: bool) -> None:
        """With `parallel_writes`, handles that are opened with O_DIRECT bypass the kernel's lock on the file.

        The kernel then no longer sets the file's times when they write, and it ignores those of the daemon.
        """
        self.parallel_writes = parallel_writes

    def adjust(self, request: bytearray, reply: bytearray) -> None:
        """Changes the reply to a request that has succeeded."""
        _, opcode, _, _ = IN_HEADER.unpack_from(request)
        if opcode == protocol.INIT:
            self._adjust_init(request, reply)
        elif self.parallel_writes and opcode in (protocol.OPEN, protocol.CREATE):
            (flags,) = WORD.unpack_from(request, IN_HEADER_BYTES)
            if flags & os.O_DIRECT:
                added = protocol.OPEN_DIRECT_IO | protocol.OPEN_PARALLEL_DIRECT_WRITES
                start = len(reply) - protocol.OPEN_OUT.size
                handle, open_flags = protocol.OPEN_OUT.unpack_from(reply, start)
                protocol.OPEN_OUT.pack_into(reply, start, handle, open_flags | added)

    def _adjust_init(self, request: bytearray, reply: bytearray) -> None:
        """Sets the flags and the limits of the connection.

        libfuse would allow 256 pages in a request. Where pages are larger than 4 KiB that exceeds the channel's
        buffer, and the kernel would fail every read of the device.
        """
        start, offered_at = OUT_HEADER.size, IN_HEADER_BYTES + protocol.INIT_IN_MORE_FLAGS_OFFSET
        major, minor, ahead, flags, _, _, _, granularity, _, more_flags = protocol.INIT_OUT.unpack_from(
            reply, start
        )
        (offered,) = WORD.unpack_from(request.ljust(offered_at + WORD.size, b"\0"), offered_at)
        # Without this, such handles could not be mapped.
        self.parallel_writes &= bool(offered & protocol.DIRECT_IO_ALLOW_MMAP)
        if self.parallel_writes:
            flags, more_flags = flags | protocol.INIT_EXT, more_flags | protocol.DIRECT_IO_ALLOW_MMAP
        background = (_BACKGROUND_REQUESTS, _BACKGROUND_REQUESTS * 3 // 4)
        sizes = (protocol.MAX_WRITE_BYTES, granularity, protocol.MAX_WRITE_BYTES // mmap.PAGESIZE)
        protocol.INIT_OUT.pack_into(
            reply, start, major, minor, ahead, flags & ~_DECLINED, *background, *sizes, more_flags
        )

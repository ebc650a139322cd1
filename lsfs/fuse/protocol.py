"""The opcodes and structures of the FUSE protocol that the channel handles itself, as linux/fuse.h defines them."""

from struct import Struct

LOOKUP, FORGET, GETATTR, SETATTR, READLINK, SYMLINK, MKNOD, MKDIR = 1, 2, 3, 4, 5, 6, 8, 9
UNLINK, RMDIR, RENAME, LINK, OPEN, READ, WRITE, STATFS, RELEASE = 10, 11, 12, 13, 14, 15, 16, 17, 18
FSYNC, FLUSH, INIT, OPENDIR, RELEASEDIR, FSYNCDIR, CREATE, INTERRUPT = 20, 25, 26, 27, 29, 30, 35, 36
BATCH_FORGET, FALLOCATE, READDIRPLUS, RENAME2, LSEEK, COPY_FILE_RANGE = 42, 43, 44, 45, 46, 47
NOTIFY_INVAL_ENTRY = 3

# The longest read or write that the kernel is allowed to send, whatever the size of its pages.
MAX_WRITE_BYTES = 1 << 20
# The reply to a copy counts its bytes in 32 bits. This is the most whole blocks that fit.
MAX_COPY_BYTES = (1 << 32) - 4096

# length, opcode, unique, node; the caller's credentials follow
IN_HEADER = Struct("=IIQQ")
IN_HEADER_BYTES = 40
# length, negated errno, unique
OUT_HEADER = Struct("=IiQ")
# The bodies of GETATTR, OPEN and CREATE begin with a word of flags.
WORD = Struct("=I")
# The GETATTR comes from a read or a write through a handle, and not from stat.
GETATTR_THROUGH_HANDLE = 1
# file handle; for FLUSH and RELEASE
HANDLE_IN = Struct("=Q")
# file handle, offset, size, flags; for READ, WRITE and READDIRPLUS
IO_IN = Struct("=QQII")
WRITE_DATA_OFFSET = IN_HEADER_BYTES + 40
WRITE_FROM_CACHE, WRITE_DROPS_SET_ID = 1 << 0, 1 << 2
# file handle, offset, length, mode
FALLOCATE_IN = Struct("=QQQI")
# file handle, offset, whence
LSEEK_IN = Struct("=QqI")
# source handle and offset, target node, handle and offset, length
COPY_IN = Struct("=QQQQQQ")
# valid fields; mtime and ctime in seconds, and then their nanoseconds
SETATTR_IN = Struct("=I36xqq4xII")
SET_MTIME, SET_HANDLE, SET_CTIME = 1 << 5, 1 << 6, 1 << 10
# validity; inode, size, blocks; three times and their nanoseconds; mode, links, uid, gid, rdev, block size
ATTR_OUT = Struct("=QI4x QQQ qqqIII IIIIII4x")
# major, minor, read-ahead, flags, background requests, congestion threshold, longest write, time granularity,
# most pages in a request, more flags
INIT_OUT = Struct("=IIIIHHIIH2xI")
ATOMIC_O_TRUNC, AUTO_INVAL_DATA, HANDLE_KILLPRIV, INIT_EXT = 1 << 3, 1 << 12, 1 << 19, 1 << 30
# The second word of flags, which older kernels do not send.
INIT_IN_MORE_FLAGS_OFFSET = 16
DIRECT_IO_ALLOW_MMAP = 1 << 4
# file handle, flags; it ends the replies to OPEN and CREATE
OPEN_OUT = Struct("=QI4x")
OPEN_DIRECT_IO, OPEN_PARALLEL_DIRECT_WRITES = 1 << 0, 1 << 6
# The replies that count as a lookup begin with an entry of this size, and that with the inode number.
ENTRY_OUT = Struct("=Q120x")
# An entry, and the length of the name that follows it, padded to eight bytes. A reply to READDIRPLUS is a series.
LISTED_OUT = Struct("=Q120x16xI4x")
# parent, name length
INVAL_ENTRY_OUT = Struct("=QI4x")

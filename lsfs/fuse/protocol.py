"""The parts of the kernel's FUSE protocol that the channel speaks itself, after linux/fuse.h."""

from struct import Struct

FORGET, GETATTR, SETATTR, READ, WRITE, FSYNC, FLUSH, INIT, READDIR = 2, 3, 4, 15, 16, 20, 25, 26, 28
INTERRUPT, BATCH_FORGET, FALLOCATE, READDIRPLUS, LSEEK, COPY_FILE_RANGE = 36, 42, 43, 44, 46, 47
NOTIFY_INVAL_ENTRY = 3

MAX_WRITE_BYTES = 1 << 20

# length, opcode, unique, node; the caller's credentials follow
IN_HEADER = Struct("=IIQQ")
IN_HEADER_BYTES = 40
# length, negated errno, unique
OUT_HEADER = Struct("=IiQ")
# file handle, offset, size, flags; for READ, WRITE and READDIR
IO_IN = Struct("=QQII")
WRITE_DATA_OFFSET = IN_HEADER_BYTES + 40
WRITE_FROM_CACHE = 1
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
# major, minor, read-ahead, flags, background requests, congestion threshold
INIT_OUT = Struct("=IIIIHH")
ATOMIC_O_TRUNC, AUTO_INVAL_DATA, HANDLE_KILLPRIV = 1 << 3, 1 << 12, 1 << 19
# parent, name length
INVAL_ENTRY_OUT = Struct("=QI4x")

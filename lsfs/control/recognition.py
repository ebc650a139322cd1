"""Guesses what a directory holds from the first bytes of its files, so that a command need not load the engine.

Opening the pool has the last word.
"""

import contextlib
import os
import re
import stat
from pathlib import Path

# The magic of a label, the offset of its feature flags, and the flag of encryption there. docs/format.md has them.
_MAGIC, _FLAGS_OFFSET, _ENCRYPTION = b"lsfspool", 20, 1 << 5
_LABEL_BYTES, _SECTOR_BYTES = 8192, 4096


def looks_like_pool(directory: Path) -> bool:
    from engine.pool.attachment import ATTACHMENT_NAME

    for entry in directory.iterdir():
        if re.fullmatch(r"member\d+", entry.name) or entry.name == ATTACHMENT_NAME:
            return True
        with contextlib.suppress(OSError):
            if stat.S_IFMT(entry.stat().st_mode) in (stat.S_IFREG, stat.S_IFBLK) and entry.stat().st_blocks:
                with entry.open("rb") as file:
                    if file.read(len(_MAGIC)) == _MAGIC:
                        return True
    return False


def looks_encrypted(pool: Path) -> bool:
    from engine.errors import Refused
    from engine.pool.attachment import read_attachment

    with contextlib.suppress(Refused, OSError):
        attachment = read_attachment(pool)
        return attachment.is_encrypted if attachment else any(map(_shows_encryption, pool.iterdir()))
    return False


def _shows_encryption(entry: Path) -> bool:
    with contextlib.suppress(OSError):
        if entry.is_file() or entry.is_block_device():
            with entry.open("rb", buffering=0) as member:
                back = member.seek(0, os.SEEK_END) // _SECTOR_BYTES * _SECTOR_BYTES - _LABEL_BYTES
                starts = (os.pread(member.fileno(), _FLAGS_OFFSET + 1, at) for at in (0, max(0, back)))
                return any(start.startswith(_MAGIC) and start[-1] & _ENCRYPTION for start in starts)
    return False

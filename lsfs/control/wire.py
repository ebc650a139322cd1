"""The control protocol: frames on a Unix socket in the pool's directory. It is private to lsfs.

The client sends one request. The server answers with any number of progress, item and data frames, and
then a result or an error.
"""

import contextlib
import json
import os
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

SOCKET_NAME = "control.sock"
# kind, length
HEADER = struct.Struct("<cI")
MESSAGE, DATA = b"M", b"D"
MAX_REQUEST_BYTES = 8 << 20

Message = dict[str, Any]


def frame(content: Message | bytes) -> bytes:
    kind, payload = (MESSAGE, json.dumps(content).encode()) if isinstance(content, dict) else (DATA, content)
    return HEADER.pack(kind, len(payload)) + payload


@contextlib.contextmanager
def socket_address(pool: Path) -> Iterator[str]:
    """By way of a descriptor, since an address holds only 108 bytes and a pool's path may be longer."""
    directory = os.open(pool, os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{directory}/{SOCKET_NAME}"
    finally:
        os.close(directory)

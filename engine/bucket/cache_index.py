"""The stored list of local copies, at the start of the cache's file. It lets the cache outlast a mount.

It is only advice. It is written without a flush, and what it lists is verified like any other read.
"""

import struct
from typing import NamedTuple

from engine.bucket import envelope
from engine.bucket.names import Folder, Name
from engine.storage.descriptors import UNIQUE_BYTES
from engine.storage.device import Device, whole_sectors, write_fully

_MAGIC = b"lsfscach"
# magic, pool id, bytes of the whole file, number of entries
_HEADER = struct.Struct("<8s16sQQ")
_ENTRY = struct.Struct(f"<I{UNIQUE_BYTES}sIIQ??")


class Entry(NamedTuple):
    name: Name
    object_bytes: int
    frame: int
    # A bit for each chunk that is there.
    chunks: int
    is_metadata: bool
    is_in_outbox: bool


def index_bytes(most_entries: int) -> int:
    return whole_sectors(_HEADER.size + most_entries * _ENTRY.size + envelope.CHECKSUM_BYTES)


def write_index(device: Device, pool_id: bytes, entries: list[Entry]) -> None:
    """Blocking call. Stores the entries, which are given with the least recently used first."""
    header = _HEADER.pack(_MAGIC, pool_id, device.size_bytes(), len(entries))
    body = b"".join(_ENTRY.pack(entry.name.epoch, entry.name.unique, *entry[1:]) for entry in entries)
    write_fully(device, 0, [envelope.wrap(header + body, 0)])


def read_index(device: Device, pool_id: bytes, most_entries: int) -> list[Entry]:
    """Blocking call. Returns the entries, the least recently used first, or none if the list is not whole."""
    magic, stored_id, size_bytes, count = _HEADER.unpack(device.read(0, _HEADER.size).ljust(_HEADER.size))
    if (magic, stored_id, size_bytes) != (_MAGIC, pool_id, device.size_bytes()) or count > most_entries:
        return []
    content = envelope.unwrap(device.read(0, _HEADER.size + count * _ENTRY.size + envelope.CHECKSUM_BYTES), 0)
    rows = _ENTRY.iter_unpack(content[_HEADER.size :]) if content else ()
    return [Entry(Name(Folder.SEGMENTS, epoch, unique), *rest) for epoch, unique, *rest in rows]

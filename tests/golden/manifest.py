"""Which golden pools there are, and how their content is summed up. All of them hold the same files."""

import hashlib
from pathlib import Path
from typing import NamedTuple

FILES = Path(__file__).resolve().with_name("format1")
BLOCK = 4096


class Golden(NamedTuple):
    members: int
    parity: int
    codec: str
    crashed: bool


POOLS = {
    "single-clean": Golden(1, 0, "lz4", crashed=False),
    "single-crashed": Golden(1, 0, "zstd", crashed=True),
    "parity1-clean": Golden(3, 1, "none", crashed=False),
    "parity1-crashed": Golden(3, 1, "zstd", crashed=True),
    "parity2-clean": Golden(5, 2, "lz4", crashed=False),
}


def describe(size, is_snapshot, blocks):
    """`blocks` maps block numbers to content. Blocks of zeros may be there or not."""
    digest = hashlib.sha256()
    for number, block in sorted(blocks.items()):
        if any(block):
            digest.update(number.to_bytes(8, "little") + block.ljust(BLOCK, b"\0"))
    return {"size": size, "snapshot": is_snapshot, "sha256": digest.hexdigest()}

"""Sizes, as they are typed and shown."""

import re

KIB = 1 << 10
MIB = 1 << 20
GIB = 1 << 30
TIB = 1 << 40
BLOCK_BYTES = 4 * KIB

MIN_LUN_BYTES = 16 * MIB


def parse_size(text: str) -> int:
    """Reads `256M`, `1.5g` or `1 TiB`, rounded down to the whole MiB that the workloads write in."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?([MGT])(?:IB)?", text.strip().upper())
    if not match:
        raise ValueError(f"{text!r} is not a size such as 256M or 4G")
    size_bytes = int(float(match[1]) * {"M": 1, "G": GIB // MIB, "T": TIB // MIB}[match[2]]) * MIB
    if size_bytes < MIN_LUN_BYTES:
        raise ValueError(f"{text} is too small to measure: use {format_size(MIN_LUN_BYTES)} or more")
    return size_bytes


def format_size(size_bytes: int) -> str:
    return f"{size_bytes / GIB:.4g} GiB" if size_bytes >= GIB else f"{size_bytes / MIB:.4g} MiB"

"""Which golden pools there are, and how their content is summed up."""

import hashlib
import json
import tarfile
from pathlib import Path
from typing import NamedTuple

FORMAT1, FORMAT2 = (Path(__file__).resolve().with_name(name) for name in ("format1", "format2"))
RELEASES = FORMAT2.with_name("releases")
BLOCK = 4096


class Golden(NamedTuple):
    members: int
    parity: int
    codec: str
    crashed: bool


# These all hold the same files.
FORMAT1_POOLS = {
    "single-clean": Golden(1, 0, "lz4", crashed=False),
    "single-crashed": Golden(1, 0, "zstd", crashed=True),
    "parity1-clean": Golden(3, 1, "none", crashed=False),
    "parity1-crashed": Golden(3, 1, "zstd", crashed=True),
    "parity2-clean": Golden(5, 2, "lz4", crashed=False),
}
# Each has a manifest of its own. The values are the features.
FORMAT2_POOLS = {
    "copies-clean": ["metadata_copies"],
    "copies-crashed": ["metadata_copies"],
    "copies-two-members": ["metadata_copies"],
    "copies-upgraded": ["metadata_copies"],
    "deferred": ["metadata_copies", "deferred_writes"],
    "fast-crashed": ["metadata_copies", "byte_ranges", "fast_tier"],
    "fast-parity1": ["byte_ranges", "fast_tier"],
    "ledger-crashed": ["metadata_copies", "byte_ranges", "ledger"],
    "ledger-upgraded": ["metadata_copies", "byte_ranges", "ledger"],
    "optimized": ["metadata_copies", "byte_ranges"],
    "paged-crashed": ["metadata_copies", "byte_ranges", "paged_summaries"],
    "parity1": [],
    "protected": ["metadata_copies", "byte_ranges", "ledger", "notes", "paged_summaries"],
    "protected-generations": ["metadata_copies", "byte_ranges", "ledger", "notes", "paged_summaries"],
    "ranges-crashed": ["metadata_copies", "byte_ranges"],
    "ranges-layers": ["metadata_copies", "deferred_writes", "byte_ranges"],
}
# These are of format 2 as well, and also have a manifest each.
BUCKET_POOLS = ("bucket-released", "bucket-batches", "bucket-crashed", "bucket-ledger")
# So are these, with their features. The passphrase opens all of them, and the binary key the first.
ENCRYPTED_POOLS = {
    "encrypted-clean": ["metadata_copies", "byte_ranges", "segment_ids", "encryption"],
    "encrypted-crashed": ["byte_ranges", "segment_ids", "encryption"],
    "encrypted-bucket": ["byte_ranges", "segment_ids", "bucket", "encryption"],
}
PASSPHRASE = "gold\N{LATIN SMALL LETTER E WITH ACUTE}n passphrase"
BINARY_KEY = bytes(range(0, 240, 8)) + b"\r\n"


def files_of(name):
    with tarfile.open((FORMAT1 if name in FORMAT1_POOLS else FORMAT2) / f"{name}.tar.xz") as tar:
        return {entry.name: tar.extractfile(entry).read() for entry in tar}


def members_of(name):
    return list(files_of(name).values())


def manifest_of(name):
    path = FORMAT1 / "manifest.json" if name in FORMAT1_POOLS else FORMAT2 / f"{name}.json"
    return json.loads(path.read_text())


def describe(size, is_snapshot, blocks):
    """`blocks` maps block numbers to content. Blocks of zeros may be there or not."""
    digest = hashlib.sha256()
    for number, block in sorted(blocks.items()):
        if any(block):
            digest.update(number.to_bytes(8, "little") + block.ljust(BLOCK, b"\0"))
    return {"size": size, "snapshot": is_snapshot, "sha256": digest.hexdigest()}

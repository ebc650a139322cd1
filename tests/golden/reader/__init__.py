"""A reader that follows docs/format.md, and imports nothing from lsfs.

It needs every member. It turns to second copies, but only verifies parity. For blocks it knows the codecs none
and LZ4.
"""

from tests.golden.reader.bucket import Bucket, BucketPages
from tests.golden.reader.encoding import checksum, number
from tests.golden.reader.files import LAYERS_START, Files
from tests.golden.reader.index import filter_bits, index_chunks
from tests.golden.reader.keys import WrongKey, secret_of
from tests.golden.reader.pages import (
    BYTE_RANGES,
    DEFERRED_WRITES,
    DESCRIPTORS,
    FINGERPRINTS,
    LEDGER,
    METADATA_COPIES,
    PAGED_SUMMARIES,
    TREE,
    Damaged,
    Pages,
    Unknown,
)
from tests.golden.reader.replay import Replayed
from tests.golden.reader.upper import upper_arrays

__all__ = [
    "BYTE_RANGES",
    "DEFERRED_WRITES",
    "DESCRIPTORS",
    "FINGERPRINTS",
    "LAYERS_START",
    "LEDGER",
    "METADATA_COPIES",
    "PAGED_SUMMARIES",
    "TREE",
    "Bucket",
    "BucketPages",
    "Damaged",
    "Files",
    "Pages",
    "Replayed",
    "Unknown",
    "WrongKey",
    "checksum",
    "filter_bits",
    "index_chunks",
    "number",
    "secret_of",
    "upper_arrays",
]

"""Feature flags. Each names a structure that a release must know to open the pool; docs/format.md describes them."""

import enum
from typing import Protocol


class Feature(enum.IntFlag):
    METADATA_COPIES = 1 << 0
    # Set only while some file has such writes.
    DEFERRED_WRITES = 1 << 1
    # Discards and writes of parts of blocks have records of their own in the write log.
    BYTE_RANGES = 1 << 2
    # Each segment has an id of 128 random bits beside its descriptor.
    SEGMENT_IDS = 1 << 3
    # Segments are objects in a bucket, and the one member holds only the logs.
    BUCKET = 1 << 4
    # All that is stored is encrypted. It needs the ids of segments, from which their keys come.
    ENCRYPTION = 1 << 5
    # Some members are fast, and hold the logs and metadata. Set only while the pool has such a member.
    FAST_TIER = 1 << 6
    # Descriptors and the directory of regions may lie in regions, so that the boot area need not list them all.
    LEDGER = 1 << 7
    # Files may have notes, which hold the policies and the lineage of protected LUNs and of their snapshots.
    NOTES = 1 << 8
    # The summaries of counts and the index's tables have upper arrays, so that a mount need not read them.
    PAGED_SUMMARIES = 1 << 9


NO_FEATURES = Feature(0)
ENCRYPTION_FEATURES = Feature.SEGMENT_IDS | Feature.ENCRYPTION
# Every new pool gets these, so that what it keeps in memory does not grow with it.
PAGING_FEATURES = Feature.LEDGER | Feature.PAGED_SUMMARIES
BUCKET_FEATURES = Feature.BYTE_RANGES | Feature.SEGMENT_IDS | Feature.BUCKET | PAGING_FEATURES


def standard_features(parity: int) -> Feature:
    """Returns the features that a new or upgraded pool gets."""
    return Feature.BYTE_RANGES | PAGING_FEATURES | (NO_FEATURES if parity else Feature.METADATA_COPIES)


class FeatureFlags(Protocol):
    """The flags of an open pool."""

    @property
    def features(self) -> Feature:
        """The flags that are durable, so that what they stand for may be stored."""

    async def set_feature(self, feature: Feature, is_set: bool) -> None:
        """Stores a flag. A pool that takes no writes changes it only in memory."""

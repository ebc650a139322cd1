"""How much of the local disk a pool in a bucket uses. It only computes, and none of it is stored in the bucket."""

from dataclasses import dataclass

from engine.bucket.cache_index import index_bytes
from engine.settings import MIB
from engine.storage.device import SECTOR_BYTES

_LEAST_LAG_BYTES = 256 * MIB
_HOST_MARGIN_BYTES = 256 * MIB
# Checkpoints end segments early, so a lag of few bytes can be one of many segments.
_LAG_SEGMENTS = 1024
# A full segment is fetched in about this many chunks, which a word has a bit for.
_CHUNKS = 36
# Random reads leave most of a frame empty, so the cache has this many frames for each that it could fill.
_FRAMES_PER_FULL_ONE = 8
# A sparse file of this size suits every common file system.
_MOST_FILE_BYTES = 8 << 40


@dataclass(frozen=True)
class Limits:
    # All local copies together stay within this, unless the unpublished ones take over half of it.
    cache_bytes: int
    # The most that may be unpublished. Writers are held back at half of either.
    lag_bytes: int
    lag_segments: int
    # The cache shrinks so as to leave this much of its file system free.
    host_margin_bytes: int

    @classmethod
    def for_cache(cls, cache_bytes: int) -> "Limits":
        return cls(cache_bytes, max(_LEAST_LAG_BYTES, cache_bytes // 4), _LAG_SEGMENTS, _HOST_MARGIN_BYTES)

    def outbox_frames(self, frame_bytes: int) -> int:
        """Returns how many frames the outbox's file has.

        Published segments stay where they were written. The extra frames let a closing pool pass the limit.
        """
        return min(self.cache_bytes, _MOST_FILE_BYTES // 2) // frame_bytes + 2 * self.lag_segments

    def cache_frames(self, frame_bytes: int) -> int:
        return min(_FRAMES_PER_FULL_ONE * self.cache_bytes, _MOST_FILE_BYTES) // frame_bytes + 1

    def most_copies(self, frame_bytes: int) -> int:
        return self.outbox_frames(frame_bytes) + self.cache_frames(frame_bytes)

    def cache_start(self, frame_bytes: int) -> int:
        """Returns where the frames begin in the cache's file."""
        return index_bytes(self.most_copies(frame_bytes))

    def cache_file_bytes(self, frame_bytes: int) -> int:
        return self.cache_start(frame_bytes) + self.cache_frames(frame_bytes) * frame_bytes


def chunk_bytes(frame_bytes: int) -> int:
    """Returns the unit in which segments are fetched and cached."""
    return -(-frame_bytes // (_CHUNKS * SECTOR_BYTES)) * SECTOR_BYTES

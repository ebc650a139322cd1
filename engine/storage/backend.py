"""What the wiring and the maintenance of a pool need of its storage, beside the stores of `engine.storage.stores`."""

from collections.abc import Sequence
from typing import Protocol

from engine.chore import Chore
from engine.storage.members import Members
from engine.storage.reads import Reads
from engine.storage.stores import CheckpointStore, Contents, Log, SegmentSource, SegmentStore


class Storage(Protocol):
    """All of a pool's stores. A pool in a bucket has one member too, which holds its logs."""

    members: Members
    reads: Reads

    @property
    def segments(self) -> SegmentStore: ...

    @property
    def segment_reader(self) -> SegmentSource: ...

    @property
    def checkpoints(self) -> CheckpointStore: ...

    @property
    def write_log(self) -> Log: ...

    @property
    def chores(self) -> Sequence[Chore]: ...

    def start(self, was_clean: bool) -> None:
        """Blocking call. Readies the stores for writing, once recovery has loaded the ledger."""

    async def examine(self, segment: int) -> Contents:
        """Reads a segment, which the caller holds, from where it is kept for good, and heals what it can."""

    async def heal_region(self, region: int) -> None:
        """Reads all copies of a region, and heals what it can. It raises unless the region is then sound."""

    async def heal_reported(self) -> None:
        """Mends the damage that reads have come across."""

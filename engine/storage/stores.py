"""All that the layers above know of where bytes live. `engine.storage.on_members` and `engine.bucket` provide it.

A *look* is code that must not await; `engine.storage.fetcher` explains it. Reads that get no answer raise
Unavailable, and bytes that are wrong beyond repair raise Corruption.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

from engine.arrays import Bytes, Octets, Words
from engine.errors import Unavailable
from engine.storage.descriptors import Kind
from engine.storage.ledger.descriptor_table import Descriptors
from engine.storage.ledger.directory import Directory, Entry
from engine.storage.ledger.ledger import Ledger

T = TypeVar("T")

HOST_FULL = "the file system that holds the pool is full"


@dataclass(eq=False)
class Draft:
    """A segment that is being filled, or is still waiting in memory to be written."""

    segment: int
    payload: Octets
    # The length that is put must be a multiple of this.
    unit_bytes: int


class Contents(NamedTuple):
    """A segment's payload, and what it means if an item in it fails its checksum."""

    payload: Octets
    # None if the item is damaged, and otherwise why it could not be read.
    no_answer: Unavailable | None = None


class Placement(NamedTuple):
    """Where a segment's payload can be read as it is: `shard_bytes` from `start` on, in one file after the other."""

    # Each is -1 if its part must not be read in this way. It may be closed at any time.
    descriptors: Sequence[int]
    start: int
    shard_bytes: int
    # The segment's key, if its sectors are encrypted.
    cipher_key: bytes | None = None


class Mark(NamedTuple):
    """A point between two records of a log."""

    position: int
    chain: int


class SegmentStore(Protocol):
    """Stores segments, each once and whole. A segment is freed through its descriptor, once nothing in it is live."""

    descriptors: Descriptors
    slot_bytes: int
    # How many shards of each segment are parity.
    parity: int
    # So many of the first slots stay allocated on the host, for the time when it is full.
    spare_slots: int
    unwritten_bytes: int
    # Whether the last write found the host full.
    host_full: bool
    # Whether reading a segment back costs a download.
    is_remote: bool

    @property
    def drafts(self) -> Mapping[int, Draft]: ...

    @property
    def segment_bytes(self) -> int:
        """The size of a full segment's payload."""

    @property
    def fast_segment_bytes(self) -> int:
        """The size of a full segment's payload in the fast tier, or 0 if no new segments go there."""

    @property
    def keeps_copies(self) -> bool:
        """Whether segments of metadata are stored twice."""

    @property
    def host_free_slots(self) -> int:
        """How many more slots the host had room for when it was last asked."""

    @property
    def is_fresh(self) -> bool:
        """Whether the host was asked a moment ago."""

    @property
    def is_backlogged(self) -> bool:
        """Whether so much waits to leave this host that no more writes may be admitted."""

    async def await_backlog(self) -> None:
        """Waits a little for the backlog to shrink. It raises NoSpace if that cannot happen."""

    async def measure(self) -> None:
        """Asks the host how much room it has."""

    def note_loaded(self) -> None:
        """Takes note of descriptors that recovery has just loaded, whose segments may be read from now on."""

    def is_stored(self, segment: int) -> bool:
        """A look that returns whether a slot has a segment that has been written."""

    def is_prepared(self, data_bytes: int = 0) -> bool:
        """Returns whether `prepare` has nothing to do."""

    async def prepare(self, data_bytes: int = 0) -> None:
        """Claims the host space for one transaction that stores `data_bytes` of data, so that `open` need not."""

    def open(self, kind: Kind) -> Draft:
        """Starts a segment. It has its number, and can be read, from now on."""

    def put(self, draft: Draft, length: int) -> None:
        """Queues the first `length` bytes of a draft to be written. It must not be changed again."""

    async def write_next(self) -> None:
        """Returns once the oldest segment that was put has been written."""

    async def write_sealed(self) -> None:
        """Writes every segment that was put so far. They are durable with the next checkpoint."""

    def free(self, segments: list[int]) -> None:
        """Lets the slots of segments be used again, once the checkpoint that dropped them is durable."""

    async def return_to_host(self, most: int) -> None:
        """Gives the space of up to `most` free slots back."""


class SegmentSource(Protocol):
    """Reads ranges of the segments in a `SegmentStore`."""

    def read_cached(self, segment: int, offset: int, length: int) -> Bytes | None:
        """Returns a range, unverified, if it can be had without waiting."""

    def locate(self, segment: int) -> Placement | None:
        """Returns where compiled code can read a segment by itself, if it can."""

    async def gather(self, extents: Iterable[tuple[int, int, int]]) -> None:
        """Loads the descriptors that `read` needs for these ranges. A store in a bucket also fetches the ranges."""

    def read(self, segment: int, offset: int, length: int) -> Bytes:
        """Returns a range, unverified. It blocks. The bytes are wrong if the slot was reused, or `gather` failed."""

    def verified(
        self, segment: int, offset: int, length: int, item: Hashable, verify: Callable[[Bytes], T | None]
    ) -> T:
        """A look that returns what `verify` makes of a range. `item` tells apart the things that share the range."""

    async def read_whole(self, segment: int) -> Contents:
        """Reads a stored segment, which the caller holds. The payload is valid until the next call."""

    async def read_back(self, segment: int) -> None:
        """Raises unless the medium gives back all of a stored segment, which the caller holds."""

    def require_up(self) -> None:
        """Raises Unavailable if so much gives no answer that going on with other work is pointless."""


class Log(Protocol):
    """A circular log, with one writer at a time. The owner stores the tail, and moves it once that is durable."""

    size_bytes: int
    head: Mark
    tail: Mark
    # Set by `replay` if the log may go on beyond a record that gave no answer.
    no_answer: Unavailable | None

    @property
    def used_bytes(self) -> int: ...

    def fits(self, payload_bytes: int) -> bool: ...

    def append(self, payload: bytes) -> int:
        """Writes a record without making it durable, and returns the bytes written. It blocks."""

    def flush(self) -> None:
        """Makes all records durable. It blocks."""

    def replay(self, tail: Mark) -> Iterator[tuple[Mark, bytes]]:
        """Yields the end and the payload of each record from `tail` on. It blocks."""

    def is_cut_short(self) -> bool:
        """Returns whether `replay` stopped at a record that a later one shows was durable. It blocks."""


class RegionStore(Protocol):
    """Stores the translation table and the ledger. Each region is an array of pairs that is replaced whole."""

    # How many pairs a region has.
    entries: int
    directory: Directory

    def read(self, region: int) -> Words:
        """A look that returns a region's pairs."""

    async def replace(self, contents: Mapping[int, Words]) -> None:
        """Stores new versions of regions, all or none. Nothing is awaited after they have become the current ones.

        A region must not be replaced again before a checkpoint has made its last version durable.
        """

    def end_segment(self) -> None:
        """Queues the regions that were replaced to be written, if they wait in an open segment."""

    def live_bytes(self, entry: Entry) -> int:
        """Returns how much a region counts among the live bytes of its segment."""

    def load(self, entries: list[Entry]) -> None:
        """Checks the entries that recovery has put in the directory, once it has loaded their descriptors."""


class CheckpointStore(Protocol):
    """Keeps a whole checkpoint, called the boot record, and a journal of the changes that followed it."""

    # The longest boot record.
    boot_bytes: int
    ledger: Ledger
    # Set by `read_boot` in an encrypted pool: where the journal ended. It tells a boot record from another copy's.
    boot_follows: Mark | None

    @property
    def journal(self) -> Log: ...

    @property
    def regions(self) -> RegionStore: ...

    @property
    def listable_segments(self) -> int:
        """How many more segments the boot record has room for, of the kinds that it must list."""

    async def file_ledger(self) -> None:
        """Stores the regions of the ledger that have most unfiled rows. `Ledger.file` says when that is safe."""

    def read_boot(self) -> tuple[bytes, Unavailable | None]:
        """Returns the newest readable boot record, and the read error if there may be a newer one. It blocks."""

    def append(self, record: bytes) -> None:
        """Makes all written segments and regions durable, and then appends the record durably. It blocks."""

    def write_boot(self, number: int, record: bytes) -> None:
        """Stores a boot record durably. The journal must already have all that it says. It blocks."""

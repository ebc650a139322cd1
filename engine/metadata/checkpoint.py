"""The stored form of a checkpoint: a record of the journal, or the content of a boot side."""

from dataclasses import dataclass, field, fields, replace

import numpy as np

from engine.arrays import Word, Words, words
from engine.encoding.tables import decode_table, encode_table
from engine.errors import Corruption
from engine.storage.descriptors import ID_WORDS
from engine.storage.ledger.ledger import LedgerRows

# Only the boot area of a huge pool has more, and each of its rows holds a stamp or a checksum of four bytes.
_MOST_ROWS = 1 << 21


def make_tag(sequence: int, flag: Word) -> Word:
    """Packs the first word of a delta or a move. Tags sort as their sequence numbers do."""
    return sequence << 1 | flag


def sequence_of(tag: Word) -> Word:
    return tag >> 1


def flag_of(tag: Word) -> Word:
    return tag & 1


@dataclass(slots=True)
class Roots:
    """The pool's few scalars. Every checkpoint holds them all, in this order."""

    checkpoint: int = 0
    # Deltas and page moves are numbered from one counter.
    sequence: int = 0
    # Deltas up to here are in stored pages.
    delta_floor: int = 0
    # Moves up to `table_floor` are in the stored table. So are those up to `table_frozen` whose
    # region is below the bookmark.
    table_floor: int = 0
    table_frozen: int = 0
    table_bookmark: int = 0
    journal_position: int = 0
    journal_chain: int = 0
    # The last client operation that the pages reflect, and where the later ones begin in the write log.
    cut: int = 0
    write_log_position: int = 0
    write_log_chain: int = 0
    segment_high: int = 0
    index_generation: int = 1
    index_stored_generation: int = 0
    index_serial: int = 0
    inode_high: int = 0
    inode_free: int = 0
    lun_count: int = 0
    snapshot_count: int = 0
    provisioned_blocks: int = 0
    # Bytes by which the LUNs' sizes fall short of their whole blocks.
    provisioned_slack: int = 0
    mapped_blocks: int = 0
    snapshot_mapped_blocks: int = 0


@dataclass(frozen=True)
class Checkpoint:
    roots: Roots
    # tag (whose flag says that it is an addition), page, index of the cell, value
    deltas: Words
    # tag (whose flag says that it voids the page's deltas), page, the two words of its location
    moves: Words
    # The next three are empty where there is a ledger. They have no rows for segments of data.
    # segment, shape, usage
    descriptors: Words = field(default_factory=lambda: np.empty((0, 3), np.int64))
    # region, and the three words of its current side
    regions: Words = field(default_factory=lambda: np.empty((0, 4), np.int64))
    # segment, and the words of its id. The table is left out if it is empty and no ledger follows.
    ids: Words = field(default_factory=lambda: np.empty((0, 1 + ID_WORDS), np.int64))
    ledger: LedgerRows | None = None

    def encode(self) -> bytes:
        """Returns the stored form. It refuses what `decode_checkpoint` would, since no mount could get past it."""
        if not _is_possible(self):
            raise Corruption("a checkpoint would be impossible")
        roots = words(*(getattr(self.roots, root.name) for root in fields(Roots))).reshape(-1, 1)
        tables = [roots, self.deltas, self.moves, self.descriptors, self.regions, self.ids]
        if self.ledger:
            tables += self.ledger
        elif not len(self.ids):
            tables.pop()
        data = b"".join(map(encode_table, tables))
        if max(map(len, tables)) > _most_rows(data):
            raise Corruption("a checkpoint would have more rows than can be read back")
        return data


def _most_rows(data: bytes) -> int:
    return max(_MOST_ROWS, len(data) // 4)


def decode_checkpoint(data: bytes) -> Checkpoint:
    offset = 0

    def table(columns: int) -> Words:
        nonlocal offset
        rows, offset = decode_table(data, columns, offset, _most_rows(data))
        return rows

    roots = table(1)
    if len(roots) != len(fields(Roots)) or roots.min() < 0:
        raise Corruption("a checkpoint is malformed")
    checkpoint = Checkpoint(
        Roots(*roots.ravel().tolist()),
        deltas=table(4),
        moves=table(4),
        descriptors=table(3),
        regions=table(4),
    )
    if offset < len(data):
        checkpoint = replace(checkpoint, ids=table(1 + ID_WORDS))
    if offset < len(data):
        checkpoint = replace(checkpoint, ledger=LedgerRows(*map(table, LedgerRows.widths())))
    if not _is_possible(checkpoint):
        raise Corruption("a checkpoint is impossible")
    return checkpoint


def _is_possible(checkpoint: Checkpoint) -> bool:
    """Returns whether the counters have room to count on, and the page ids fit a word as addresses of cells."""
    roots = checkpoint.roots
    counters = (roots.checkpoint, roots.cut, roots.journal_position, roots.write_log_position)
    totals = (roots.lun_count, roots.snapshot_count, roots.provisioned_blocks, roots.provisioned_slack)
    ids = (checkpoint.deltas[:, 1], checkpoint.moves[:, 1], checkpoint.regions[:, 0])
    return (
        max(*counters, *totals, roots.mapped_blocks, roots.snapshot_mapped_blocks) < 1 << 62
        and max(roots.delta_floor, roots.table_floor, roots.table_frozen) <= roots.sequence < 1 << 53
        and max(roots.index_serial, roots.index_generation, roots.index_stored_generation) < 1 << 34
        and not any((column >> 45).any() for column in ids)
    )

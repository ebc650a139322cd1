"""Builds the page store from the boot area and the journal. It writes nothing but missing copies."""

from dataclasses import dataclass

import numpy as np

from engine.arrays import Words, run_starts
from engine.context import Context
from engine.encoding.cell_words import page_of
from engine.errors import Corruption, Unavailable
from engine.metadata.caches import Caches
from engine.metadata.checkpoint import Checkpoint, Roots, decode_checkpoint, flag_of, sequence_of
from engine.metadata.deltas import Deltas
from engine.metadata.descriptor_pages import load_pages
from engine.metadata.destage import Destager
from engine.metadata.journal import Journal
from engine.metadata.log_tail import LogTail
from engine.metadata.page_store import PageStore
from engine.metadata.stored_pages import StoredPages
from engine.metadata.translation_table import TranslationTable
from engine.storage.descriptors import METADATA_KINDS, Kind
from engine.storage.fetcher import Fetcher
from engine.storage.ledger.directory import Entry
from engine.storage.ledger.ledger import Ledger, LedgerRows
from engine.storage.ledger.loading import count_unpaged, load_tallies, load_unfiled
from engine.storage.ledger.unpaged import load_descriptors, load_directory, load_ids
from engine.storage.stores import CheckpointStore, Mark, SegmentSource, SegmentStore
from engine.storage.stream import Stream


@dataclass(frozen=True)
class Metadata:
    """The page store, with all that the layers above need beside it."""

    fetcher: Fetcher
    segments: SegmentStore
    segment_reader: SegmentSource
    checkpoints: CheckpointStore
    store: PageStore
    journal: Journal
    destager: Destager
    # Blocks that survive collection tend to live on, so they fill other segments than fresh writes do.
    fresh_data: Stream
    surviving_data: Stream
    log_tail: LogTail
    # Reasons why writing to the pool could destroy what is left.
    faults: list[Corruption | Unavailable]


def format_metadata(checkpoints: CheckpointStore, has_ledger: bool) -> None:
    none = np.empty((0, 4), np.int64)
    checkpoints.write_boot(
        0, Checkpoint(Roots(), none, none, ledger=LedgerRows.empty() if has_ledger else None).encode()
    )


def open_metadata(
    context: Context,
    checkpoints: CheckpointStore,
    segments: SegmentStore,
    source: SegmentSource,
    caches: Caches,
    fetcher: Fetcher,
    even_if_outdated: bool = False,
) -> Metadata:
    """Blocking call. It raises Unavailable if the newest checkpoint may lie in sectors that give no answer.

    With `even_if_outdated` it takes the newest that it can read, and lists the fault.
    """
    booted, records, faults = _read_checkpoints(checkpoints, even_if_outdated)
    latest = [booted, *(record for record in records if record.roots.checkpoint > booted.roots.checkpoint)]
    roots, descriptors = latest[-1].roots, segments.descriptors
    entries = _load_ledger(checkpoints.ledger, latest)
    segments.note_loaded()
    checkpoints.regions.load(entries)
    if checkpoints.ledger.is_paged:
        load_tallies(checkpoints.ledger)
    table = TranslationTable(context, roots, checkpoints.regions, descriptors, caches.locations, fetcher)
    stored = StoredPages(context, table, segments, source)
    store = PageStore(context, roots, table, stored, segments, caches.pages, fetcher)
    moves = np.concatenate([booted.moves, *(record.moves for record in records)])
    table.replay(moves)
    voided = _newest([_pages_and_tags(moves[flag_of(moves[:, 0]) == 1])])
    for record in records:
        _replay_deltas(store, record.deltas, voided)
    store.deltas.uncertain = _uncertain_pages(store.deltas, moves, records, roots.delta_floor)
    if not checkpoints.ledger.is_paged:
        faults += load_pages(store, descriptors)
        count_unpaged(checkpoints.ledger, roots.segment_high)
        segments.note_loaded()
    streams, log_tail = (Stream(segments, Kind.DATA), Stream(segments, Kind.DATA)), LogTail(roots)
    journal = Journal(context, checkpoints, segments, store, streams, log_tail)
    destager = Destager(context, segments, store, journal)
    return Metadata(
        fetcher, segments, source, checkpoints, store, journal, destager, *streams, log_tail, faults
    )


def _load_ledger(ledger: Ledger, latest: list[Checkpoint]) -> list[Entry]:
    """Loads the ledger from the boot record and the later records. Returns their entries of the directory."""
    if latest[-1].ledger:
        parts = zip(*(record.ledger for record in latest if record.ledger), strict=True)
        rows = LedgerRows(*(_newest(list(tables)) for tables in parts))
        return load_unfiled(ledger, rows, latest[-1].roots.segment_high)
    if any(record.ledger for record in latest):
        raise Corruption("a checkpoint lacks the ledger that an earlier one has")
    load_descriptors(ledger.descriptors, _newest([record.descriptors for record in latest]))
    load_ids(ledger.descriptors, _newest([record.ids for record in latest]), *METADATA_KINDS)
    return load_directory(ledger, _newest([record.regions for record in latest]))


def _read_checkpoints(
    checkpoints: CheckpointStore, even_if_outdated: bool
) -> tuple[Checkpoint, list[Checkpoint], list[Corruption | Unavailable]]:
    """Returns the boot record, the journal's records, and the reasons why later ones may be missing."""
    boot_record, boot_no_answer = checkpoints.read_boot()
    booted, ring = decode_checkpoint(boot_record), checkpoints.journal
    tail = Mark(booted.roots.journal_position, booted.roots.journal_chain)
    replayed = dict(ring.replay(tail))
    records = [decode_checkpoint(payload) for payload in replayed.values()]
    faults: list[Corruption | Unavailable] = [error for error in (boot_no_answer, ring.no_answer) if error]
    if faults and not even_if_outdated:
        raise faults[0]
    reached_boot = booted.roots.checkpoint <= (records[-1].roots.checkpoint if records else 0)
    if reached_boot and checkpoints.boot_follows not in (None, tail, *replayed):
        raise Corruption("the boot area and the journal come from different copies of the pool")
    if not faults and (not reached_boot or ring.is_cut_short()):
        faults.append(Corruption("every copy of a record in the middle of the journal is damaged"))
    return booted, records, faults


def _pages_and_tags(rows: Words) -> Words:
    """Returns the first two columns of deltas or moves, with the page first."""
    return rows[:, 1::-1]


def _newest(tables: list[Words]) -> Words:
    """Returns the last row for each value of the first column, sorted by that."""
    rows = np.concatenate(tables)[::-1]
    rows = rows[rows[:, 0].argsort(kind="stable")]
    return rows[run_starts(rows[:, 0])]


def _replay_deltas(store: PageStore, deltas: Words, voided: Words) -> None:
    """Records the deltas that still count. `voided` pairs a page with the tag of its last move that voids them."""
    if page_of(deltas[:, 2]).any():
        raise Corruption("a delta names a cell outside its page")
    keep = sequence_of(deltas[:, 0]) > store.roots.delta_floor
    if len(voided):
        match = voided[np.minimum(voided[:, 0].searchsorted(deltas[:, 1]), len(voided) - 1)]
        keep &= (match[:, 0] != deltas[:, 1]) | (deltas[:, 0] > match[:, 1])
    deltas = deltas[keep]
    if len(deltas):
        store.deltas.record(deltas[deltas[:, 1].argsort(kind="stable")])


def _uncertain_pages(deltas: Deltas, moves: Words, records: list[Checkpoint], floor: int) -> set[int]:
    """Returns the pages that were stored anew after one of their replayed deltas, by a move that keeps deltas."""
    stored = dict(_pages_and_tags(moves[flag_of(moves[:, 0]) == 0]).tolist())
    rows = np.concatenate([moves[:0], *(record.deltas for record in records)])
    oldest = _newest([_pages_and_tags(rows[sequence_of(rows[:, 0]) > floor][::-1])])
    return {page for page, tag in oldest.tolist() if tag < stored.get(page, 0) and deltas.has(page)}

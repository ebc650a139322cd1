"""Replaces regions of the ledger that are damaged or give no answer, once the owner has accepted the loss.

A slot whose descriptor is lost gets a *tombstone*: a descriptor without a layout, so that nothing can be read from
it. It keeps the slot from being reused while anything still refers to what was there. Nothing else may be running,
and a repair must follow, which frees the tombstones that nothing refers to.
"""

import numpy as np

from engine.errors import Unavailable
from engine.storage.descriptors import (
    FREE,
    Descriptor,
    DescriptorRows,
    Kind,
    link_word,
    original_in,
    shape_word,
    usage_word,
)
from engine.storage.ledger.directory import LOST
from engine.storage.ledger.ledger import Ledger
from engine.storage.ledger.loading import recount
from engine.storage.ledger.slot_rows import key_of, slot_of

# More than any segment has live, so that a tombstone is not freed before the recount.
_TOMBSTONE_BYTES = 1 << 27


async def give_up_regions(ledger: Ledger, regions: list[int]) -> None:
    """Gives up regions, or stores them again if their rows are in memory. A checkpoint makes that durable.

    If part of the directory goes, the descriptors are left for a later call, since they are restored from it.
    """
    regions = [region for region in regions if not ledger.rescue(region)]
    directory = ledger.directory.table
    if parts := [region for region in regions if ledger.table_of(region) is directory]:
        for part in parts:
            directory.overwrite(part, np.tile(LOST, (directory.region_rows, 1)))
    elif regions:
        await _bury(ledger, regions)


async def _bury(ledger: Ledger, regions: list[int]) -> None:
    table, vacancy = ledger.descriptors.table, ledger.descriptors.vacancy
    known, links = await _traces(ledger, set(regions))

    def row(slot: int) -> tuple[int, ...]:
        shape = shape_word(Kind.TREE_PAGES if slot < 0 else Kind.DATA)
        tombstone = Descriptor(shape, usage_word(0, _TOMBSTONE_BYTES), links.get(slot, 0))
        is_free = not -vacancy.fast.high <= slot < vacancy.ordinary.high or vacancy.is_free(slot)
        return (FREE if is_free else known.get(slot, tombstone))[: table.width]

    for region in regions:
        keys = range(table.first_key(region), table.first_key(region + 1))
        table.overwrite(region, np.array([row(slot_of(key)) for key in keys], np.int64))
    recount(ledger)


async def _traces(ledger: Ledger, regions: set[int]) -> tuple[dict[int, Descriptor], dict[int, int]]:
    """Returns the lost descriptors that follow from others or from the directory, and the links of the rest."""
    known: dict[int, Descriptor] = {}
    links: dict[int, int] = {}
    skipped: list[int] = []

    def is_lost(slot: int) -> bool:
        return ledger.descriptors.table.region_of(key_of(slot)) in regions

    def note(original: int, copy: int) -> None:
        if is_lost(copy):
            known[copy] = Descriptor(shape_word(Kind.COPY, stamp=original))
        if is_lost(original):
            links[original] = link_word(copy)

    def note_links(rows: DescriptorRows) -> None:
        linked, copies = rows.take(rows.links != 0), rows.of_kind(Kind.COPY)
        originals = [*linked.slots.tolist(), *original_in(copies.shapes).tolist()]
        for pair in zip(originals, [*linked.copies.tolist(), *copies.slots.tolist()], strict=True):
            note(*pair)

    async for _, entry in ledger.directory.scan(skipped):
        if entry != LOST and is_lost(entry.segment):
            known[entry.segment] = Descriptor(shape_word(Kind.TABLE), link=entry.link)
        if entry.copy is not None:
            note(entry.segment, entry.copy)
    async for rows in ledger.descriptors.scan(skipped, *Kind):
        note_links(rows)
    # Unfiled rows outlive their region, which the scan passes over. A slot that one links to must not be freed.
    note_links(ledger.descriptors.in_memory())
    if not regions.issuperset(skipped):
        raise Unavailable("more of the ledger has become unreadable")
    return known, links

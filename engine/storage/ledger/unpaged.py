"""Turns the ledger into what a pool without that feature stores, and back.

Such a pool lists every segment of metadata and every region in its boot area, and has the descriptors of data in
pages. It reads them all when it is opened.
"""

import numpy as np

from engine.arrays import Words
from engine.errors import Corruption
from engine.storage.descriptors import (
    COPIED_KINDS,
    ID_WORDS,
    PLAIN_WORDS,
    DescriptorRows,
    Kind,
    kind_in,
    link_word,
    original_in,
)
from engine.storage.ledger.descriptor_table import Descriptors
from engine.storage.ledger.directory import FIRST_DESCRIPTOR_REGION, Entry
from engine.storage.ledger.ledger import Ledger
from engine.storage.ledger.slot_rows import keys_of


def short_rows(rows: DescriptorRows) -> Words:
    """Returns the slot, the shape and the usage of each descriptor."""
    return np.column_stack((rows.slots, rows.words[:, :2]))


def id_rows(rows: DescriptorRows) -> Words:
    """Returns the slot and the id of each segment that has an id."""
    rows = rows.take(np.flatnonzero(rows.ids.any(axis=1)))
    return np.column_stack((rows.slots, rows.ids.reshape(len(rows), ID_WORDS)))


def require_possible(descriptors: Descriptors, rows: DescriptorRows) -> None:
    kinds = rows.kinds
    is_misplaced = not descriptors.are_slots(rows.slots).all() or (kinds[rows.slots < 0] == Kind.DATA).any()
    if is_misplaced or (kinds < 1).any() or not descriptors.are_slots(rows.copies).all():
        raise Corruption("a segment descriptor is impossible")


def load_descriptors(descriptors: Descriptors, short: Words) -> None:
    """Loads rows in the form of `short_rows`, whose slots must be free so far."""
    short = short[short[:, 1] != 0]
    words = np.pad(short[:, 1:], ((0, 0), (0, descriptors.table.width - 2)))
    rows = DescriptorRows(short[:, 0], words)
    require_possible(descriptors, rows)
    if descriptors.rows(rows.slots).shapes.any():
        raise Corruption("a segment has two descriptors")
    copies = rows.of_kind(Kind.COPY)
    originals = original_in(copies.shapes)
    positions = {slot: at for at, slot in enumerate(rows.slots.tolist())}
    for copy, original in zip(copies.slots.tolist(), originals.tolist(), strict=True):
        at = positions.get(original)
        if (
            at is None
            or (original < 0) != (copy < 0)
            or words[at, 2]
            or kind_in(words.item(at, 0)) not in COPIED_KINDS
        ):
            raise Corruption("a second copy belongs to no segment")
        words[at, 2] = link_word(copy)
    _keep(descriptors, rows)
    vacancy = descriptors.vacancy
    vacancy.ordinary.high = max(vacancy.ordinary.high, int(rows.slots.max(initial=-1)) + 1)
    vacancy.fast.high = max(vacancy.fast.high, -int(rows.slots.min(initial=0)))


def _keep(descriptors: Descriptors, rows: DescriptorRows) -> None:
    keys = keys_of(rows.slots)
    descriptors.table.load(np.sort(keys), rows.words[keys.argsort()])


def load_ids(descriptors: Descriptors, ids: Words, *kinds: Kind) -> None:
    """Loads rows in the form of `id_rows` for the segments of these kinds. Other rows are those of freed segments."""
    if descriptors.has_ids:
        rows = descriptors.rows(ids[:, 0])
        rows.words[:, PLAIN_WORDS:] = ids[:, 1:]
        _keep(descriptors, rows.of_kind(*kinds))


def load_directory(ledger: Ledger, regions: Words) -> list[Entry]:
    """Takes in the rows of a checkpoint for the regions, and returns their entries."""
    if (regions[:, 0] >= FIRST_DESCRIPTOR_REGION).any():
        raise Corruption("the boot area names a region that cannot exist")
    rows = np.column_stack((regions[:, 1:], ledger.descriptors.rows(regions[:, 1]).links))
    ledger.directory.table.load(regions[:, 0], rows)
    ledger.directory.region_count = len(regions)
    return [Entry(*row) for row in rows.tolist()]

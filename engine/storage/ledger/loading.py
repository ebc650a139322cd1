"""Brings a ledger into memory when a pool is opened. These are blocking calls, and write nothing."""

import numpy as np

from engine.errors import Corruption, Unavailable
from engine.storage.descriptors import COUNTED_KINDS, Descriptor, DescriptorRows, Kind
from engine.storage.ledger.directory import FIRST_DIRECTORY_REGION, Entry
from engine.storage.ledger.ledger import Ledger, LedgerRows
from engine.storage.ledger.slot_rows import raise_if_passing, slots_of
from engine.storage.ledger.tallies import USED
from engine.storage.ledger.unpaged import require_possible

# For an estimate of the number of regions: the most that a slot is likely to hold.
_REGIONS_PER_SLOT = 128
# No key has more bits, since the highest are the numbers of the directory's own regions.
_KEY_BITS = FIRST_DIRECTORY_REGION.bit_length()
# A stored tally must leave room in its word to count on.
_TALLY_LIMIT = 1 << 60


def load_unfiled(ledger: Ledger, rows: LedgerRows, high: int) -> list[Entry]:
    """Loads the newest row of each key, after which regions can be read. Returns the rows of the directory."""
    descriptors, (keys, words) = ledger.descriptors, np.split(rows.descriptors, [1], axis=1)
    keys, words = keys.ravel(), words[:, : descriptors.table.width]
    used = DescriptorRows(slots_of(keys), words).take(words[:, 0] != 0)
    require_possible(descriptors, used)
    if (
        any((part[:, 0] >> _KEY_BITS).any() for part in (rows.descriptors, rows.directory, rows.tallies))
        or (used.slots >= high).any()
    ):
        raise Corruption("a row of the ledger is impossible")
    ledger.begin_paging(is_switching=False)
    descriptors.table.load(keys, words)
    for table, part in ((ledger.directory.table, rows.directory), (ledger.tallies.table, rows.tallies)):
        table.load(part[:, 0], part[:, 1:])
    descriptors.debits = {slot: amount for slot, amount in rows.debits.tolist() if amount}
    vacancy = descriptors.vacancy
    vacancy.ordinary.high, vacancy.fast.high = min(high, len(descriptors)), descriptors.fast_count
    return [Entry(*row) for row in rows.directory[:, 1:].tolist() if any(row)]


def load_tallies(ledger: Ledger) -> None:
    """Reads the tallies, or counts them again if they are lost. It raises Unavailable if a read may yet succeed."""
    descriptors, table = ledger.descriptors, ledger.tallies.table
    row_count = ledger.tallies.row_count(descriptors.high, descriptors.fast_count)
    parts, failed = [], []
    for region in range(table.first_region, table.region_of(row_count - 1) + 1):
        try:
            parts.append(table.rows_in(region))
        except (Corruption, Unavailable) as error:
            raise_if_passing([error])
            failed.append(region)
    rows = None if failed else np.concatenate(parts)
    if (
        rows is not None
        and rows.min() >= 0
        and rows.max() < _TALLY_LIMIT
        and rows[0, 1] <= descriptors.fast_count
    ):
        ledger.tallies.load(rows)
        descriptors.clock, descriptors.vacancy.fast.high, ledger.directory.region_count = rows[0, :3].tolist()
    else:
        descriptors.vacancy.fast.high = recount(ledger)
        for region in failed:
            ledger.rescue(region)
    _start(ledger, descriptors.in_memory())


def recount(ledger: Ledger) -> int:
    """Counts the tallies anew, and returns how many slots at the start of the fast tier may be in use."""
    descriptors, tallies, fast_high = ledger.descriptors, ledger.tallies, 0
    tallies.clear()
    for is_fast, stretch in descriptors.stretches():
        high = descriptors.vacancy.fast.high if is_fast else descriptors.high
        rows, failures = descriptors.table.look_at_stretch(is_fast, stretch, high)
        raise_if_passing(failures.values())
        _count(ledger, rows)
        if is_fast:
            used_high = -int(rows.slots[rows.shapes != 0].min(initial=0))
            fast_high = max(fast_high, high if failures else used_high)
    slot_count = tallies.segment_count[Kind.TABLE] + tallies.segment_count[Kind.REGIONS]
    ledger.directory.region_count = ledger.directory.region_count or slot_count * _REGIONS_PER_SLOT
    tallies.mark_all_changed()
    return fast_high


def _count(ledger: Ledger, rows: DescriptorRows) -> None:
    ledger.tallies.count(rows)
    ledger.descriptors.clock = max(ledger.descriptors.clock, int(rows.births.max(initial=0)))


def count_unpaged(ledger: Ledger, high: int) -> None:
    """Counts the tallies and the free slots of a pool without a ledger, once all its descriptors are loaded."""
    descriptors = ledger.descriptors
    descriptors.vacancy.ordinary.high = max(descriptors.high, min(high, len(descriptors)))
    _count(ledger, rows := descriptors.in_memory())
    _start(ledger, rows)


def _start(ledger: Ledger, in_memory: DescriptorRows) -> None:
    descriptors = ledger.descriptors
    for is_fast, tier in ((False, descriptors.vacancy.ordinary), (True, descriptors.vacancy.fast)):
        tier.start(ledger.tallies.stretches(is_fast, tier.high)[:, USED])
    # These were held when they became empty, and the next checkpoint frees them.
    empty = in_memory.take(in_memory.live_bytes == 0).of_kind(*COUNTED_KINDS)
    for slot, row in zip(empty.slots.tolist(), empty.words.tolist(), strict=True):
        descriptors.put(slot, Descriptor(*row), Descriptor(*row))

"""The ledger: descriptors and the directory, as rows in checkpoints over rows in regions."""

import struct

from tests.golden.reader.encoding import WORD

DESCRIPTOR_REGIONS, TALLY_REGIONS, DIRECTORY_REGIONS = 1 << 38, 1 << 39, 1 << 40
FAST_KEYS = 1 << 30


def signed(value, bits=64):
    return value - (value >> bits - 1 << bits)


def slot_of(key):
    return key if key < FAST_KEYS else FAST_KEYS - 1 - key


def linked(link):
    return signed(link) >> 1 if link & 1 else None


class Ledger:
    """`tables` are the ledger's four tables in each checkpoint, oldest first. `load` must follow."""

    def __init__(self, tables, region_entries, has_ids):
        self.descriptors, self.directory, self.tallies, self.debits = (
            {key: row for each in own for key, *row in each} for own in zip(*tables, strict=True)
        )
        self._words, self._width = 2 * region_entries, 8 if has_ids else 4
        self.filed = []

    def load(self, read_region):
        """Adds the filed rows. `read_region` needs only those that are here when it is called."""
        # A region of the directory is listed in one with a higher number, or in a checkpoint.
        while unread := [region for region in self.directory if self._is_unread(region)]:
            region = max(unread)
            first, width, rows = (
                (DIRECTORY_REGIONS, 4, self.directory)
                if region >= DIRECTORY_REGIONS
                else (TALLY_REGIONS, 4, self.tallies)
                if region >= TALLY_REGIONS
                else (DESCRIPTOR_REGIONS, self._width, self.descriptors)
            )
            self.filed.append(region)
            stored = struct.iter_unpack(f"<{width}Q", read_region(region))
            for key, row in enumerate(stored, (region - first) * self._words // width):
                if any(row):
                    rows.setdefault(key, list(row))

    def _is_unread(self, region):
        return region >= DESCRIPTOR_REGIONS and region not in self.filed

    def slots(self):
        """The descriptor of each slot in use, with its debit paid."""
        slots = {slot_of(key): list(row) for key, row in self.descriptors.items() if row[0]}
        for slot, (amount,) in self.debits.items():
            if signed(slot) in slots:
                slots[signed(slot)][1] = slots[signed(slot)][1] + amount & WORD
        return slots

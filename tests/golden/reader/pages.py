"""Labels, checkpoints, segments and pages."""

import functools
import struct
from collections import defaultdict
from typing import NamedTuple

from tests.golden.reader.encoding import SECTOR, WORD, Tuples, checksum, doubled, number, round_up, xor
from tests.golden.reader.keys import slot_list, unlock
from tests.golden.reader.ledger import Ledger, linked, signed

TREE, INODES, NAMES, BUCKETS, PLACES, FINGERPRINTS, BLOCK_COUNTS, DESCRIPTORS = 1, 5, 6, 7, 8, 9, 10, 12
INDEX_LEVELS, INDEX_CHUNKS, INDEX, ID_PAGES, INDEX_RUNS = 14, 15, 16, 17, 21
NOTE_PAGES = 24
COLUMNS = {
    INODES: 16,
    PLACES: 2,
    FINGERPRINTS: 4,
    DESCRIPTORS: 2,
    INDEX_LEVELS: 2,
    INDEX_CHUNKS: 2,
    ID_PAGES: 4,
    INDEX_RUNS: 4,
    NOTE_PAGES: 16,
}
METADATA_COPIES, DEFERRED_WRITES, BYTE_RANGES, SEGMENT_IDS, BUCKET, ENCRYPTION, FAST_TIER = (
    1,
    2,
    4,
    8,
    16,
    32,
    64,
)
LEDGER, NOTES, PAGED_SUMMARIES = 128, 256, 512
# The kinds of segment that have a second copy, and the two kinds that come with that feature.
COPIED, TABLE, COPY, REBUILDABLE = (2, 3, 4), 4, 5, 6
# The kind that only a bucket has.
REGIONS = 7
# The types of some extensions of the label.
OWNERSHIP, CHECKPOINT_FLOOR, FAST_MEMBERS = 5, 6, 7


class Damaged(Exception):
    """No copy of something verifies."""


class Unknown(Exception):
    """The pool uses something that the reader's format does not have."""


class Checkpoint(NamedTuple):
    roots: list
    deltas: list
    moves: list
    descriptors: list
    regions: list
    ids: list
    ledger: list


def _stored_labels(member):
    ends = (member[:8192], member[len(member) // SECTOR * SECTOR - 8192 :][:8192])
    return [end for end in ends if end[:8] == b"lsfspool" and number(end[8:16]) == checksum(end[16:])]


def _key_slots(stored):
    return slot_list(stored[28:]) if number(stored[20:28]) & ENCRYPTION else None


def _unsealed_label(stored, keys):
    if (slots := _key_slots(stored)) is None:
        return None if keys.is_encrypted else stored
    label = keys.unseal("label", slots, stored[28 + len(slots) :][: 6144 + 32])
    return label and label.ljust(8192, b"\0")


def _generation(label):
    return number(label[60:68])


def _extensions(data):
    found = {}
    while len(data) >= 4 and (kind := number(data[:2])):
        length = number(data[2:4])
        found[kind], data = list(struct.unpack_from(f"<{length // 8}Q", data, 4)), data[4 + length :]
    return found


class Pages:
    """From the members' bytes up to cells. With `newest_format` 1, it accepts only what release 1.0.0 did.

    `key` is what the key file of an encrypted pool holds.
    """

    KNOWN_FEATURES = METADATA_COPIES | DEFERRED_WRITES | BYTE_RANGES | SEGMENT_IDS | ENCRYPTION | FAST_TIER
    KNOWN_FEATURES |= LEDGER | NOTES | PAGED_SUMMARIES

    def __init__(self, members, newest_format=2, key=None):
        self.encodings = set()
        # The slots that were read, and did not verify.
        self.damaged_slots = set()
        self._payloads, self._pages = {}, {}
        self.keys = self._unlock(members, key)
        labels = list(map(self._label, members))
        label = max(labels, key=_generation)
        self.version, self.features = struct.unpack_from("<IQ", label, 16)
        known = self.KNOWN_FEATURES if newest_format > 1 else 0
        if not 1 <= self.version <= newest_format or self.features & ~known:
            raise Unknown(f"format {self.version} with feature flags {self.features}")
        assert bool(self.features & ENCRYPTION) == self.keys.is_encrypted
        assert bool(self.features & SEGMENT_IDS) == bool(self.features & (BUCKET | ENCRYPTION))
        self.pool_id = label[28:44]
        self.slot_bytes, self._boot, self._journal, self._write_log, self._entries = struct.unpack_from(
            "<5I", label, 84
        )
        self._parity, _, self.is_clean, count = label[108:112]
        by_identity = {own[44:60]: member for own, member in zip(labels, members, strict=True)}
        size = 466 if self.version == 1 else 290
        records = [label[112 + size * index :][:size] for index in range(count)]
        self.paths = [record[34:].rstrip(b"\0").decode() for record in records]
        self.extensions = _extensions(label[112 + size * count :])
        self._members = {record[16]: by_identity[record[:16]] for record in records if record[17] in (1, 3)}
        assert bool(self.features & FAST_TIER) == (FAST_MEMBERS in self.extensions)
        self._fast_slots, self._fast_mask = self.extensions.get(FAST_MEMBERS, (0, 0))
        self._fixed = 2 * self._boot + self._journal + self._write_log
        self._recover()
        assert {shape >> 60 for shape in self.shapes.values()} <= self._allowed_kinds()

    def _unlock(self, members, key):
        return unlock(_key_slots(_stored_labels(members[0])[0]), key)

    def _label(self, member):
        labels = (_unsealed_label(stored, self.keys) for stored in _stored_labels(member))
        return max(filter(None, labels), key=_generation)

    def _allowed_kinds(self):
        return set(range(1 + (REBUILDABLE if self.features & METADATA_COPIES else TABLE)))

    def require(self, feature, structure):
        if not self.features & feature:
            raise Unknown(f"{structure} without its feature flag")

    def slot_offset(self, slot):
        assert slot >= -self._fast_slots
        return round_up(8192 + 2 * self._fixed, self.slot_bytes) + max(slot, -1 - slot) * self.slot_bytes

    def _tier_of(self, slot):
        return [member for at, member in self._members.items() if self._fast_mask >> at & 1 == (slot < 0)]

    def _copies(self, offset, length, distance):
        for member in self._members.values():
            for start in (offset, offset + distance):
                yield member[start : start + length]

    def _checkpoint(self, payload):
        tuples = Tuples(payload, self.encodings)
        roots, *rest = (tuples.table() for _ in range(5))
        assert len(roots) == 23
        ids = [] if tuples.is_at_end() else tuples.table()
        ledger = [] if tuples.is_at_end() else [tuples.table() for _ in range(4)]
        assert tuples.is_at_end() and (not ids or self.features & SEGMENT_IDS)
        if ledger:
            self.require(LEDGER, "a ledger")
        return Checkpoint([root for (root,) in roots], *rest, ids, ledger)

    def _boot_side(self):
        sides = []
        for side in (0, 1):
            for data in self._copies(8192 + side * self._boot, self._boot, self._fixed):
                stored, magic, pool_id, serial, length = struct.unpack_from("<Q8s16sQQ", data)
                if (magic, pool_id, stored) == (b"lsfsboot", self.pool_id, checksum(data[8 : 48 + length])):
                    sides.append((serial, self.keys.unseal("boot side", data[8:48], data[48 : 48 + length])))
        _, payload = max(side for side in sides if side[1])
        if self.keys.is_encrypted:
            return self._checkpoint(payload[16:]), struct.unpack_from("<QQ", payload)
        return self._checkpoint(payload), None

    def _records(self, offset, size, wanted_magic, position, chain):
        """The payload of each record, and the position and chain that follow it."""
        purpose = {b"lsfsjrnl": "journal", b"lsfswlog": "write log"}[wanted_magic]
        rings = list(self._copies(offset, size, self._fixed))
        while True:
            for ring in rings:
                start = position % size
                magic, pool_id, _, claimed, _, previous, length = struct.unpack_from("<8s16s5Q", ring, start)
                if (magic, pool_id, claimed, previous) != (wanted_magic, self.pool_id, position, chain):
                    continue
                end = start + round_up(64 + length + 16, SECTOR)
                record = ring[start:end] + ring[: max(0, end - size)]
                if struct.unpack("<QQ", record[-16:]) != (position, checksum(record[:-8])):
                    continue
                stored = record[64 : 64 + length]
                if (payload := self.keys.unseal(purpose, record[:64], stored)) is not None:
                    position, chain = position + len(record), self.keys.mark(stored) or number(record[-8:])
                    yield payload, (position, chain)
                    break
            else:
                return

    def _recover(self):
        boot, follows = self._boot_side()
        journal = list(self._records(8192 + 2 * self._boot, self._journal, b"lsfsjrnl", *boot.roots[6:8]))
        assert follows in (None, tuple(boot.roots[6:8]), *(end for _, end in journal))
        records = [self._checkpoint(payload) for payload, _ in journal]
        latest = [boot, *(record for record in records if record.roots[0] > boot.roots[0])]
        self.records_after_boot, self.roots = len(latest) - 1, latest[-1].roots
        assert self.roots[0] >= self.extensions.get(CHECKPOINT_FLOOR, [0])[0]
        delta_floor, table_floor, table_frozen, bookmark = self.roots[2:6]
        self.shapes = {signed(segment): shape for each in latest for segment, shape, _ in each.descriptors}
        self.copy_of = {
            signed(shape & 0xFFFFFFFF, 32): slot for slot, shape in self.shapes.items() if shape >> 60 == COPY
        }
        self.regions = {
            region: [signed(slot), *rest] for each in latest for region, slot, *rest in each.regions
        }
        self.ids = {signed(segment): words for each in latest for segment, *words in each.ids}
        self.ledger = None
        if latest[-1].ledger:
            self._load_ledger([each.ledger for each in latest if each.ledger])
        self.moved, dropped, self.deltas = {}, {}, defaultdict(list)
        for tag, page, *location in (move for record in records for move in record.moves):
            if tag >> 1 > (table_frozen if page // self._entries < bookmark else table_floor):
                self.moved[page] = location
            if tag & 1:
                dropped[page] = tag >> 1
        for tag, page, cell, value in (delta for record in records for delta in record.deltas):
            if tag >> 1 > max(delta_floor, dropped.get(page, 0)):
                self.deltas[page].append((tag, cell, value))

    def _load_ledger(self, tables):
        self.ledger = ledger = Ledger(tables, self._entries, self.features & SEGMENT_IDS)

        def take_rows():
            slots = ledger.slots()
            self.shapes = {slot: row[0] for slot, row in slots.items()}
            self.ids = {slot: row[4:] for slot, row in slots.items()}
            self.regions = {region: [signed(row[0]), *row[1:3]] for region, row in ledger.directory.items()}
            links = [(slot, row[2]) for slot, row in slots.items()]
            links += [(signed(row[0]), row[3]) for row in ledger.directory.values()]
            self.copy_of = {slot: linked(link) for slot, link in links if link}

        ledger.load(lambda region: take_rows() or self._region(region))
        take_rows()

    def operations(self):
        """The code, numbers and strings of each operation in the write log that the pages lack."""
        last, offset = self.roots[8], 8192 + 2 * self._boot + self._journal
        for payload, _ in self._records(offset, self._write_log, b"lsfswlog", *self.roots[9:11]):
            at = 0
            while at < len(payload):
                sequence, code, count, string_count = struct.unpack_from("<QHHI", payload, at)
                values = struct.unpack_from(f"<{count}q{string_count}I", payload, at + 16)
                at, strings = at + 16 + 8 * count + 4 * string_count, []
                for length in values[count:]:
                    strings.append(payload[at : at + length])
                    at += length
                if sequence > last + 1:
                    return
                if sequence > last:
                    last = sequence
                    yield code, values[:count], strings

    def _shape(self, segment):
        if self.ledger:
            return self.shapes.get(segment, 0)
        return self.shapes.get(segment) or self.cells(DESCRIPTORS, 2 * segment, 1)[0]

    def _id(self, segment):
        return self.ids[segment] if self.shapes.get(segment) else self.cells(ID_PAGES, 4 * segment, 4)

    def _decrypted(self, segment, stored):
        if not self.keys.is_encrypted:
            return stored
        words = self._id(segment)
        assert self.features & BUCKET or words[2:] == [0, 0]
        if (payload := self.keys.payload(struct.pack("<2Q", *words[:2]), stored)) is None:
            raise Damaged(f"the key of segment {segment} has not made it")
        return payload

    def payload(self, segment):
        if segment not in self._payloads:
            shape = self._shape(segment)
            slots = (segment, self.copy_of[segment]) if segment in self.copy_of else (segment,)
            stored = next(filter(None, (self._stripe(slot, shape) for slot in slots)), None)
            self._payloads[segment] = stored and self._decrypted(segment, stored)
        if self._payloads[segment] is None:
            raise Damaged(f"segment {segment}")
        return self._payloads[segment]

    def _stripe(self, slot, shape):
        """The joined bodies in a slot, or None unless every sector of every shard is right."""
        positions = [position for position in range(16) if shape >> 44 + position & 1]
        width, count, start = len(positions), shape >> 32 & 0xFFF, self.slot_offset(slot)
        shards = [
            self._members[positions[(index + slot) % width]][start : start + self.slot_bytes]
            for index in range(width)
        ]
        if (payload := self._verified(shards, count, shape & 0xFFFFFFFF)) is None:
            self.damaged_slots.add(slot)
        return payload

    def _verified(self, shards, count, stamp):
        xors = -(-count // 32)
        sectors = [[shard[n * SECTOR : (n + 1) * SECTOR] for n in range(count + xors)] for shard in shards]
        sums = b"".join(struct.pack("<I", checksum(each, bits=32)) for own in sectors for each in own[:count])
        sums = sums.ljust(round_up(8 + len(sums), SECTOR) - 8, b"\0")
        table = struct.pack("<Q", checksum(sums, stamp)) + sums
        for shard, own in zip(shards, sectors, strict=True):
            has_table = shard.startswith(table * (2 if len(shards) == 1 else 1), (count + xors) * SECTOR)
            if not has_table or own[count:] != [xor(own[first:count:xors]) for first in range(xors)]:
                return None
        bodies = [shard[: count * SECTOR] for shard in shards]
        data = bodies[: len(shards) - self._parity]
        if self._parity:
            q = functools.reduce(lambda higher, body: xor([doubled(higher), body]), reversed(data))
            assert bodies[len(data) :] == [xor(data), q][: self._parity]
        return b"".join(data)

    def _region_copies(self, region):
        """For each place that may hold a region: its slot, and its bytes if they verify."""
        (slot, index, stored), size = self.regions[region], 16 * self._entries + self.keys.overhead
        second = (self.copy_of[slot], 0) if slot in self.copy_of else (slot, self.slot_bytes // 2)
        for member in self._tier_of(slot):
            for home, skipped in ((slot, 0), second):
                start = self.slot_offset(home) + skipped + index * round_up(size, SECTOR)
                data = member[start : start + size]
                is_named = (self.keys.mark(data) or checksum(data)) == stored
                yield home, self.keys.unseal("region", struct.pack("<Q", region), data) if is_named else None

    def _region(self, region):
        for slot, data in self._region_copies(region):
            if data:
                return data
            self.damaged_slots.add(slot)
        raise Damaged(f"region {region}")

    def unprotected(self):
        """The segments of kinds 2 to 4 that lack a second copy, or of which either copy does not verify."""
        found = set()
        for segment, shape in self.shapes.items():
            if shape >> 60 not in COPIED:
                continue
            if segment not in self.copy_of:
                whole = False
            elif shape >> 60 != TABLE:
                whole = self._stripe(segment, shape) and self._stripe(self.copy_of[segment], shape)
            else:
                regions = [region for region, (slot, _, _) in self.regions.items() if slot == segment]
                whole = all(sum(bool(data) for _, data in self._region_copies(each)) > 1 for each in regions)
            if not whole:
                found.add(segment)
        return found

    def summary(self, segment):
        payload = self.payload(segment)
        length, stored = struct.unpack("<IQ", payload[-12:])
        assert checksum(payload[-12 - length : -12]) == stored
        return {item for (item,) in Tuples(payload[-12 - length : -12], self.encodings).table()}

    def _location(self, page):
        region, entry = divmod(page, self._entries)
        if page in self.moved or region not in self.regions:
            return self.moved.get(page, (0, 0))
        return struct.unpack_from("<QQ", self._region(region), 16 * entry)

    def stored(self, page):
        place, seal = self._location(page)
        if not seal:
            return None
        if not seal & 0xFFFF:
            raise Damaged(f"page {page:#x} was lost")
        segment = signed(place >> 32, 32)
        data = self.payload(segment)[place & 0xFFFFFFFF :][: seal & 0xFFFF]
        assert checksum(data, bits=47) == seal >> 16 and page in self.summary(segment)
        return data

    def _build(self, page):
        cells, included = [0] * 512, 0
        if data := self.stored(page):
            own_id, included = struct.unpack_from("<QQ", data)
            rows = Tuples(data[16:], self.encodings).piece()
            assert own_id == page and len(rows[0]) == COLUMNS.get(page >> 40, 1)
            cells = [cell for row in rows for cell in row]
        for tag, cell, value in self.deltas.get(page, ()):
            if tag >> 1 > included:
                cells[cell] = (cells[cell] if tag & 1 else 0) + value & WORD
        return cells

    def cells(self, kind, first, count):
        found = []
        for cell in range(first, first + count):
            page = kind << 40 | cell >> 9
            if page not in self._pages:
                self._pages[page] = self._build(page)
            found.append(self._pages[page][cell & 511])
        return found

    def bytes(self, kind, first, count):
        return struct.pack(f"<{count}Q", *self.cells(kind, first, count))

    def resident(self, kind):
        return self.cells(kind, 512, self.cells(kind, 0, 1)[0])

"""A reader for cleanly closed pools that follows docs/format.md, and imports nothing from lsfs.

It needs every member, and verifies where it could repair. It knows the codecs none and LZ4.
"""

import functools
import struct
from collections import defaultdict
from typing import NamedTuple

import lz4.block
import xxhash
from blake3 import blake3

SECTOR = 4096
WORD = (1 << 64) - 1
TREE, INODES, NAMES, BUCKETS, PLACES, FINGERPRINTS, BLOCK_COUNTS, DESCRIPTORS = 1, 5, 6, 7, 8, 9, 10, 12
INDEX_LEVELS, INDEX_CHUNKS, INDEX = 14, 15, 16
COLUMNS = {INODES: 16, PLACES: 2, FINGERPRINTS: 4, DESCRIPTORS: 2, INDEX_LEVELS: 2, INDEX_CHUNKS: 2}


def checksum(data, seed=0, bits=63):
    return xxhash.xxh3_64_intdigest(data, seed) & (1 << bits) - 1


def number(data):
    return int.from_bytes(data, "little")


def round_up(value, unit):
    return -(-value // unit) * unit


def xor(pieces):
    return functools.reduce(int.__xor__, map(number, pieces)).to_bytes(len(pieces[0]), "little")


def doubled(data):
    return data.translate(bytes(byte << 1 ^ (0x11D if byte & 0x80 else 0) for byte in range(256)))


class Tuples:
    """Decodes pieces and tables from a buffer, and adds the encodings that it meets to `seen`."""

    def __init__(self, data, seen):
        self._data, self._at, self._seen = data, 0, seen

    def _take(self, size):
        self._at += size
        return number(self._data[self._at - size : self._at])

    def _column(self, rows):
        encoding = ("raw", "bases", "runs")[self._take(1)]
        self._seen.add(encoding)
        if encoding == "raw":
            return [self._take(8) for _ in range(rows)]
        if encoding == "runs":
            step = self._take(8)
            runs = [(self._take(8), self._take(2)) for _ in range(self._take(2))]
            return [first + i * step & WORD for first, length in runs for i in range(length)]
        b, k = self._take(1), self._take(1)
        bases = [self._take(8) for _ in range(self._take(2))]
        self._seen.add("several bases" if b else "one base")
        packed = self._take(round_up(rows * (b + k), 8) // 8)
        codes = [(packed >> row * (b + k)) % (1 << b + k) for row in range(rows)]
        return [bases[code >> k] + code % (1 << k) & WORD for code in codes]

    def piece(self):
        rows, columns = self._take(2), self._take(1)
        return list(zip(*(self._column(rows) for _ in range(columns if rows else 0)), strict=True))

    def table(self):
        rows = piece = self.piece()
        while len(piece) == 2048:
            rows = rows + (piece := self.piece())
        return rows


class Checkpoint(NamedTuple):
    roots: list
    deltas: list
    moves: list
    descriptors: list
    regions: list


class Inode(NamedTuple):
    size: int
    mode: int
    root: int
    height: int
    is_snapshot: bool
    name_length: int
    parent: int
    hash_next: int
    next: int
    first_child: int


def _label(member):
    ends = (member[:8192], member[len(member) // SECTOR * SECTOR - 8192 :][:8192])
    valid = [end for end in ends if end[:8] == b"lsfspool" and number(end[8:16]) == checksum(end[16:])]
    return max(valid, key=_generation)


def _generation(label):
    return number(label[60:68])


class Pages:
    """From the members' bytes up to cells."""

    def __init__(self, members):
        self.encodings = set()
        self._payloads, self._pages = {}, {}
        label = max(map(_label, members), key=_generation)
        assert struct.unpack_from("<IQ", label, 16) == (1, 0)
        self.pool_id = label[28:44]
        self._slot, self._boot, self._journal, write_log, self._entries = struct.unpack_from("<5I", label, 84)
        self._parity, _, self.is_clean, count = label[108:112]
        by_identity = {_label(member)[44:60]: member for member in members}
        records = [label[112 + 466 * index :][:466] for index in range(count)]
        self._members = {record[16]: by_identity[record[:16]] for record in records if record[17] in (1, 3)}
        self._fixed = 2 * self._boot + self._journal + write_log
        self._slots = round_up(8192 + 2 * self._fixed, self._slot)
        self._recover()

    def _copies(self, offset, length, distance):
        for member in self._members.values():
            for start in (offset, offset + distance):
                yield member[start : start + length]

    def _checkpoint(self, payload):
        tuples = Tuples(payload, self.encodings)
        roots, *rest = (tuples.table() for _ in range(5))
        assert len(roots) == 23
        return Checkpoint([root for (root,) in roots], *rest)

    def _boot_side(self):
        sides = []
        for side in (0, 1):
            for data in self._copies(8192 + side * self._boot, self._boot, self._fixed):
                stored, magic, pool_id, serial, length = struct.unpack_from("<Q8s16sQQ", data)
                if (magic, pool_id, stored) == (b"lsfsboot", self.pool_id, checksum(data[8 : 48 + length])):
                    sides.append((serial, data[48 : 48 + length]))
        return self._checkpoint(max(sides)[1])

    def _journal_records(self, position, chain):
        while True:
            for ring in self._copies(8192 + 2 * self._boot, self._journal, self._fixed):
                data = ring[position % len(ring) :] + ring[: position % len(ring)]
                magic, pool_id, _, claimed, _, previous, length = struct.unpack_from("<8s16s5Q", data)
                record = data[: round_up(64 + length + 16, SECTOR)]
                head_fits = (magic, pool_id, claimed, previous) == (
                    b"lsfsjrnl",
                    self.pool_id,
                    position,
                    chain,
                )
                if head_fits and struct.unpack("<QQ", record[-16:]) == (position, checksum(record[:-8])):
                    yield self._checkpoint(record[64 : 64 + length])
                    position, chain = position + len(record), number(record[-8:])
                    break
            else:
                return

    def _recover(self):
        boot = self._boot_side()
        records = list(self._journal_records(*boot.roots[6:8]))
        latest = [boot, *(record for record in records if record.roots[0] > boot.roots[0])]
        self.records_after_boot = len(latest) - 1
        delta_floor, table_floor, table_frozen, bookmark = latest[-1].roots[2:6]
        self._shapes = {segment: shape for each in latest for segment, shape, _ in each.descriptors}
        self._regions = {region: where for each in latest for region, *where in each.regions}
        self._moved, dropped, self._deltas = {}, {}, defaultdict(list)
        for tag, page, *location in (move for record in records for move in record.moves):
            if tag >> 1 > (table_frozen if page // self._entries < bookmark else table_floor):
                self._moved[page] = location
            if tag & 1:
                dropped[page] = tag >> 1
        for tag, page, cell, value in (delta for record in records for delta in record.deltas):
            if tag >> 1 > max(delta_floor, dropped.get(page, 0)):
                self._deltas[page].append((tag, cell, value))

    def payload(self, segment):
        if segment not in self._payloads:
            shape = self._shapes.get(segment) or self.cells(DESCRIPTORS, 2 * segment, 1)[0]
            self._payloads[segment] = self._read_stripe(segment, shape)
        return self._payloads[segment]

    def _read_stripe(self, segment, shape):
        positions = [position for position in range(16) if shape >> 44 + position & 1]
        width, count, start = len(positions), shape >> 32 & 0xFFF, self._slots + segment * self._slot
        shards = [
            self._members[positions[(index + segment) % width]][start : start + self._slot]
            for index in range(width)
        ]
        sectors = [[shard[at : at + SECTOR] for at in range(0, len(shard), SECTOR)] for shard in shards]
        sums = b"".join(struct.pack("<I", checksum(each, bits=32)) for own in sectors for each in own[:count])
        sums = sums.ljust(round_up(8 + len(sums), SECTOR) - 8, b"\0")
        table, xors = struct.pack("<Q", checksum(sums, shape & 0xFFFFFFFF)) + sums, -(-count // 32)
        for shard, own in zip(shards, sectors, strict=True):
            assert own[count : count + xors] == [xor(own[first:count:xors]) for first in range(xors)]
            assert shard[(count + xors) * SECTOR :].startswith(table * (2 if width == 1 else 1))
        bodies = [shard[: count * SECTOR] for shard in shards]
        data = bodies[: width - self._parity]
        q = functools.reduce(lambda higher, body: xor([doubled(higher), body]), reversed(data))
        assert bodies[len(data) :] == [xor(data), q][: self._parity]
        return b"".join(data)

    def summary(self, segment):
        payload = self.payload(segment)
        length, stored = struct.unpack("<IQ", payload[-12:])
        assert checksum(payload[-12 - length : -12]) == stored
        return {item for (item,) in Tuples(payload[-12 - length : -12], self.encodings).table()}

    def _location(self, page):
        region, entry = divmod(page, self._entries)
        if page in self._moved or region not in self._regions:
            return self._moved.get(page, (0, 0))
        (slot, index, stored), size = self._regions[region], 16 * self._entries
        copies = self._copies(self._slots + slot * self._slot + index * size, size, self._slot // 2)
        return struct.unpack_from(
            "<QQ", next(copy for copy in copies if checksum(copy) == stored), 16 * entry
        )

    def stored(self, page):
        place, seal = self._location(page)
        if not seal:
            return None
        data = self.payload(place >> 32)[place & 0xFFFFFFFF :][: seal & 0xFFFF]
        assert checksum(data, bits=47) == seal >> 16 and page in self.summary(place >> 32)
        return data

    def _build(self, page):
        cells, included = [0] * 512, 0
        if data := self.stored(page):
            own_id, included = struct.unpack_from("<QQ", data)
            rows = Tuples(data[16:], self.encodings).piece()
            assert own_id == page and len(rows[0]) == COLUMNS.get(page >> 40, 1)
            cells = [cell for row in rows for cell in row]
        for tag, cell, value in self._deltas[page]:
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


class Files:
    """From cells up to names and content."""

    def __init__(self, pages):
        self._pages = pages
        self.codecs = set()

    def inode(self, index):
        record = self._pages.bytes(INODES, 16 * index, 16)
        return Inode(*struct.unpack_from("<QI36xQ12xB?HI4xII4xI", record))

    def _name(self, index):
        return self._pages.bytes(NAMES, 32 * index, 32)[: self.inode(index).name_length]

    def walk(self, directory=1, prefix=b""):
        """Every path, by way of the directories' lists."""
        child = self.inode(directory).first_child
        while child:
            yield prefix + self._name(child)
            yield from self.walk(child, prefix + self._name(child) + b"/")
            child = self.inode(child).next

    def lookup(self, path):
        """An inode, by way of the hash chains."""
        index = 1
        for name in path.split(b"/"):
            parent = index
            digest = blake3(struct.pack("<I", parent) + name, key=self._pages.pool_id * 2).digest()
            (index,) = self._pages.cells(BUCKETS, number(digest[:4]) % (1 << 18), 1)
            while (self.inode(index).parent, self._name(index)) != (parent, name):
                assert index, f"{path} is not in its hash chain"
                index = self.inode(index).hash_next
        return self.inode(index)

    def blocks(self, inode):
        return dict(self._blocks_under(inode.root, inode.height, 0))

    def _blocks_under(self, entry, level, first):
        tag, value = entry >> 60, entry & (1 << 60) - 1
        assert tag < 4, "a part of the map is lost"
        if tag == 3:
            for index, child in enumerate(self._pages.cells(TREE, 512 * value, 512)):
                yield from self._blocks_under(child, level - 1, first + (index << 9 * level))
        elif tag:
            yield first, self.virtual_block(value) if tag == 1 else struct.pack("<I", value) * 1024

    def virtual_block(self, address):
        place, seal = self._pages.cells(PLACES, 2 * address, 2)
        group = self._pages.payload(place >> 34)[place >> 8 & (1 << 26) - 1 :][: seal & 0xFFFF]
        self.codecs.add(codec := place >> 6 & 3)
        if codec:
            assert codec == 1, "this reader has no Zstandard"
            group = lz4.block.decompress(group, uncompressed_size=((place >> 3 & 7) + 1) * SECTOR)
        block = group[(place & 7) * SECTOR :][:SECTOR]
        assert checksum(block, bits=47) == seal >> 16
        assert blake3(block).digest() == self._pages.bytes(FINGERPRINTS, 4 * address, 4)
        assert self._pages.cells(BLOCK_COUNTS, address, 1)[0] > 1
        return block


def filter_bits(key, lines):
    mixed = key * 0x9E3779B97F4A7C15 & WORD
    mixed = (mixed ^ mixed >> 32) * 0xD6E8FEB86659FD93 & WORD
    line = (mixed >> 32) * lines >> 32
    mixed = (mixed ^ mixed >> 32) * 0xD6E8FEB86659FD93 & WORD
    return {512 * line + (mixed >> 55 - 9 * i) % 512 for i in range(6)}


def index_chunks(pages):
    """The Bloom filter and the tuples of each chunk of a stored level."""
    serials, chunks = set(pages.resident(INDEX_LEVELS)[::2]) - {0}, pages.resident(INDEX_CHUNKS)
    for chunk, (head, first_key) in enumerate(zip(chunks[::2], chunks[1::2], strict=True)):
        if head >> 28 in serials:
            first = INDEX << 40 | 128 * chunk
            bloom, *parts = (pages.stored(first + part) for part in range(2 + (head >> 20 & 0xFF)))
            directory, *pieces = (Tuples(part, pages.encodings).piece() for part in parts)
            assert directory == [piece[0][:1] for piece in pieces] and directory[0] == (first_key,)
            assert sum(map(len, pieces)) == head & 0xFFFFF
            yield bloom, [row for piece in pieces for row in piece]

"""Inodes, names and the content of files, as the pages have them."""

import struct
from typing import NamedTuple

import lz4.block
import zstandard
from blake3 import blake3

from tests.golden.reader.encoding import SECTOR, checksum, number
from tests.golden.reader.pages import (
    BLOCK_COUNTS,
    BUCKETS,
    BYTE_RANGES,
    DEFERRED_WRITES,
    FINGERPRINTS,
    INODES,
    NAMES,
    NOTE_PAGES,
    NOTES,
    PLACES,
    TREE,
    Unknown,
)

# The tags of a map's entries, and the bits beneath the tag.
VIRTUAL, PATTERN, TREE_PAGE, LOST, LAYERED = range(1, 6)
VALUE = (1 << 60) - 1
LAYERS_START = 1 << 44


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
    note: int
    patch: int


class Files:
    """From cells up to names and content."""

    def __init__(self, pages):
        self._pages = pages
        self.codecs = set()
        # For the content of each block that was read: the segment, offset and length of its group.
        self.groups = {}

    def inode(self, index):
        record = self._pages.bytes(INODES, 16 * index, 16)
        inode = Inode(*struct.unpack("<QI36xQ12xB?HI4xII4xI4xI16xQ", record))
        assert not inode.patch or self._pages.features & DEFERRED_WRITES
        return inode

    def note(self, inode):
        """The bytes of an inode's note, or nothing."""
        if inode.note:
            self._pages.require(NOTES, "a note")
        return self._pages.bytes(NOTE_PAGES, 16 * inode.note, 16) if inode.note else b""

    def name(self, index):
        return self._pages.bytes(NAMES, 32 * index, 32)[: self.inode(index).name_length]

    def walk(self, directory=1, prefix=b""):
        """Every path, by way of the directories' lists."""
        child = self.inode(directory).first_child
        while child:
            yield prefix + self.name(child)
            yield from self.walk(child, prefix + self.name(child) + b"/")
            child = self.inode(child).next

    def lookup(self, path):
        """An inode, by way of the hash chains."""
        index = 1
        for name in path.split(b"/"):
            parent = index
            digest = blake3(struct.pack("<I", parent) + name, key=self._pages.pool_id * 2).digest()
            (index,) = self._pages.cells(BUCKETS, number(digest[:4]) % (1 << 18), 1)
            while (self.inode(index).parent, self.name(index)) != (parent, name):
                assert index, f"{path} is not in its hash chain"
                index = self.inode(index).hash_next
        return self.inode(index)

    def blocks(self, inode):
        """What the map holds, and over that what the patch holds."""
        blocks = {at: self._block(entry) for at, entry in self._entries(inode.root, inode.height)}
        layered = self.layered(inode)
        for at, entry in self.patch_entries(inode).items():
            if at in layered:
                base, layers = layered[at]
                block = self._block(base) if base else blocks.get(at, bytes(SECTOR))
                for data, mask in layers:
                    block = bytes(
                        new if covers else old for old, new, covers in zip(block, data, mask, strict=True)
                    )
                blocks[at] = block
            elif at < LAYERS_START:
                blocks[at] = self._block(entry)
        return blocks

    def patch_entries(self, inode):
        return dict(self._entries(inode.patch, 4))

    def layered(self, inode):
        """For each block with layers: the entry of its base, and the bytes and mask of each, lowest first."""
        entries, found = self.patch_entries(inode), {}
        for at, entry in entries.items():
            if entry >> 60 != LAYERED and at < LAYERS_START:
                continue
            self._pages.require(BYTE_RANGES, "a layer")
            if at < LAYERS_START:
                count = entry & VALUE
                assert 1 <= count <= 31
                base, _, *rest = (entries.get(LAYERS_START + 64 * at + n, 0) for n in range(2 * count + 2))
                assert all(rest), "a layer is lost"
                parts = list(map(self._block, rest))
                found[at] = (base, list(zip(parts[::2], parts[1::2], strict=True)))
        return found

    def _entries(self, entry, level, first=0):
        """The number and entry of each block of a tree that is not a hole."""
        if entry >> 60 == TREE_PAGE:
            for index, child in enumerate(self._pages.cells(TREE, 512 * (entry & VALUE), 512)):
                yield from self._entries(child, level - 1, first + (index << 9 * level))
        elif entry:
            assert entry >> 60 != LOST, "a part of the map is lost"
            assert level < 0, "only a leaf names blocks"
            yield first, entry

    def _block(self, entry):
        tag, value = entry >> 60, entry & VALUE
        if tag == VIRTUAL:
            return self.virtual_block(value)
        if entry and tag != PATTERN:
            raise Unknown(f"tag {tag} in this place")
        return struct.pack("<I", value) * 1024

    def virtual_block(self, address):
        place, seal = self._pages.cells(PLACES, 2 * address, 2)
        group = self._pages.payload(place >> 34)[place >> 8 & (1 << 26) - 1 :][: seal & 0xFFFF]
        self.codecs.add(codec := place >> 6 & 3)
        size = ((place >> 3 & 7) + 1) * SECTOR
        if codec == 1:
            group = lz4.block.decompress(group, uncompressed_size=size)
        elif codec == 2:
            group = zstandard.decompress(group, max_output_size=size)
        block = group[(place & 7) * SECTOR :][:SECTOR]
        assert checksum(block, bits=47) == seal >> 16
        fingerprint = blake3(block, key=self._pages.keys.fingerprint_key).digest()
        assert fingerprint == self._pages.bytes(FINGERPRINTS, 4 * address, 4)
        self.groups[block] = (place >> 34, place >> 8 & (1 << 26) - 1, seal & 0xFFFF)
        assert self._pages.cells(BLOCK_COUNTS, address, 1)[0] > 1
        return block

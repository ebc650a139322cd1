"""Inodes and names in pages. Every change touches a few cells, however many inodes there are.

Inodes are an array. A directory's children form a doubly linked list through them, and names are found
through one hash table for the pool, whose chains also run through the inodes.
"""

import contextlib
import errno
import stat
import weakref
from collections import deque
from collections.abc import Iterator
from itertools import islice

import numpy as np
from blake3 import blake3

from engine.arrays import BLOCK_BYTES, words
from engine.datapath.lun import NOTE_BYTES, Attributes, Lun
from engine.encoding.cell_words import PAGE_CELLS, index_of, page_of
from engine.errors import Corruption, Refused, Unavailable
from engine.metadata.page_store import PageStore
from engine.metadata.pages import PageKind
from engine.storage.fetcher import each
from engine.volumes.inode import (
    FIELD_LIMIT,
    HASH_NEXT,
    NAME_HASH,
    NEXT_SIBLING,
    NOTE,
    ORPHANS,
    PARENT,
    RECORD_CELLS,
    Inode,
    LinkField,
    decode_inode,
)

MAX_INODES = 1 << 22
_BUCKETS = 1 << 18
_NAME_CELLS = 32
_NOTE_CELLS = NOTE_BYTES // 8
# The pages of so many inodes yet to be made are preloaded too.
_SPARE_INODES = 64
_RECENT_INODES = 4096
_INODES, _NAMES, _HEADS = (kind.first_cell for kind in (PageKind.INODES, PageKind.NAMES, PageKind.BUCKETS))


class Catalog:
    """Loads and stores inodes, their names and their notes. Its methods that read are looks."""

    def __init__(self, store: PageStore, pool_id: bytes) -> None:
        self._store = store
        self._roots = store.roots
        # Keyed, so that nobody can choose names that all fall into one chain.
        self._hash_key = pool_id * 2
        # One object for an inode as long as anything refers to it, and recent ones a little longer.
        self._loaded: weakref.WeakValueDictionary[int, Inode] = weakref.WeakValueDictionary()
        self._recent: deque[Inode] = deque(maxlen=_RECENT_INODES)
        # Directories stay, so that the path of an open file needs no device.
        self._directories: dict[int, Inode] = {}
        # The inodes that have a patch, as far as they have been loaded.
        self.patched: dict[int, Inode] = {}
        # The same for those that have a note, by the note's number.
        self.noted: dict[int, Inode] = {}
        # Every walk is bounded by this count, and the record of an inode that was ever made is never blank.
        high = self._roots.inode_high
        last = _INODES + RECORD_CELLS * high
        if high > MAX_INODES or (
            high and store.is_readable(page_of(last)) and not any(self._bytes(last, RECORD_CELLS))
        ):
            raise Corruption("the catalog counts inodes that were never made")

    def get(self, number: int) -> Inode:
        inode = self._loaded.get(number)
        if inode is None:
            if not 0 <= number <= min(self._roots.inode_high, MAX_INODES):
                raise Corruption(f"inode {number} is named, but was never made")
            self._load(number)
            record = self._bytes(_INODES + RECORD_CELLS * number, RECORD_CELLS)
            inode = decode_inode(number, record, self._bytes(_NAMES + _NAME_CELLS * number, _NAME_CELLS))
            self._loaded[number] = inode
            self._recent.append(inode)
            self._keep(inode)
        return inode

    def page_counts(self, spare_inodes: int = 0) -> dict[PageKind, int]:
        """Returns how many pages of each kind the catalog may have used, or would with so many more inodes."""
        count = self._roots.inode_high + 1 + spare_inodes
        cells = {
            PageKind.INODES: RECORD_CELLS * count,
            PageKind.NAMES: _NAME_CELLS * count,
            PageKind.BUCKETS: _BUCKETS,
            # A new note gets the lowest free number, so none has a higher one than there are inodes.
            PageKind.NOTES: _NOTE_CELLS * count,
        }
        return {kind: -(-length // PAGE_CELLS) for kind, length in cells.items()}

    def preload(self) -> None:
        """Blocking call. Brings a small catalog into memory, where it outlasts a device that stops answering."""
        counts = self.page_counts(_SPARE_INODES)
        pages = [kind.first_page + np.arange(counts[kind]) for kind in counts if kind != PageKind.NOTES]
        self._store.preload_catalog(np.concatenate(pages))

    def _keep(self, inode: Inode) -> None:
        if inode.note:
            self.noted[inode.note] = inode
        for kept, belongs in ((self._directories, inode.is_directory), (self.patched, inode.patch.root)):
            if belongs:
                kept[inode.id] = inode
            else:
                kept.pop(inode.id, None)

    def _load(self, number: int) -> None:
        cells = words(_INODES + RECORD_CELLS * number, _NAMES + _NAME_CELLS * number)
        self._store.get(cells)

    def _bytes(self, cell: int, count: int) -> bytes:
        return self._store.page(page_of(cell))[index_of(cell) :][:count].tobytes()

    def has_note(self, number: int) -> bool:
        """A look that returns whether an inode has a note, without loading the inode."""
        return bool(self._read_field(number, NOTE))

    def read_note(self, note: int) -> bytes:
        """A look that returns the content of a note."""
        return self._bytes(PageKind.NOTES.first_cell + _NOTE_CELLS * note, _NOTE_CELLS)

    def prepare_note(self, note: int) -> None:
        """The look for `set_note`."""
        if note:
            self._store.is_readable(page_of(PageKind.NOTES.first_cell + _NOTE_CELLS * note))

    def set_note(self, inode: Inode, note: int, content: bytes) -> None:
        """Gives an inode a note, or with number 0 takes its note away.

        A page of notes that gives no answer is written blindly, and one that is damaged is begun anew.
        """
        if inode.note != note:
            self.noted.pop(inode.note, None)
            inode.note = note
            self.save(inode)
        if note:
            cells = PageKind.NOTES.first_cell + _NOTE_CELLS * note + np.arange(_NOTE_CELLS)
            with contextlib.suppress(Unavailable):
                if not self._store.is_sound(page := page_of(int(cells[0]))):
                    self._store.clear(page)
            self._store.set(cells, np.frombuffer(content, np.int64))

    def name_hash(self, parent: int, name: bytes) -> int:
        return int.from_bytes(
            blake3(parent.to_bytes(4, "little") + name, key=self._hash_key).digest(4), "little"
        )

    def _read_field(self, number: int, link: LinkField) -> int:
        """Returns one field of an inode's record, which is much quicker than loading the inode."""
        return link.read(self._store.cell(_INODES + RECORD_CELLS * (number % FIELD_LIMIT) + link.cell))

    def _chain(self, first: int, link: LinkField) -> Iterator[int]:
        for _ in range(self._roots.inode_high + 1):
            if not first:
                return
            yield first
            first = self._read_field(first, link)
        raise Corruption("a list in the catalog runs in a circle")

    def _bucket(self, name_hash: int) -> Iterator[int]:
        return self._chain(self._store.cell(_HEADS + name_hash % _BUCKETS), HASH_NEXT)

    def lookup(self, parent: int, name: bytes) -> Inode | None:
        name_hash = self.name_hash(parent, name)
        for number in self._bucket(name_hash):
            is_likely = (
                self._read_field(number, NAME_HASH) == name_hash
                and self._read_field(number, PARENT) == parent
            )
            if is_likely and self.get(number).name == name:
                return self.get(number)
        return None

    def children(self, directory: Inode, after: int = 0) -> Iterator[int]:
        """Yields a directory's inode numbers, newest first, or those after one.

        The catalog must not change meanwhile.
        """
        return islice(self._chain(after or directory.first_child, NEXT_SIBLING), bool(after), None)

    def numbers(self) -> range:
        """Returns the number of every inode that is in use, or ever was."""
        return range(1, min(self._roots.inode_high, MAX_INODES) + 1)

    def path(self, inode: Inode) -> bytes | None:
        """A look that gives the path from the root, without a leading slash. None for an orphan."""
        names: list[bytes] = []
        for _ in range(self._roots.inode_high + 1):
            if inode.parent == inode.id:
                return b"/".join(reversed(names)) if inode.id else None
            names.append(inode.name)
            inode = self.get(inode.parent)
        raise Corruption("a directory is its own ancestor")

    def require_room(self, count: int) -> None:
        free = self._roots.inode_free
        for _ in range(count - (MAX_INODES - self._roots.inode_high)):
            if not free:
                raise Refused(errno.ENOSPC, f"a pool holds at most {MAX_INODES:,} files and directories")
            free = self.get(free).next

    def prepare_allocation(self, count: int) -> None:
        """The look for so many calls of `allocate`."""
        free, high = self._roots.inode_free, self._roots.inode_high
        for _ in range(count):
            if free:
                free = self._prepare(free).next
            else:
                self._load(high := high + 1)

    def prepare_link(self, parent: Inode, name: bytes) -> None:
        """The look for `link`."""
        self._prepare(parent.id)
        self._prepare(parent.first_child)
        if name:
            each(self._prepare, list(self._bucket(self.name_hash(parent.id, name))))

    def prepare_unlink(self, inode: Inode) -> None:
        """The look for `unlink`."""
        chain = list(self._bucket(inode.name_hash)) if inode.name else []
        each(self._prepare, [inode.id, inode.parent, inode.previous, inode.next, *chain])

    def _prepare(self, number: int) -> Inode:
        """Loads the pages too, since walks read those, and an inode that nothing refers to may be dropped."""
        inode = self.get(number)
        self._load(number)
        return inode

    def allocate(self, attributes: Attributes, snapshot_identity: bytes | None = None) -> Inode:
        """Returns a new inode for the caller to link.

        Replay frees and allocates in the same order, so numbers agree.
        """
        if self._roots.inode_free:
            inode = self.get(self._roots.inode_free)
            self._roots.inode_free, inode.next = inode.next, 0
        else:
            self._roots.inode_high += 1
            inode = self.get(self._roots.inode_high)
        inode.set_attributes(attributes)
        inode.generation = (inode.generation + 1) % FIELD_LIMIT
        inode.is_snapshot = snapshot_identity is not None
        inode.identity = snapshot_identity or inode.identity
        inode.writable = inode.is_file and not inode.is_snapshot
        return inode

    def free(self, inode: Inode) -> None:
        """Frees an inode that is unlinked and has empty trees. Its object stays dead even if the number is reused."""
        inode.set_attributes(Attributes())
        inode.writable = False
        self._count(inode, inode.attributes())
        # A list whose head was never made leads nowhere, so it is begun anew.
        head = self._roots.inode_free if 0 <= self._roots.inode_free <= self._roots.inode_high else 0
        blank = Inode(inode.id, generation=inode.generation, next=head)
        blank.stored_cells = inode.stored_cells
        self._loaded[inode.id], self._roots.inode_free = blank, inode.id
        self.save(blank)

    def link(self, inode: Inode, parent: Inode, name: bytes) -> None:
        if name:
            inode.name_hash = self.name_hash(parent.id, name)
            head = _HEADS + inode.name_hash % _BUCKETS
            inode.hash_next = self._store.cell(head)
            self._store.set(words(head), inode.id)
            cells = np.frombuffer(name + bytes(-len(name) % 8), np.int64)
            self._store.set(_NAMES + _NAME_CELLS * inode.id + np.arange(len(cells)), cells)
        inode.name, inode.parent, inode.previous, inode.next = name, parent.id, 0, parent.first_child
        changed = [inode, parent]
        if inode.next:
            changed.append(self.get(inode.next))
            changed[-1].previous = inode.id
        parent.first_child = inode.id
        parent.subdirectories += inode.is_directory
        self.save(*changed)

    def unlink(self, inode: Inode) -> None:
        parent = self.get(inode.parent)
        changed = [inode, parent]
        if inode.name:
            chain = list(self._bucket(inode.name_hash))
            if inode.id not in chain:
                raise Corruption(f"inode {inode.id} is missing from its hash chain")
            if at := chain.index(inode.id):
                changed.append(self.get(chain[at - 1]))
                changed[-1].hash_next = inode.hash_next
            else:
                self._store.set(words(_HEADS + inode.name_hash % _BUCKETS), inode.hash_next)
            self._store.set(_NAMES + _NAME_CELLS * inode.id + np.arange(-(-len(inode.name) // 8)), 0)
        if inode.previous:
            changed.append(self.get(inode.previous))
            changed[-1].next = inode.next
        else:
            parent.first_child = inode.next
        if inode.next:
            changed.append(self.get(inode.next))
            changed[-1].previous = inode.previous
        parent.subdirectories -= inode.is_directory
        inode.name, inode.parent = b"", ORPHANS
        inode.name_hash = inode.hash_next = inode.next = inode.previous = 0
        self.save(*changed)

    def save(self, *inodes: Inode) -> None:
        """Stores inodes as they are in memory. The write cache is empty, so that is their state in the order."""
        self._write([(inode, inode.attributes()) for inode in inodes])

    def save_flushed(self, lun: Lun, attributes: Attributes | None) -> None:
        """Stores a LUN's map, with its attributes as of the batch being flushed."""
        assert isinstance(lun, Inode)
        self._write([(lun, attributes or lun.stored_attributes)])

    def _write(self, records: list[tuple[Inode, Attributes]]) -> None:
        changes = {}
        for inode, attributes in records:
            cells = inode.cells(attributes)
            for index, (old, new) in enumerate(zip(inode.stored_cells, cells, strict=True)):
                if old != new:
                    changes[_INODES + RECORD_CELLS * inode.id + index] = new
            self._count(inode, attributes)
            inode.stored_cells = cells
            self._keep(inode)
        self._store.set(words(*changes), words(*changes.values()))

    def _count(self, inode: Inode, attributes: Attributes) -> None:
        """Moves the pool's totals from the inode's stored state to a new one."""
        roots = self._roots
        states = (
            (-1, inode.stored_attributes, inode.stored_mapped_blocks),
            (1, attributes, inode.map.mapped_blocks),
        )
        for sign, state, mapped in states:
            size, mode = state.size, state.mode
            if stat.S_ISREG(mode) and inode.is_snapshot:
                roots.snapshot_count += sign
                roots.snapshot_mapped_blocks += sign * mapped
            elif stat.S_ISREG(mode):
                roots.lun_count += sign
                roots.mapped_blocks += sign * mapped
                roots.provisioned_blocks += sign * -(-size // BLOCK_BYTES)
                roots.provisioned_slack += sign * (-size % BLOCK_BYTES)
        inode.stored_attributes, inode.stored_mapped_blocks = attributes, inode.map.mapped_blocks

"""Compares a pool's names and content with a state of the model."""

import numpy as np

from engine.datapath.lun import NOTE_BYTES, Lun
from engine.dedup.overlay import UNINDEXED
from engine.mapping.entries import FRAGMENTED, PAGE, tag_of
from engine.mapping.layers import base_index
from engine.volumes.inode import ORPHANS, ROOT
from tests.simulation.model import ZEROS, Node


class Violation(AssertionError):
    """A promise was broken."""


def require(condition, message):
    if not condition:
        raise Violation(message)


def stored_state(pool):
    """All that the pool holds, as a state of the model. The write cache must be empty."""
    subtrees, contents = {}, {0: ZEROS}

    def blocks_under(tree, entry, level, first):
        """By number within the subtree, with None for fragments. What is shared is read once."""
        if entry not in subtrees:
            blocks, entries = {}, pool.trees.children(entry)
            used = entries.nonzero()[0]
            for index, child in zip(used.tolist(), entries[used].tolist(), strict=True):
                start = index << 9 * level
                if first + start >= base_index(0):
                    break
                if tag_of(child) == FRAGMENTED:
                    blocks[start] = None
                elif level and tag_of(child) == PAGE:
                    below = blocks_under(tree, child, level - 1, first + start)
                    blocks.update({start + number: block for number, block in below.items()})
                else:
                    if child not in contents:
                        contents[child] = pool.block_reader.block(Lun(0, map=tree), first + start)
                    blocks[start] = contents[child]
            subtrees[entry] = blocks
        return subtrees[entry]

    state, directories = {}, [pool.catalog.get(ROOT), pool.catalog.get(ORPHANS)]
    for directory in directories:
        for inode in map(pool.catalog.get, pool.catalog.children(directory)):
            if directory.id == ORPHANS and not inode.note:
                continue
            require(
                directory.id == ORPHANS or pool.catalog.lookup(directory.id, inode.name) is inode,
                f"{inode.name} is listed but not found",
            )
            blocks = blocks_under(inode.map, inode.map.root, inode.map.height, 0)
            if inode.patch.root:
                blocks = blocks | blocks_under(inode.patch, inode.patch.root, inode.patch.height, 0)
                blocks |= {
                    n: pool.block_reader.block(inode, n) for n, block in blocks.items() if block is None
                }
                blocks = {number: block for number, block in blocks.items() if block != ZEROS}
            note = pool.catalog.read_note(inode.note) if inode.note else b""
            state[inode.id] = Node(
                directory.id, inode.name, inode.mode, inode.is_snapshot, inode.size, note, blocks
            )
            if inode.is_directory:
                directories.append(inode)
    return state


def require_state(pool, expected):
    found = stored_state(pool)
    if found == expected:
        return
    require(found.keys() == expected.keys(), f"the inodes are {sorted(found)}, not {sorted(expected)}")
    for number, node in found.items():
        right = expected[number]
        require(node[:-1] == right[:-1], f"inode {number} is {node[:-1]}, not {right[:-1]}")
        numbers = node.blocks.keys() | right.blocks.keys()
        wrong = sorted(n for n in numbers if node.blocks.get(n) != right.blocks.get(n))
        require(not wrong, f"{node.name} differs in blocks {wrong[:10]}")


def stored_form(note):
    return note.encode().ljust(NOTE_BYTES, b"\0") if note else b""


def require_notes(pool, expected):
    """The notes that the pool has loaded, and has kept up to date since, are those of the model."""
    found = {inode.id: stored_form(pool.replication.notes.of(inode)) for inode in pool.catalog.noted.values()}
    right = {number: node.note for number, node in expected.items() if node.note}
    wrong = sorted(n for n in found.keys() | right.keys() if found.get(n) != right.get(n))
    require(not wrong, f"the notes in memory are wrong for the inodes {wrong}")


def require_index_tables(pool, had_unreadable_pages=False):
    """The upper arrays of the index agree with the arrays below them, which the checker does not look at.

    A rebuild blanks a page of records that it cannot read, and their runs stay until they are swept.
    """
    overlay, table = pool.index.levels.overlay, pool.index.levels.chunks.table
    for index, mark in enumerate(overlay.get(np.arange(len(overlay))).tolist()):
        flag, newest = divmod(overlay.upper.values.item(index // 512), UNINDEXED)
        require(
            flag if mark == UNINDEXED else mark <= newest, f"the overlay's upper array misses mark {index}"
        )
    records = table.get(np.arange(len(table))).reshape(-1, 2).tolist()
    owned = {(head >> 28, chunk) for chunk, (head, _) in enumerate(records) if head}
    runs = table.upper.values.reshape(-1, 4).tolist()
    listed = {(head >> 28, first + at) for head, _, first, count in runs for at in range(count)}
    require(owned <= listed, "the runs of the index lack a chunk of its table")
    require(
        had_unreadable_pages or listed <= owned, "the runs of the index list a chunk that its table lacks"
    )

"""The operations of the write log, applied to the files."""

import stat
from dataclasses import dataclass, field

from tests.golden.reader.encoding import SECTOR
from tests.golden.reader.files import Files
from tests.golden.reader.pages import BYTE_RANGES, NOTES, Unknown


@dataclass
class Node:
    parent: int
    name: bytes
    mode: int
    size: int = 0
    is_snapshot: bool = False
    blocks: dict = field(default_factory=dict)
    note: bytes = b""

    def clear(self, first, count):
        self.blocks = {at: block for at, block in self.blocks.items() if not first <= at < first + count}

    def write(self, offset, data):
        while data:
            at, start = divmod(offset, SECTOR)
            piece, block = data[: SECTOR - start], self.blocks.get(at, b"").ljust(SECTOR, b"\0")
            self.blocks[at] = block[:start] + piece + block[start + len(piece) :]
            offset, data = offset + len(piece), data[len(piece) :]

    def discard(self, offset, length):
        head = min(length, -offset % SECTOR)
        whole, tail = divmod(length - head, SECTOR)
        self.write(offset, bytes(head))
        self.clear((offset + head) // SECTOR, whole)
        self.write(offset + length - tail, bytes(tail))


class Replayed:
    """Every inode, as it is after the operations in the write log."""

    def __init__(self, pages):
        self.files, self.codes = Files(pages), set()
        self._high, free = pages.roots[15:17]
        self._nodes, self._free, self._made = {}, [], []
        for index in range(1, self._high + 1):
            if (inode := self.files.inode(index)).mode:
                content = (inode.size, inode.is_snapshot, self.files.blocks(inode), self.files.note(inode))
                self._nodes[index] = Node(inode.parent, self.files.name(index), inode.mode, *content)
        while free:
            self._free.insert(0, free)
            free = self.files.inode(free).next
        for operation in pages.operations():
            if operation[0] in (10, 11):
                pages.require(BYTE_RANGES, f"operation {operation[0]}")
            if operation[0] == 12:
                pages.require(NOTES, "operation 12")
            self._apply(*operation)

    def _add(self, node):
        self._high += not self._free
        self._nodes[self._free.pop() if self._free else self._high] = node
        self._made.append(node)

    def _apply(self, code, numbers, strings):
        nodes = self._nodes
        self.codes.add(code)
        match code, numbers:
            case 1, (inode, first, size, _):
                (data,), nodes[inode].size = strings, size
                for at in range(0, len(data), SECTOR):
                    nodes[inode].blocks[first + at // SECTOR] = data[at : at + SECTOR]
            case 2, (inode, size, mode, *_):
                nodes[inode].size, nodes[inode].mode = size, mode
            case 3, (parent, mode, *_):
                name, target = strings
                self._add(Node(parent, name, mode, len(target), blocks={0: target}))
            case 4, (inode, _):
                nodes[inode].parent, nodes[inode].note = 0, b""
            case 5, inodes:
                for inode in inodes:
                    del nodes[inode]
                    self._free.append(inode)
            case 6, (inode, parent, other, exchange, _):
                if other:
                    nodes[other].parent, nodes[other].name = nodes[inode].parent * exchange, nodes[inode].name
                    nodes[other].note *= exchange
                nodes[inode].parent, nodes[inode].name = parent, strings[0]
            case 7, (inode, first, count, size, _, *edges):
                nodes[inode].clear(first, count)
                nodes[inode].blocks.update(zip(edges, strings, strict=True))
                nodes[inode].size = size
            case 8, (source, start, target, first, level, count, size, _):
                count, blocks = count << 9 * level, nodes[source].blocks
                shared = {first + at - start: blocks[at] for at in blocks if start <= at < start + count}
                nodes[target].clear(first, count)
                nodes[target].blocks.update(shared)
                nodes[target].size = size
            case 9, (_, *copies):
                for index in range(len(copies) // 4):
                    (source, parent, replaced, mode), (name, identity) = (
                        copies[4 * index :][:4],
                        strings[2 * index :][:2],
                    )
                    content = (nodes[source].size, bool(identity), dict(nodes[source].blocks))
                    self._add(Node(parent, name, stat.S_IFREG | mode, *content))
                    if replaced:
                        self._made[-1].note = nodes[replaced].note
                        nodes[replaced].parent, nodes[replaced].note = 0, b""
            case 10, (inode, offset, size, _):
                (data,), nodes[inode].size = strings, size
                nodes[inode].write(offset, data)
            case 11, (inode, offset, length, size, _):
                nodes[inode].discard(offset, length)
                nodes[inode].size = size
            case 12, (count, *rest):
                self._made = []
                self._apply(9, rest[2 * count :], strings[count:])
                for inode, content in zip(rest[: 2 * count : 2], strings, strict=False):
                    (nodes[inode] if inode > 0 else self._made[-1 - inode]).note = content
            case _:
                raise Unknown(f"operation {code}")

    def drafts(self):
        return [node for node in self._nodes.values() if node.parent == 0 and node.note]

    def regular_files(self, directory=1, prefix=""):
        for index, node in self._nodes.items():
            if node.parent == directory and index != 1:
                if stat.S_ISREG(node.mode):
                    yield prefix + node.name.decode(), node
                yield from self.regular_files(index, f"{prefix}{node.name.decode()}/")

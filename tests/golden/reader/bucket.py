"""Pools in a bucket: the head, batches, segments as objects, and the local logs and outbox."""

import re
import struct

import zstandard

from tests.golden.reader.encoding import SECTOR, Tuples, checksum, number, round_up
from tests.golden.reader.keys import slot_list, unlock
from tests.golden.reader.pages import (
    BUCKET,
    BYTE_RANGES,
    DEFERRED_WRITES,
    ENCRYPTION,
    LEDGER,
    NOTES,
    OWNERSHIP,
    PAGED_SUMMARIES,
    REGIONS,
    SEGMENT_IDS,
    Damaged,
    Pages,
)


def _key(folder, epoch, unique):
    return f"{folder}/{epoch:08x}-{unique.hex()}"


def _seed(key):
    return 0 if key == "head" else number(bytes.fromhex(key[-32:])[:4])


def _content(key, stored):
    if number(stored[-8:]) != checksum(stored[:-8], _seed(key)):
        raise Damaged(key)
    return stored[:-8]


class Bucket:
    """A directory with a file for each object, and the fields of its head."""

    def __init__(self, directory, key=None):
        self._directory = directory
        head = self.content("head")
        slots = slot_list(head[12:]) if head[:12] == b"lsfshead\0\0\0\0" else None
        self.pool_keys = unlock(slots, key)
        if slots:
            head = self._unsealed("head", head[: 12 + len(slots)], head[12 + len(slots) :])
        assert head[:8] == b"lsfshead"
        at = 12 + number(head[8:12])
        self.label, head = head[12:at].ljust(8192, b"\0"), head[at:]
        assert self.label[:8] == b"lsfspool" and number(self.label[8:16]) == checksum(self.label[16:])
        self.written_at_ns, self.epoch, self.token, self.retain_seconds = struct.unpack_from("<4Q", head, 16)
        self.sequence, self.order, self.boot_number = struct.unpack_from("<3Q", head, 48)
        self.ends, self.batched_ends = (struct.unpack_from("<2Q", head, at) for at in (72, 88))
        self.is_released, host_length, count = head[104:107]
        self.host, head = head[107 : 107 + host_length].decode(), head[107 + host_length :]
        listed = struct.iter_unpack("<I16sI", head[: 24 * count])
        self.batches = {_key("batches", epoch, unique): size for epoch, unique, size in listed}
        self.inline = head[24 * count :]

    def keys(self, folder):
        found = {f"{folder}/{path.name}" for path in self._directory.glob(f"{folder}/*")}
        assert all(re.fullmatch(r"\w+/[0-9a-f]{8}-[0-9a-f]{32}", key) for key in found)
        return found

    def content(self, key):
        if not (path := self._directory / key).exists():
            raise Damaged(f"{key} is missing")
        return _content(key, path.read_bytes())

    def _unsealed(self, purpose, bound, message):
        if (content := self.pool_keys.unseal(purpose, bound, message)) is None:
            raise Damaged(f"the key has not made this {purpose}")
        return content

    def trash(self):
        """For each key that a trash list names: when it was dropped."""
        dropped = {}
        for key in self.keys("trash"):
            content = self._unsealed("trash", key.encode(), self.content(key))
            assert content[:8] == b"lsfstrsh" and content.endswith(b"\n")
            dropped |= dict.fromkeys(content[16:].decode().splitlines(), number(content[8:16]))
        return dropped

    def parts(self):
        """For each batch in order: the boot side, and the position and records for each of the two rings."""
        batches = [self._unsealed("batch", key.encode(), self.content(key)) for key in self.batches]
        assert [len(batch) + self.pool_keys.overhead + 8 for batch in batches] == list(self.batches.values())
        for batch in filter(None, [*batches, self.inline]):
            boot, journal_at, journal, log_at, log, is_compressed = struct.unpack_from("<5QB", batch)
            body = batch[41:]
            if is_compressed:
                body = zstandard.decompress(body, boot + journal + log)
            assert len(body) == boot + journal + log
            yield body[:boot], (journal_at, body[boot : boot + journal]), (log_at, body[boot + journal :])

    def logs(self):
        """The member that comes from laying the batches into a blank one."""
        slot, boot, journal, write_log = struct.unpack_from("<4I", self.label, 84)
        size = round_up(8192 + 2 * (2 * boot + journal + write_log), slot) + 8192
        member = bytearray(self.label.ljust(size, b"\0"))
        rings = ((8192 + 2 * boot, journal), (8192 + 2 * boot + journal, write_log))
        for side, *spans in self.parts():
            member[8192 : 8192 + len(side)] = side
            for (start, ring_size), (position, records) in zip(rings, spans, strict=True):
                for at in range(0, len(records), SECTOR):
                    offset = start + (position + at) % ring_size
                    member[offset : offset + SECTOR] = records[at : at + SECTOR]
        return bytes(member)


class BucketPages(Pages):
    """What a bucket has published, or with `host` what that owner's directory holds beyond it."""

    KNOWN_FEATURES = (
        DEFERRED_WRITES | BYTE_RANGES | SEGMENT_IDS | BUCKET | ENCRYPTION | LEDGER | NOTES | PAGED_SUMMARIES
    )

    def __init__(self, bucket, host=None):
        self.bucket, self._host = bucket, host
        super().__init__([(host / "logs").read_bytes() if host else bucket.logs()])
        optional = DEFERRED_WRITES | ENCRYPTION | LEDGER | NOTES | PAGED_SUMMARIES
        assert self.features | optional == self.KNOWN_FEATURES
        assert self.pool_id == bucket.label[28:44]
        assert not host or bucket.token in self.extensions[OWNERSHIP][1:], "the logs do not continue the head"

    def _unlock(self, members, key):
        return self.bucket.pool_keys

    def _label(self, member):
        """The label in the head is sealed only as a part of that."""
        return super()._label(member) if self._host else self.bucket.label

    def _allowed_kinds(self):
        return {0, 2, 3, REGIONS} | ({1} if self.ledger else set())

    def segments(self):
        """The kind of each segment in use."""
        shapes = {segment: self._shape(segment) for segment in range(self.roots[11])}
        return {segment: shape >> 60 for segment, shape in shapes.items() if shape}

    def identity(self, segment):
        """A segment's key, order and frame."""
        words = self._id(segment)
        return _key("segments", words[2] >> 32, struct.pack("<2Q", *words[:2])), words[2], words[3]

    def is_published(self, segment):
        return self.identity(segment)[1] <= self.bucket.order

    def payload(self, segment):
        if segment not in self._payloads:
            key, _, frame = self.identity(segment)
            sectors = self._shape(segment) >> 32 & 0xFFF
            payload = (
                self.bucket.content(key)
                if self.is_published(segment)
                else self._unpublished(key, frame, sectors)
            )
            assert len(payload) == sectors * SECTOR and self._shape(segment) >> 44 & 0xFFFF == 1
            self._payloads[segment] = self._decrypted(segment, payload)
        return self._payloads[segment]

    def _unpublished(self, key, frame, sectors):
        with (self._host / "outbox").open("rb") as outbox:
            outbox.seek(frame * self.slot_bytes)
            body = self._verified([outbox.read(self.slot_bytes)], sectors + 1, _seed(key))
        if body is None:
            raise Damaged(f"frame {frame}")
        return _content(key, body[: sectors * SECTOR + 8])

    def _region(self, region):
        segment, extent, stored = self.regions[region]
        data = self.payload(segment)[extent >> 16 :][: extent & 0xFFFF]
        assert checksum(data) == stored and self.shapes[segment] >> 60 == REGIONS
        rows = Tuples(data, self.encodings).table()
        assert len(rows) == self._entries and region in self.summary(segment)
        return b"".join(struct.pack("<QQ", *row) for row in rows)

"""The head is the one object that is ever replaced. It names the owner, and all that the bucket holds of the logs."""

import contextlib
import errno
import struct
from collections.abc import Iterator
from dataclasses import astuple, dataclass, field
from typing import NamedTuple

from engine.arrays import Bytes
from engine.bucket import envelope
from engine.bucket.batch import most_batch_bytes
from engine.bucket.names import MOST_EPOCHS, Folder, Name, first_order
from engine.errors import Corruption, Refused
from engine.keys.cipher import Cipher, Purpose
from engine.keys.slots import KeySlot, decode_slots, encode_slots, needs_key, not_encrypted
from engine.storage.descriptors import UNIQUE_BYTES
from engine.storage.features import Feature
from engine.storage.geometry import LABEL_BYTES
from engine.storage.label import Label, MemberRecord, Role, decode_label

MAGIC = b"lsfshead"
# A host that attaches fetches all of a head's batches.
MOST_BATCHES = 32
# A batch up to this size travels in the head itself, which saves an object and a round trip.
MOST_INLINE_BYTES = 64 << 10
MOST_HEAD_BYTES = 2 * MOST_INLINE_BYTES
MOST_HOST_BYTES = 255

# magic, bytes of the label
_PREFIX = struct.Struct("<8sI")
# nonce, time, epoch, token, seconds of retention, the five words of `Progress`, the two of `batched`, released,
# bytes of the host's name, number of batches
_BODY = struct.Struct(f"<{UNIQUE_BYTES}s11q3B")
_LISTED = struct.Struct(f"<I{UNIQUE_BYTES}sI")


class Listed(NamedTuple):
    name: Name
    object_bytes: int


@dataclass(frozen=True)
class Progress:
    """How far the bucket has followed the writer."""

    # The last client operation that it is sure to hold.
    sequence: int = 0
    # Every segment up to this order that the pool still uses has been uploaded.
    order: int = 0
    boot_number: int = 0
    journal_end: int = 0
    # It is 0 if the newest checkpoint needs no record of the write log.
    write_log_end: int = 0


@dataclass(frozen=True)
class Head:
    label: Label
    retain_seconds: int
    # Raised by each mount that writes.
    epoch: int = 0
    # Random, and drawn with the epoch. The owner's local label has it too.
    token: int = 0
    # Whether the owner has published all and unmounted, so that any host may take the pool.
    is_released: bool = True
    # The owner's name, for messages only.
    host: str = ""
    written_at_ns: int = 0
    # Makes the bytes of every head differ, since equal bytes get equal ETags.
    nonce: bytes = bytes(UNIQUE_BYTES)
    progress: Progress = field(default_factory=Progress)
    batches: tuple[Listed, ...] = ()
    # Where the journal and the write log end in those batches.
    batched: tuple[int, int] = (0, 0)
    # An encoded batch that follows them, or nothing.
    inline: bytes = b""

    def encode(self, cipher: Cipher) -> bytes:
        """Returns the stored form. An encrypted head shows only its key slots, after a label of no length."""
        content = self._content()
        if cipher.is_encrypting:
            public = _PREFIX.pack(MAGIC, 0) + encode_slots(self.label.key_slots)
            content = public + cipher.seal(Purpose.HEAD, public, content)
        return envelope.wrap(content, 0)

    def _content(self) -> bytes:
        label = self.label.encode(self.label.members[0].identity).rstrip(b"\0")
        host = self.host.encode(errors="replace")[:MOST_HOST_BYTES]
        numbers = (self.written_at_ns, self.epoch, self.token, self.retain_seconds, *astuple(self.progress))
        body = _BODY.pack(self.nonce, *numbers, *self.batched, self.is_released, len(host), len(self.batches))
        listed = [_LISTED.pack(name.epoch, name.unique, length) for name, length in self.batches]
        return b"".join((_PREFIX.pack(MAGIC, len(label)), label, body, host, *listed, self.inline))


def published_label(local: Label, features: Feature) -> Label:
    """Returns a label with all that concerns only the local logs left out."""
    record = MemberRecord(bytes(len(local.pool_id)), 0, Role.ACTIVE, "")
    return Label(
        local.pool_id,
        local.geometry,
        local.slot_count,
        0,
        local.codec,
        [record],
        features=features,
        has_loss=local.has_loss,
        key_slots=local.key_slots,
    )


@contextlib.contextmanager
def _unwrapped(data: Bytes, url: str) -> Iterator[bytes]:
    if data[: len(MAGIC)] != MAGIC:
        raise Refused(errno.EINVAL, f"{url} holds something that is not an lsfs pool")
    try:
        if (content := envelope.unwrap(data, 0)) is None:
            raise Corruption("its checksum is wrong")
        yield bytes(content)
    except (Corruption, struct.error) as error:
        cause = error if isinstance(error, Corruption) else "it is cut short"
        raise Corruption(f"the head of {url} is damaged: {cause}") from error


def key_slots_in_head(data: Bytes, url: str) -> tuple[KeySlot, ...] | None:
    """Returns the slots of a stored head, which nothing has authenticated yet, or None if it is not encrypted."""
    with _unwrapped(data, url) as content:
        return None if _PREFIX.unpack_from(content)[1] else decode_slots(content[_PREFIX.size :])


def decode_head(data: Bytes, url: str, cipher: Cipher) -> Head:
    slots = key_slots_in_head(data, url)
    if (slots is not None) != cipher.is_encrypting:
        raise needs_key(url) if slots else not_encrypted(url)
    with _unwrapped(data, url) as content:
        if slots:
            length = _PREFIX.size + len(encode_slots(slots))
            if (inner := cipher.unseal(Purpose.HEAD, content[:length], content[length:])) is None:
                raise Corruption("the pool's key has not made it")
            content = bytes(inner)
        head = _decode(content)
        if (Feature.ENCRYPTION in head.label.features) != cipher.is_encrypting:
            raise Corruption("it describes an impossible pool")
        head.label.key_slots = slots or ()
        return head


def _decode(data: bytes) -> Head:
    offset = _PREFIX.size + _PREFIX.unpack_from(data)[1]
    label, _ = decode_label(data[_PREFIX.size : offset].ljust(LABEL_BYTES, b"\0"))
    nonce, *numbers, is_released, host_bytes, count = _BODY.unpack_from(data, offset)
    written_at_ns, epoch, token, retain_seconds, *progress, journal_batched, log_batched = numbers
    offset += _BODY.size
    host = data[offset : offset + host_bytes].decode(errors="replace")
    offset += host_bytes
    listed = [_LISTED.unpack_from(data, offset + index * _LISTED.size) for index in range(count)]
    batches = tuple(Listed(Name(Folder.BATCHES, *name), length) for *name, length in listed)
    inline = data[offset + count * _LISTED.size :]
    most_bytes = most_batch_bytes(label.geometry) + envelope.CHECKSUM_BYTES
    if not (
        label.is_in_bucket
        and min(numbers) >= 0
        and epoch < MOST_EPOCHS - 1
        and Progress(*progress).order < first_order(epoch + 1)
        and count <= MOST_BATCHES
        and sum(batch.object_bytes for batch in batches) <= 2 * most_bytes
        and (batches or inline)
    ):
        raise Corruption("it describes an impossible pool")
    return Head(
        label,
        retain_seconds,
        epoch,
        token,
        bool(is_released),
        host,
        written_at_ns,
        nonce,
        Progress(*progress),
        batches,
        (journal_batched, log_batched),
        inline,
    )

"""The one step that all bytes pass between the engine and its stores.

It comes after compression and encoding, and before parity, mirroring and the checksums of stripes and records. So
healing and rebuilding need no key.

No key is ever used with the same nonce twice, because none depends on a place or a counter, which repeat after a
crash and in a copy of the pool. A segment has a key from its random id, and each of its sectors is one message, with
its number for a nonce. Everything else is one message under a key of its own, from a random salt.
"""

import enum
import errno
import hmac
from collections.abc import Callable

import numpy as np

from engine.arrays import BLOCK_BYTES, Bytes, Octets
from engine.encoding import gcm
from engine.errors import Refused
from engine.invariants import require

_SALT_BYTES = 16


class Purpose(enum.StrEnum):
    """What a key is for. Keys for different purposes have nothing in common."""

    SEGMENT = "segment"
    WRITE_LOG = "write log"
    JOURNAL = "journal"
    BOOT_SIDE = "boot side"
    REGION = "region"
    LABEL = "label"
    HEAD = "head"
    BATCH = "batch"
    TRASH = "trash"
    FINGERPRINTS = "fingerprints"
    SCRATCH = "scratch"


class Cipher:
    """The cipher of a pool that is not encrypted, and the interface of `Aes`. Any thread may call the methods."""

    master_key: bytes | None = None
    fingerprint_key: bytes | None = None
    # What `seal` adds.
    overhead_bytes = 0
    # How much of a segment's payload one stored sector holds.
    sector_bytes = BLOCK_BYTES

    @property
    def is_encrypting(self) -> bool:
        return self.master_key is not None

    def seal(self, purpose: Purpose, bound: bytes, data: Bytes) -> Bytes:
        """Returns the bytes to store. `bound` is not stored with them, but must be the same to unseal them."""
        return data

    def unseal(self, purpose: Purpose, bound: bytes, sealed: Bytes) -> Bytes | None:
        """Returns None unless `seal` has made these bytes."""
        return sealed

    def mark(self, sealed: Bytes) -> int | None:
        """Returns 63 bits that no other message can be made to have, or None if there is no key to ensure that."""
        return None

    def segment_key(self, unique: bytes) -> bytes | None:
        """Returns the key of the segment whose id has this random part, or None if nothing is encrypted."""
        return None

    def seal_payload(self, unique: bytes, payload: Octets, scratch: Octets) -> Octets:
        """Returns a segment's payload as whole stored sectors, perhaps in `scratch`."""
        return payload

    def unseal_payload(self, unique: bytes, stored: Octets) -> Octets:
        """Returns the payload of stored sectors. A changed one gives zeros, so its items fail their checksums."""
        return stored

    def stored_extent(self, offset: int, length: int) -> tuple[int, int]:
        """Returns the stored range that is needed to read a range of a payload."""
        return offset, length

    def unseal_extent(self, unique: bytes, offset: int, length: int, stored: Bytes) -> Bytes:
        """Returns a range of a payload from the bytes of its `stored_extent`, as `unseal_payload` would give it."""
        return stored


PLAIN = Cipher()


def require_openssl() -> None:
    if not gcm.load():
        raise Refused(errno.ENOSYS, "encryption needs OpenSSL's libcrypto; install the package libssl3")


class Aes(Cipher):
    """Encrypts with AES-256-GCM, under keys that derive from the master key."""

    overhead_bytes = _SALT_BYTES + gcm.TAG_BYTES
    sector_bytes = gcm.PLAIN_SECTOR_BYTES

    def __init__(self, master_key: bytes, random_bytes: Callable[[int], bytes]) -> None:
        require_openssl()
        self.master_key = self._master_key = master_key
        self._random_bytes = random_bytes
        self.fingerprint_key = self._derive(Purpose.FINGERPRINTS, b"")

    def _derive(self, purpose: Purpose, salt: bytes) -> bytes:
        """This is HKDF-Expand with SHA-256, for one block. The master key is random, and needs no extraction."""
        return hmac.digest(self._master_key, b"lsfs " + purpose.encode() + b"\0" + salt + b"\1", "sha256")

    def seal(self, purpose: Purpose, bound: bytes, data: Bytes) -> Bytes:
        salt = self._random_bytes(_SALT_BYTES)
        return salt + gcm.seal(self._derive(purpose, salt), bound, data)

    def unseal(self, purpose: Purpose, bound: bytes, sealed: Bytes) -> Bytes | None:
        view = memoryview(sealed)
        return gcm.unseal(self._derive(purpose, bytes(view[:_SALT_BYTES])), bound, view[_SALT_BYTES:])

    def mark(self, sealed: Bytes) -> int | None:
        return int.from_bytes(sealed[-8:], "little") & (1 << 63) - 1

    def segment_key(self, unique: bytes) -> bytes:
        return self._derive(Purpose.SEGMENT, unique)

    def seal_payload(self, unique: bytes, payload: Octets, scratch: Octets) -> Octets:
        require(len(unique) == _SALT_BYTES and any(unique), "a segment has its id before it is encrypted")
        stored = scratch[: len(payload) // self.sector_bytes * BLOCK_BYTES]
        gcm.seal_sectors(self.segment_key(unique), payload, stored)
        return stored

    def unseal_payload(self, unique: bytes, stored: Octets) -> Octets:
        return np.frombuffer(gcm.unseal_sectors(self.segment_key(unique), 0, stored.data), np.uint8)

    def stored_extent(self, offset: int, length: int) -> tuple[int, int]:
        first, skipped = divmod(offset, self.sector_bytes)
        return first * BLOCK_BYTES, -(-(skipped + length) // self.sector_bytes) * BLOCK_BYTES

    def unseal_extent(self, unique: bytes, offset: int, length: int, stored: Bytes) -> Bytes:
        first, skipped = divmod(offset, self.sector_bytes)
        return gcm.unseal_sectors(self.segment_key(unique), first, stored)[skipped : skipped + length]


def cipher_for(master_key: bytes | None, random_bytes: Callable[[int], bytes]) -> Cipher:
    return PLAIN if master_key is None else Aes(master_key, random_bytes)

"""A key slot holds the pool's master key, wrapped by a key that Argon2id derives from one secret."""

import errno
import struct
from collections.abc import Callable, Iterable, Sequence
from dataclasses import astuple, dataclass, replace
from typing import NamedTuple

from engine.encoding import gcm
from engine.errors import Corruption, Refused
from engine.invariants import require
from engine.keys.cipher import require_openssl
from engine.keys.secret import Secret

MOST_SLOTS = 8
# Slots are read before anything is authenticated, so these bound what a forged label can cost.
_MOST_MEMORY_KIB, _MOST_PASSES, _MOST_LANES = 1 << 20, 16, 16
# In KiB times passes, for all the slots that are tried together. It is about ten seconds.
_MOST_WORK = 8 << 20
_SALT_BYTES = 16
# number, KiB of memory, passes, lanes, salt, the wrapped key with its tag
_SLOT = struct.Struct(f"<BIBB{_SALT_BYTES}s{gcm.KEY_BYTES + gcm.TAG_BYTES}s")


class Cost(NamedTuple):
    memory_kib: int
    passes: int
    lanes: int


# RFC 9106 recommends this where much less than 2 GiB can be spared.
STANDARD_COST = Cost(64 << 10, 3, 4)


@dataclass(frozen=True)
class KeySlot:
    number: int
    memory_kib: int
    passes: int
    lanes: int
    salt: bytes
    wrapped: bytes = b""

    def encode(self) -> bytes:
        return _SLOT.pack(*astuple(self))

    @property
    def _parameters(self) -> bytes:
        return self.encode()[: -gcm.KEY_BYTES - gcm.TAG_BYTES]

    def _derive(self, secret: Secret) -> bytes:
        # Only an encrypted pool loads this library.
        from cryptography.exceptions import UnsupportedAlgorithm
        from cryptography.hazmat.primitives.kdf.argon2 import Argon2id

        require_openssl()
        try:
            return Argon2id(
                salt=self.salt,
                length=gcm.KEY_BYTES,
                iterations=self.passes,
                lanes=self.lanes,
                memory_cost=self.memory_kib,
            ).derive(secret.content)
        except MemoryError as error:
            raise Refused(errno.ENOMEM, f"trying the key needs {self.memory_kib:,} KiB of memory") from error
        except UnsupportedAlgorithm as error:
            raise Refused(
                errno.ENOSYS, "this build of 'cryptography' lacks Argon2id; install its wheel"
            ) from error

    def wrapping(self, master_key: bytes, secret: Secret) -> "KeySlot":
        return replace(self, wrapped=gcm.seal(self._derive(secret), self._parameters, master_key))

    def unwrap(self, secret: Secret) -> bytes | None:
        return gcm.unseal(self._derive(secret), self._parameters, self.wrapped)


def decode_slot(data: bytes) -> KeySlot:
    if len(data) != _SLOT.size:
        raise Corruption("a key slot is cut short")
    slot = KeySlot(*_SLOT.unpack(data))
    if not (
        slot.number < MOST_SLOTS
        and 1 <= slot.passes <= _MOST_PASSES
        and 1 <= slot.lanes <= _MOST_LANES
        and 8 * slot.lanes <= slot.memory_kib <= _MOST_MEMORY_KIB
    ):
        raise Corruption("a key slot asks for more memory or time than lsfs allows")
    return slot


def encode_slots(slots: Sequence[KeySlot]) -> bytes:
    require(0 < len(slots) <= MOST_SLOTS, "an encrypted pool has a key slot")
    return bytes([len(slots)]) + b"".join(slot.encode() for slot in slots)


def decode_slots(data: bytes) -> tuple[KeySlot, ...]:
    """Reads the list that `data` begins with."""
    if not (data and 0 < data[0] <= MOST_SLOTS):
        raise Corruption("the number of key slots is impossible")
    return tuple(decode_slot(data[1 + index * _SLOT.size :][: _SLOT.size]) for index in range(data[0]))


def new_slot(
    others: Sequence[KeySlot],
    master_key: bytes,
    secret: Secret,
    random_bytes: Callable[[int], bytes],
    cost: Cost = STANDARD_COST,
) -> KeySlot:
    """Returns a slot with the lowest number that the others leave free."""
    if not (free := set(range(MOST_SLOTS)) - {slot.number for slot in others}):
        raise Refused(errno.ENOSPC, f"all {MOST_SLOTS} key slots are in use; remove one first")
    return KeySlot(min(free), *cost, random_bytes(_SALT_BYTES)).wrapping(master_key, secret)


class Unlocked(NamedTuple):
    master_key: bytes
    # The slot that the secret has opened, or None if it was the master key itself.
    slot: KeySlot | None

    def __repr__(self) -> str:
        return f"Unlocked({self.slot})"


def new_keys(
    secret: Secret | None, random_bytes: Callable[[int], bytes], cost: Cost = STANDARD_COST
) -> tuple[bytes | None, tuple[KeySlot, ...]]:
    """Returns the master key and the slots of a new pool, which has none if there is no secret."""
    if secret is None:
        return None, ()
    master_key = random_bytes(gcm.KEY_BYTES)
    return master_key, (new_slot([], master_key, secret, random_bytes, cost),)


def needs_key(what: str) -> Refused:
    return Refused(errno.ENOKEY, f"{what} is encrypted; give its key with --key-file or LSFS_KEY_FILE")


def wrong_key(what: str) -> Refused:
    return Refused(errno.EKEYREJECTED, f"the key is wrong: it opens no key slot of {what}")


def unlock(slots: Iterable[KeySlot], secret: Secret | None, what: str) -> Unlocked:
    """Unwraps the master key, or raises Refused.

    The cheapest slots are tried first, so that costly ones in a forged label cannot crowd out the true ones.
    """
    if secret is None:
        raise needs_key(what)
    if secret.is_master_key:
        return Unlocked(secret.content, None)
    work = 0
    for slot in sorted(dict.fromkeys(slots), key=lambda slot: slot.memory_kib * slot.passes):
        if (work := work + slot.memory_kib * slot.passes) > _MOST_WORK:
            break
        if master_key := slot.unwrap(secret):
            return Unlocked(master_key, slot)
    raise wrong_key(what)


def not_encrypted(what: str) -> Refused:
    return Refused(
        errno.EINVAL, f"a key was given, but {what} is not encrypted; if it should be, it was replaced"
    )

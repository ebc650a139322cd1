"""Changes the key slots of a pool, mounted or not. The keys are unwrapped and wrapped here, in the client."""

import errno
import os
from collections.abc import Callable
from pathlib import Path

from engine.keys.secret import Secret
from engine.keys.slots import MOST_SLOTS, KeySlot, decode_slot, new_slot, unlock
from lsfs.control.keys import secret_for
from lsfs.control.ownership import public_errors
from lsfs.control.session import session
from lsfs.errors import Error


def read_slots(pool: Path, key: str | Secret | None) -> list[KeySlot]:
    with session(pool, False, key) as client, public_errors():
        return [decode_slot(bytes.fromhex(slot)) for slot in client.call("key_slots")]


class KeyChange:
    """One change of a pool's key slots. Making the object checks that the user has a key, whose slot is `opened`."""

    def __init__(self, pool: Path, key_file: str | None) -> None:
        self._pool, self._secret = pool, secret_for(pool, key_file)
        self._slots = read_slots(pool, self._secret)
        with public_errors():
            self._master_key, opened = unlock(self._slots, self._secret, str(pool))
        assert opened is not None
        self.opened = opened

    def add(self, get_secret: Callable[[], Secret], replaces_opened: bool) -> int:
        """Adds a key, and returns its slot's number. With `replaces_opened`, the old key goes in the same write."""
        kept = [slot for slot in self._slots if not (replaces_opened and slot == self.opened)]
        if len(kept) >= MOST_SLOTS:
            raise Error(errno.ENOSPC, f"all {MOST_SLOTS} key slots are in use; remove one first")
        secret = get_secret()
        with public_errors():
            # With two slots, a key would still open the pool after it had been removed or changed.
            if same := next((slot for slot in kept if slot.unwrap(secret)), None):
                raise Error(
                    errno.EEXIST, f"the new key is in slot {same.number} already; nothing was changed"
                )
            slot = new_slot(kept, self._master_key, secret, os.urandom)
        self._store([*kept, slot])
        return slot.number

    def remove(self, number: int) -> None:
        kept = [slot for slot in self._slots if slot.number != number]
        if kept == self._slots:
            raise Error(errno.ENOENT, f"key slot {number} is not in use; see 'lsfs key list'")
        self._store(kept)

    def _store(self, slots: list[KeySlot]) -> None:
        old, new = ([slot.encode().hex() for slot in each] for each in (self._slots, slots))
        with session(self._pool, True, Secret(self._master_key, is_master_key=True)) as client:
            client.call("replace_key_slots", old=old, new=sorted(new))

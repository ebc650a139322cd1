"""Finds the cipher for the labels in a pool's directory."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from engine.errors import Refused
from engine.keys.cipher import PLAIN, Cipher, cipher_for
from engine.keys.secret import Secret
from engine.keys.slots import KeySlot, not_encrypted, unlock
from engine.storage.claims import LabelReading
from engine.storage.device import Device
from engine.storage.roll_call import different_pools


class _Opened(NamedTuple):
    """What one master key makes of the labels."""

    cipher: Cipher
    slot: KeySlot | None
    readings: list[LabelReading]

    @property
    def devices(self) -> list[Device]:
        return [reading.device for reading in self.readings if reading.claim]


class Unlocking:
    """Reads labels, and unlocks the pool as soon as an encrypted one is among them."""

    def __init__(self, directory: Path, secret: Secret | None) -> None:
        self._name, self._secret = str(directory), secret
        self._slot: KeySlot | None = None
        self.cipher = PLAIN

    def read(self, devices: Iterable[Device]) -> list[LabelReading]:
        readings = [LabelReading(device, self.cipher) for device in devices]
        slots = [slot for reading in readings for slot in reading.key_slots]
        has_claim = any(reading.claim for reading in readings)
        if self.cipher is PLAIN and slots and (self._secret or not has_claim):
            return self._unlock_most(readings)
        if self.cipher is PLAIN and self._secret and has_claim:
            raise not_encrypted(self._name)
        return readings

    def _unlock_most(self, locked: list[LabelReading]) -> list[LabelReading]:
        """Unlocks the pool with most members here, since a stray member of another may have the same passphrase."""
        pools: list[_Opened] = []
        others = locked
        while slots := [slot for reading in others for slot in reading.key_slots]:
            try:
                master_key, slot = unlock(slots, self._secret, self._name)
            except Refused:
                if not pools:
                    raise
                break
            cipher = cipher_for(master_key, os.urandom)
            readings = [LabelReading(reading.device, cipher) for reading in locked]
            pools.append(_Opened(cipher, slot, readings))
            opened = pools[-1].devices
            others = [reading for reading in others if reading.key_slots and reading.device not in opened]
            if slot is None or not opened or len(others) < max(len(pool.devices) for pool in pools):
                break
        best, *rest = sorted(pools, key=lambda pool: -len(pool.devices))
        if rest and len(rest[0].devices) == len(best.devices):
            raise different_pools([*best.devices, *rest[0].devices])
        self.cipher, self._slot = best.cipher, best.slot
        return best.readings

    def require_current_slot(self, readings: Sequence[LabelReading]) -> None:
        """Refuses a passphrase that was removed, whose slot a member that has been away may still have."""
        labels = [claim.label for reading in readings if (claim := reading.claim)]
        newest = max((label.generation for label in labels), default=0)
        current = [slot for label in labels if label.generation >= newest - 1 for slot in label.key_slots]
        if self._slot and current and self._slot not in current:
            # The same passphrase may have been set again, in a new slot.
            unlock(current, self._secret, self._name)

"""The local side of a pool in a bucket. `engine.pool.bucket_directory` provides it in a directory."""

from typing import Protocol

from engine.storage.device import Device


class Home(Protocol):
    """The local files of one attachment. Calls block, and raise Refused. The caller closes the devices."""

    def open_logs(self, read_only: bool) -> Device | None:
        """Returns the device with the logs, or None if the pool has not been opened for writing here."""

    def new_logs(self, size_bytes: int) -> Device:
        """Returns a blank device, which `install_new_logs` puts in the place of the logs."""

    def install_new_logs(self) -> None:
        """Replaces the logs with the new device, which is flushed and closed. A crash leaves the old or the new."""

    def set_logs_aside(self) -> str:
        """Moves the logs and the outbox away, so that they are never replayed here. Returns where to."""

    def open_outbox(self, size_bytes: int, read_only: bool) -> Device:
        """Returns the outbox's device. Unless it is only read, it is made or enlarged as need be, durably."""

    def open_cache(self, size_bytes: int) -> Device:
        """Returns the cache's device, or a blank one that lasts until it is closed if another process is using it."""

    def scratch(self, size_bytes: int) -> Device:
        """Returns a blank device that lasts until it is closed."""

    def save_view(self, view: bytes | None) -> None:
        """Notes which published state a read-only pool shows, or with None that the pool shows the local logs."""

    def load_view(self) -> bytes | None: ...

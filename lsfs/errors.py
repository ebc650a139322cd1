"""The one exception that lsfs raises to its users."""


class Error(OSError):
    """An operation failed. `errno` says how, and the message says why and what to do."""

    def __str__(self) -> str:
        return self.strerror or super().__str__()

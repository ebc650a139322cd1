"""Reaches the pool that a command's TARGET names, mounted or not."""

import contextlib
from collections.abc import Iterator

from lsfs.cli.output import progress_bar
from lsfs.control.client import Client, OnProgress
from lsfs.control.session import session
from lsfs.control.target import find_pool


def reading(target: str, key_file: str | None) -> contextlib.AbstractContextManager[Client]:
    """Returns the session for a command that does not write to the pool's members."""
    return session(find_pool(target).pool, writes=False, key=key_file)


@contextlib.contextmanager
def working(
    target: str, key_file: str | None, description: str, in_bytes: bool = False
) -> Iterator[tuple[Client, OnProgress]]:
    """Yields the client for a long command that writes, and the function that draws its progress."""
    with (
        session(find_pool(target).pool, writes=True, key=key_file) as client,
        progress_bar(description, in_bytes) as progress,
    ):
        yield client, progress

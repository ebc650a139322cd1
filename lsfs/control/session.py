"""Reaches a pool for one command: through its daemon if it has one, and otherwise by opening it here."""

import contextlib
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from lsfs.control.client import Client, connect, greet

if TYPE_CHECKING:
    from engine.keys.secret import Secret

OFFLINE_MEMORY_BYTES = 256 << 20


@contextlib.contextmanager
def offline(
    pool: Path,
    read_only: bool,
    key: "str | Secret | None" = None,
    repair: bool = False,
    accept_loss: bool = False,
    memory_bytes: int = OFFLINE_MEMORY_BYTES,
) -> Iterator[Client]:
    """Opens an unmounted pool in this process, yields a client for one command, and closes the pool again.

    `key` is a secret, or the path of a key file, or None if the environment or a terminal is to give it.
    """
    from engine.keys.secret import Secret
    from engine.pool.recovery import Mode
    from lsfs.control.embedded import EmbeddedPool
    from lsfs.control.keys import secret_for
    from lsfs.control.ownership import Opening

    mode = Mode.ACCEPT_LOSS if accept_loss else Mode.REPAIR if repair else Mode.NORMAL
    secret = key if isinstance(key, Secret) else secret_for(pool, key)
    embedded = EmbeddedPool(
        pool, Opening(memory_bytes, read_only, mode, secret=secret, optimizes_when_idle=False)
    )
    with contextlib.closing(embedded), contextlib.closing(embedded.connect()) as client:
        yield client


@contextlib.contextmanager
def session(pool: Path, writes: bool, key: "str | Secret | None" = None) -> Iterator[Client]:
    """Yields a client for one command, after waiting for any daemon that is starting or closing.

    Without a daemon the pool is opened in this process, and read-only unless the command `writes`. Only then
    is the `key` needed.
    """
    while (daemon := greet(pool)) and daemon["state"] != "serving":
        time.sleep(0.05)
    client = connect(pool) if daemon else None
    with contextlib.closing(client) if client else offline(pool, not writes, key) as reached:
        yield reached

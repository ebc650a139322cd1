"""Opens, makes and attaches pools for the blocking Python API."""

import errno
import os
import warnings
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TypeVar

import trio

from engine.keys.secret import Secret
from engine.pool.in_bucket import Terms
from lsfs import mounts
from lsfs.api.blocking import AnyPath, Pool
from lsfs.control import buckets, keys
from lsfs.control.creation import create_on_members, making
from lsfs.control.embedded import EmbeddedPool
from lsfs.control.ownership import Opening
from lsfs.control.target import pool_directory
from lsfs.errors import Error
from lsfs.text import (
    DEFAULT_MEMORY,
    DEFAULT_RETENTION,
    parse_durability,
    parse_duration,
    parse_memory,
    parse_size,
)

T = TypeVar("T")


def _text(path: AnyPath | None) -> str | None:
    return None if path is None else os.fspath(path)


def _size(size: int | str | None) -> int | None:
    return None if size is None else parse_size(size)


def _secret(key: str | bytes | None, key_file: AnyPath | None) -> Secret | None:
    if key is not None and key_file is not None:
        raise Error(errno.EINVAL, "give a key or a key_file, not both")
    return keys.secret_from_file(_text(key_file)) if key is None else keys.given_secret(key)


def _run(work: Callable[[], Awaitable[T]]) -> T:
    """Runs async work to its end on another thread, since the caller's may be running trio already."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(lambda: trio.run(work)).result()


def open_pool(
    path: AnyPath,
    *,
    read_only: bool = False,
    memory: int | str = DEFAULT_MEMORY,
    credentials: AnyPath | None = None,
    durability: str = "local",
    key: str | bytes | None = None,
    key_file: AnyPath | None = None,
) -> Pool:
    """Opens a pool that is not mounted, recovering it if need be."""
    terms = Terms(syncs_to_bucket=parse_durability(durability))
    opening = Opening(
        parse_memory(memory),
        read_only,
        secret=_secret(key, key_file),
        credentials=_text(credentials),
        terms=terms,
    )
    return Pool(EmbeddedPool(pool_directory(path), opening))


def create_pool(
    path: AnyPath,
    size: int | str | None = None,
    *,
    devices: Sequence[AnyPath] = (),
    fast_devices: Sequence[AnyPath] = (),
    fast_size: int | str | None = None,
    parity: int = 0,
    compression: str = "zstd",
    memory: int | str = DEFAULT_MEMORY,
    bucket: str | None = None,
    endpoint: str | None = None,
    region: str | None = None,
    cache: int | str | None = None,
    retain: int | str | None = None,
    credentials: AnyPath | None = None,
    encrypt: bool = False,
    key: str | bytes | None = None,
    key_file: AnyPath | None = None,
) -> Pool:
    """Makes a pool as `lsfs init` does, and opens it. Giving a key encrypts it, as `encrypt` does."""
    secret = _secret(key, key_file) if encrypt or key is not None or key_file is not None else None
    if encrypt and not secret:
        raise Error(errno.ENOKEY, "an encrypted pool needs a key or a key_file")
    memory, directory = parse_memory(memory), mounts.real_path(path)
    if bucket is None:
        if any(option is not None for option in (endpoint, region, cache, retain, credentials)):
            raise Error(errno.EINVAL, "endpoint, region, cache, retain and credentials need a bucket")
        create = partial(
            create_on_members,
            directory,
            _size(size),
            devices=devices,
            fast_devices=fast_devices,
            fast_bytes=_size(fast_size),
            parity=parity,
            compression=compression,
            secret=secret,
        )
        _run(create)
    elif devices or fast_devices or parity:
        raise Error(errno.EINVAL, "a pool in a bucket has no devices and no parity")
    else:
        choice = buckets.BucketChoice(bucket, endpoint, region, _size(cache), _text(credentials), secret)
        retain_seconds = parse_duration(DEFAULT_RETENTION if retain is None else retain)
        with making(directory):
            _run(partial(buckets.create, directory, choice, _size(size), compression, retain_seconds))
    return Pool(EmbeddedPool(directory, Opening(memory, read_only=False, secret=secret)))


def attach_pool(
    path: AnyPath,
    bucket: str,
    *,
    endpoint: str | None = None,
    region: str | None = None,
    cache: int | str | None = None,
    credentials: AnyPath | None = None,
    take_over: bool = False,
    read_only: bool = False,
    memory: int | str = DEFAULT_MEMORY,
    key: str | bytes | None = None,
    key_file: AnyPath | None = None,
) -> Pool:
    """Makes a directory for a pool in a bucket as `lsfs attach` does, and opens the pool."""
    secret = _secret(key, key_file)
    memory, directory = parse_memory(memory), mounts.real_path(path)
    choice = buckets.BucketChoice(bucket, endpoint, region, _size(cache), _text(credentials), secret)
    with making(directory):
        if warning := _run(partial(buckets.attach, directory, choice, read_only, take_over)):
            warnings.warn(warning, stacklevel=2)
    return Pool(EmbeddedPool(directory, Opening(memory, read_only, secret=secret)))

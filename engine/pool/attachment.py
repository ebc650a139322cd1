"""The file that makes a directory the local side of a pool in a bucket. It holds no secret.

The command line reads it before it loads the engine, so this module imports little.
"""

import errno
import json
import os
from dataclasses import asdict, dataclass, fields
from pathlib import Path

from engine.errors import Refused

ATTACHMENT_NAME = "bucket.json"
LEAST_CACHE_BYTES, MOST_CACHE_BYTES = 64 << 20, 4 << 40
_MOST_FILE_BYTES = 1 << 16


@dataclass(frozen=True)
class Attachment:
    """The settings in that file: where the pool's bucket is, and how this host uses it."""

    url: str
    endpoint: str | None
    region: str | None
    cache_bytes: int
    # The path of a file with the keys, or "instance", or None for the environment.
    credentials: str | None = None
    read_only: bool = False
    # Whether the directory holds the logs of a host that was fenced, only so that they can be read.
    is_set_aside: bool = False
    # If so, a key is asked for, and a pool that is not encrypted is refused.
    is_encrypted: bool = False


def read_attachment(directory: Path) -> Attachment | None:
    """Returns None for the directory of a pool on members."""
    path = directory / ATTACHMENT_NAME
    try:
        with path.open("rb") as file:
            return _checked(json.loads(file.read(_MOST_FILE_BYTES)))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise Refused(error.errno or errno.EIO, f"{path}: {error.strerror}") from error
    except json.JSONDecodeError as error:
        problem = f"line {error.lineno} is not JSON"
    except (UnicodeError, RecursionError):
        problem = "it is not JSON"
    except ValueError as error:
        problem = str(error)
    advice = "correct it, or delete it and run 'lsfs attach' on its directory"
    raise Refused(errno.EINVAL, f"{path} is malformed, since {problem}; {advice}")


def _checked(settings: object) -> Attachment:
    """Raises a ValueError that names the setting at fault. It shows no value, as someone may have put a key there."""
    if not isinstance(settings, dict):
        raise ValueError("it is not a JSON object")
    known = {field.name: field for field in fields(Attachment)}
    if unknown := settings.keys() - known.keys():
        raise ValueError(f"this release has no setting {min(unknown)!r}")
    for name, field in known.items():
        if not isinstance(settings.get(name, field.default), field.type):  # type: ignore[arg-type]
            raise ValueError(f"{name} {'has the wrong type' if name in settings else 'is missing'}")
    if not LEAST_CACHE_BYTES <= settings["cache_bytes"] <= MOST_CACHE_BYTES:
        raise ValueError(f"cache_bytes is not from {LEAST_CACHE_BYTES} to {MOST_CACHE_BYTES}")
    return Attachment(**settings)


def sync_directory(directory: Path) -> None:
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_attachment(directory: Path, attachment: Attachment) -> None:
    """Replaces the file durably and whole."""
    new = directory / f"{ATTACHMENT_NAME}.new"
    with new.open("w") as file:
        print(json.dumps(asdict(attachment), indent=2), file=file, flush=True)
        os.fsync(file.fileno())
    new.replace(directory / ATTACHMENT_NAME)
    sync_directory(directory)

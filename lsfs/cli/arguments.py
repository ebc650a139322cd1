"""The arguments that several commands share."""

import contextlib
import os
from collections.abc import Iterator
from typing import Annotated

import typer

from lsfs.errors import Error
from lsfs.text import DEFAULT_CACHE, parse_size

PoolPath = Annotated[str, typer.Argument(metavar="POOL", help="The pool's directory.")]
TargetPath = Annotated[
    str, typer.Argument(metavar="TARGET", help="A pool's directory, or any path in its mount.")
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON, for scripts.")]
AcceptLoss = Annotated[
    bool, typer.Option("--accept-loss", help="Finish although the listed ranges could not be read.")
]
Force = Annotated[bool, typer.Option("--force", help="Destroy whatever a device holds.")]
KeyFile = Annotated[
    str | None,
    typer.Option(
        metavar="FILE", help="The key of an encrypted pool. By default, $LSFS_KEY_FILE or the terminal."
    ),
]
Endpoint = Annotated[
    str | None, typer.Option(metavar="URL", help="The server of the bucket, unless it is AWS.")
]
Region = Annotated[str | None, typer.Option(metavar="NAME", help="The region of the bucket.")]
Cache = Annotated[
    str | None,
    typer.Option(
        metavar="SIZE", help=f"For local copies of the bucket's objects. By default, {DEFAULT_CACHE}."
    ),
]
Credentials = Annotated[
    str | None,
    typer.Option(metavar="FILE", help="The bucket's keys, or 'instance'. By default, the AWS_* variables."),
]


@contextlib.contextmanager
def usage() -> Iterator[None]:
    """Reports an `Error` raised in the block as wrong usage, which exits with 2 instead of 1."""
    try:
        yield
    except Error as error:
        raise typer.BadParameter(str(error)) from error


def size_argument(text: str | None) -> int | None:
    """Parses an optional size into bytes, and reports a malformed one as wrong usage."""
    with usage():
        return None if text is None else parse_size(text)


def working_directory() -> str:
    """Returns where a command that is stored for later is to run. That is / if this directory has been deleted."""
    with contextlib.suppress(OSError):
        return os.getcwd()
    return "/"

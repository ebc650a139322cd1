"""The commands that show a pool's status. Each imports its view late, so that `status --json` starts quickly."""

import contextlib
import errno
import math
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lsfs.cli.arguments import Json, KeyFile, TargetPath
from lsfs.cli.output import print_json, print_view
from lsfs.cli.sessions import reading
from lsfs.control.client import connect
from lsfs.control.target import find_pool
from lsfs.errors import Error

if TYPE_CHECKING:
    from lsfs.control.replies import Status


def _status(target: str, key_file: str | None) -> "Status":
    with reading(target, key_file) as client:
        return client.call("status")


def status(target: TargetPath, as_json: Json = False, key_file: KeyFile = None) -> None:
    """Show health, space, savings and members.

    \b
    Example:
      lsfs status mnt
    """
    if as_json:
        return print_json(_status(target, key_file))
    from lsfs.cli.status_view import status_view

    print_view(status_view(_status(target, key_file)))


def metrics(target: TargetPath, key_file: KeyFile = None) -> None:
    """Print the status in Prometheus's text format.

    \b
    Example:
      lsfs metrics mnt > /var/lib/prometheus/node-exporter/lsfs.prom
    """
    from lsfs.cli.metrics import exposition

    sys.stdout.buffer.write(exposition(_status(target, key_file)))


def _sample(pool: Path) -> tuple[float, "Status"]:
    """Returns the time and the daemon's status. It never opens the pool itself, which would show no activity."""
    client = connect(pool)
    if client is None:
        raise Error(errno.ENOTCONN, f"{pool} is not mounted, so nothing is happening; see 'lsfs status'")
    with contextlib.closing(client):
        status = client.call("status")
    return time.monotonic(), status


def top(
    target: TargetPath,
    interval: Annotated[
        float, typer.Option(min=0.1, max=3600, metavar="SECONDS", help="Between updates.")
    ] = 1.0,
    count: Annotated[int | None, typer.Option(min=1, metavar="N", help="Stop after so many updates.")] = None,
) -> None:
    """Watch throughput, latency, caches and background work.

    Ctrl-C ends it. In a pipe it prints one update.

    \b
    Example:
      lsfs top mnt
    """
    from rich.console import Console
    from rich.live import Live

    from lsfs.cli.top_view import top_view

    if math.isnan(interval):
        raise typer.BadParameter("the interval must be a number")
    pool, console = find_pool(target).pool, Console(highlight=False)
    then, before = _sample(pool)
    live = Live(top_view(before, before, 1), console=console, auto_refresh=False, redirect_stdout=False)
    with contextlib.suppress(KeyboardInterrupt), live if console.is_terminal else contextlib.nullcontext():
        for _ in range(count or (sys.maxsize if console.is_terminal else 1)):
            time.sleep(interval)
            now, after = _sample(pool)
            view = top_view(before, after, now - then)
            live.update(view, refresh=True) if console.is_terminal else print_view(view)
            then, before = now, after

"""Prints for the commands. Names come from users, so they are escaped for the terminal and never taken as markup."""

import contextlib
import json
import os
import sys
import termios
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

from lsfs.text import printable

if TYPE_CHECKING:
    from rich.console import RenderableType


def print_error(message: str) -> None:
    """Prints an error or a warning on standard error, after the program's name."""
    print(f"lsfs: {printable(message)}", file=sys.stderr)


def say(message: str) -> None:
    """Prints a line on standard output, escaped for the terminal."""
    print(printable(message))


def print_path(path: str) -> None:
    """Prints a path byte for byte, so that a script can use it. On a terminal it is escaped instead."""
    if sys.stdout.isatty():
        say(path)
    else:
        sys.stdout.flush()
        sys.stdout.buffer.write(os.fsencode(path) + b"\n")


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2))


def print_view(view: "RenderableType") -> None:
    """Prints a rich table or text, without the padding that would leave blanks at the ends of lines."""
    from rich.console import Console

    console = Console(highlight=False)
    with console.capture() as capture:
        console.print(view)
    print("\n".join(map(str.rstrip, capture.get().splitlines())), flush=True)


def print_columns(rows: Iterable[Sequence[str]]) -> None:
    """Prints rows with all columns but the last aligned to the right. The last holds a name, and is never cut."""
    table = list(rows)
    widths = [max(len(row[column]) for row in table) for column in range(len(table[0]) - 1)]
    for row in table:
        say("  ".join([*map(str.rjust, row, widths), row[-1]]))


def _is_passphrase_being_typed() -> bool:
    """Returns whether the other end of a pipe is asking for one, whose prompt a bar would be drawn over."""
    with contextlib.suppress(termios.error):
        return bool(termios.tcgetattr(sys.stderr)[3] & (termios.ICANON | termios.ECHO) == termios.ICANON)
    return False


@contextlib.contextmanager
def progress_bar(description: str, in_bytes: bool = False) -> Iterator[Callable[[int, int], None]]:
    """Yields a function that takes the work done and the total, which is 0 if it is unknown.

    The bar appears on standard error at the first call, and only if that is a terminal.
    """
    if not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from rich import progress
    from rich.console import Console

    amount = progress.DownloadColumn(binary_units=True) if in_bytes else progress.TaskProgressColumn()
    bar = progress.Progress(
        description,
        progress.BarColumn(),
        amount,
        progress.TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    task = bar.add_task(description, total=None)

    def update(done: int, total: int) -> None:
        if not _is_passphrase_being_typed():
            bar.start()
        bar.update(task, completed=done, total=total or None)

    try:
        yield update
    finally:
        bar.stop()

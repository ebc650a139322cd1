"""The command line. Commands parse, call and print."""

import signal
import sys


def main() -> None:
    try:
        # Loading takes long enough for a Ctrl-C to fall into it.
        from lsfs.cli.application import run

        sys.exit(run(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)

"""The command line. Each command parses its arguments, calls `lsfs.control` or `lsfs.daemon`, and prints."""

import atexit
import gc
import os
import signal
import sys

from lsfs.name_clash import shadowing_engine


def main() -> None:
    """Runs the `lsfs` command, and exits with its code."""
    # numpy would start a thread for each core, for linear algebra that is never used.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Python's searches for garbage while it loads and as it exits would take a quarter of a short command's time.
    gc.disable()
    atexit.register(gc.freeze)
    try:
        if shadowing_engine():
            # `python -m lsfs` searches the working directory first, where another `engine` may be. This process
            # runs only lsfs, so its own packages can safely be put in front.
            sys.path.insert(0, os.path.dirname(os.path.dirname(os.path.dirname(__file__))))
        # Imported inside the `try`, since loading takes long enough to be interrupted by Ctrl-C.
        from lsfs.cli.application import run

        gc.freeze()
        gc.enable()
        sys.exit(run(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)

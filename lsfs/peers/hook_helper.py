"""A small process that runs the hook before a snapshot, and then the one after it, whatever becomes of the daemon.

It is run by its path. Its input is one line of JSON with the hooks and the paths of the LUNs. It prints a line once
the first hook has ended, waits until its input ends or the time is up, runs the second hook, and prints another line.
Each line is a JSON list of what went wrong.
"""

import contextlib
import json
import os
import select
import signal
import subprocess
import sys

_SHOWN_OUTPUT_BYTES = 200


def _run(which: str, command: str, paths: list[str], seconds: int) -> list[str]:
    if not command:
        return []
    try:
        # This is a file and no pipe, since a hook may leave a process behind that keeps it open.
        with open(os.memfd_create("hook"), "rb") as output:
            hook = subprocess.Popen(
                ["/bin/sh", "-c", command, f"lsfs-{which}", *paths],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                process_group=0,
            )
            try:
                code = hook.wait(seconds)
            except subprocess.TimeoutExpired:
                os.killpg(hook.pid, signal.SIGKILL)
                return [f"the --{which} hook was stopped after {seconds} s"]
            output.seek(max(0, output.seek(0, os.SEEK_END) - _SHOWN_OUTPUT_BYTES))
            said = os.fsdecode(output.read(_SHOWN_OUTPUT_BYTES)).strip().rpartition("\n")[2]
    except OSError as error:
        return [f"the --{which} hook could not be run: {error.strerror}"]
    how = f"was killed by signal {-code}" if code < 0 else f"exited with {code}"
    return [f"the --{which} hook {how}" + f": {said}" * bool(said)] if code else []


def _report(problems: list[str]) -> None:
    with contextlib.suppress(OSError):
        os.write(1, json.dumps(problems).encode() + b"\n")


def main() -> None:
    for stop in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        # A handler, unlike an ignored signal, is not passed on to the hooks.
        signal.signal(stop, lambda number, frame: None)
    if not (line := sys.stdin.readline()).endswith("\n"):
        return
    order = json.loads(line)
    paths, seconds = order["paths"], order["timeout_seconds"]
    _report(_run("before", order["before"], paths, seconds))
    is_in_time = select.select([sys.stdin], [], [], seconds)[0]
    late = [] if is_in_time else [f"the snapshot took over {seconds} s, so the --after hook ran before it"]
    _report(late + _run("after", order["after"], paths, seconds))


if __name__ == "__main__":
    main()

"""A small process that runs the hook before a snapshot, and then the one after it, whatever becomes of the daemon.

It is run by its path. Its input is one line of JSON with the hooks, the paths of the LUNs and their locks. It prints
a line once the first hook has ended, waits until its input ends or the time is up, runs the second hook, and prints
another line. Each line is a JSON list of what went wrong.
"""

import contextlib
import fcntl
import json
import os
import select
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from typing import NamedTuple

_SHOWN_OUTPUT_BYTES = 200
# A hook that was killed gets the first to end. If it has not, it may still freeze the guest within the second.
_DYING_SECONDS, _LATE_FREEZE_SECONDS = 1, 3600


class _Order(NamedTuple):
    before: str
    after: str
    timeout_seconds: int
    paths: list[str]
    # A file, and for each LUN the offset of the byte in it that stands for that LUN.
    lock_path: str
    lock_offsets: list[int]


class _Outcome(NamedTuple):
    """How a hook ended. One that was stopped may have done all, some or none of its work."""

    problems: list[str]
    was_stopped: bool = False


def _run(order: _Order, which: str, command: str, inherited: tuple[int, ...] = ()) -> _Outcome:
    if not command:
        return _Outcome([])
    try:
        # This is a file and no pipe, since a hook may leave a process behind that keeps it open.
        with open(os.memfd_create("hook"), "rb") as output:
            hook = subprocess.Popen(
                ["/bin/sh", "-c", command, f"lsfs-{which}", *order.paths],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                pass_fds=inherited,
                process_group=0,
            )
            try:
                code = hook.wait(order.timeout_seconds)
            except subprocess.TimeoutExpired:
                with contextlib.suppress(OSError):
                    os.killpg(hook.pid, signal.SIGKILL)
                return _Outcome([f"the --{which} hook was stopped after {order.timeout_seconds} s"], True)
            output.seek(max(0, output.seek(0, os.SEEK_END) - _SHOWN_OUTPUT_BYTES))
            said = os.fsdecode(output.read(_SHOWN_OUTPUT_BYTES)).strip().rpartition("\n")[2]
    except OSError as error:
        return _Outcome([f"the --{which} hook could not be run: {error.strerror}"])
    how = f"was killed by signal {-code}" if code < 0 else f"exited with {code}"
    return _Outcome([f"the --{which} hook {how}" + f": {said}" * bool(said)] if code else [])


def _thaw(order: _Order, may_be_frozen: bool) -> list[str]:
    """Runs the second hook. For a guest that may be frozen, it tries again until that succeeds or the time is up."""
    deadline, pause = time.monotonic() + order.timeout_seconds * may_be_frozen, 0.5
    while (problems := _run(order, "after", order.after).problems) and (
        left := deadline - time.monotonic()
    ) > 0:
        time.sleep(min(pause, left))
        pause *= 2
    return problems


@contextlib.contextmanager
def _locked(order: _Order) -> Iterator[None]:
    """Waits until no other helper works on these LUNs, since its thaw would undo this one's freeze.

    A daemon that died, or a policy that was replaced, may have left one. The hooks run even if locking fails.
    """
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            descriptor = os.open(order.lock_path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
            stack.callback(os.close, descriptor)
            for offset in sorted(order.lock_offsets):
                fcntl.lockf(descriptor, fcntl.LOCK_EX, 1, offset)
        yield


def _ends_within(pipe: int, seconds: float) -> bool:
    return bool(select.select([pipe], [], [], seconds)[0])


def _report(problems: list[str]) -> None:
    with contextlib.suppress(OSError):
        os.write(1, json.dumps(problems).encode() + b"\n")


def main() -> None:
    for stop in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        # A handler, unlike an ignored signal, is not passed on to the hooks.
        signal.signal(stop, lambda number, frame: None)
    if not (line := sys.stdin.readline()).endswith("\n"):
        return
    order = _Order(**json.loads(line))
    # Every process of the first hook inherits this pipe, which therefore ends with the last of them.
    freezers, inherited = os.pipe()
    with _locked(order):
        freeze = _run(order, "before", order.before, (inherited,))
        os.close(inherited)
        # No signal ends a process that waits in the kernel, as fsfreeze does until all is written.
        is_still_freezing = freeze.was_stopped and not _ends_within(freezers, _DYING_SECONDS)
        _report(freeze.problems)
        late = []
        if not _ends_within(sys.stdin.fileno(), order.timeout_seconds):
            late = [f"the snapshot took over {order.timeout_seconds} s, so the --after hook ran before it"]
        may_be_frozen = bool(order.before) and (freeze.was_stopped or not freeze.problems)
        _report(late + _thaw(order, may_be_frozen))
    if is_still_freezing:
        _ends_within(freezers, _LATE_FREEZE_SECONDS)
        with _locked(order):
            _thaw(order, may_be_frozen=True)


if __name__ == "__main__":
    main()

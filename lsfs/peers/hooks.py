"""Runs a group's hooks around a snapshot, through a helper process that outlives the daemon to thaw the guest."""

import contextlib
import json
import sys
from collections.abc import AsyncIterator
from pathlib import Path

import trio

from lsfs.peers import processes
from lsfs.peers.settings import Hooks

_HELPER = Path(__file__).with_name("hook_helper.py")
_LOCK_NAME = "hooks.lock"
# How long the helper may take to exit after its last report. It stays longer only to thaw after a late freeze.
_EXIT_SECONDS = 1


@contextlib.asynccontextmanager
async def hooked(
    hooks: Hooks, pool: Path, luns: dict[str, bytes], problems: list[str]
) -> AsyncIterator[None]:
    """Runs one hook before the block and the other after it, even if the first fails or the block is cancelled.

    `luns` has the lineage of each LUN by its path. The paths are the hooks' arguments. What goes wrong with the hooks
    is added to `problems`.
    """
    order = {
        "before": hooks.before,
        "after": hooks.after,
        "timeout_seconds": hooks.timeout_seconds,
        "paths": list(luns),
        "lock_path": str(pool / _LOCK_NAME),
        # A lineage is random, so its first bytes tell LUNs apart.
        "lock_offsets": [int.from_bytes(lineage[:7], "little") for lineage in luns.values()],
    }
    helper = await processes.start([sys.executable, "-I", "-S", str(_HELPER)], hooks.directory)
    assert helper.stdin and helper.stdout and helper.stderr
    stdout, output = helper.stdout, bytearray()

    async def await_reports(count: int) -> None:
        while output.count(b"\n") < count and (data := await stdout.receive_some()):
            output.extend(data)

    try:
        with contextlib.suppress(trio.BrokenResourceError):
            await helper.stdin.send_all(json.dumps(order).encode() + b"\n")
        await await_reports(1)
        yield
    finally:
        with trio.CancelScope(shield=True):
            await helper.stdin.aclose()
            # That is enough for the first hook, the tries of the second, and a last try that runs into its timeout.
            with trio.move_on_after(3 * hooks.timeout_seconds + 5):
                await await_reports(2)
            with trio.move_on_after(_EXIT_SECONDS):
                await helper.wait()
            await stdout.aclose()
            await helper.stderr.aclose()
        reports = output.split(b"\n")[:-1]
        problems += [problem for report in reports for problem in json.loads(report)]
        if len(reports) < 2:
            problems.append(
                "the process that runs the hooks was killed or hangs, so the guest may still be frozen"
            )

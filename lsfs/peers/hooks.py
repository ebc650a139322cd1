"""Runs a group's hooks around a snapshot, through a helper process that outlives the daemon to thaw the guest."""

import contextlib
import json
import sys
from collections.abc import AsyncIterator
from dataclasses import asdict
from pathlib import Path

import trio

from lsfs.peers import processes
from lsfs.peers.settings import Hooks

_HELPER = Path(__file__).with_name("hook_helper.py")


@contextlib.asynccontextmanager
async def hooked(hooks: Hooks, paths: list[str], problems: list[str]) -> AsyncIterator[None]:
    """Runs one hook before the block and the other after it, even if the first fails or the block is cancelled.

    The hooks get the `paths` as their arguments. What goes wrong with them is added to `problems`.
    """
    helper = await processes.start([sys.executable, "-I", "-S", str(_HELPER)], hooks.directory)
    assert helper.stdin and helper.stdout and helper.stderr
    output = b""
    try:
        with contextlib.suppress(trio.BrokenResourceError):
            await helper.stdin.send_all(json.dumps(asdict(hooks) | {"paths": paths}).encode() + b"\n")
        while b"\n" not in output and (data := await helper.stdout.receive_some()):
            output += data
        yield
    finally:
        with trio.move_on_after(2 * hooks.timeout_seconds + 5, shield=True):
            await helper.stdin.aclose()
            async for data in helper.stdout:
                output += data
            await helper.wait()
        for stream in (helper.stdout, helper.stderr):
            with trio.CancelScope(shield=True):
                await stream.aclose()
        reports = output.split(b"\n")[:-1]
        problems += [problem for report in reports for problem in json.loads(report)]
        if len(reports) < 2:
            problems.append("the process that runs the hooks was killed, so the guest may still be frozen")

"""Runs each page's examples in order, in a scratch directory, against real mounts."""

import contextlib
import os
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from lsfs import mounts
from lsfs.control.client import greet
from tests.docs.pages import ROOT, examples

PAGE_SECONDS = 150
needs_fuse = pytest.mark.skipif(not os.access("/dev/fuse", os.R_OK | os.W_OK), reason="needs /dev/fuse")
needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="needs root, for loop devices")


def _attempt(*command):
    with contextlib.suppress(OSError, subprocess.TimeoutExpired):
        subprocess.run(command, capture_output=True, timeout=20)


def _mounts_under(directory):
    return [mount for mount in reversed(mounts.all_mounts()) if mount.point.is_relative_to(directory)]


def _loops_under(directory):
    loops = []
    for backing in Path("/sys/block").glob("loop*/loop/backing_file"):
        with contextlib.suppress(OSError):
            if Path(backing.read_text().strip()).is_relative_to(directory):
                loops.append(f"/dev/{backing.parts[3]}")
    return loops


def _clean_up(directory):
    """From the top down: file systems in images, their loop devices, the daemons, and their mounts."""
    for mount in _mounts_under(directory):
        if mount.kind != mounts.FILE_SYSTEM_TYPE:
            _attempt("fsfreeze", "--unfreeze", mount.point)
            _attempt("umount", mount.point)
    for loop in _loops_under(directory):
        _attempt("losetup", "--detach", loop)
    for mount in _mounts_under(directory):
        if daemon := greet(mount.source):
            for pid in filter(None, (daemon["supervisor_pid"], daemon["pid"])):
                os.kill(pid, signal.SIGKILL)
        _attempt("fusermount3", "-u", "-z", mount.point)


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """`lsfs` and `tools/run` both run this checkout, without the installing that the real `tools/run` does."""
    directory = tmp_path.resolve()
    tools = directory / "tools"
    tools.mkdir()
    python = shlex.quote(sys.executable)
    for name, arguments in (("lsfs", "-m lsfs"), ("run", "-m lsfs"), ("python3", "")):
        (tools / name).write_text(f'#!/bin/sh\nexec {python} {arguments} "$@"\n')
        (tools / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tools}:{os.environ['PATH']}:/usr/sbin:/sbin")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    yield directory
    _clean_up(directory)
    assert not _mounts_under(directory)


def _run(command, directory):
    """Returns the exit code and the output. A file takes that, since a pipe would wait for stray children."""
    with open(directory / "transcript", "w+") as transcript:
        process = subprocess.Popen(
            command,
            cwd=directory,
            stdin=subprocess.DEVNULL,
            stdout=transcript,
            stderr=transcript,
            start_new_session=True,
        )
        try:
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(PAGE_SECONDS)
        finally:
            if process.returncode is None:
                os.killpg(process.pid, signal.SIGKILL)
        transcript.seek(0)
        return process.returncode, transcript.read()


@needs_fuse
@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        pytest.param("docs/recipes.md", marks=needs_root),
        "docs/recovery.md",
        "docs/takeover.md",
        "docs/encryption.md",
        "docs/optimizing.md",
        "docs/tiers.md",
        "docs/peers.md",
        "docs/upgrading.md",
    ],
)
def test_shell_examples_succeed(page, scratch):
    script = "".join(examples(page, "sh"))
    assert " mount " in script
    code, transcript = _run(["bash", "-euxo", "pipefail", "-c", script], scratch)
    assert code == 0, transcript[-4000:]


@needs_fuse
def test_bucket_examples_succeed(bucket, scratch, monkeypatch):
    for name, value in bucket.environment.items():
        monkeypatch.setenv(name, value)
    script = "".join(examples("docs/buckets.md", "sh"))
    script = script.replace("s3://vms/main", bucket.url).replace("http://127.0.0.1:9000", bucket.endpoint)
    code, transcript = _run(["bash", "-euxo", "pipefail", "-c", script], scratch)
    assert code == 0 and "fenced" in transcript, transcript[-4000:]


def test_python_examples_succeed(scratch):
    blocks = examples("docs/python.md", "python")
    assert blocks
    for block in blocks:
        code, transcript = _run([sys.executable, "-c", block], scratch)
        assert code == 0, transcript

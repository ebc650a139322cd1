"""Notes that outgrow their memory come back as they were, whatever happens to the scratch file."""

import errno
import os
from random import Random
from unittest import mock

import pytest

from engine.context import Context
from engine.errors import Refused
from engine.runtime import Runtime
from engine.scratch import ScratchRows, ScratchSet
from tests.engine import rig

ROW_WORDS, MARKER = 8, int.from_bytes(b"a secret", "little")


@pytest.fixture(autouse=True)
def _scratch_directory(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))


def context(master_key=None):
    return Context(rig.SETTINGS, Runtime(), master_key=master_key)


async def compare_with_a_model(rows, model, random):
    for _ in range(300):
        number, index = random.choice((random.randrange(12), 1 << 20)), random.randrange(ROW_WORDS)
        expected = model.setdefault(number, [0] * ROW_WORDS)
        if random.random() < 0.5:
            (await rows.change(number))[index] = expected[index] = random.randrange(-1, 1 << 60)
        else:
            assert (await rows.read(number)).tolist() == expected


@pytest.mark.parametrize("master_key", [None, bytes(32)])
async def test_rows_come_back_from_the_file_which_shows_nothing_of_an_encrypted_pool(master_key):
    with ScratchRows(context(master_key), ROW_WORDS, 1000) as rows:
        (await rows.change(20))[0] = MARKER
        await compare_with_a_model(rows, {}, Random(0))
        assert len(rows._rows) == 3
        assert (b"a secret" in os.pread(rows._descriptor, 1 << 16, 0)) == (master_key is None)


@pytest.mark.parametrize("taken", [0, 20])
async def test_nothing_is_lost_when_the_disk_fills_up_in_the_middle_of_a_row(taken, caplog):
    model, random, pwrite = {}, Random(0), os.pwrite

    def full(descriptor, data, offset):
        if not taken:
            raise OSError(errno.ENOSPC, "No space left on device")
        return pwrite(descriptor, data[:taken], offset)

    with ScratchRows(context(), ROW_WORDS, 1000) as rows:
        await compare_with_a_model(rows, model, random)
        with mock.patch.object(os, "pwrite", full):
            await compare_with_a_model(rows, model, random)
        await compare_with_a_model(rows, model, random)
    assert caplog.text.count("No space left") == 1


async def test_a_row_that_was_damaged_in_the_file_is_not_believed():
    with ScratchRows(context(), ROW_WORDS, 1) as rows:
        (await rows.change(0))[:] = 1
        await rows.read(1)
        os.pwrite(rows._descriptor, b"\2", 16)
        with pytest.raises(Refused, match="scratch file is damaged"):
            await rows.read(0)


async def test_a_set_has_what_was_added_and_nothing_else():
    numbers = {0, 7, 8, 32767, 32768, 1 << 32, *Random(0).sample(range(1 << 18), 50)}
    with ScratchSet(context(), 1) as marked:
        for number in numbers:
            await marked.add(number)
        for number in {max(0, each + step) for each in numbers for step in (-1, 0, 1, 32768)}:
            assert await marked.has(number) == (number in numbers)

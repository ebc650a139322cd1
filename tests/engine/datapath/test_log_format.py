import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from engine.datapath.log_format import Code, decode_operations, encode_operation
from engine.datapath.lun import Attributes
from engine.datapath.operations import (
    Annotate,
    Clear,
    Clone,
    Copy,
    Create,
    Destroy,
    Discard,
    Note,
    Rename,
    SetAttributes,
    Share,
    Unlink,
    Write,
    WriteBytes,
)
from engine.errors import Corruption
from tests.engine.fuzzing import EDITS, edited

BLOCK = b"b" * 4096
OPERATIONS = [
    Write(2, 7, 1 << 20, 5, BLOCK * 2),
    WriteBytes(2, 4000, 1 << 20, 5, b"x" * 100),
    Discard(2, 100, 1 << 30, 1 << 40, -5),
    SetAttributes(3, Attributes(1, 0o100644, 3, 4, -5, 6, 7)),
    Create(1, 0o120777, 2, 3, 4, b"link", b"target"),
    Unlink(3, 9),
    Destroy([3, 4, 5]),
    Rename(3, 4, 5, True, 6, b"name"),
    Clear(2, 1, 600, 9000, 8, {0: BLOCK, 601: BLOCK.upper()}),
    Share(2, 512, 3, 1024, 1, 4, 1 << 30, 7),
    Clone(9, [Copy(2, 1, 0, 0o444, b"a@s", b"i" * 16), Copy(3, 4, 5, 0o644, b"b", b"")]),
    Annotate(Clone(9, [Copy(2, 1, 0, 0o444, b"a@s", b"i" * 16)]), [Note(-1, 5, b"n" * 128), Note(2, 0, b"")]),
]
RECORD = b"".join(encode_operation(*pair) for pair in enumerate(OPERATIONS))


def test_every_kind_of_operation_comes_back_from_a_record():
    assert list(decode_operations(RECORD)) == list(enumerate(OPERATIONS))
    assert len(OPERATIONS) == len(Code)


@pytest.mark.parametrize(
    "operation",
    [
        Write(2, 7, 1 << 20, 5, b"part"),
        Write(2, 1 << 38, 1 << 50, 5, BLOCK),
        WriteBytes(2, 4000, 4099, 5, b"x" * 100),
        WriteBytes(2, -1, 4099, 5, b"x"),
        Discard(2, 1 << 50, 1, 0, 0),
        SetAttributes(3, Attributes(uid=-1)),
        Clear(2, 1, 600, 9000, 8, {0: b"part"}),
        Share(2, 0, 3, 0, 5, 1, 0, 0),
        Annotate(Clone(9, []), [Note(-1, 5, b"n" * 128)]),
        Annotate(Clone(9, []), [Note(2, 5, b"short")]),
    ],
    ids=lambda operation: type(operation).__name__,
)
def test_an_impossible_operation_is_corruption_and_earlier_ones_still_count(operation):
    decoded = decode_operations(encode_operation(1, OPERATIONS[1]) + encode_operation(2, operation))
    assert next(decoded) == (1, OPERATIONS[1])
    with pytest.raises(Corruption, match="impossible"):
        next(decoded)


@settings(derandomize=True, deadline=None, max_examples=400, database=None)
@given(st.sampled_from(OPERATIONS[1:]), EDITS)
def test_a_spoiled_record_gives_corruption_or_operations_that_can_be_logged_again(operation, edits):
    decoded = []
    with contextlib.suppress(Corruption):
        decoded.extend(decode_operations(edited(encode_operation(1, operation), edits)))
    assert list(decode_operations(b"".join(encode_operation(*pair) for pair in decoded))) == decoded

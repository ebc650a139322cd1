"""The numbered tables of docs/format.md list what the code stores, under the same numbers."""

import dataclasses
import re

from engine.datapath.log_format import Code
from engine.metadata.checkpoint import Roots
from engine.metadata.pages import PageKind
from engine.storage.descriptors import Kind
from engine.storage.features import Feature
from tests.docs.pages import text_of


def _rows(header):
    """Returns the first two cells of each row of the table that begins with this header."""
    (table,) = (part for part in text_of("docs/format.md").split("\n\n") if part.startswith(header))
    return [tuple(cell.strip() for cell in row.split("|")[1:3]) for row in table.splitlines()[2:]]


def _numbers(header):
    return [int(number) for number, _ in _rows(header)]


def test_every_feature_has_its_bit():
    expected = [(str(feature.bit_length() - 1), f"`{feature.name.lower()}`") for feature in Feature]
    assert _rows("| Bit | Name |") == expected


def test_format_1_excludes_every_feature_but_deferred_writes():
    (never_set,) = (names for names, value in _rows("| | Format 1 |") if value == "Never set")
    expected = {feature.name.lower() for feature in Feature} - {"deferred_writes"}
    assert set(re.findall(r"`(\w+)`", never_set)) == expected


def test_every_kind_of_segment_page_and_operation_is_listed():
    assert _numbers("| Kind | Without `metadata_copies` |") == list(Kind)
    assert _numbers("| Kind | Name | Columns |") == list(PageKind)
    assert _numbers("| Code | Operation |") == list(Code)


def test_the_roots_are_listed_in_their_stored_order():
    listed = [
        (int(row), name.strip("`"))
        for rows, names in _rows("| Row | Root |")
        for row, name in zip(rows.split(", "), names.split(", "), strict=True)
    ]
    assert listed == list(enumerate(field.name for field in dataclasses.fields(Roots)))

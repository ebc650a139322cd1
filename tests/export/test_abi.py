"""lsfs's declaration of nbdkit's interface agrees with nbdkit's own header."""

import re

from tests.mount.site import REPOSITORY

HEADER = REPOSITORY / "lsfs/export/nbdkit_abi.h"
RENAMED = {"table_bytes": "_struct_size", "api_version": "_api_version", "thread_model": "_thread_model"}
CONSTANTS = {
    "API_VERSION": "NBDKIT_API_VERSION",
    "THREADS_PARALLEL": "NBDKIT_THREAD_MODEL_PARALLEL",
    "REQUEST_ONE_EXTENT": "NBDKIT_FLAG_REQ_ONE",
    "EXTENT_HOLE_OF_ZEROS": "(NBDKIT_EXTENT_HOLE | NBDKIT_EXTENT_ZERO)",
}


def test_every_field_and_constant_is_as_nbdkit_has_it(site):
    fields = re.findall(r"(?m)^ +\.(\w+) = ", (REPOSITORY / "lsfs/export/plugin.c").read_text())
    assert {"table_bytes", "pread", "block_size"} <= set(fields)
    claims = [f"{ours} == {theirs}" for ours, theirs in CONSTANTS.items()] + [
        f"offsetof(struct plugin_table, {field}) == offsetof(struct nbdkit_plugin, {RENAMED.get(field, field)})"
        for field in fields
    ]
    lines = ["#define NBDKIT_API_VERSION 2", "#include <stddef.h>", "#include <nbdkit-plugin.h>"]
    lines += [f'#include "{HEADER}"', *(f'_Static_assert({claim}, "{claim}");' for claim in claims)]
    (site / "check.c").write_text("\n".join(lines) + "\n")
    site.run("cc", "-fsyntax-only", "check.c")

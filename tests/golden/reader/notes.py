"""What the notes of LUNs, snapshots and drafts say."""

import struct

from tests.golden.reader.pages import Unknown

_LUN = "sequence steady wall interval newest hourly daily weekly peer group shared_term shared_sequence"
_LAYOUTS = {
    1: ("lun", "<3qI4H16s8sI4q", f"{_LUN} shared_steady sending highest_sent"),
    2: ("scheduled", "<2q16sII", "sequence steady origin name_hash generation"),
    3: ("replica", "<2q16sII", "sequence steady origin name_hash generation"),
    4: ("draft", "<16s16sII", "identity base directory generation"),
}


def describe_note(data):
    code, has_hooks, is_contested, term, lineage, branch = struct.unpack_from("<B??xI16s8s", data)
    if code not in _LAYOUTS:
        raise Unknown(f"a note of kind {code}")
    kind, layout, names = _LAYOUTS[code]
    fields = dict(zip(names.split(), struct.unpack_from(layout, data, 32), strict=True))
    return {
        "kind": kind,
        "has_hooks": has_hooks,
        "is_contested": is_contested,
        "term": term,
        "lineage": lineage,
        "branch": branch,
        **fields,
    }

"""Finds the manual's pages and the examples in them.

`<!-- not run: REASON -->` on the line before a block leaves it out. `<!-- test ... -->` holds shell that
readers do not see: it stages a fault for the next block, or checks what the last one did.
"""

import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]

_PIECE = re.compile(
    r"^<!-- test\n(?P<hidden>.*?)^-->$"
    r"|^(?P<skipped><!-- not run: [^\n]+ -->\n)?```(?P<language>\w*)\n(?P<code>.*?)^```$",
    re.MULTILINE | re.DOTALL,
)


def text_of(page):
    return (ROOT / page).read_text()


def examples(page, language):
    pieces = []
    for piece in _PIECE.finditer(text_of(page)):
        if piece["hidden"] and language == "sh":
            # `set -e` overlooks a failure before the last `&&` of a line.
            pieces.append(re.sub(r"(?m)^(.* && .*)$", r"\1 || exit 1", piece["hidden"]))
        elif piece["language"] == language and not piece["skipped"]:
            pieces.append(piece["code"])
    return pieces


def prose(page):
    return _PIECE.sub("", text_of(page))

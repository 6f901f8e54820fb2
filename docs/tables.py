"""Fill the manual's tables of variables, columns and flags from their declarations."""

import re
from pathlib import Path

from wdjax._schema.flags import FLAGS, NOTES
from wdjax._schema.variables import COLUMNS, VARIABLES

PAGES = [Path(__file__).with_name(name) for name in ("flags.md", "results.md")]
_FLAGS = [(name, flag.when, flag.cure) for name, flag in FLAGS.items()]
TABLES = {
    "caution | when | what to do": [row for row in _FLAGS if row[0] not in NOTES],
    "note | when | what to do": [row for row in _FLAGS if row[0] in NOTES],
    "variable | group | unit | meaning | only for": [
        (name, own.group, own.unit, own.meaning, own.only) for name, own in VARIABLES.items()
    ],
    "column | unit | meaning | only for": [
        (name + f"_<{own.dimension}>" * bool(own.dimension), own.unit, own.meaning, own.only)
        for name, own in COLUMNS.items()
    ],
}


def filled(page: str) -> str:
    for header, rows in TABLES.items():
        lines = [f"| {header} |", "|---" * len(rows[0]) + "|"]
        lines += [f"| `{name}` | {' | '.join(cells)} |" for name, *cells in rows]
        page = re.sub(rf"{re.escape(lines[0])}\n(\|.*\n)*", "\n".join(lines) + "\n", page)
    return page


if __name__ == "__main__":
    for path in PAGES:
        path.write_text(filled(path.read_text("utf-8")), "utf-8")

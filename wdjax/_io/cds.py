"""Tables from CDS, whose columns are described in a ReadMe or at the top of the file."""

import fnmatch
import re
from pathlib import Path

from astropy.table import Table

_DESCRIPTION = re.compile(r"^Byte-by-byte Description(?: of file)?:?(.*)", re.M | re.IGNORECASE)


def _described_files(text: str) -> list[str]:
    return [name for line in _DESCRIPTION.findall(text) for name in re.findall(r"[^\s,]+", line)]


def has_description(text: str) -> bool:
    return bool(_DESCRIPTION.search(text))


def read_described(text: str, name: str) -> Table:
    """Read a file that has both the description and the data. A ReadMe alone is refused."""
    if name.lower().startswith("readme") or re.search(r"^\(End\)", text, re.MULTILINE):
        files = " or ".join(_described_files(text)) or "the data file"
        raise ValueError(
            f"it describes the columns, and has no data; pass {files}, and keep this beside it."
        )
    return Table.read(text.splitlines(), format="ascii.cds")


def read_by_readme(path: Path, folder: Path) -> Table | None:
    """Read the file by a ReadMe in the folder, however that is spelled; None if none covers it."""
    for readme in sorted(folder.glob("[Rr][Ee][Aa][Dd][Mm][Ee]*")):
        patterns = _described_files(readme.read_text("latin-1")) if readme.is_file() else []
        if any(fnmatch.fnmatch(path.name, pattern) for pattern in patterns):
            return Table.read(str(path), format="ascii.cds", readme=str(readme))
    return None

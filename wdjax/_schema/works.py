"""The authors, titles and identifiers of the works that wdjax cites, from `works.toml`."""

import tomllib
from functools import cache
from pathlib import Path


@cache
def works() -> dict[str, dict[str, str]]:
    """Return each work's fields, by its key in a bibliography."""
    return tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))

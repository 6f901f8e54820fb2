"""Where wdjax keeps what it can make or fetch again."""

import os
from pathlib import Path

import platformdirs


def cache_folder(part: str) -> Path | None:
    """Return this part of the cache, or None if the user has switched the cache off."""
    choice = os.environ.get("WDJAX_CACHE", "")
    if choice.lower() in ("0", "off"):
        return None
    return (Path(choice) if choice else platformdirs.user_cache_path("wdjax")) / part

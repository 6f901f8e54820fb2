"""What a result records of how it was made."""

import importlib.metadata
import os
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

from wdjax._inputs.model import to_json
from wdjax._inputs.options import FitOptions
from wdjax._io.paths import is_netcdf, open_posterior
from wdjax._results.blocks import blocks_in
from wdjax._schema import registry
from wdjax._version import __version__

FORMAT_VERSION = 1


@cache
def _versions() -> dict[str, str]:
    return {f"{name}_version": importlib.metadata.version(name) for name in ("jax", "numpyro")}


def provenance(options: FitOptions) -> dict[str, Any]:
    fields = vars(options.model).items()
    held = [name for name, own in registry.PRESETS.items() if own.items() <= fields]
    sampling = {"sampler": "NumPyro's NUTS", **dict(options.given_nuts)}
    return {
        "wdjax_version": __version__,
        "format_version": FORMAT_VERSION,
        **_versions(),
        "model": to_json(options.model),
        "method": options.method,
        **(sampling if options.method == "nuts" else {}),
        "seed": options.seed,
        "uses_photometry": int(bool(options.bands)),
        "bands": ",".join(options.bands) or "none",
    } | ({"preset": held[-1]} if held else {})


def _attributes(result: Any) -> Mapping[str, Any]:
    if hasattr(result, "wdjax_record"):  # a part of a user's own model
        return result.wdjax_record
    if records := [block.record for block in blocks_in(result).values()]:
        models = list(dict.fromkeys(record["model"] for record in records))
        return max(records, key=lambda record: record["uses_photometry"]) | {"models": models}
    if hasattr(result, "posterior"):
        return result.posterior.attrs
    if isinstance(result, str | os.PathLike):
        if is_netcdf(result) or Path(result).suffix.lower() == ".zarr":
            with open_posterior(result) as posterior:
                return posterior.attrs
    elif not hasattr(result, "colnames") and not hasattr(result, "iloc"):
        return {}
    from wdjax._io import cells
    from wdjax._io.reading import read_table

    table = read_table(result)
    flags = [name for name in table.colnames if name.replace("wdjax_", "") == "flags"]
    raised: dict[str, Any] = (
        {"flags": ",".join(set(cells.texts(table[flags[-1]])))} if flags else {}
    )
    for name in table.colnames:  # the methods paragraph says whether any row needed these
        if (plain := name.replace("wdjax_", "")) in ("retries", "member_moves"):
            raised[plain] = any(
                text.strip("0.") not in ("", "nan") for text in cells.texts(table[name])
            )
    # A FITS header changes the case of keys.
    return {str(key).lower(): value for key, value in table.meta.items()} | raised


def recorded(result: Any) -> Mapping[str, Any]:
    """The attributes of a fit or the metadata of a table, if this version can read them."""
    found = _attributes(result)
    if "wdjax_version" not in found or "format_version" not in found:
        raise ValueError(
            f"This {type(result).__name__} is not a result of wdjax, or has lost its metadata; "
            "pass a result, or for citations the path of a file that wdjax wrote."
        )
    if int(found["format_version"]) > FORMAT_VERSION:
        raise ValueError(
            f"This result has format {found['format_version']}, and wdjax {__version__} reads up "
            f"to {FORMAT_VERSION}; upgrade wdjax."
        )
    return found

"""What a result records of how it was made."""

import importlib.metadata
import json
from collections.abc import Mapping
from functools import cache
from typing import Any

from wdjax import _registry
from wdjax._inputs.model import Model, to_json
from wdjax._version import __version__

FORMAT_VERSION = 1


@cache
def _versions() -> dict[str, str]:
    return {f"{name}_version": importlib.metadata.version(name) for name in ("jax", "numpyro")}


def provenance(model: Model, method: str, seed: int, photometry: bool) -> dict[str, Any]:
    return {
        "wdjax_version": __version__,
        "format_version": FORMAT_VERSION,
        **_versions(),
        "model": to_json(model),
        "method": method,
        "seed": seed,
        "uses_photometry": int(photometry),
    }


def recorded(result: Any) -> Mapping[str, Any]:
    """The attributes of a fit or the metadata of a catalogue, if this version can read them."""
    if hasattr(result, "posterior"):
        found = result.posterior.attrs
    else:  # a FITS header changes the case of keys
        found = {str(key).lower(): value for key, value in getattr(result, "meta", {}).items()}
    if "wdjax_version" not in found or "format_version" not in found:
        raise ValueError(f"This {type(result).__name__} is not a result of wdjax; pass one.")
    if int(found["format_version"]) > FORMAT_VERSION:
        raise ValueError(
            f"This result has format {found['format_version']}, and wdjax {__version__} reads up "
            f"to {FORMAT_VERSION}; upgrade wdjax."
        )
    return found


def citations(result: Any = None) -> list[str]:
    """The works to cite for a fit, a catalogue's table or a `Model`."""
    if result is None or isinstance(result, Model):
        fields, photometry = vars(result or Model()), False
    else:
        found = recorded(result)
        fields, photometry = json.loads(found["model"]), bool(found["uses_photometry"])
    registries: dict[str, Mapping] = {
        "cooling": _registry.COOLING,
        "ifmr": _registry.IFMRS,
        "lifetimes": _registry.LIFETIMES,
    }
    sources = [_registry.METHOD_SOURCE]
    for name, entries in registries.items():
        if isinstance(fields[name], str):
            sources.append(entries[fields[name]].source)
    sources += _registry.PHOTOMETRY_SOURCES * photometry
    sources += [_registry.CORRECTION_3D_SOURCE] * fields["correct_3d"]
    return list(dict.fromkeys(work for source in sources for work in source.split("; ")))

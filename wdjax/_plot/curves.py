"""The posteriors that a plot overlays: of fits, of a system's members, or of a catalogue's rows."""

import json
import os
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from wdjax._io.paths import open_posterior, stored_prior
from wdjax._results.provenance import recorded


class Curve(NamedTuple):
    label: str
    draws: dict[str, np.ndarray]  # flat, by variable
    flags: str
    model: dict[str, Any]
    prior: dict[str, np.ndarray] | None = None  # as for `draws`


def _rows(row: Any, count: int) -> list[int]:
    rows = np.ravel(row).tolist()
    if not rows or not all(isinstance(k, int) and -count <= k < count for k in rows):
        raise ValueError(f"row = {row!r} must be a position from 0 to {count - 1}, or several.")
    return [k % count for k in rows]


def _curves(posterior: Any, row: Any, prior: Any = None) -> Iterator[Curve]:
    attrs = posterior.attrs

    def curve(label: str, own: Any) -> Curve:
        draws = {str(name): own[name].values.ravel() for name in own.data_vars}
        flat = (
            None
            if prior is None
            else {str(name): prior[name].values.ravel() for name in prior.data_vars}
        )
        return Curve(label, draws, attrs.get("flags", ""), json.loads(attrs["model"]), flat)

    if attrs.get("kind") == "star":
        if row is not None:
            raise ValueError("row is for a catalogue's draws or a system's members; leave it out.")
        yield curve(attrs["name"], posterior)
    elif attrs.get("kind") == "coeval":
        names = posterior["star"].values
        for k in range(len(names)) if row is None else _rows(row, len(names)):
            yield curve(str(names[k]), posterior.isel(star=k))
    elif "row" in posterior.dims:
        if row is None:
            raise ValueError("These are a catalogue's draws; choose a star with row=, from 0.")
        for k in _rows(row, posterior.sizes["row"]):
            own = posterior.isel(row=k)
            name = str(own["name"].values) if "name" in own.coords else ""
            found = curve(name or f"Row {k}", own)
            if np.isnan(found.draws["final_mass"]).all():
                raise ValueError(f"Row {k} has no result; the table's column `reason` says why.")
            yield found
    else:
        raise ValueError("This plot needs a result of wdjax.fit or wdjax.fit_coeval.")


def _of_one(result: Any, row: Any) -> list[Curve]:
    is_path = isinstance(result, str | os.PathLike)
    if "columns_used" in recorded(result) and not (is_path or hasattr(result, "posterior")):
        raise ValueError("A table holds no draws; keep them with draws= (--draws), and plot those.")
    if is_path:
        with open_posterior(result) as posterior:
            return list(_curves(posterior, row, stored_prior(result)))
    if not hasattr(result, "posterior"):
        raise ValueError("This plot needs a result of wdjax.fit or wdjax.fit_coeval.")
    return list(_curves(result.posterior, row, getattr(result, "prior", None)))


def _told_apart(curves: list[Curve]) -> Iterator[str]:
    """By name, or else by what differs between their models."""
    labels, first = [curve.label for curve in curves], curves[0].model
    differing = [k for k in first if any(own.model.get(k) != first[k] for own in curves)]
    for k, curve in enumerate(curves):
        if curve.label and labels.count(curve.label) == 1:
            yield curve.label
        elif len(differing) == 1 and not isinstance(
            value := curve.model[differing[0]], list | dict
        ):
            yield f"{curve.label}: " * (len(set(labels)) > 1) + f"{differing[0]} = {value}"
        else:
            yield f"{curve.label} ({k + 1})" if curve.label else f"Fit {k + 1}"


def curves_of(result: Any, row: Any) -> list[Curve]:
    if isinstance(result, list | tuple | dict) and not result:
        raise ValueError("There is nothing to plot; give at least one result.")
    if isinstance(result, list | tuple):
        curves = [curve for own in result for curve in _of_one(own, row)]
        labels = _told_apart(curves)
        return [curve._replace(label=text) for curve, text in zip(curves, labels, strict=True)]
    if not isinstance(result, Mapping) or hasattr(result, "groups"):  # ArviZ's are mappings too
        return _of_one(result, row)
    each = {str(key): _of_one(own, row) for key, own in result.items()}
    return [
        curve._replace(label=key + f": {curve.label}" * (len(own) > 1))
        for key, own in each.items()
        for curve in own
    ]

"""What is measured of stars of given masses and ages, before any noise."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from astropy.table import Table
from jaxtyping import Float

from wdjax._forward.placing import ByStar, Placed, place
from wdjax._inputs.calibration import listed_magnitude
from wdjax._inputs.model import Model
from wdjax._inputs.options import FitOptions
from wdjax._model.arrays import model_arrays
from wdjax._results.provenance import provenance
from wdjax._results.summary import as_table
from wdjax._runtime.batches import elementwise
from wdjax._schema.bands import COLOURS, band_names


def checked_bands(bands: Any, model: Model, name: str) -> tuple[str, ...]:
    """Return the bands' names, and refuse the options that mean nothing when run forwards."""
    if model.correct_3d:
        raise ValueError(f"{name} gives 3D values, which need no correct_3d; leave that out.")
    if model.kinematics:
        raise ValueError(f"{name} gives no velocities; leave out kinematics.")
    if isinstance(bands, str):
        bands = bands.replace(",", " ").split()
    return tuple(band_names(() if bands is None else bands))


def placed_stars(
    model: Model,
    bands: tuple[str, ...],
    atmospheres: np.ndarray,
    columns: Sequence[ByStar],
    **names: str,
) -> Placed:
    """Run `place` on these columns, each star with the tables of its own atmosphere."""
    kinds = [kind for kind in ("DA", "non-DA") if (atmospheres == kind).any()]
    rows = [np.flatnonzero(atmospheres == kind) for kind in kinds]
    parts = [
        elementwise(place, model_arrays(model, kind, bands), *(c[own] for c in columns), **names)
        for kind, own in zip(kinds, rows, strict=True)
    ]
    if len(parts) == 1:
        return parts[0]
    order = np.concatenate(rows).argsort()
    return jax.tree.map(lambda *arrays: np.concatenate(arrays)[order], *parts)


def listed_magnitudes(
    model: Model, bands: Sequence[str], placed: Placed, distance: ByStar, extinction: ByStar
) -> Float[np.ndarray, "star band"]:
    """Return the magnitudes as the surveys list them, which is before the model's offsets."""
    assert placed.bands is not None
    modulus = 5 * np.log10(distance / 10)[:, None] * [band not in COLOURS for band in bands]
    dimmed = placed.bands.absolute + modulus + placed.bands.reddening * extinction[:, None]
    listed = [listed_magnitude(band, own, model) for band, own in zip(bands, dimmed.T, strict=True)]
    return np.column_stack(listed)


def forward_table(columns: Mapping[str, np.ndarray], options: FitOptions, kind: str) -> Table:
    """Return the columns with their units, and the record from which the models are cited."""
    table = as_table(columns)
    for name in table.colnames:
        stem = name.removeprefix("true_").removesuffix("_err")
        if stem in options.bands:
            table[name].unit = "mag"
        elif stem != name:
            table[name].unit = as_table({stem: np.zeros(0)})[stem].unit
    table.meta = provenance(options) | {"kind": kind}
    return table

"""Checks on a population's knots and fixed hyperparameters, and on a history's bins."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from wdjax._inputs.measurement import number
from wdjax._inputs.model import Model, lifetime_mass_range, without_usual_sfh
from wdjax._schema.measurements import Kind
from wdjax._schema.registry import PAPER, PRESETS

FINAL_MASS_BOUNDS = (0.35, 1.45)
LEAST_SCATTER = 0.005
USUAL_KNOTS = (0.8, 1.4, 2.0, 2.85, 3.6, 5.0, 8.0)  # Msun
_USUAL_BINS = (0, 2, 4, 7, 10)  # Gyr
_MOST_BINS = 32
_NARROWEST_BIN = 0.01  # Gyr


class Fixed(NamedTuple):
    """Hyperparameters that are not learned; None for those that are."""

    final_masses: tuple[float | None, ...]
    ifmr_scatter: float | None
    outlier_fraction: float | None
    extra_teff_error: float | None
    extra_logg_error: float | None


_KINDS = (
    Kind("solMass", LEAST_SCATTER, 0.3),
    Kind("", 0, 0.99),
    Kind("", 0, 0.2),
    Kind("dex", 0, 0.5),
)


def checked_hyperparameters(
    model: Model, knots: Any, final_masses: Any, others: Sequence[Any]
) -> tuple[np.ndarray, Fixed]:
    covered = Kind("solMass", *lifetime_mass_range(model))
    masses = np.array([number("knots", knot, covered) for knot in np.ravel(knots)])
    if len(masses) < 2 or (np.diff(masses) <= 0).any():
        raise ValueError(f"knots = {masses.tolist()} must be two or more rising initial masses.")
    given = [None] * len(masses) if final_masses is None else list(final_masses)
    kind = Kind("solMass", *FINAL_MASS_BOUNDS)
    finals = tuple(None if m is None else number("final_masses", m, kind) for m in given)
    if len(finals) != len(masses) or (np.diff([m for m in finals if m is not None]) <= 0).any():
        raise ValueError(
            f"final_masses must rise and have one entry for each of the {len(masses)} knots."
        )
    values = zip(Fixed._fields[1:], others, _KINDS, strict=True)
    fixed = Fixed(
        finals, *(None if v is None else number(name, v, kind) for name, v, kind in values)
    )
    if None not in (*finals, *fixed[1:]):
        raise ValueError("Every hyperparameter is fixed; leave at least one as None to learn it.")
    return masses, fixed


def checked_history(model: Model, bins: Any) -> tuple[Model, tuple[float, ...]]:
    """Return the model from which a star-formation history is learned, and its bins' edges."""
    model = without_usual_sfh(model)
    if model.sfh != "constant":
        raise ValueError("sfh is what this fit learns; leave it out of the model.")
    if bins is None:
        bins = [*(edge for edge in _USUAL_BINS if edge < model.max_age), model.max_age]
    edges = tuple(number("bins", edge, Kind("Gyr", 0, 100)) for edge in np.ravel(bins))
    if not 3 <= len(edges) <= _MOST_BINS + 1 or (np.diff(edges) < _NARROWEST_BIN).any():
        raise ValueError(
            f"bins = {list(edges)} must be the edges of 2 to {_MOST_BINS} bins in Gyr, each 0.01 "
            "or more above the last, as [0, 2, 4, 7, 10, 13.8]."
        )
    if model.max_age == Model.max_age < edges[-1] <= PRESETS[PAPER]["max_age"]:
        model = replace(model, max_age=edges[-1])
    if edges[-1] > model.max_age:
        raise ValueError(
            f"bins end at {edges[-1]:g} Gyr; raise max_age = {model.max_age:g} to that."
        )
    return model, _spanning(edges, model.max_age)


def _spanning(edges: tuple[float, ...], max_age: float) -> tuple[float, ...]:
    """Add a bin at either end that falls short. Stars beyond it would pile up in the nearest."""
    inner = [edge for edge in edges if _NARROWEST_BIN <= edge <= max_age - _NARROWEST_BIN]
    spanning = (0.0, *inner, max_age)
    if len(spanning) > len(edges):
        logging.getLogger("wdjax").warning(
            "The bins must cover all ages from 0 to max_age = %g Gyr, so their edges are %s.",
            max_age,
            ", ".join(f"{edge:g}" for edge in spanning),
        )
    return spanning

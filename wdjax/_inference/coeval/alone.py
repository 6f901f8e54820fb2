"""Each white dwarf's own fit, from which its age curve is then made."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wdjax._inference.coeval.members import Kind, system_arrays
from wdjax._inference.single.batch import fit_screened
from wdjax._inference.single.fit import screen_stars
from wdjax._inference.single.screening import Screened
from wdjax._inference.single.stack import Stack
from wdjax._inputs.model import Model
from wdjax._inputs.options import CATALOG, FitOptions
from wdjax._inputs.star import Star
from wdjax._schema.variables import Fit


class Sorted(NamedTuple):
    """A system's white dwarfs, by what their own fits say of them."""

    alone: dict[int, Fit]
    kinds: list[Kind]  # of those that date the system
    undated: dict[int, Screened]  # those outside the IFMR, under their likeliest atmospheres

    @property
    def dated(self) -> list[int]:
        return [number for kind in self.kinds for number in kind.numbers.tolist()]


def _kind(
    stack: Stack,
    screened: list[Screened],
    ln_priors: np.ndarray,
    own_parallaxes: np.ndarray,
    model: Model,
    outlier_fraction: float,
) -> Kind:
    may_stall = any(origin.lost_time for origin in screened[0].tables.origins)
    screened = [
        own._replace(
            tables=system_arrays(model, own.atmosphere, own.bands, outlier_fraction, may_stall)
        )
        for own in screened
    ]
    return Kind.of(stack.numbers, screened, own_parallaxes[stack.numbers], ln_priors)


def fit_alone(
    stars: Sequence[Star],
    own_parallaxes: np.ndarray,
    options: FitOptions,
    outlier_fraction: float,
) -> Sorted:
    """Fit each star on the grid."""
    model = options.model
    passed, faults = screen_stars(dict(enumerate(stars)), model, options.bands)
    if faults:
        raise faults[min(faults)]
    common = own_parallaxes, model, outlier_fraction

    # These draws guide the system's quadrature, which must be the same under any seed.
    alone = options._replace(method="grid", size=CATALOG, seed=0)
    results = [fit_screened(stack.numbers, screened, alone, None) for stack, screened in passed]
    members = Sorted({}, [], {})
    for (stack, screened), (outcome, odds) in zip(passed, results, strict=True):
        for error in outcome.faults.values():
            raise error
        for fits in outcome.fits:
            members.alone.update({int(n): fits.fit_at(k) for k, n in enumerate(fits.numbers)})
        is_dated = np.array([members.alone[n].method != "fast" for n in stack.numbers.tolist()])
        for row in np.flatnonzero(~is_dated):
            likeliest = screened[odds.shares[row].argmax()]
            members.undated[int(stack.numbers[row])] = likeliest.part(slice(row, row + 1))
        if is_dated.any():
            dated = [own.part(is_dated) for own in screened]
            members.kinds.append(
                _kind(stack.part(is_dated), dated, odds.ln_priors[is_dated], *common)
            )
    return members

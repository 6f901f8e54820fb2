"""Each white dwarf's own fit, from which its age curve is then made."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wdjax._inference.coeval.members import Kind, Layer, system_arrays
from wdjax._inference.single.batch import fit_screened
from wdjax._inference.single.fit import screen_stars
from wdjax._inference.single.screening import Screened
from wdjax._inputs.options import CATALOG, FitOptions
from wdjax._inputs.star import Star
from wdjax._runtime.programs import Task, together
from wdjax._schema.variables import Fit


class Sorted(NamedTuple):
    """A system's white dwarfs, by what their own fits say of them."""

    alone: dict[int, Fit]
    kinds: list[Kind]  # of those that date the system
    undated: dict[int, Screened]  # those outside the IFMR, under their likeliest atmospheres

    @property
    def dated(self) -> list[int]:
        return [number for kind in self.kinds for number in kind.numbers.tolist()]


def fit_alone(
    stars: Sequence[Star], own_parallaxes: np.ndarray, options: FitOptions, outlier_fraction: float
) -> Task[Sorted]:
    model = options.model
    passed, faults = yield from screen_stars(dict(enumerate(stars)), model, options.bands)
    if faults:
        raise faults[min(faults)]
    options = options._replace(method="grid", size=CATALOG)
    results = yield from together(
        fit_screened(stack.numbers, screened, options, None) for stack, screened in passed
    )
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
            numbers = stack.numbers[is_dated]
            layers = []
            for own in screened:
                tables = system_arrays(model, own.atmosphere, own.bands, outlier_fraction)
                layers.append(
                    Layer.of(own.part(is_dated)._replace(tables=tables), own_parallaxes[numbers])
                )
            members.kinds.append(Kind(numbers, layers, odds.ln_priors[is_dated]))
    return members

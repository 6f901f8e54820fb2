"""What is reported of each white dwarf of a system."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from wdjax._inference.coeval.members import Kind
from wdjax._inference.single.digest import Digest
from wdjax._inference.single.report import report
from wdjax._inference.single.sample import Sample
from wdjax._inference.single.screening import Screened
from wdjax._inputs.options import FitOptions
from wdjax._runtime.trees import rows_in
from wdjax._schema.variables import Draws, Fit


def _fits_of(stars: Screened, sample: Sample, options: FitOptions, method: str) -> list[Fit]:
    digested = Digest(options.model, stars.atmosphere, (), None)(sample)
    rows = np.arange(len(stars.mass))
    reported = report(stars, rows, digested, options.model, method)
    # Whether the prior sets the age is a matter for the system.
    flags = [(name, applies) for name, applies in reported.flags if name != "prior_dominated"]
    return [reported._replace(flags=flags).fit_at(row) for row in range(len(rows))]


def dated_fits(
    kind: Kind,
    draws: Draws,
    chances: Float[np.ndarray, "member component"],
    alone: Mapping[int, Fit],
    options: FitOptions,
    rng: np.random.Generator,
) -> dict[int, Fit]:
    """Return the fits of the members of one kind, by number."""
    by_atmosphere = chances @ (kind.components[0][:, None] == np.arange(len(kind.screened)))
    names = kind.of_origins(lambda origin: origin.reported_as)
    undated = {name: chances @ (names == name) for name in set(names.tolist()) - {""}}
    p_outlier = chances @ kind.of_origins(lambda origin: not origin.shares_age)
    sample = Sample(draws, undated=undated or None)

    likeliest = by_atmosphere.argmax(axis=1)
    groups = {k: np.flatnonzero(likeliest == k) for k in np.unique(likeliest).tolist()}
    by_group = (
        _fits_of(kind.screened[k].part(rows), rows_in(sample, rows), options, options.method)
        for k, rows in groups.items()
    )
    fits = {}
    for rows, group in zip(groups.values(), by_group, strict=True):
        for member, fit in zip(rows, group, strict=True):
            number = int(kind.numbers[member])
            fit.outlier_probability = float(p_outlier[member])
            fit.flags += ["outlier"] * bool(p_outlier[member] > 0.5)
            fit.p_da = float(by_atmosphere[member, 0]) if len(kind.screened) > 1 else None
            own_ages = alone[number].draws.total_age.ravel()
            order = rng.permutation(fit.draws.teff.size).reshape(fit.draws.teff.shape)
            fit.draws = fit.draws._replace(own_total_age=own_ages[order % len(own_ages)])
            fits[number] = fit
    return fits


def undated_fit(
    stars: Screened,
    alone: Fit,
    total_ages: np.ndarray,
    options: FitOptions,
    rng: np.random.Generator,
) -> Fit:
    """Return the fit of a member outside the IFMR: for each age, a draw that had time to cool."""
    cooling_ages = alone.draws.cooling_age[0]
    order = cooling_ages.argsort()
    allowed = np.searchsorted(cooling_ages[order], total_ages)
    allowed = np.where(allowed < 0.01 * len(order), len(order), allowed)  # at odds: left as it is
    picks = order[(rng.random(total_ages.shape) * allowed).astype(int)]
    draws = rows_in(alone.draws, (0, picks[None]))
    (fit,) = _fits_of(stars, Sample(draws), options, "fast")
    fit.draws = fit.draws._replace(own_total_age=fit.draws.total_age)
    fit.outlier_probability = np.nan
    fit.p_da = alone.p_da
    return fit

"""The evidence for each of a stack's atmospheres, and the odds between them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from wdjax._inference.single.grid import Quadrature, integrate
from wdjax._inference.single.screening import Screened
from wdjax._inputs.model import Model
from wdjax._model.priors.helium import ln_atmosphere_priors
from wdjax._numerics.quadrature import PackedGrid
from wdjax._runtime.programs import Task, each, rows_in, together

_OUTLIER_SHARE = 0.1  # of white dwarfs that no origin explains, when atmospheres are compared

ByAtmosphere = Float[np.ndarray, "star atmosphere"]


class Integrated(NamedTuple):
    """The grids of those stars of a stack that need them, under one atmosphere."""

    rows: Int[np.ndarray, " integrated"]
    quadrature: Quadrature | None

    def grids_of(self, rows: np.ndarray) -> PackedGrid:
        assert self.quadrature is not None
        return rows_in(self.quadrature.grids, np.searchsorted(self.rows, rows))


class Odds(NamedTuple):
    ln_priors: ByAtmosphere
    ln_evidences: ByAtmosphere  # under the model's normalised prior; NaN if it was not integrated
    shares: ByAtmosphere  # the posterior probability of each atmosphere
    p_undated: ByAtmosphere
    ln_flat: ByAtmosphere  # the evidence if mass and cooling age are flat; NaN with one atmosphere

    @property
    def ln_evidence(self) -> Float[np.ndarray, " star"]:
        with np.errstate(invalid="ignore"):
            return np.logaddexp.reduce(self.ln_priors + self.ln_evidences, axis=1)


def _integrate(stars: Screened, is_needed: np.ndarray, with_outlier: bool) -> Task[Integrated]:
    rows = np.flatnonzero(is_needed)
    if not len(rows):
        return Integrated(rows, None)
    data = rows_in(stars.data, rows)
    return Integrated(
        rows, (yield from each(integrate, stars.tables, data, with_outlier=with_outlier))
    )


def weigh(
    screened: list[Screened], model: Model, has_priors: bool
) -> Task[tuple[list[Integrated], Odds]]:
    """Integrate each posterior that a fit with priors, or a choice of atmospheres, needs."""
    has_choice = len(screened) > 1
    integrated = yield from together(
        _integrate(stars, (stars.has_progenitor & has_priors) | has_choice, has_choice)
        for stars in screened
    )
    shape = len(screened[0].mass), len(screened)
    ln_priors = np.zeros(shape)
    if has_choice:  # the hydrogen fit's Teff will do
        ln_priors = ln_atmosphere_priors(model, screened[0].teff, screened[0].hints.prior_da)
    ln_flat = np.full(shape, np.nan)
    ln_evidences = np.full(shape, np.nan)
    ln_odds = ln_priors.copy()
    p_undated = np.zeros(shape)
    for k, (stars, (rows, quadrature)) in enumerate(zip(screened, integrated, strict=True)):
        if quadrature is None:
            continue
        ln_volume = stars.data.ln_volume[rows]
        ln_parts = quadrature.grids.ln_total
        with np.errstate(invalid="ignore"):
            ln_total = np.logaddexp.reduce(ln_parts, axis=1)
        ln_evidences[rows, k] = ln_total - ln_volume
        p_undated[rows, k] = -np.expm1(ln_parts[:, 0] - ln_total)
        if has_choice:
            ln_flat[rows, k] = quadrature.ln_outlier - ln_volume
            ln_explained = np.log1p(-_OUTLIER_SHARE) + ln_total
            ln_unexplained = np.log(_OUTLIER_SHARE) + quadrature.ln_outlier
            ln_odds[rows, k] += np.logaddexp(ln_explained, ln_unexplained) - ln_volume
    odds = np.exp(ln_odds - ln_odds.max(axis=1, keepdims=True))
    shares = odds / odds.sum(axis=1, keepdims=True)
    return integrated, Odds(ln_priors, ln_evidences, shares, p_undated, ln_flat)

"""The evidence for each of a stack's atmospheres, and the odds between them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from wdjax._inference.single.grid import integrate
from wdjax._inference.single.nuts import Weighed, weigh_components
from wdjax._inference.single.screening import Screened
from wdjax._inputs.model import Model
from wdjax._model.prior import part_numbers
from wdjax._model.priors.helium import ln_atmosphere_priors
from wdjax._numerics.proposal import ln_sum, shares_of
from wdjax._numerics.quadrature import PackedGrid, is_empty
from wdjax._runtime.batches import each_held
from wdjax._runtime.held import fetched
from wdjax._runtime.trees import rows_in

_OUTLIER_SHARE = 0.1  # of white dwarfs that no origin explains, when atmospheres are compared
# An atmosphere whose flat evidence is this many e-folds lower is not integrated. The prior of the
# origins is nowhere so far above the flat one that it could then win a single draw.
_RULED_OUT = 16.0

ByAtmosphere = Float[np.ndarray, "star atmosphere"]


class Integrated(NamedTuple):
    """The grids of those stars of a stack that need them, under one atmosphere."""

    rows: Int[np.ndarray, " integrated"]
    grids: PackedGrid | None  # by star and part of the prior; all but `ln_total` is held

    def grids_of(self, rows: np.ndarray) -> PackedGrid:
        assert self.grids is not None
        return rows_in(self.grids, np.searchsorted(self.rows, rows))


class Odds(NamedTuple):
    ln_priors: ByAtmosphere
    ln_evidences: ByAtmosphere  # under the model's normalised prior; NaN if it was not integrated
    shares: ByAtmosphere  # the posterior probability of each atmosphere
    undated: dict[str, ByAtmosphere]  # the probability of each such origin, by `reported_as`
    ln_flat: ByAtmosphere  # the evidence if mass and cooling age are flat; NaN with one atmosphere

    @property
    def p_undated(self) -> ByAtmosphere:
        return sum(self.undated.values(), np.zeros(self.shares.shape))

    @property
    def ln_evidence(self) -> Float[np.ndarray, " star"]:
        with np.errstate(invalid="ignore"):
            return np.logaddexp.reduce(self.ln_priors + self.ln_evidences, axis=1)


def _integrate(stars: Screened, is_needed: np.ndarray) -> Integrated:
    rows = np.flatnonzero(is_needed)
    if not len(rows):
        return Integrated(rows, None)
    grids = each_held(integrate, stars.tables, *rows_in((stars.data, stars.likelihood), rows))
    return Integrated(rows, grids._replace(ln_total=fetched(grids.ln_total)))


def _ln_flat_evidence(stars: Screened, max_age: float) -> Float[np.ndarray, " star"]:
    """Return the evidence for an outlier, which is flat in mass and in both of its ages."""
    lightest, heaviest = np.asarray(stars.tables.tracks.surface.rows)[[0, -1]]
    ln_evidence = stars.likelihood.ln_total - np.log((heaviest - lightest) * max_age)
    if stars.data.age_weight is None:
        return ln_evidence
    weights = (rows_in(stars.data.age_weight, row) for row in range(len(ln_evidence)))
    return ln_evidence + [weight.ln_integral() - np.log(max_age) for weight in weights]


def _shares(
    ln_priors: ByAtmosphere, ln_evidences: ByAtmosphere, ln_flat: ByAtmosphere
) -> ByAtmosphere:
    if ln_priors.shape[1] == 1:
        return np.ones(ln_priors.shape)
    ln_explained = np.log1p(-_OUTLIER_SHARE) + ln_evidences
    return shares_of(ln_priors + np.logaddexp(ln_explained, np.log(_OUTLIER_SHARE) + ln_flat))


def weigh(
    screened: list[Screened], model: Model, has_priors: bool
) -> tuple[list[Integrated], Odds]:
    """Integrate each posterior that a fit with priors, or a choice of atmospheres, needs."""
    shape = len(screened[0].mass), len(screened)
    ln_priors = np.zeros(shape)
    ln_flat = np.full(shape, np.nan)
    is_needed = np.column_stack([stars.has_progenitor & has_priors for stars in screened])
    if len(screened) > 1:  # the hydrogen fit's Teff will do for the prior
        ln_priors = ln_atmosphere_priors(model, screened[0].teff, screened[0].hints.prior_da)
        ln_flat = np.column_stack([_ln_flat_evidence(stars, model.max_age) for stars in screened])
        ln_rough = ln_priors + ln_flat
        is_needed = ln_rough > ln_rough.max(axis=1, keepdims=True) - _RULED_OUT
    integrated = list(map(_integrate, screened, is_needed.T))

    ln_evidences = np.full(shape, np.nan if len(screened) == 1 else -np.inf)
    origins = screened[0].tables.origins
    undated = {origin.reported_as: np.zeros(shape) for origin in origins if not origin.is_dated}
    for k, (stars, (rows, grids)) in enumerate(zip(screened, integrated, strict=True)):
        if grids is not None:
            with np.errstate(invalid="ignore"):
                ln_total = np.logaddexp.reduce(grids.ln_total, axis=1)
            ln_evidences[rows, k] = ln_total - stars.data.ln_volume[rows]
            for origin, part in zip(origins, part_numbers(origins), strict=True):
                if not origin.is_dated:
                    undated[origin.reported_as][rows, k] = np.exp(
                        grids.ln_total[:, part] - ln_total
                    )

    shares = _shares(ln_priors, ln_evidences, ln_flat)
    return integrated, Odds(ln_priors, ln_evidences, shares, undated, ln_flat)


def weigh_for_nuts(
    screened: list[Screened], integrated: list[Integrated], odds: Odds
) -> tuple[list[Weighed | None], Odds]:
    """Weigh each component by the NumPyro model itself, and return the odds that follow."""
    ln_evidences = odds.ln_evidences.copy()
    undated = {name: chances.copy() for name, chances in odds.undated.items()}
    weighed: list[Weighed | None] = [None] * len(screened)
    for k, (stars, grids) in enumerate(zip(screened, integrated, strict=True)):
        rows = grids.rows[stars.has_progenitor[grids.rows]]
        rows = rows[~is_empty(odds.ln_evidences[rows, k])]
        if len(rows):
            weighed[k] = components = weigh_components(stars, rows, grids.grids_of(rows))
            ln_each = components.ln_evidences[rows]
            ln_evidences[rows, k] = ln_sum(ln_each) - stars.data.ln_volume[rows]
            names = np.array([origin.reported_as for origin in stars.tables.origins])
            for name, chances in undated.items():
                chances[rows, k] = shares_of(ln_each) @ (names[components.origins] == name)
    shares = _shares(odds.ln_priors, ln_evidences, odds.ln_flat)
    return weighed, odds._replace(shares=shares, undated=undated)

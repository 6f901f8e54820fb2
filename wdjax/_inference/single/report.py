"""The summary columns and flags of a stack of fitted stars."""

from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from wdjax._inference.single.digest import Digested
from wdjax._inference.single.flags import flags_of
from wdjax._inference.single.screening import Screened
from wdjax._inputs.model import Model
from wdjax._model.data import Observation
from wdjax._model.delays import chance_columns
from wdjax._model.likelihood import degrees_of_freedom
from wdjax._model.prior import MOST_UNDATED
from wdjax._runtime.trees import rows_in
from wdjax._schema.variables import COLUMNS, Draws, Fit

Flags = list[tuple[str, Any]]  # in order, each with whether it applies: by star, or to all


class Fits(NamedTuple):
    """The results of some stars of a stack."""

    numbers: Int[np.ndarray, " star"]
    columns: Fit  # of arrays by star, with no flags; its draws are each variable's three levels
    flags: Flags
    digested: Digested
    data: Observation
    atmosphere: str  # the likeliest

    def have(self, flag: str) -> Bool[np.ndarray, " star"]:
        """Return whether each star has this flag."""
        has_flag = np.zeros(len(self.numbers), bool)
        for name, applies in self.flags:
            has_flag |= applies & (name == flag)
        return has_flag

    def fit_at(self, row: int) -> Fit:
        """Return one star's fit, with its draws if they were all kept."""
        values = {name: _value_at(getattr(self.columns, name), row) for name in COLUMNS}
        values["flags"] = [flag for flag, applies in self.flags if _value_at(applies, row)]
        values["flags"] = list(dict.fromkeys(values["flags"]))
        fit = Fit(Draws(), observation=rows_in(self.data, row), **values)
        if self.digested.sample is None:
            return fit
        draws, sampler, *_ = rows_in(self.digested.sample, row)
        if fit.observation.photometry is not None:
            is_measured = fit.observation.photometry.weights > 0
            draws = draws._replace(residual=np.where(is_measured, draws.residual, np.nan))
        return replace(fit, draws=draws, sampler=sampler)


def _value_at(column: Any, row: int) -> Any:
    if isinstance(column, dict):
        return {name: _value_at(values, row) for name, values in column.items()}
    return column[row].item() if isinstance(column, np.ndarray) and column.ndim else column


def _named(
    bands: tuple[str, ...], is_chosen: Bool[np.ndarray, "star band"], between: str
) -> np.ndarray:
    """Return the names of each star's chosen bands, as one text."""
    return np.array([between.join(compress(bands, row)) for row in is_chosen.tolist()])


def report(
    stars: Screened, numbers: np.ndarray, digested: Digested, model: Model, method: str
) -> Fits:
    """Return what a star's fit and a member's fit report alike."""
    has_priors = method != "fast"
    fit = Fit(digested.measures.levels, method)
    flags: Flags = []
    for name in chance_columns(model):  # some tracks have no room for an origin
        setattr(fit, name, digested.chances.get(name, 0.0) if has_priors else np.nan)
    if digested.p_undated is not None:
        flags.append(("outside_ifmr", digested.p_undated > MOST_UNDATED))
    by_name = flags_of(stars, model, digested.measures, has_priors)
    flags += by_name.items()

    if (photometry := stars.data.photometry) is not None and (misfit := stars.misfit) is not None:
        fit.chi2 = digested.chi2
        fit.chi2_dof = degrees_of_freedom(stars.data)
        is_listed = (photometry.weights > 0) | misfit.is_left_out
        residuals = np.where(is_listed, digested.residual, np.nan)
        fit.residual = {band: residuals[:, stars.bands.index(band)] for band in stars.bands}
        is_named = misfit.is_suspect & (by_name["poor_fit"][:, None] | misfit.is_left_out)
        fit.poor_fit_band = _named(stars.bands, is_named, " or ")
        if model.robust_photometry:
            fit.bands_left_out = _named(stars.bands, misfit.is_left_out, ",")
            fit.error_scale = misfit.error_scale
    return Fits(numbers, fit, flags, digested, stars.data, stars.atmosphere)

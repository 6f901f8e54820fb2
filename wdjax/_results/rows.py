"""A fit's row of summary columns, as a dict. It needs no astropy."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from wdjax._inputs.model import Model
from wdjax._model.delays import LOWER_LIMIT, chance_columns, with_undelayed_age
from wdjax._numerics.percentiles import percentiles_of
from wdjax._schema.variables import QUANTITIES, Draws, Fit, summarised

Row = dict[str, Any]
_NOTES = ("atmosphere_used", "reason", "ln_evidence", "name")
_FOR_THE_SYSTEM = ("r_hat", "ess", "divergences", "retries", "ln_evidence")
_WITH_PHOTOMETRY, _LAST = summarised("photometry"), summarised("last")


def intervals(arrays: Mapping[str, Any], levels: Sequence[float] = (16, 84)) -> Row:
    """The median and the distances to two percentiles, under their column names."""
    given = {name: values.ravel() for name, values in arrays.items() if values is not None}
    if not given:
        return {}
    found = percentiles_of(np.array(list(given.values())), (levels[0], 50, levels[1]))
    return from_levels(dict(zip(given, found.tolist(), strict=True)))


def from_levels(levels: Mapping[str, Any]) -> Row:
    row = {}
    for name, (low, median, high) in levels.items():
        row[f"{name}_median"] = median
        row[f"{name}_err_low"], row[f"{name}_err_high"] = median - low, high - median
    return row


def _estimates(draws: Draws, names: Sequence[str], levels: Sequence[float]) -> Row:
    return intervals({name: getattr(draws, name) for name in names}, levels)


def ages_to_quote(draws: Draws, levels: Sequence[float] = (16, 84)) -> Row:
    """Return the age if nothing delayed the star, and the lower limit of its total age."""
    if draws.total_age is None:
        return {}
    (lower_limit,) = percentiles_of(draws.total_age.ravel(), [LOWER_LIMIT]).tolist()
    undelayed = _estimates(with_undelayed_age(draws), ["undelayed_age"], levels)
    return undelayed | {"total_age_lower_limit": lower_limit}


def star_row(draws: Draws, columns: Row, levels: Sequence[float] = (16, 84)) -> Row:
    row = _estimates(draws, QUANTITIES, levels) | columns
    notes = {name: row.pop(name) for name in _NOTES if name in row}
    row |= _estimates(draws, () if draws.distance is None else _WITH_PHOTOMETRY, levels)
    return row | notes | _estimates(draws, _LAST, levels) | ages_to_quote(draws, levels)


def member_row(draws: Draws, columns: Row, levels: Sequence[float] = (16, 84)) -> Row:
    row = _estimates(draws, (*QUANTITIES, "own_total_age"), levels)
    row |= {name: value for name, value in columns.items() if name not in _FOR_THE_SYSTEM}
    row |= intervals({"distance": draws.member_distance}, levels)
    return row | _estimates(draws, (*_LAST, "teff", "logg"), levels) | ages_to_quote(draws, levels)


def system_row(draws: Draws, columns: Row, levels: Sequence[float] = (16, 84)) -> Row:
    return _estimates(draws, ["total_age"], levels) | columns | ages_to_quote(draws, levels)


def blank_fit(model: Model, bands: Sequence[str], **columns: Any) -> Fit:
    """With nothing in it. Its row gives a table its columns, and what fills their gaps."""
    draws = Draws(*np.full((len(Draws._fields), 1), np.nan))
    draws = draws._replace(delay=draws.delay if model.merger_fraction else None)
    columns["ln_evidence"] = np.nan
    columns |= dict.fromkeys(chance_columns(model), np.nan)
    if not bands:
        return Fit(draws._replace(distance=None, member_distance=None), reason="", **columns)
    columns |= {"residual": dict.fromkeys(bands, np.nan), "poor_fit_band": ""}
    if model.robust_photometry:
        columns |= {"bands_left_out": "", "error_scale": np.nan}
    return Fit(draws, chi2=np.nan, chi2_dof=np.nan, reason="", **columns)

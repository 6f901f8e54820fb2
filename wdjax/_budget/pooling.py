"""Pooling each star's posteriors, and sharing the variance of its age out between the causes."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from wdjax._budget.sets import Sets
from wdjax._inference.single.batch import Outcome
from wdjax._model.delays import LOWER_LIMIT, chance_columns, with_undelayed_age
from wdjax._results.rows import Row, intervals
from wdjax._schema.flags import UnfitError
from wdjax._schema.variables import COLUMNS, QUANTITIES, Draws, Fit

POOLED = (*QUANTITIES, "teff", "logg", "undelayed_age")
_ODDS = tuple(name for name in COLUMNS if name.startswith("p_"))
_TOTAL_AGE = POOLED.index("total_age")
_MASS = POOLED.index("final_mass")


def shares_of_error(
    ages: Float[np.ndarray, "model draw"], indices: Int[np.ndarray, "varied model"]
) -> list[float]:
    """Return the error of the age that comes from the data, and from each set of models.

    The data's is half the 68% interval within a model, since a merger's long tail would rule a
    standard deviation. The variance of the models' medians goes to the sets, in proportion
    to that which each causes when the others are averaged over.
    """
    percentile = np.nanpercentile if np.isnan(ages).any() else np.percentile
    low, medians, high = percentile(ages.astype(float), [16, 50, 84], axis=1)
    alone = []
    for choice in indices:
        by_choice = np.bincount(choice, medians) / np.bincount(choice).clip(1)
        alone.append(by_choice[choice].var())
    between = np.array(alone) * medians.var() / max(sum(alone), 1e-300)
    variances = np.mean((high - low) ** 2) / 4, *between
    return np.sqrt(variances).tolist()


class Pool:
    """The fits of some stars under each model of the sets.

    Args:
        sets: The models.
        count: How many stars there are.
        draws: How many draws each fit has.
    """

    def __init__(self, sets: Sets, count: int, draws: int) -> None:
        self.sets = sets
        self.indices = sets.indices
        shape = count, self.indices.shape[1]
        self.draws = np.full((*shape, len(POOLED), draws), np.nan, np.float32)
        self.flags: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(shape, bool))
        self.odds: dict[str, np.ndarray] = defaultdict(lambda: np.full(shape, np.nan))
        self.left_out = np.full(shape, "", object)  # the bands that each fit was without
        self.faults: dict[int, UnfitError] = {}

    def add(self, model: int, outcome: Outcome, rows: Mapping[int, int]) -> None:
        """Take in the fits of a stack, whose numbers `rows` turns into places here."""
        for fits in outcome.fits:
            places = np.array([rows[number] for number in fits.numbers.tolist()])
            self.draws[places, model] = fits.digested.kept
            for flag, applies in fits.flags:
                self.flags[flag][places, model] |= applies
            self._add_columns(places, model, fits.columns)
        for number, error in outcome.faults.items():
            self.faults.setdefault(rows[number], error)

    def add_one(self, model: int, row: int, fit: Fit, rng: np.random.Generator) -> None:
        """Take in a fit that has all its draws."""
        some = rng.permutation(fit.draws.teff.size)[: self.draws.shape[-1]]
        draws = with_undelayed_age(fit.draws)
        self.draws[row, model] = [getattr(draws, name).ravel()[some] for name in POOLED]
        for flag in fit.flags:
            self.flags[flag][row, model] = True
        self._add_columns(row, model, fit)

    def _add_columns(self, places: Any, model: int, fit: Fit) -> None:
        for name in (name for name in _ODDS if getattr(fit, name) is not None):
            self.odds[name][places, model] = getattr(fit, name)
        if fit.bands_left_out is not None:
            self.left_out[places, model] = fit.bands_left_out

    def _covering(self, row: int) -> Bool[np.ndarray, " model"]:
        """Return the models that fit best: well, then uncut by their tracks, and then dated."""
        has_fit = np.isfinite(self.draws[row, :, _MASS]).any(axis=-1)
        is_dated = np.isfinite(self.draws[row, :, _TOTAL_AGE]).any(axis=-1)
        is_good, is_whole = (~self.flags[flag][row] for flag in ("poor_fit", "track_edge"))
        ranks = has_fit * (1 + is_dated + 2 * is_whole + 4 * is_good)
        return has_fit & (ranks == ranks.max())

    def row(self, row: int) -> Row:
        """Return one star's summary. It has the flags of at least half of its models."""
        is_pooled = self._covering(row)
        if not is_pooled.any():
            error = self.faults.get(
                row, UnfitError("None of the tracks spans its mass.", "off_tracks")
            )
            return Fit(Draws(), "", [error.flag], reason=str(error), models_pooled=0).columns()
        draws = self.draws[row, is_pooled]
        known = {
            name: own[np.isfinite(own)]
            for name, own in zip(POOLED, draws.swapaxes(0, 1), strict=True)
        }
        columns: Row = {}
        for name, values in known.items():
            columns |= intervals({name: values.astype(float)}) if len(values) else {}

        flags = [flag for flag, own in self.flags.items() if own[row, is_pooled].mean() >= 0.5]
        if len(known["total_age"]):
            columns["total_age_lower_limit"] = float(np.percentile(known["total_age"], LOWER_LIMIT))
            indices = self.indices[:, is_pooled]
            errors = shares_of_error(draws[:, _TOTAL_AGE], indices)
            sigmas = dict(zip(self.sets.sources, errors, strict=True))
            offered = {name: len(own) for name, own in self.sets.choices.items()}
            covering = dict(zip(offered, (len(set(own)) for own in indices.tolist()), strict=True))
            lacking = [name for name in offered if covering[name] == 1 < offered[name]]
            sigmas |= dict.fromkeys(lacking, np.nan)
            flags += ["few_models"] * (
                "cooling" in lacking or 2 * covering["ifmr"] < offered["ifmr"]
            )
            columns |= {f"total_age_sigma_{source}": sigma for source, sigma in sigmas.items()}
        odds = {name: own[row, is_pooled].mean() for name, own in self.odds.items()}
        ((left_out, _),) = Counter(self.left_out[row, is_pooled]).most_common(1)
        fit = Fit(Draws(), "grid", flags, models_pooled=is_pooled.sum(), bands_left_out=left_out)
        return columns | fit.columns() | odds


def blank_row(sets: Sets, has_unknown: bool, has_bands: bool) -> Row:
    """Return the columns of a budget, with what fills their gaps."""
    row = intervals(dict.fromkeys(POOLED, np.full(1, np.nan)))
    row["total_age_lower_limit"] = np.nan
    row |= {f"total_age_sigma_{source}": np.nan for source in sets.sources}
    row |= dict.fromkeys(["p_da"] * has_unknown + chance_columns(sets.base), np.nan)
    if has_bands and sets.base.robust_photometry:
        row["bands_left_out"] = ""
    return row | {"models_pooled": 0, "method": "", "flags": "", "reason": ""}


def with_flags(row: Row, flags: list[str]) -> Row:
    """Return the row with these flags too, which its table gave it."""
    return row | {
        "flags": ",".join(dict.fromkeys(filter(None, [*row["flags"].split(","), *flags])))
    }


def masses_in(outcome: Outcome, rows: Mapping[int, int], count: int) -> Float[np.ndarray, " star"]:
    """Return each star's median mass, and NaN where it has no fit."""
    masses = np.full(count, np.nan)
    for fits in outcome.fits:
        masses[[rows[number] for number in fits.numbers.tolist()]] = fits.columns.draws.final_mass[
            :, 1
        ]
    return masses

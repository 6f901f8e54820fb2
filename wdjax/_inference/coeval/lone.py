"""A field system of one white dwarf, which is a single star with what its companions know."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wdjax._inference.coeval.age_prior import AgePrior
from wdjax._inference.coeval.clocks import companion_ages, system_weights
from wdjax._inference.coeval.fit import NOT_COEVAL_BELOW
from wdjax._inference.coeval.system import with_shared_values
from wdjax._inference.mixing import even_levels
from wdjax._inference.single.fit import fit_weighted, missing_age, only_fit
from wdjax._inputs.calibration import calibrated
from wdjax._inputs.companion import Companion
from wdjax._inputs.model import Model
from wdjax._inputs.options import CATALOG, FitOptions, Grouping
from wdjax._inputs.repeated import distinct_values
from wdjax._inputs.star import Star
from wdjax._model.delays import with_undelayed_age
from wdjax._model.weights.weight import Weight
from wdjax._schema.variables import OF_UNDATED, Draws, Fit


def _fit(star: Star, weights: Sequence[Weight], options: FitOptions, row: int) -> Fit:
    return only_fit(fit_weighted({row: star}, {row: weights}, options, None))


class Lone(NamedTuple):
    star: Star  # calibrated, with what its companions know
    weights: list[Weight]
    flags: list[str]


def as_one_star(given: Sequence[Star | Companion], grouping: Grouping, model: Model) -> Lone | None:
    """Return the one star that stands for the system, or None if there is no such star."""
    ages = distinct_values(member.total_age for member in given)
    dwarfs = sum(isinstance(member, Star) for member in given)
    if grouping.selection != "field" or dwarfs > 1 or len(ages) > 1 or grouping.depth:
        return None
    given = calibrated(given, model)
    (star,), _, at_odds = with_shared_values(given, grouping.depth, grouping.parallax)
    weights = system_weights(model, given, grouping.selection)
    if error := missing_age(model, weights):
        raise error
    return Lone(replace(star, total_age=ages[0]) if ages else star, weights, at_odds)


def _with_undated_ages(fit: Fit, prior: AgePrior) -> tuple[Draws, float]:
    """Return the draws with the system's age, which a star of an undated origin shares too.

    A star's own fit gives its age only if it is dated, and applies the birth rate only then. So
    also return what that rate adds to the ln evidence.
    """
    draws = fit.draws
    marks = (mark for name in OF_UNDATED if (mark := getattr(draws, name)) is not None)
    cooling_ages = draws.cooling_age[sum(marks) > 0]
    if not len(cooling_ages):
        return draws, 0.0
    nodes, with_births = prior.ages_and_shares()
    ln_mean_rate = prior.births.ln_integral() - np.log(prior.births.high)
    without = with_births * np.exp(ln_mean_rate - prior.births.on_host(nodes))
    older, older_without = (
        shares[::-1].cumsum()[::-1] + 1e-300 for shares in (with_births, without)
    )
    gain = np.interp(cooling_ages, nodes, older / older_without).mean()
    evidence_gain = 1 + (gain - 1) * fit.p_undated
    share = gain * fit.p_undated / evidence_gain

    levels = even_levels(draws.total_age.shape)
    is_undated = (levels < share) | np.isnan(draws.total_age)
    count = is_undated.sum()
    still_older = np.interp(np.resize(cooling_ages, count), nodes, older) * even_levels((count,))
    ages = draws.total_age.copy()
    ages[is_undated] = np.interp(-still_older, -older, nodes)
    return draws._replace(total_age=ages), float(np.log(evidence_gain))


def fit_lone(
    given: Sequence[Star | Companion], grouping: Grouping, options: FitOptions, row: int
) -> tuple[Fit, list[Fit]] | None:
    """Return the system's fit and its member's, or None if one star's fit cannot stand for them."""
    model = options.model
    if (lone := as_one_star(given, grouping, model)) is None:
        return None
    star, weights, at_odds = lone
    options = options._replace(size=CATALOG)
    has_known_age = any(weight.is_known_age for weight in weights)
    ln_bayes_factor = np.nan
    if has_known_age:
        alone = _fit(replace(star, total_age=None), [], options._replace(method="grid"), row)
        if alone.method == "fast":
            return None
        prior = AgePrior.of(model, weights)
        fit = _fit(star, weights, options, row)
        if fit.p_undated:
            fit.draws, ln_gain = _with_undated_ages(fit, prior)
            fit.ln_evidence += ln_gain
        ln_bayes_factor = fit.ln_evidence - alone.ln_evidence - prior.ln_independent()
    else:
        fit = alone = _fit(star, weights, options, row)

    is_dated = not np.isnan(fit.draws.total_age).all()
    flags = ["not_coeval"] * bool(ln_bayes_factor < NOT_COEVAL_BELOW)
    flags += ["single_member"] * (is_dated and not has_known_age)
    ages = with_undelayed_age(fit.draws)
    own_ages = companion_ages(model, calibrated(given, model), "field", ages.total_age.shape)
    shared = Fit(
        Draws(total_age=ages.total_age, undelayed_age=ages.undelayed_age, companion_age=own_ages),
        fit.method,
        flags + at_odds + fit.flags,
        fit.r_hat,
        fit.ess,
        fit.divergences,
        fit.retries,
        ln_bayes_factor,
        p_delayed=fit.p_delayed,
        ln_evidence=fit.ln_evidence,
    )
    fit.draws = fit.draws._replace(
        own_total_age=alone.draws.total_age, member_distance=fit.draws.distance
    )
    fit.outlier_probability = np.nan if fit.method == "fast" else 0.0
    return shared, [fit]

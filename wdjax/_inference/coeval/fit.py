"""The steps of one system's fit, shared by `fit_coeval` and by tables of systems."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from wdjax._inference.coeval import distances, system
from wdjax._inference.coeval.age_prior import AgePrior
from wdjax._inference.coeval.alone import Sorted, fit_alone
from wdjax._inference.coeval.clocks import companion_ages, system_weights
from wdjax._inference.coeval.dating import Dating, date_system
from wdjax._inference.coeval.evidence import ln_joint_norm
from wdjax._inference.coeval.grid import GRID_DRAWS
from wdjax._inference.coeval.member_fits import dated_fits, undated_fit
from wdjax._inference.single.fit import missing_age, own_flags
from wdjax._inference.single.flags import is_mostly_prior
from wdjax._inputs.calibration import calibrated
from wdjax._inputs.companion import Companion
from wdjax._inputs.model import Model
from wdjax._inputs.options import FitOptions, Grouping
from wdjax._inputs.star import Star
from wdjax._model.coeval import Setting
from wdjax._model.delays import chance_columns, chance_of_any_delay, with_undelayed_age
from wdjax._model.prior import MOST_UNDATED
from wdjax._model.weights.time_to_cool import TimeToCool
from wdjax._runtime import notices
from wdjax._schema.flags import UnfitError
from wdjax._schema.variables import Draws, Fit

NOT_COEVAL_BELOW = -3.0
CLUSTER_OUTLIERS = 0.05
MOST_MEMBERS = 2000


class SystemFit(NamedTuple):
    shared: Fit
    members: list[Fit]  # one for each white dwarf, as given
    stars: list[Star]  # with the values that were fitted
    correlation: Any  # of their (Teff, log g), if a covariance was given


def _undated_system(prior: AgePrior, rng: np.random.Generator) -> Fit:
    """No member has a progenitor, so any age is a companion's."""
    nodes, shares = prior.ages_and_shares()
    ages: np.ndarray = rng.choice(nodes, (1, GRID_DRAWS), p=shares)
    ages = ages if prior.has_known_age else ages * np.nan
    return Fit(Draws(total_age=ages), "fast", ln_bayes_factor=np.nan, ln_evidence=np.nan)


def _system_flags(shared: Fit, fits: Sequence[Fit], model: Model, is_lone: bool) -> list[str]:
    belonging = [member for member in fits if "outlier" not in member.flags]
    oldest = max((np.median(member.draws.cooling_age) for member in belonging), default=0.0)
    ages = np.percentile(shared.draws.total_age, [16, 50, 84])
    conditions = {
        "not_coeval": shared.ln_bayes_factor < NOT_COEVAL_BELOW or 2 * len(belonging) <= len(fits),
        "outlier": len(belonging) < len(fits),
        "single_member": is_lone,
        "prior_dominated": is_mostly_prior(model, float(oldest), ages),
    }
    flags = [flag for flag, applies in conditions.items() if applies] + shared.flags
    return list(dict.fromkeys(flags + [flag for member in belonging for flag in member.flags]))


def _add_delays(shared: Fit, members: Sequence[Draws], model: Model) -> None:
    """Add the system's age if no member merged or stalled, and the chance that one did."""
    if "p_delayed" not in chance_columns(model):
        return
    ages = shared.draws.total_age
    together = Draws(total_age=ages.ravel())
    for name in ("delay", "stall"):
        if members and getattr(members[0], name) is not None:
            by_member = np.column_stack([getattr(member, name).ravel() for member in members])
            together = together._replace(**{name: by_member})
    shared.p_delayed = float(chance_of_any_delay(together))
    undelayed = with_undelayed_age(together).undelayed_age
    shared.draws = shared.draws._replace(undelayed_age=undelayed.reshape(ages.shape))


def _finish(
    shared: Fit, fits: Mapping[int, Fit], members: Sorted, prior: AgePrior, model: Model
) -> None:
    """Give the members the system's age, and the system its flags."""
    clocks = [
        number
        for number in members.dated
        if model.force_total_age or not fits[number].p_undated > MOST_UNDATED
    ]
    if not clocks and not prior.has_known_age:  # undated stars set only a lower limit
        shared.draws = shared.draws._replace(total_age=shared.draws.total_age * np.nan)
    if len(fits) == 1 and not prior.has_known_age:
        shared.ln_bayes_factor = np.nan
    has_unknown = any(fit.p_da is not None for fit in fits.values())
    for fit in fits.values():
        fit.draws = fit.draws._replace(
            total_age=shared.draws.total_age, member_distance=fit.draws.distance
        )
        fit.p_da = np.nan if has_unknown and fit.p_da is None else fit.p_da
    _add_delays(shared, [fits[number].draws for number in members.dated], model)
    is_lone = len(clocks) == 1 and not prior.has_known_age
    shared.flags = _system_flags(shared, list(fits.values()), model, is_lone)


def fit_system(
    given: Sequence[Star | Companion], grouping: Grouping, options: FitOptions, row: int = 0
) -> SystemFit:
    model = options.model
    if (count := sum(isinstance(member, Star) for member in given)) > MOST_MEMBERS:
        raise UnfitError(
            f"A system may have {MOST_MEMBERS:,} white dwarfs, and this has {count:,}; check how "
            "they are grouped, or fit a random part of them."
        )
    given = calibrated(given, model)
    weights = system_weights(model, given, grouping.selection)
    if error := missing_age(model, weights):
        raise error
    measured = [member for member in given if isinstance(member, Star)]
    stars, depth, at_odds = system.with_shared_values(given, grouping.depth, grouping.parallax)
    stars, correlation = system.with_covariance(stars, grouping.covariance)
    outlier_fraction = grouping.outlier_fraction
    if outlier_fraction is None:
        is_cluster = grouping.selection == "cluster" and len(stars) > 2
        outlier_fraction = CLUSTER_OUTLIERS if is_cluster else 0.0

    weighted = partial(distances.as_weighted, zero_point=model.parallax_zero_point)
    own_parallaxes = weighted(
        [star.parallax if depth and star.photometry else None for star in measured]
    )
    notices.stage("fitting each member")
    members = fit_alone(stars, own_parallaxes, options, outlier_fraction)
    notices.stage("integrating the shared age")
    for number in members.undated:
        weights.append(TimeToCool(members.alone[number].draws.cooling_age, outlier_fraction))
    prior = AgePrior.of(model, weights)

    rng = np.random.default_rng([options.seed, row, 1])
    fits: dict[int, Fit] = {}
    if members.kinds:
        dated = {number: members.alone[number] for number in members.dated}
        companions = [own.parallax for own in given if depth and isinstance(own, Companion)]
        others = np.vstack([np.delete(own_parallaxes, members.dated, axis=0), weighted(companions)])
        (known,) = weighted([grouping.parallax if depth else None])
        sightline = distances.sightline_of(dated, depth, others, known)
        is_field = np.array(grouping.selection == "field")
        setting = Setting(is_field, np.array(prior.births.ln_integral()), sightline)
        cross_precision = system.cross_precision(correlation, members.dated)
        shared, draws, chances = date_system(
            Dating(
                members.kinds,
                members.alone,
                prior,
                setting,
                outlier_fraction,
                cross_precision,
                stars[0].feh,
                options,
                row,
            )
        )
        for parts in zip(members.kinds, draws, chances, strict=True):
            fits |= dated_fits(*parts, members.alone, options, rng)
    else:
        shared = _undated_system(prior, rng)
    for number, screened in members.undated.items():
        ages = shared.draws.total_age
        fits[number] = undated_fit(screened, members.alone[number], ages, options, rng)

    # The prior leaves out a member that has no progenitor, and so would the evidence.
    ln_norm = (
        np.nan
        if members.undated
        else ln_joint_norm(measured if depth else given, stars, depth, correlation)
    )
    shared.ln_evidence += ln_norm
    shared.flags = at_odds + shared.flags + [flag for weight in weights for flag in weight.flags]
    fits = dict(sorted(fits.items()))
    for fit, star in zip(fits.values(), stars, strict=True):
        fit.flags += own_flags(star, model)
    _finish(shared, fits, members, prior, model)
    own_ages = companion_ages(model, given, grouping.selection, shared.draws.total_age.shape)
    shared.draws = shared.draws._replace(companion_age=own_ages)
    if depth:
        stars = [replace(s, parallax=own.parallax) for s, own in zip(stars, measured, strict=True)]
    return SystemFit(shared, list(fits.values()), stars, correlation)

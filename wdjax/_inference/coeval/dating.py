"""The shared age of a system, and the draws of the members that date it."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from wdjax._inference.coeval.age_prior import AgePrior
from wdjax._inference.coeval.evidence import Unrelated, system_evidences
from wdjax._inference.coeval.grid import GRID_DRAWS, Problem, Solution, solve
from wdjax._inference.coeval.member_draws import draws_of
from wdjax._inference.coeval.members import Kind, Placement, count_shared
from wdjax._inference.coeval.sampling import sample_system
from wdjax._inference.convergence import LEAST_ESS
from wdjax._inputs.options import FitOptions
from wdjax._model.coeval import Setting, Shared, ln_cross_terms
from wdjax._model.data import Observation
from wdjax._model.likelihood import pull
from wdjax._numerics.proposal import effective_share, ln_sum, resampled
from wdjax._runtime.trees import rows_in
from wdjax._schema.flags import UnfitError
from wdjax._schema.variables import Draws, Fit

_LIKELY_AGES = 32
_POINTS_TO_CHECK = 64  # where the grid's draws only show whether it holds the posterior
_MOST_SEEDING = 4  # members whose own ages start the scan


class Dating(NamedTuple):
    """All that the dating of one system takes."""

    kinds: list[Kind]
    alone: Mapping[int, Fit]  # each white dwarf's own fit, by its number
    prior: AgePrior
    setting: Setting
    outlier_fraction: float
    cross_precision: Any  # for the members in the order of the kinds
    feh: Any
    options: FitOptions
    row: int


class Dated(NamedTuple):
    shared: Fit
    draws: list[Draws]  # by kind, with a first axis of members
    chances: list[Float[np.ndarray, "member component"]]


def _likely_ages(dating: Dating, normals: Float[np.ndarray, "slice shared"]) -> np.ndarray:
    """Return quantiles of the members' own ages, at the cooling scale of each row of normals."""
    numbers = np.concatenate([kind.numbers for kind in dating.kinds]).tolist()
    draws = [dating.alone[number].draws for number in numbers]
    draws = [own for own in draws if np.isfinite(own.total_age).any()]
    if not draws:
        return np.zeros((len(normals), 0))
    # A narrow curve is the kind that even steps would miss.
    draws.sort(key=lambda own: np.nanstd(np.log(own.total_age)))
    some = slice(None, None, 3)
    total_ages = np.hstack([own.total_age[0, some] for own in draws[:_MOST_SEEDING]])
    ages = np.tile(total_ages, (len(normals), 1))
    if draws[0].cooling_scale is not None:
        sightline = dating.setting.sightline
        scale_normals = normals[:, -1 - (0 if sightline is None else sightline.dimensions), None]
        scales = np.exp(dating.options.model.cooling_error * scale_normals)
        cooling_ages = np.hstack([own.cooling_age[0, some] for own in draws[:_MOST_SEEDING]])
        own_scales = np.hstack([own.cooling_scale[0, some] for own in draws[:_MOST_SEEDING]])
        ages += cooling_ages * (scales / own_scales - 1)
    ages = np.sort(ages[:, np.isfinite(total_ages)], axis=1)
    return ages[:, np.linspace(0, ages.shape[1] - 1, _LIKELY_AGES).astype(int)]


def _pulls(draws: Draws, data: Observation) -> Float[np.ndarray, "draw 2"]:
    """Return the misses of one member's Teff and log g, in units of their errors."""
    names = sorted(data.measured)
    misses = []
    for name in ("teff", "logg"):
        expected = (
            getattr(draws, name)
            if draws.predicted is None
            else draws.predicted[..., names.index(name)]
        )
        misses.append(pull(expected.ravel(), data.measured[name]))
    return np.stack(misses, axis=-1)


def _ln_covariance_weights(
    dating: Dating, draws: Sequence[Draws], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights that a covariance gives the grid's draws, and the members' own draws."""
    together = []
    apart = []
    for kind, stack in zip(dating.kinds, draws, strict=True):
        for member, number in enumerate(kind.numbers.tolist()):
            alone = dating.alone[number]
            together.append(_pulls(rows_in(stack, member), alone.observation))
            own = _pulls(alone.draws, alone.observation)
            apart.append(own[rng.permutation(4 * GRID_DRAWS) % len(own)])
    weights_of = partial(ln_cross_terms, dating.cross_precision)
    return weights_of(np.stack(together, axis=1)), weights_of(np.stack(apart, axis=1))


def _ln_mean(ln_weights: np.ndarray) -> float:
    return float(ln_sum(ln_weights) - np.log(len(ln_weights)))


def _member_draws(
    dating: Dating, solution: Solution, shared: Shared, placements: list[Placement]
) -> Any:
    return [
        draws_of(kind, dating.setting, shared, placement, dating.options.seed, dating.row)
        for kind, placement in zip(solution.problem.kinds, placements, strict=True)
    ]


def _shared_draws(dating: Dating, shared: Shared, draws: Sequence[Draws]) -> Draws:
    first = rows_in(draws[0], 0)
    result = Draws(total_age=shared.total_age, feh=first.feh, cooling_scale=first.cooling_scale)
    if (sightline := dating.setting.sightline) is None:
        return result
    extinctions = np.concatenate([own.extinction for own in draws if own.extinction is not None])
    distance = sightline.distance(shared.normals[..., -sightline.dimensions :])
    return result._replace(distance=distance, extinction=extinctions.mean(axis=0))


def date_system(dating: Dating) -> Dated:
    """Solve the system on its grids, and then sample it if the method is NUTS."""
    options = dating.options
    rng = np.random.default_rng(0)  # the quadrature is the same under any seed
    unrelated = Unrelated(dating.kinds, dating.alone, dating.setting.sightline)
    ln_unrelated, proposal = unrelated.integrate(rng)
    proposal = proposal.after_unit(
        count_shared(dating.kinds, dating.setting) - len(proposal.centre)
    )

    problem = Problem(
        dating.kinds, dating.setting, dating.prior.table, partial(_likely_ages, dating)
    )
    are_draws_used = options.method == "grid" or dating.cross_precision is not None
    if not are_draws_used:
        problem = problem._replace(points=_POINTS_TO_CHECK)
    solution = solve(problem, proposal, rng)
    if solution is None:
        raise UnfitError("No white dwarf of this model has an allowed total age.", "no_solution")
    ln_evidence, ln_odds = system_evidences(
        solution, unrelated, options.model, dating.prior, dating.outlier_fraction, dating.feh
    )

    shared, placements = solution.shared, solution.placements
    ess = GRID_DRAWS * effective_share(solution.lattice.ln_weights)
    order = np.arange(GRID_DRAWS)
    if are_draws_used:
        draws = _member_draws(dating, solution, shared, placements)
    if dating.cross_precision is not None:
        ln_weights, ln_apart = _ln_covariance_weights(dating, draws, rng)
        ln_evidence += _ln_mean(ln_weights)
        ln_odds += _ln_mean(ln_weights) - _ln_mean(ln_apart)
        ess *= effective_share(ln_weights)
        order = resampled(ln_weights, GRID_DRAWS, rng)

    if options.method == "nuts":
        shared, placements, fit = sample_system(
            solution, dating.cross_precision, options, dating.row
        )
        draws = _member_draws(dating, solution, shared, placements)
    else:
        order = np.random.default_rng([options.seed, dating.row]).permutation(order)
        shared = rows_in(shared, (slice(None), order))
        draws = jax.tree.map(lambda values: values.take(order, axis=2), draws)
        fit = Fit(Draws(), "grid", ["not_converged"] * bool(ess < LEAST_ESS))
        if dating.setting.sightline is not None or dating.cross_precision is not None:
            fit.ess = ess
    fit.draws = _shared_draws(dating, shared, draws)
    fit.ln_evidence = ln_evidence
    fit.ln_bayes_factor = ln_odds - ln_unrelated
    return Dated(fit, draws, [placement.chances for placement in placements])

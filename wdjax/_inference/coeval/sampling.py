"""From the grid's solution of a system to NUTS's draws of it."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from wdjax._inference.coeval.age_scan import AXIS_STEP, SCORES
from wdjax._inference.coeval.grid import Problem, Solution
from wdjax._inference.coeval.member_warp import controls_at, filled_in, smoothed
from wdjax._inference.coeval.members import Kind, Placement
from wdjax._inference.coeval.nuts import HALVES, Chains, GroupWarp, SystemWarp, run_coeval_nuts
from wdjax._inference.convergence import Attempt, Ladder, judged
from wdjax._model.coeval import Group, Models, Setting, Shared, System, has_cool_sites
from wdjax._numerics.sampler import Metric, Tuning
from wdjax._numerics.warp import KNOTS
from wdjax._runtime import notices
from wdjax._runtime.batches import each
from wdjax._runtime.keys import Seed
from wdjax._runtime.trees import repeated, rows_in, stacked
from wdjax._schema.variables import Draws, Fit

LEAST_ESS = 400
_DRAWS = 500  # of each chain
_SIZES = (1, 2, 4, 8, 16, 32, 64)  # of a group, so that compilations are few
_SIZE_STEP = 16  # between larger ones
# A delay gives the age a peak and a long tail, between which a member moves fast.
_KNOTS_WITH_DELAYS = 39
_FINER = [
    Tuning(100, 2, 0.94, 0.35),
    Tuning(100, 3, 0.97, 0.2),
    Tuning(150, 8, 0.98, 0.12),
    Tuning(200, 16, 0.99, 0.08),
]
_LAST_RESORTS = [Tuning(100, 4, 0.92, 0.4), Tuning(200, 16, 0.97, 0.2)]
_FEW_MEMBERS = 8
# Each member has moves of its own, since one trajectory through them all would take the short
# steps that the worst of them needs.
_BY_MEMBER = [Tuning.by_blocks(2), Tuning.by_blocks(5), Tuning.by_blocks(12, 0.5)]
_FOR_MANY = Ladder(
    first=_BY_MEMBER, longer=[Tuning.by_blocks(30)], finer=[Tuning.by_blocks(30, 0.2)]
)
_FOR_FEW = Ladder(first=_BY_MEMBER, longer=_LAST_RESORTS, finer=_FINER[-2:])
# A covariance ties the members together, so NUTS moves them all. Deaths pile up at a lifetime of
# 1.4 Gyr, and the full force of that spike would call for short steps. A limited force errs a
# little in each coordinate, so it serves only where those are few.
_FOR_FEW_TIED = Ladder(
    first=[Tuning(20, 1, 0.62, 1.0, smallest_step=0.45, strongest_force=1.0)],
    longer=[
        Tuning(40, 2, 0.7, 0.7, smallest_step=0.35, strongest_force=1.5),
        Tuning(60, 4, 0.7, 0.6, smallest_step=0.25, strongest_force=3.0),
        *_LAST_RESORTS,
    ],
    finer=_FINER,
)
# Of a cluster's hundreds of R-hats, one is often too high by chance. So the first retries are
# no longer.
_FOR_MANY_TIED = Ladder(
    first=[Tuning(60, 1, 0.85, 0.6)],
    longer=[Tuning(60, 1, 0.85, 0.6), Tuning(60, 2, 0.85, 0.6), *_LAST_RESORTS],
    finer=_FINER,
)
# The warp of a pair with no photometry is so close that its first runs need no gradient.
_FOR_PAIR = _FOR_FEW_TIED._replace(
    first=[Tuning.trusting(2, 1.0), Tuning.trusting(5, 0.9), Tuning.trusting(16, 0.9)]
)


def _ladder(kinds: list[Kind], system: System) -> Ladder:
    members = sum(len(kind.numbers) for kind in kinds)
    if system.cross_precision is not None:
        return _FOR_FEW_TIED if members <= _FEW_MEMBERS else _FOR_MANY_TIED
    if members <= 2 and system.setting.sightline is None:
        return _FOR_PAIR
    return _FOR_FEW if members <= _FEW_MEMBERS else _FOR_MANY


def _padded(count: int) -> Int[np.ndarray, " place"]:
    """Return the member that fills each place of a group."""
    size = next((size for size in _SIZES if size >= count), -(-count // _SIZE_STEP) * _SIZE_STEP)
    return np.minimum(np.arange(size), count - 1)


def _system(problem: Problem, cross_precision: Any) -> System:
    groups = []
    places: list[np.ndarray] = []
    for kind in problem.kinds:
        filled = _padded(len(kind.numbers))
        is_real = 1.0 * (np.arange(len(filled)) < len(kind.numbers))
        members = tuple(rows_in(layer.data, filled) for layer in kind.layers)
        groups.append(Group(members, kind.ln_priors[filled], is_real))
        places.append(filled + (places[-1][-1] + 1 if places else 0))
    if cross_precision is not None:
        rows = (2 * np.concatenate(places)[:, None] + [0, 1]).ravel()
        is_kept = np.concatenate([group.is_real for group in groups]).repeat(2)
        cross_precision = cross_precision[np.ix_(rows, rows)] * np.outer(is_kept, is_kept)
    return System(tuple(groups), problem.weight, problem.setting, cross_precision)


def _group_warp(kind: Kind, setting: Setting, shared: Shared, knots: int) -> GroupWarp:
    """`shared` has the knots, and then a step up and a step down each axis at the median age."""
    by_layer = [controls_at(layer, setting, shared) for layer in kind.layers]
    controls, matters = jax.tree.map(lambda *parts: np.concatenate(parts, axis=2), *by_layer)
    along_age = filled_in(controls[:, :knots], matters[:, :knots])
    if len(kind.numbers) > _FEW_MEMBERS:
        along_age = smoothed(along_age, shared.total_age[:knots])
    up, down = np.split(controls[:, knots:], 2, axis=1)
    is_known = np.logical_and(*np.split(matters[:, knots:], 2, axis=1))
    # Only the means drift. The spreads of so few draws would add more noise than they remove.
    drifts = (up - down) / (2 * AXIS_STEP) * is_known[..., None] * [1, 1, 0, 0, 0]
    filled = _padded(len(kind.numbers))
    return GroupWarp(np.moveaxis(along_age[filled], 0, 2), np.moveaxis(drifts[filled], 0, 2))


def _knots(kinds: list[Kind]) -> np.ndarray:
    has_delays = kinds[0].where(lambda origin: origin.has_delay).any()
    return np.linspace(KNOTS[0], KNOTS[-1], _KNOTS_WITH_DELAYS if has_delays else len(KNOTS))


def _models(kinds: list[Kind]) -> Models:
    return tuple(layer.stars.tables for kind in kinds for layer in kind.layers)


def _unit_metric(kinds: list[Kind], system: System, dimensions: int) -> Metric:
    members = sum(len(group.is_real) for group in system.groups)
    of_each = 2 + (system.cross_precision is not None) + has_cool_sites(_models(kinds), system)
    return Metric.unit(1 + dimensions + members * of_each)


def _warp(solution: Solution, system: System) -> SystemWarp:
    kinds = solution.problem.kinds
    proposal, age_map = solution.lattice.proposal, solution.lattice.age_map
    dimensions = len(proposal.centre)
    knots = _knots(kinds)
    age_drifts = age_map.drifts[:, len(SCORES) // 2]
    age_map = age_map._replace(drifts=age_drifts[:, None] * np.ones(len(SCORES)))

    axes = AXIS_STEP * np.eye(dimensions)
    normals = np.vstack([np.zeros((len(knots), dimensions)), axes, -axes])
    ages = age_map.at(np.r_[knots, np.zeros(2 * dimensions)], normals)[0]
    shared = Shared(ages, proposal.at(normals))
    groups = [_group_warp(own, system.setting, shared, len(knots)) for own in kinds]
    metric = _unit_metric(kinds, system, dimensions)
    free_ages = np.interp(knots, SCORES, age_map.free_ages)
    return SystemWarp(free_ages, age_drifts, Metric(*proposal), tuple(groups), metric)


def _by_member(placement: Placement, count: int) -> Placement:
    """Return a group's real members on the first axis."""
    on_tracks, components, chances = (np.moveaxis(part[:, :, :count], 2, 0) for part in placement)
    return Placement(on_tracks, components, chances.mean(axis=(1, 2)))


def _chains(
    kinds: list[Kind], system: System, warp: SystemWarp, attempt: Attempt, seed: int, row: int
) -> Chains:
    models = _models(kinds)
    seeds = stacked(Seed.of(seed, row, HALVES * attempt.number + half) for half in range(HALVES))
    common = repeated((system, warp), HALVES)
    tunings = repeated(attempt.tuning, HALVES)
    halves = each(run_coeval_nuts, models, *common, seeds, tunings, count=_DRAWS)
    return jax.tree.map(np.concatenate, halves)


def sample_system(
    solution: Solution, cross_precision: Any, seed: int, row: int
) -> tuple[Shared, list[Placement], Fit]:
    """Run NUTS, with growing effort until the diagnostics pass."""
    kinds = solution.problem.kinds
    system = _system(solution.problem, cross_precision)
    warp = _warp(solution, system)

    retries = _ladder(kinds, system).retries()
    for attempt in retries:
        notices.stage(f"sampling, attempt {attempt.number + 1}")
        chains = _chains(kinds, system, warp, attempt, seed, row)
        pairs = zip(chains.placements, kinds, strict=True)
        placements = [_by_member(placement, len(kind.numbers)) for placement, kind in pairs]

        shape = chains.shared.total_age.shape
        points = [np.moveaxis(own.on_tracks, 0, 2).reshape(*shape, -1) for own in placements]
        fit = judged(Draws(), chains.stats, [*chains.shared, *points], LEAST_ESS)
        retries.record(not fit.flags, fit.divergences > 0)
        if fit.divergences or fit.ess < 2 * LEAST_ESS:
            warp = warp._replace(metric=Metric.of(np.asarray(chains.z)))
    return chains.shared, placements, fit

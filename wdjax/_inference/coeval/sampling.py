"""From the grid's solution of a system to NUTS's draws of it."""

import jax
import numpy as np
from jaxtyping import Float, Int

from wdjax._inference.coeval.grid import Problem, Solution
from wdjax._inference.coeval.members import Placement
from wdjax._inference.coeval.nuts import (
    member_width,
    mirrored,
    place_members,
    run_coeval_nuts,
)
from wdjax._inference.coeval.warp import FEW_MEMBERS, GroupWarp, system_warp
from wdjax._inference.convergence import judged, sample_until_converged
from wdjax._inputs.options import FitOptions
from wdjax._model.arrays import ifmr_stretches
from wdjax._model.coeval import Group, Shared, System
from wdjax._numerics.metric import Metric
from wdjax._numerics.sampler import Chain, SamplerStats
from wdjax._runtime.batches import each
from wdjax._runtime.keys import Seed
from wdjax._runtime.trees import repeated, rows_in
from wdjax._schema.variables import Draws, Fit

_SIZES = (1, 2, 4, 8, 16, 32, 64)  # of a group, so that compilations are few
_SIZE_STEP = 16  # between larger ones
_DRAWS_AT_ONCE = 250

Correlations = Float[np.ndarray, "pull pull"] | None


def _padded(count: int) -> Int[np.ndarray, " place"]:
    """Return the member that fills each place of a group."""
    size = next((size for size in _SIZES if size >= count), -(-count // _SIZE_STEP) * _SIZE_STEP)
    return np.minimum(np.arange(size), count - 1)


def _system(problem: Problem, cross_precision: Correlations) -> System:
    groups = []
    places: list[np.ndarray] = []
    for kind in problem.kinds:
        filled = _padded(len(kind.numbers))
        is_real = 1.0 * (np.arange(len(filled)) < len(kind.numbers))
        members = rows_in(kind.data, filled)
        groups.append(Group(members, kind.ln_priors[filled], is_real))
        places.append(filled + (places[-1][-1] + 1 if places else 0))
    if cross_precision is not None:
        rows = (2 * np.concatenate(places)[:, None] + [0, 1]).ravel()
        is_kept = np.concatenate([group.is_real for group in groups]).repeat(2)
        cross_precision = cross_precision[np.ix_(rows, rows)] * np.outer(is_kept, is_kept)
    return System(tuple(groups), problem.weight, problem.setting, cross_precision)


def _padded_warp(group: GroupWarp) -> GroupWarp:
    filled = _padded(group.is_used.shape[1])
    members = group.members._replace(moments=group.members.moments[:, :, filled])
    return GroupWarp(members, group.drifts[:, filled], group.is_used[:, filled])


def _by_member(placement: Placement, count: int) -> Placement:
    """Return a group's real members on the first axis."""
    placement = jax.tree.map(lambda values: np.moveaxis(values[:, :, :count], 2, 0), placement)
    return placement._replace(chances=placement.chances.mean(axis=(1, 2)))


def sample_system(
    solution: Solution, cross_precision: Correlations, options: FitOptions, row: int
) -> tuple[Shared, list[Placement], Fit]:
    """Run NUTS, with growing effort until the diagnostics pass."""
    kinds = solution.problem.kinds
    models = tuple(stars.tables for kind in kinds for stars in kind.screened)
    system = _system(solution.problem, cross_precision)
    warp = system_warp(solution, options.model.cooling_error)
    warp = warp._replace(groups=tuple(map(_padded_warp, warp.groups)))
    counts = [len(kind.numbers) for kind in kinds]
    # A covariance ties the members together, so that none can move on its own.
    has_member_moves = sum(counts) > FEW_MEMBERS and cross_precision is None
    is_folded = len(ifmr_stretches(models[0])) > 1 and not has_member_moves

    def advance(chains: Chain) -> tuple:
        targets = repeated((system, warp), len(chains.moves))
        return each(run_coeval_nuts, models, *targets, chains, is_folded=is_folded)

    def placed(z: Float[np.ndarray, "chain draw coordinate"]) -> tuple:
        calls = -(-z.shape[0] * z.shape[1] // _DRAWS_AT_ONCE)
        blocks = np.resize(z, (calls, _DRAWS_AT_ONCE, z.shape[2]))
        seeds = repeated(Seed.of(options.seed, row, 3), calls).streams(np.arange(calls))
        by_call = each(place_members, models, *repeated((system, warp), calls), blocks, seeds)
        return jax.tree.map(lambda part: np.resize(part, z.shape[:2] + part.shape[2:]), by_call)

    def judge(z: np.ndarray, stats: SamplerStats) -> tuple[Fit, tuple[Shared, list[Placement]]]:
        shape = z.shape[:2]
        if is_folded:  # each draw is the point or its image, by their densities
            ln_here, ln_image = placed(z)[0], placed(mirrored(z))[0]
            noise = np.random.default_rng([options.seed, row, 6]).logistic(size=shape)
            z = np.where((ln_here + noise > ln_image)[..., None], z, mirrored(z))
        _, shared, by_group = placed(z)
        placements = list(map(_by_member, by_group, counts))
        points = [np.moveaxis(one.on_tracks, 0, 2).reshape(*shape, -1) for one in placements]
        if has_member_moves:
            stats = stats._replace(energy=None)
        return judged(Draws(), stats, [*shared, *points]), (shared, placements)

    shared_coordinates = 1 + len(warp.shared.centre)
    places = sum(len(group.is_real) for group in system.groups)
    coordinates = shared_coordinates + places * member_width(models, system)
    metric = Metric.unit(shared_coordinates if has_member_moves else coordinates)
    terms = sum(group.is_used.size for group in warp.groups)
    fit, (shared, placements) = sample_until_converged(
        advance, judge, metric, coordinates, options.nuts, (options.seed, row), terms
    )
    fit.member_moves = int(has_member_moves)
    return shared, placements, fit

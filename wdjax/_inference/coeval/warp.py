"""The map from a unit normal to all of a system's sites, shaped by the grid's solution."""

from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float
from scipy.special import expit, logit, ndtr

from wdjax._inference.coeval.age_scan import AXIS_STEP
from wdjax._inference.coeval.grid import Solution
from wdjax._inference.coeval.member_warp import (
    MemberWarp,
    are_within,
    filled_in,
    moments_at,
    smoothed,
)
from wdjax._inference.coeval.members import Kind
from wdjax._model.coeval import Setting, Shared
from wdjax._model.weights.table import AgeTable
from wdjax._numerics.metric import Metric
from wdjax._numerics.proposal import normal_lattice
from wdjax._numerics.warp import KNOTS
from wdjax._runtime.trees import joined

AnyArray = np.ndarray | Array

# More members have moves of their own, since one trajectory through them all would take the short
# steps that the worst of them needs.
FEW_MEMBERS = 8
# A delay gives the age a peak and a long tail, which few knots would not resolve.
_AGE_SCORES = np.linspace(KNOTS[0], KNOTS[-1], 39)
_SCANNED_SCORES = np.linspace(-4.4, 4.4, 72)
_MEMBER_AGES = 24  # at which the members' moments are found
_AGES_TRIED = 2048  # to place those
_MOST_STRETCH = 0.3
_NEGLIGIBLE = 25.0  # e-folds; a component that is never nearer to a member's best is left out


class AgeWarp(NamedTuple):
    """The map to the logit of the age. The other shared coordinates shift it and stretch it."""

    centre: Float[AnyArray, ""]
    offsets: Float[AnyArray, " knot"]  # of its quantiles from that
    shifts: Float[AnyArray, " shared"]
    ln_stretches: Float[AnyArray, " shared"]


class GroupWarp(NamedTuple):
    members: MemberWarp  # with components in place of origins
    drifts: Float[AnyArray, "component member 7 shared"]  # of the moments
    is_used: Bool[AnyArray, "component member"]


class SystemWarp(NamedTuple):
    age: AgeWarp
    shared: Metric  # gives the shared normals
    groups: tuple[GroupWarp, ...]


def _logit_quantiles(weight: AgeTable, ages: np.ndarray, ln_likelihoods: np.ndarray) -> np.ndarray:
    """Return the quantiles of the age's logit, from the likelihood at some rising ages."""
    fine = np.interp(np.linspace(0, len(ages) - 1, 8 * len(ages)), np.arange(len(ages)), ages)
    ln_floored = np.maximum(ln_likelihoods - ln_likelihoods.max(), -60)
    ln_density = np.interp(fine, ages, ln_floored) + weight.on_host(fine)
    density = np.exp(ln_density - ln_density.max())
    running = np.r_[0, np.cumsum((density[1:] + density[:-1]) * np.diff(fine))]
    quantiles = np.interp(ndtr(_AGE_SCORES) * running[-1], running, fine)
    return logit(np.clip((quantiles - weight.low) / (weight.high - weight.low), 1e-12, 1 - 1e-12))


def _age_warp(solution: Solution) -> AgeWarp:
    """Scan the age more finely than the grid needs to, since NUTS feels any missed cliff."""
    proposal, age_map = solution.lattice.proposal, solution.lattice.age_map
    axes = AXIS_STEP * np.eye(len(proposal.centre))
    steps = np.vstack([np.zeros(len(axes)), axes, -axes])
    normals = steps.repeat(len(_SCANNED_SCORES), axis=0)
    ages = age_map.at(np.tile(_SCANNED_SCORES, len(steps)), normals)[0]
    ln_likelihoods = solution.problem.ln_likelihood(Shared(ages, proposal.at(normals)))
    slices = zip(np.split(ages, len(steps)), np.split(ln_likelihoods, len(steps)), strict=True)
    quantiles = np.array([_logit_quantiles(solution.problem.weight, *scan) for scan in slices])

    centre = quantiles[0, len(_AGE_SCORES) // 2]
    offsets = quantiles[0] - centre
    up, down = np.split(quantiles[1:], 2)
    # A miss counts in units of the sampler's coordinate, so that a sharp edge is followed best.
    weights = np.exp(-(_AGE_SCORES**2) / 8) / np.maximum(np.gradient(offsets), 1e-12)
    terms = weights[:, None] * np.column_stack([np.ones_like(offsets), offsets])
    drifts = weights[:, None] * (up - down).T / (2 * AXIS_STEP)
    ln_stretches = np.linalg.lstsq(terms, drifts)[0][1].clip(-_MOST_STRETCH, _MOST_STRETCH)
    shifts = weights @ (drifts - terms[:, 1:] * ln_stretches) / (weights @ weights)
    return AgeWarp(np.array(centre), offsets, shifts, ln_stretches)


def _group_warp(kind: Kind, setting: Setting, shared: Shared, ages: np.ndarray) -> GroupWarp:
    """`shared` has these ages, and then the middle one with a step up and a step down each axis."""
    by_layer = [moments_at(layer, setting, shared) for layer in kind.layers]
    along_age = [filled_in(*(values[: len(ages)] for values in one)) for one in by_layer]
    moments = joined(along_age, axis=1)
    if len(kind.numbers) > FEW_MEMBERS:
        moments = smoothed(moments, ages)

    up, down = np.split(joined([one for one, _ in by_layer], axis=1)[len(ages) :], 2)
    is_trusted = joined([are_within(ln_curves) for _, ln_curves in by_layer], axis=1)
    is_known = np.logical_and(*np.split(is_trusted[len(ages) :], 2))
    # Only the means drift. The spreads of so few draws would add more noise than they remove.
    drifts = (up - down) / (2 * AXIS_STEP) * is_known[..., None] * [1, 1, 0, 0, 0, 0, 0]

    ln_curves = joined([ln_curves for _, ln_curves in by_layer], axis=1)
    ln_curves = ln_curves + kind.ln_priors.T[kind.components[0]]
    is_used = are_within(ln_curves, _NEGLIGIBLE).sum(axis=0) > 0
    return GroupWarp(MemberWarp(ages, moments), np.moveaxis(drifts, 0, -1), is_used)


def system_warp(solution: Solution, cooling_error: float) -> SystemWarp:
    problem, proposal = solution.problem, solution.lattice.proposal
    dimensions = len(proposal.centre)
    age = _age_warp(solution)

    def cooling_scales(normals: Float[np.ndarray, "point shared"]) -> Float[np.ndarray, " point"]:
        if not cooling_error:
            return np.ones(len(normals))
        sightline = problem.setting.sightline
        column = -1 - (0 if sightline is None else sightline.dimensions)
        return np.exp(cooling_error * proposal.at(normals)[:, column])

    # A member's place depends mostly on the age over the cooling scale, so its knots span that.
    tried = normal_lattice(_AGES_TRIED, 1 + dimensions, np.random.default_rng(0))
    scores, normals = tried[:, 0], tried[:, 1:]
    offsets = np.interp(scores, _AGE_SCORES, age.offsets) * np.exp(normals @ age.ln_stretches)
    shares = expit(age.centre + normals @ age.shifts + offsets)
    total_ages = problem.weight.low + shares * (problem.weight.high - problem.weight.low)
    on_tracks = np.sort(total_ages / cooling_scales(normals))
    ages = np.interp(np.linspace(-3.4, 3.4, _MEMBER_AGES), np.sort(scores), on_tracks)

    axes = AXIS_STEP * np.eye(dimensions)
    normals = np.vstack([np.zeros((_MEMBER_AGES, dimensions)), axes, -axes])
    every_age = np.r_[ages, np.full(2 * dimensions, np.median(ages))]
    shared = Shared(every_age * cooling_scales(normals), proposal.at(normals))
    groups = tuple(_group_warp(kind, problem.setting, shared, ages) for kind in problem.kinds)
    return SystemWarp(age, Metric(*proposal), groups)

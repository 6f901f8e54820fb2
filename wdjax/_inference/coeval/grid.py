"""The grid engine for a system: quadrature over all that its members share.

Given the shared parameters the members are independent, and each is the sum over its own grid.
The shared parameters are summed on a lattice, which is drawn from a map of their posterior and
weighted by the posterior itself. A poor map costs rounds, and never accuracy.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtri

from wdjax._inference.coeval.age_scan import AgeMap, map_ages
from wdjax._inference.coeval.curves import DRAWS_PER_POINT, NOTHING, POINTS, ROWS, Extent
from wdjax._inference.coeval.members import USUAL_DEPTH, Kind, Layer, Placement, ln_joint
from wdjax._inference.mixing import choose
from wdjax._model.coeval import Setting, Shared
from wdjax._model.origins.origin import Past
from wdjax._model.weights.table import AgeTable
from wdjax._numerics.proposal import (
    Proposal,
    effective_share,
    ln_normal,
    ln_sum,
    normal_lattice,
    resampled,
    shares_of,
)
from wdjax._runtime.trees import rows_in

GRID_DRAWS = POINTS * DRAWS_PER_POINT
_MOST_ROUNDS = 8
_ENOUGH = 0.55  # the effective share of the lattice's points at which the map will do
_DEEPER = (90.0, 600.0, 5e3, 1e12)  # for members that disagree, and meet far out in their tails
_MOST_ZOOMS = 4
_SETS_TRIED = 16
_FEWEST_DRAWS = 200  # to place a closer grid by


class Problem(NamedTuple):
    kinds: list[Kind]
    setting: Setting
    weight: AgeTable  # the birth rate, times all that is known of the age
    likely_ages: Callable[[np.ndarray], np.ndarray]  # as for `map_ages`
    points: int = POINTS  # values of the shared parameters at which the members are drawn

    def curves(self, shared: Shared) -> list[np.ndarray]:
        return [kind.curves(self.setting, shared) for kind in self.kinds]

    def ln_likelihood(self, shared: Shared) -> np.ndarray:
        return ln_joint(self.curves(shared))

    def ln_prior(self, shared: Shared) -> np.ndarray:
        sightline = self.setting.sightline
        ln_age = self.weight.on_host(shared.total_age)
        if sightline is None:
            return ln_age + ln_normal(shared.normals)
        nuisances, sight = np.split(shared.normals, [-sightline.dimensions], axis=1)
        return ln_age + ln_normal(nuisances) + sightline.ln_prior(sight)


class Lattice(NamedTuple):
    """Values of the shared parameters that integrate their posterior."""

    shared: Shared
    ln_measure: Float[np.ndarray, " point"]  # each point's share of the prior
    curves: list[Float[np.ndarray, "member point component"]]  # by kind
    proposal: Proposal
    age_map: AgeMap

    @property
    def ln_weights(self) -> Float[np.ndarray, " point"]:
        return self.ln_measure + ln_joint(self.curves)

    @property
    def ln_total(self) -> float:
        return float(ln_sum(self.ln_weights))

    def typical_points(self, count: int, rng: np.random.Generator) -> Int[np.ndarray, " point"]:
        """Return points that follow the weights.

        Any such set is even in the age. Of several, this is the nearest to the other means too.
        """
        ln_weights = self.ln_weights
        offsets = self.shared.normals - shares_of(ln_weights) @ self.shared.normals
        offsets /= np.diag(self.proposal.scale)
        tried = [resampled(ln_weights, count, rng) for _ in range(_SETS_TRIED)]
        return min(tried, key=lambda points: (offsets[points].mean(axis=0) ** 2).sum())


class Solution(NamedTuple):
    problem: Problem  # with the grids that were used
    lattice: Lattice
    shared: Shared  # of the shape (1, draws)
    placements: list[Placement]


def _integrate(problem: Problem, proposal: Proposal, rng: np.random.Generator) -> Lattice | None:
    """Return the best lattice that a few rounds find, or None if no age is possible."""
    dimensions = len(proposal.centre)
    count = POINTS * (1 if dimensions < 2 else 2)
    scores = ndtri((np.arange(count) + 0.5) / count)
    best = None
    for _ in range(_MOST_ROUNDS if dimensions else 1):
        age_map = map_ages(problem.ln_likelihood, problem.weight, proposal, problem.likely_ages)
        if age_map is None:
            break
        normals = normal_lattice(count, dimensions, rng)
        ages, ln_age_density = age_map.at(scores, normals)
        shared = Shared(ages, proposal.at(normals))
        ln_drawn = ln_age_density + proposal.ln_density(normals) + np.log(count)
        curves = problem.curves(shared)
        lattice = Lattice(shared, problem.ln_prior(shared) - ln_drawn, curves, proposal, age_map)
        if lattice.ln_total < NOTHING / 2:
            break
        share = effective_share(lattice.ln_weights)
        if best is None or share > effective_share(best.ln_weights):
            best = lattice
        if share > _ENOUGH:
            break
        proposal = proposal.refitted(normals, lattice.ln_weights)
    return best


def even_quantiles(shape: tuple[int, ...], rng: np.random.Generator) -> Float[np.ndarray, "... 3"]:
    """Return three quantiles for each draw, which are spread evenly along the last axis."""
    steps = np.array([1 / shape[-1], (5**0.5 - 1) / 2, 2**0.5 - 1])
    return (np.arange(shape[-1])[:, None] * steps + rng.random((*shape[:-1], 1, 3))) % 1


def _place(
    kind: Kind, setting: Setting, shared: Shared, curves: np.ndarray, rng: np.random.Generator
) -> tuple[Placement, np.ndarray]:
    """Draw the members of one kind at each point, and return the depths of their cells too."""
    shares = shares_of(curves)
    quantiles = even_quantiles((*shares.shape[:2], DRAWS_PER_POINT), rng)
    # One member's draws must not pair with another's in the order of the lattice.
    order = rng.random(quantiles.shape[:-1]).argsort(axis=-1)
    quantiles = np.take_along_axis(quantiles, order[..., None], axis=2)
    components = choose(shares[:, :, None], quantiles[..., 2])
    layers, origins = (indices[components] for indices in kind.in_layers)

    on_tracks = np.zeros((*layers.shape, 2))
    depths = np.zeros(layers.shape)
    for k in np.unique(layers).tolist():
        is_own = layers == k
        points = kind.layers[k].points(setting, shared, origins * is_own, quantiles[..., :2])
        on_tracks[is_own] = points.on_tracks[is_own]
        depths[is_own] = points.depth[is_own]
    members = len(kind.numbers)
    components = components.reshape(members, 1, -1)
    not_sampled = Past._make(np.full((len(Past._fields), *components.shape), np.nan))
    on_tracks = on_tracks.reshape(members, 1, -1, 2)
    placement = Placement(on_tracks, components, shares.mean(axis=1), not_sampled)
    return placement, depths.reshape(members, -1)


def _closer(layer: Layer, on_tracks: np.ndarray, is_own: np.ndarray) -> Extent:
    """Return the extents, with a box around the draws of each member that its grid blurs."""
    assert layer.grids is not None
    extent = Extent(*map(np.array, layer.extent))
    for member in np.flatnonzero(is_own.sum(axis=1) >= _FEWEST_DRAWS):
        points = on_tracks[member, is_own[member]]
        low, high = points.min(axis=0), points.max(axis=0)
        steps = np.array([np.diff(layer.grids.xs[member])[0], layer.grids.y_steps[member].max()])
        cells = (high - low) / steps
        is_deep = extent.depth[member] > USUAL_DEPTH
        if cells[0] < ROWS / 4 or (is_deep and cells.min() < ROWS / 3):
            margin = 0.2 * (high - low) + 1.5 * steps
            extent.masses[member], extent.ln_teffs[member] = np.transpose(
                [low - margin, high + margin]
            )
    return extent


def _zoomed(kind: Kind, placement: Placement) -> Kind | None:
    """Return the kind with closer grids, or None if those that it has resolve the posterior."""
    drawn = kind.in_layers[0][placement.components[:, 0]]
    layers = [
        layer._replace(extent=_closer(layer, placement.on_tracks[:, 0], drawn == k))
        for k, layer in enumerate(kind.layers)
    ]
    pairs = zip(layers, kind.layers, strict=True)
    is_same = all(np.array_equal(new.extent.masses, old.extent.masses) for new, old in pairs)
    return None if is_same else kind._replace(layers=layers)


def _at_depth(kind: Kind, depth: float) -> Kind:
    depths = np.full(len(kind.numbers), depth)
    layers = [layer._replace(extent=layer.extent._replace(depth=depths)) for layer in kind.layers]
    return kind._replace(layers=layers)


def _solve_once(
    problem: Problem, proposal: Proposal, rng: np.random.Generator
) -> tuple[Solution | None, float]:
    """Fit the grids and draw from them. Also return the depth that 1% of a member's draws pass."""
    problem = problem._replace(kinds=[kind.with_grids() for kind in problem.kinds])
    lattice = _integrate(problem, proposal, rng)
    if lattice is None:
        return None, np.inf
    chosen = lattice.typical_points(problem.points, rng)
    shared = rows_in(lattice.shared, chosen)
    placed = [
        _place(kind, problem.setting, shared, curves[:, chosen], rng)
        for kind, curves in zip(problem.kinds, lattice.curves, strict=True)
    ]
    deepest = max(np.quantile(depths, 0.99, axis=1).max() for _, depths in placed)
    by_draw = rows_in(shared, np.arange(problem.points).repeat(DRAWS_PER_POINT)[None])
    return Solution(problem, lattice, by_draw, [placement for placement, _ in placed]), deepest


def solve(problem: Problem, proposal: Proposal, rng: np.random.Generator) -> Solution | None:
    """Integrate the posterior and draw from it. The result is None if no age is possible.

    Members that disagree meet in the tails of their likelihoods. Their grids are then made
    deeper until they hold the posterior, and afterwards drawn in around it.
    """
    for depth in (USUAL_DEPTH, *_DEEPER):
        problem = problem._replace(kinds=[_at_depth(kind, depth) for kind in problem.kinds])
        solution, deepest = _solve_once(problem, proposal, rng)
        if deepest < 0.8 * depth:
            break
    for _ in range(_MOST_ZOOMS if solution else 0):
        assert solution is not None
        kinds = solution.problem.kinds
        closer = [_zoomed(*pair) for pair in zip(kinds, solution.placements, strict=True)]
        if not any(closer):
            break
        problem = problem._replace(
            kinds=[new or old for new, old in zip(closer, kinds, strict=True)]
        )
        zoomed, _ = _solve_once(problem, solution.lattice.proposal, rng)
        if zoomed is None:
            break
        solution = zoomed
    return solution

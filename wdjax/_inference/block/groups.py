"""A block's stars as stacked arrays, with the coordinates that make each near a unit normal."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtr

from wdjax._inference.coeval.member_warp import MemberWarp, filled_in, moments_at
from wdjax._inference.coeval.members import Layer
from wdjax._inference.single.fit import screen_stars
from wdjax._inference.single.grid import integrate
from wdjax._inference.single.grid_draws import grid_pool
from wdjax._inference.single.screening import Screened
from wdjax._inference.single.stack import Stack
from wdjax._inference.single.warp import StarWarp, star_warps
from wdjax._inference.single.weighing import weigh
from wdjax._inputs.model import Model
from wdjax._inputs.options import CATALOG
from wdjax._inputs.star import Star, bands_of
from wdjax._model.arrays import prior_arrays, progenitor_of
from wdjax._model.coeval import Setting, Shared
from wdjax._model.data import ModelArrays, Observation
from wdjax._model.prior import MOST_UNDATED
from wdjax._model.priors.nuisance import count_nuisances
from wdjax._model.volume import Remnants, remnants_of
from wdjax._model.weights.weight import Weight
from wdjax._numerics.interpolation import Numeric
from wdjax._numerics.quadrature import PackedGrid, is_empty
from wdjax._runtime.batches import call, each
from wdjax._runtime.keys import Seed
from wdjax._runtime.trees import joined, rows_in, stacked

_AGE_LEVELS = 100 * ndtr(np.linspace(-3.2, 3.2, 16))


class Group(NamedTuple):
    """Rows with the same tables and kinds of measurement. A star has a row for each atmosphere."""

    model: ModelArrays
    star: Int[Numeric, " row"]
    ln_prior: Float[Numeric, " row"]  # of the row's atmosphere
    data: Observation
    warp: StarWarp | MemberWarp  # for a free total age, or for a given one
    progenitors: Observation  # one for each distinct [Fe/H]
    remnants: Remnants  # for each of those, if the call changes no hyperparameter
    progenitor: Int[Numeric, " row"]  # which of those

    @property
    def has_stretches(self) -> bool:
        """Return whether each origin has a warp for each of several stretches of the IFMR."""
        if not isinstance(self.warp, StarWarp):
            return False
        return self.warp.masses.shape[1] > len(self.model.origins)


def _member_warp(model: Model, stars: Screened, grids: PackedGrid) -> MemberWarp:
    """Return the warp of a stack of one star, at the total ages that it may well have."""
    counts = np.array([CATALOG.evenly_spread])
    alone = grid_pool(stars.tables, stars.data, grids, Seed.of(0, [0]), counts)
    ages = np.percentile(np.nan_to_num(alone.draws.total_age, nan=model.max_age), _AGE_LEVELS)
    shared = Shared(ages, np.zeros((len(ages), count_nuisances(stars.tables, stars.data))))
    setting = Setting(np.array(True), np.array(prior_arrays(model).births.ln_integral()), None)
    layers = Layer.all_of(stars, np.zeros((1, 2)))
    moments = [filled_in(*moments_at(layer.with_grids(), setting, shared)) for layer in layers]
    return MemberWarp(ages, joined(moments, axis=1))


def _seen_remnants(model: ModelArrays, star: Observation) -> Remnants:
    return remnants_of(model, star, are_seen=True)


def _group(
    model: Model,
    stack: Stack,
    stars: Screened,
    ln_prior: np.ndarray,
    grids: PackedGrid,
    is_dated: bool,
) -> Group:
    warp: StarWarp | MemberWarp
    if is_dated:
        rows = [slice(row, row + 1) for row in range(len(stack.numbers))]
        warp = stacked(_member_warp(model, stars.part(row), rows_in(grids, row)) for row in rows)
    else:
        warp = star_warps(stars.tables, stars.data, grids, has_free_ifmr=True)
    fehs = [stack.star_at(number).feh for number in stack.numbers.tolist()]
    distinct = {feh: progenitor_of(model, feh) for feh in fehs}
    tables = stars.tables._replace(prior_tables=None)
    remnants = [call(_seen_remnants, tables, own) for own in distinct.values()]
    which = np.array([list(distinct).index(feh) for feh in fehs])
    progenitors = stacked(distinct.values()), stacked(remnants), which
    return Group(jax.device_get(tables), stack.numbers, ln_prior, stars.data, warp, *progenitors)


def _refuse(stars: Sequence[Star], number: int, reason: object) -> ValueError:
    return ValueError(f"Star {stars[number].name or number}: {reason}")


def groups_of(
    stars: Sequence[Star], weights: Sequence[Sequence[Weight]], model: Model, is_dated: bool
) -> tuple[list[Group], list[int]]:
    """Return the groups, and the stars that lie outside the IFMR.

    `weights` are those on each star's age. `is_dated` says that the caller will give total ages.
    """
    numbered = dict(enumerate(stars))
    passed, faults = screen_stars(numbered, model, bands_of(stars), dict(enumerate(weights)))
    if faults:
        raise _refuse(stars, min(faults), faults[min(faults)])
    groups = []
    outside = []
    for stack, screened in passed:
        _, odds = weigh(screened, model, has_priors=True)
        each_grid = [each(integrate, own.tables, own.data, own.likelihood) for own in screened]
        for number in stack.numbers[
            np.any([is_empty(own.ln_total.max(axis=1)) for own in each_grid], 0)
        ]:
            raise _refuse(stars, number, "No white dwarf of this model has an allowed total age.")
        is_outside = np.column_stack([own.is_outside for own in screened])
        outside += stack.numbers[
            (is_outside | (odds.p_undated > MOST_UNDATED)).all(axis=1)
        ].tolist()
        for k, own in enumerate(screened):
            groups.append(_group(model, stack, own, odds.ln_priors[:, k], each_grid[k], is_dated))
    return groups, sorted(outside)

"""A member's age curve: its likelihood times its origins' rates, summed at each total age.

One grid on the star's likelihood serves every age. A cell adds its likelihood times the remnants
whose lives lie between the age less the cell's two cooling ages.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from wdjax._inference.grids import first_guess, with_partner
from wdjax._model import photometry
from wdjax._model.bounds import ln_teff_range
from wdjax._model.coeval import MemberData, Setting, Shared
from wdjax._model.data import ModelArrays, Observation
from wdjax._model.likelihood import band_sums, ln_likelihood
from wdjax._model.lives import Lives, blurred, lives_of
from wdjax._model.origins.origin import Remnant
from wdjax._model.prior import masses_of
from wdjax._model.priors.nuisance import nuisances_at
from wdjax._model.sightline import ln_likelihood_at
from wdjax._model.volume import rate_factor
from wdjax._numerics.interpolation import Numeric, even_interp
from wdjax._numerics.loops import for_first_rows
from wdjax._numerics.quadrature import Bounds, PackedGrid, Range, fit_grid, pick
from wdjax._runtime.fusing import computed, fused

ROWS = 32
SHAPE = (ROWS, 24)  # rows of mass, and columns of Teff
POINTS = 256  # values of the shared parameters to one call
DRAWS_PER_POINT = 16
NOTHING = -1e13  # stands for ln 0, so that sums over members still count those that are missing
_MASSES_PER_ROW = 2
_FEH_NORMALS = np.linspace(-3.6, 3.6, 7)
_WIDEST = 2.0  # a cell's extent in ln cooling age
_ROUNDING = 1e-12
_HALVINGS = 10
_BLOCK = 16  # points whose draws are placed in their cells together


class Extent(NamedTuple):
    """How far a member's grid reaches."""

    depth: Numeric  # e-folds below the likelihood's peak
    masses: Float[Numeric, "... 2"]
    ln_teffs: Float[Numeric, "... 2"]


class Points(NamedTuple):
    """Draws of a member at each value of the shared parameters."""

    ln_curve: Float[Numeric, "point origin"]
    on_tracks: Float[Numeric, "point draw 2"]  # mass and ln Teff
    tracks_age: Float[Numeric, "point draw"]  # the cooling age, before any factor on it
    life_share: Float[Numeric, "point draw"]  # of the total age
    depth: Float[Numeric, "point draw"]  # of the draw's cell, below the likelihood's peak


@fused
def likelihood_grid(
    model: ModelArrays, star: Observation, extent: Extent, guess: PackedGrid | None
) -> PackedGrid:
    """Fit a grid to the likelihood, under a prior that is flat in mass and in cooling age.

    Here and below, all of the model's origins cool alike and look alike.
    """
    origin = model.origins[0]

    def density(mass: Array, ln_teff: Array) -> Array:
        state = origin.state_at(model, mass, ln_teff)
        return ln_likelihood(model, star, state, origin.partner) + state.ln_timescale

    def ln_teffs(mass: Array) -> Range:
        cold, hot = ln_teff_range(model, mass)
        low = jnp.clip(extent.ln_teffs[0], cold, hot - 1e-6)
        return low, jnp.clip(extent.ln_teffs[1], low + 1e-6, hot)

    masses = jnp.clip(extent.masses, *masses_of(blurred(model, 0.0), model.origins))
    bounds = Bounds((masses[0], masses[1]), ln_teffs)
    start = first_guess(model, star)
    if guess is not None:
        start = with_partner(model, guess, origin.partner).extent()
    return PackedGrid.of(fit_grid(density, density, bounds, start, SHAPE, extent.depth))


class _Cells:
    """A member's grid, with all that does not depend on the shared parameters worked out once.

    A row follows the likelihood's ridge, so the cooling age changes across a cell both with Teff
    and with mass. A cell counts as flat over an interval of cooling age that has both spreads.
    """

    def __init__(
        self, model: ModelArrays, data: MemberData, packed: PackedGrid, setting: Setting
    ) -> None:
        self.model = model
        self.origin = model.origins[0]
        self.data = data
        self.setting = setting
        self.grid = grid = packed.unpacked()
        self.mass_step = grid.xs[1] - grid.xs[0]
        self.teff_steps = packed.y_steps[:, None]
        self.tilts = jnp.asarray(jnp.gradient((grid.row_shares * grid.ys).sum(axis=1)))[:, None]
        self.depths = grid.ln_cells.max() - grid.ln_cells

        masses = jnp.broadcast_to(grid.xs[:, None], grid.ys.shape)
        tangents = jnp.full_like(masses, self.mass_step), jnp.broadcast_to(self.tilts, masses.shape)
        state, change = jax.jvp(partial(self.origin.state_at, model), (masses, grid.ys), tangents)
        self.age = jnp.maximum(state.age, 1e-6)
        self.by_row = change.age / self.age
        self.by_column = -jnp.exp(state.ln_timescale) * self.teff_steps / self.age
        self.width = jnp.clip(jnp.hypot(self.by_row, self.by_column), 1e-9, _WIDEST)
        self.edges = computed(self.age * jnp.exp(self.width * np.array([0.5, -0.5])[:, None, None]))
        self.ln_weights = grid.ln_cells + packed.ln_total - jnp.log(self.edges[0] - self.edges[1])

        self.sums = None
        if data.star.photometry is not None and setting.sightline is not None:
            self.sums = computed(band_sums(model, data.star, state))
            alone = photometry.solve(self.sums, data.star.photometry, self.origin.partner)
            self.ln_weights -= alone.ln_marginal
            # Without depth the likelihood is a ridge that may be thinner than a cell.
            distances = photometry.distance(self.sums.d / self.sums.one)
            blur = 0.5 * jnp.abs(jnp.asarray(jnp.gradient(distances, axis=1)))
            self.depth = computed(jnp.maximum(setting.sightline.depth, blur))
        self.ln_weights = computed(self.ln_weights)
        self.lives = self._tabulate_lives()

    def _tabulate_lives(self) -> Lives:
        """Return the lives of the rows, with a first axis across any error of [Fe/H]."""

        def at(feh: Array) -> Lives:
            rows = Remnant(self.grid.xs, feh, self.setting.is_field)
            return lives_of(self.model, self.model.origins, rows, self.mass_step, _MASSES_PER_ROW)

        if self.data.star.feh_errors is None:
            return at(self.data.star.feh)
        fehs = nuisances_at(self.model, self.data.star, jnp.asarray(_FEH_NORMALS)[:, None])[0]
        return jax.lax.map(at, fehs)

    def lives_at(self, shared: Shared) -> Lives:
        if self.data.star.feh_errors is None:
            return self.lives
        lines = even_interp(shared.normals[0], _FEH_NORMALS[0], _FEH_NORMALS[-1], self.lives.lines)
        return Lives(computed(lines), self.lives.bins_per_e_fold[0])

    def cooling_scale(self, shared: Shared) -> Array:
        normals = shared.nuisances(self.model, self.data.star)
        return nuisances_at(self.model, self.data.star, normals)[1]

    def _ln_weights_at(self, shared: Shared) -> Float[Array, "row column"]:
        if self.sums is None or self.setting.sightline is None:
            return self.ln_weights
        place = shared.place(self.setting.sightline)
        sight = self.data.own_parallax, place, self.depth
        return computed(self.ln_weights + ln_likelihood_at(self.sums, *sight, self.origin.partner))

    def terms(
        self, shared: Shared, lives: Lives
    ) -> tuple[Float[Array, "row column origin"], Array]:
        """Return each cell's part of the curve, and ln of a factor that they have in common."""
        scale = self.cooling_scale(shared)
        shorter = lives.up_to(np.arange(ROWS)[:, None], shared.total_age - scale * self.edges)
        counts = shorter[1] - shorter[0]
        counts = computed(jnp.where(counts > _ROUNDING * jnp.abs(shorter[1]), counts, 0))

        ln_weights = self._ln_weights_at(shared)
        ln_peak = jnp.where(counts.max(axis=-1) > 0, ln_weights, NOTHING).max()
        weights = computed(jnp.exp(jnp.clip(ln_weights - ln_peak, -600, 0)))

        ln_per_birth = self.data.star.ln_volume - self.setting.ln_births
        remnant = Remnant(self.grid.xs[:, None], self.data.star.feh, self.setting.is_field)
        factors = [
            weights
            * rate_factor(origin, self.model, remnant, scale * self.age, scale, ln_per_birth)
            for origin in self.model.origins
        ]
        return counts * jnp.stack(factors, axis=-1), ln_peak


def _ln_curve(terms: Float[Array, "row column origin"], ln_peak: Array) -> Float[Array, " origin"]:
    totals = terms.sum(axis=(0, 1))
    return jnp.where(totals > 0, jnp.log(totals) + ln_peak, NOTHING)


@fused
def age_curve(
    model: ModelArrays,
    data: MemberData,
    grid: PackedGrid,
    setting: Setting,
    shared: Shared,
    count: Numeric,
) -> Float[Array, "point origin"]:
    """Return ln of the curve by origin, at the first `count` values of the shared parameters."""
    cells = _Cells(model, data, grid, setting)
    return for_first_rows(lambda at: _ln_curve(*cells.terms(at, cells.lives_at(at))), count, shared)


class _Picks(NamedTuple):
    ln_curve: Array
    row: Array
    column: Array
    across: Array  # from 0 to 1, at a fixed cooling age
    age: Array  # on the tracks
    life_share: Array


def _pick_cells(cells: _Cells, shared: Shared, origins: Array, quantiles: Array) -> _Picks:
    lives = cells.lives_at(shared)
    terms, ln_peak = cells.terms(shared, lives)
    terms = computed(terms)
    row, across = pick(terms.sum(axis=1).T[origins] + 1e-300, quantiles[:, 0])
    column, share = pick(terms[row, :, origins] + 1e-300, quantiles[:, 1])

    def remnants_with_shorter_lives(age: Array) -> Array:
        life = shared.total_age - cells.cooling_scale(shared) * age
        return jnp.take_along_axis(lives.up_to(row, life), origins[:, None], axis=-1)[:, 0]

    oldest, youngest = cells.edges[:, row, column]
    fewest = remnants_with_shorter_lives(oldest)
    target = fewest + share * (remnants_with_shorter_lives(youngest) - fewest)

    def halve(_: int, bracket: Range) -> Range:
        middle = (bracket[0] + bracket[1]) / 2
        is_too_young = remnants_with_shorter_lives(middle) > target
        return jnp.where(is_too_young, middle, bracket[0]), jnp.where(
            is_too_young, bracket[1], middle
        )

    youngest, oldest = jax.lax.fori_loop(0, _HALVINGS, halve, (youngest, oldest))
    age = (youngest + oldest) / 2
    life_share = 1 - cells.cooling_scale(shared) * age / shared.total_age
    return _Picks(_ln_curve(terms, ln_peak), row, column, across, age, life_share)


def _inside_cells(cells: _Cells, picks: _Picks, origins: Array) -> tuple[Array, Array]:
    """Return the mass and ln Teff in each cell that have the cooling age that was picked."""
    model = cells.model
    cell = picks.row, picks.column
    age = jnp.maximum(picks.age, 1e-6)
    along = jnp.log(age / cells.age[cell]) / cells.width[cell]
    across = picks.across - 0.5
    length = jnp.hypot(cells.by_row[cell], cells.by_column[cell]) + 1e-300
    in_row = (along * cells.by_row[cell] - across * cells.by_column[cell]) / length
    in_column = (along * cells.by_column[cell] + across * cells.by_row[cell]) / length

    limits = jnp.array([origin.reach(model) for origin in model.origins])[origins]
    centre = cells.grid.xs[picks.row]
    low = jnp.clip(centre - cells.mass_step / 2, limits[..., 0], limits[..., 1])
    high = jnp.clip(centre + cells.mass_step / 2, limits[..., 0], limits[..., 1])
    mass = computed(low + (high - low) * jnp.clip(in_row + 0.5, 0.01, 0.99))

    step = cells.teff_steps[picks.row, 0]
    guess = cells.grid.ys[cell] + in_column * step + in_row * cells.tilts[picks.row, 0]
    state = cells.origin.state_at(model, mass, guess)
    correction = (state.age - age) * jnp.exp(-state.ln_timescale)  # one step of Newton's method
    cold, hot = ln_teff_range(model, mass)
    ln_teff = guess + jnp.clip(correction, -step, step)
    return mass, jnp.clip(ln_teff, cold + 0.02 * step, hot - 0.02 * step)


def _points_of(cells: _Cells, picks: _Picks, origins: Array) -> Points:
    on_tracks = jnp.stack(_inside_cells(cells, picks, origins), axis=-1)
    depths = cells.depths[picks.row, picks.column]
    return Points(picks.ln_curve, on_tracks, picks.age, picks.life_share, depths)


@fused
def member_points(
    model: ModelArrays,
    data: MemberData,
    grid: PackedGrid,
    setting: Setting,
    shared: Shared,
    origins: Int[Array, "point draw"],
    quantiles: Float[Array, "point draw 2"],
    count: Numeric,
) -> Points:
    """Draw the member's mass and Teff, given the shared parameters and each draw's origin."""
    cells = _Cells(model, data, grid, setting)
    picks = for_first_rows(lambda *at: _pick_cells(cells, *at), count, shared, origins, quantiles)
    blocks = jax.tree.map(lambda part: part.reshape(-1, _BLOCK, part.shape[-1]), (picks, origins))
    points = for_first_rows(partial(_points_of, cells), -(-count // _BLOCK), *blocks)
    return jax.tree.map(lambda part: part.reshape(POINTS, *part.shape[2:]), points)

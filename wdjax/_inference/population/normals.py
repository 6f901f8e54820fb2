"""A star's likelihood as a normal in (mass, ln cooling age), if it stalled or has a partner."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from wdjax._inference.grids import grid_around, with_partner
from wdjax._inference.single.screening import Screened
from wdjax._model.data import ModelArrays, Observation
from wdjax._model.likelihood import ln_likelihood
from wdjax._model.origins.origin import Origin
from wdjax._numerics.interpolation import Numeric
from wdjax._numerics.quadrature import PackedGrid
from wdjax._physics.tracks import track_masses
from wdjax._runtime.batches import call
from wdjax._runtime.fusing import fused
from wdjax._runtime.trees import rows_in


class Normal(NamedTuple):
    ln_integral: Numeric
    mean: Float[Numeric, "2"]
    covariance: Float[Numeric, "2 2"]


@fused
def _normal_of(model: ModelArrays, star: Observation, guess: PackedGrid | None) -> Normal:
    (origin,) = model.origins

    def density(mass: jax.Array, ln_teff: jax.Array) -> jax.Array:
        state = origin.state_at(model, mass, ln_teff)
        ln_per_ln_age = state.ln_timescale - jnp.log(state.age)
        ln_share = jnp.log(origin.share_at(state.mass))
        return ln_likelihood(model, star, state, origin.partner) + ln_per_ln_age + ln_share

    lightest, heaviest = track_masses(model.tracks)
    masses = jnp.maximum(lightest, origin.least_mass), heaviest
    start = None if guess is None else with_partner(model, guess, origin.partner)
    grid = grid_around(model, star, masses, density, density, guess=start)

    state = origin.state_at(model, grid.xs[:, None], grid.ys)
    points = jnp.stack([state.mass, jnp.log(state.age)]).reshape(2, -1)
    weights = jax.nn.softmax(grid.ln_cells.ravel())
    mean = (weights * points).sum(axis=1)
    offsets = points - mean[:, None]
    return Normal(grid.ln_total, mean, (weights * offsets[:, None] * offsets).sum(axis=2))


def normal_under(stars: Screened, origin: Origin, share: Numeric = 1.0) -> Normal:
    """Return it for a stack of one star under this origin, with the likelihood times a share."""
    origin = dataclasses.replace(origin, share=np.asarray(share))
    tables = stars.tables.without_prior()._replace(origins=(origin,))
    star, guess = rows_in((stars.data.without_prior(), stars.likelihood), 0)
    normal = call(_normal_of, tables, star, guess)
    cooling_error = float(stars.tables.cooling_error or 0)
    return normal._replace(covariance=normal.covariance + np.diag([0, cooling_error**2]))

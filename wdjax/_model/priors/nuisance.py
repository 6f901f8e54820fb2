"""The priors of an uncertain [Fe/H] and of the systematic error on cooling ages."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri

from wdjax._model.data import ModelArrays, Observation
from wdjax._physics.tracks import State


class Point(NamedTuple):
    """A place on the tracks, with the nuisances that turn it into ages."""

    state: State
    feh: Array
    cooling_scale: Array  # true cooling age over the tracks' cooling age
    normals: Any = None  # that gave those two

    @property
    def cooling_age(self) -> Array:
        return self.state.age * self.cooling_scale

    @property
    def ln_timescale(self) -> Array:
        """ln |d cooling age / d ln Teff|."""
        return self.state.ln_timescale + jnp.log(self.cooling_scale)


def count_nuisances(model: ModelArrays, star: Observation) -> int:
    return (star.feh_errors is not None) + (model.cooling_error is not None)


def nuisances_at(model: ModelArrays, star: Observation, normals: Array) -> tuple[Array, Array]:
    """[Fe/H] and the cooling systematic, from standard normals along the last axis."""
    feh, scale = star.feh, jnp.ones(())
    if star.feh_errors is not None:
        below, above = star.feh_errors
        rows = model.lifetimes.surface.rows
        # The quantile of a split normal, cut to the metallicities that the lifetimes cover.
        first = below * (ndtr((rows[0] - feh) / below) - 0.5)
        last = above * (ndtr((rows[-1] - feh) / above) - 0.5)
        area = first + (last - first) * ndtr(normals[..., 0])
        side = jnp.where(area < 0, below, above)
        feh = feh + side * ndtri(jnp.clip(0.5 + area / side, 1e-15, 1 - 1e-15))
    if model.cooling_error is not None:
        scale = jnp.exp(model.cooling_error * normals[..., -1])
    return jnp.asarray(feh), scale


def point_at(model: ModelArrays, star: Observation, state: State, normals: Array) -> Point:
    return Point(state, *nuisances_at(model, star, normals), normals)


def sample_nuisances(model: ModelArrays, star: Observation) -> tuple[Array, Array]:
    """Inside a NumPyro model."""
    import numpyro

    count = count_nuisances(model, star)
    normal = numpyro.distributions.Normal().expand([count]).to_event(1)
    normals = numpyro.sample("nuisance", normal) if count else jnp.zeros(0)
    return nuisances_at(model, star, jnp.asarray(normals))

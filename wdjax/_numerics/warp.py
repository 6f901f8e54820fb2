"""Smooth maps from a standard normal to a shape like the posterior's.

NUTS moves in the normal. The maps enter its density with their exact Jacobians, so a poor map
costs time and never accuracy.
"""

from functools import partial
from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jaxtyping import Float

from wdjax._numerics.interpolation import interpolate
from wdjax._numerics.quadrature import Bounds, Grid, pick

_SPACING, _REACH = 0.5, 3.5
_EASING = 0.25
_LEAST_WEIGHT = 2e-5
_FLATTEST = 1e-100  # of a map whose grid lies wholly beyond its bounds
KNOTS = np.arange(-_REACH, _REACH + _SPACING / 2, _SPACING)
_LEVELS = np.array([NormalDist().cdf(knot) for knot in KNOTS])
AtKnots = Float[Array, " knot"]
_B_SPLINE = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


def spline(values: Array) -> Array:
    """Coefficients of the cubic B-spline with these control values, which span KNOTS evenly.

    It rises if they do, and has two continuous derivatives.
    """
    before = values[0] + (values[0] - values[1]) * np.array([2, 1])
    after = values[-1] + (values[-1] - values[-2]) * np.array([1, 2])
    padded = jnp.concatenate([before, values, after])
    return padded[np.arange(len(values) + 1)[:, None] + np.arange(4)] @ _B_SPLINE.T


def along(coefficients: Array, z: Array) -> tuple[Array, Array]:
    """A spline's value and slope. Axes after the first two hold further splines."""
    spacing = 2 * _REACH / (len(coefficients) - 2)
    position = (z + _REACH) * (1 / spacing) + 1
    inside = jnp.clip(position, 0, len(coefficients) - 1e-9)
    piece = inside.astype(jnp.int32)
    a, b, c, d = jnp.moveaxis(jnp.take(coefficients, piece, axis=0, mode="clip"), z.ndim, 0)
    trailing = (..., *(None,) * (coefficients.ndim - 2))
    t, beyond = (inside - piece)[trailing], (position - inside)[trailing]
    slope = b + t * (2 * c + 3 * t * d)
    # Where y is a logarithm, a straight continuation would make a normal an exponential wall.
    easing = 1 + (rate := _EASING * spacing / _SPACING) * jnp.abs(beyond)
    onward = jnp.sign(beyond) * jnp.log(easing) * (1 / rate)
    return a + t * (b + t * (c + t * d)) + onward * slope, slope / (easing * spacing)


def to_bounded(free: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The logistic map onto (low, high), and its ln Jacobian."""
    share = jax.nn.sigmoid(jnp.clip(free, -30, 30))
    return low + (high - low) * share, jnp.log((high - low) * share * (1 - share))


def to_free(value: Array, low: Array, high: Array) -> Array:
    share = jnp.clip((value - low) / (high - low), 1e-12, 1 - 1e-12)
    return jnp.log(share / (1 - share))


def knot_quantiles(weights: Float[Array, "... bin"]) -> Float[Array, "... knot"]:
    """Return the quantiles of histograms that correspond to KNOTS, in units of their bins."""
    levels = jnp.broadcast_to(_LEVELS, (*weights.shape[:-1], len(KNOTS)))
    cell, share = pick(weights[..., None, :], levels)
    return cell + share


class Conditional(NamedTuple):
    """A map of one coordinate, whose centre and spread change with another. All are splines."""

    moments: Float[Array, "piece 4 2"]  # the centre and ln spread, along the other coordinate
    shape: Float[Array, "piece 4"]

    @classmethod
    def of(cls, centres: AtKnots, ln_spreads: AtKnots, shape: AtKnots) -> "Conditional":
        return cls(jnp.stack([spline(centres), spline(ln_spreads)], axis=-1), spline(shape))

    @classmethod
    def of_quantiles(cls, quantiles: Float[Array, "knot knot"]) -> "Conditional":
        """Return the map that has about these quantiles, at each knot of the other coordinate."""
        weights = np.exp(-(KNOTS**2) / 2) / np.exp(-(KNOTS**2) / 2).sum()
        centres = (quantiles * weights).sum(axis=1)
        offsets = quantiles - centres[:, None]
        spreads = jnp.sqrt((offsets**2 * weights).sum(axis=1) + _FLATTEST)
        return cls.of(centres, jnp.log(spreads), weights @ (offsets / spreads[:, None]))

    def __call__(self, other: Array, z: Array) -> tuple[Array, Array]:
        """Return the value, and ln of its slope with z."""
        centre, ln_spread = jnp.moveaxis(along(self.moments, other)[0], -1, 0)
        shape, slope = along(self.shape, z)
        return centre + jnp.exp(ln_spread) * shape, ln_spread + jnp.log(
            jnp.maximum(slope, _FLATTEST)
        )


class Warp(NamedTuple):
    """A map of two coordinates onto a region: x by its quantiles, and then y given x."""

    x: Float[Array, "piece 4"]
    y: Conditional

    @classmethod
    def around(cls, grid: Grid, bounds: Bounds) -> "Warp":
        xs = grid.xs[0] + (knot_quantiles(grid.row_weights) - 0.5) * (grid.xs[1] - grid.xs[0])
        limits = bounds.y(grid.xs[:, None])
        free = to_free(grid.ys, *limits)
        shares = grid.row_shares
        steps = jnp.asarray(jnp.gradient(free, axis=1))
        mean = (shares * free).sum(axis=1, keepdims=True)
        variance = (shares * ((free - mean) ** 2 + steps**2 / 12)).sum(axis=1, keepdims=True)
        spread = jnp.sqrt(variance + _FLATTEST)

        # The shape is the quantiles of the standardised rows, averaged over rows.
        ys = grid.ys[:, :1] + (knot_quantiles(shares) - 0.5) * jnp.diff(grid.ys[:, :2])
        shape = grid.row_weights @ ((to_free(ys, *limits) - mean) / spread)

        # A row beyond a wall has gone wherever the wall is nearest, and would bend the map.
        is_used = grid.row_weights > _LEAST_WEIGHT
        first = jnp.where(is_used, grid.xs, jnp.inf).min()
        last = jnp.where(is_used, grid.xs, 0).max()
        at_knots = partial(interpolate, jnp.clip(xs, first, last), grid.xs)
        y = Conditional.of(at_knots(mean[:, 0]), at_knots(jnp.log(spread[:, 0])), shape)
        return cls(spline(to_free(xs, *bounds.x)), y)

    def __call__(self, bounds: Bounds, z: Array) -> tuple[Array, Array, Array]:
        """Return x, y and the ln Jacobian, from the first two of z's last axis."""
        free_x, x_slope = along(self.x, z[..., 0])
        free_y, ln_y_slope = self.y(z[..., 0], z[..., 1])
        x, ln_x_scale = to_bounded(free_x, *bounds.x)
        y, ln_y_scale = to_bounded(free_y, *bounds.y(x))
        return x, y, ln_x_scale + ln_y_scale + jnp.log(jnp.maximum(x_slope, _FLATTEST)) + ln_y_slope


def ln_normal(z: Array) -> Array:
    """Return ln of a standard normal's density, which is the Jacobian of its quantile."""
    return -(z**2 + np.log(2 * np.pi)) / 2


def quantile_of(z: Array) -> Array:
    """Return a standard normal's quantile, kept from 0 and 1."""
    return ndtr(jnp.clip(z, -7, 7))

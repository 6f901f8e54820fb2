"""Linear interpolation, in forms that compile quickly."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from wdjax._runtime.fusing import computed

# A NumPy or JAX array, or a number: tables are NumPy on the host and tracers under jit.
Numeric = Any


def clamp(x: Numeric, low: Numeric, high: Numeric) -> Array:
    """Like clip, but with the whole gradient at the bounds, where clip gives half."""
    return jnp.where(x < low, low, jnp.where(x > high, high, x))


def even_interp(x: Numeric, low: Numeric, high: Numeric, values: Numeric) -> Array:
    """Linear interpolation along the first axis of values spread evenly from low to high."""
    last = len(values) - 1
    position = clamp((x - low) * (last / (high - low)), 0, last)
    index = jnp.minimum(position.astype(jnp.int32), last - 1)
    left, right = (jnp.take(values, index + k, axis=0, mode="clip") for k in (0, 1))
    share = (position - index).reshape(position.shape + (1,) * (np.ndim(values) - 1))
    return left + share * (right - left)


def bilinear(table: Numeric, row: Array, column: Array) -> Array:
    """Interpolate over the first two axes at fractional indices, holding the edges' values."""
    rows, columns, *channels = table.shape
    row = clamp(row, 0, rows - 1.000001)
    column = clamp(column, 0, columns - 1.000001)
    i = row.astype(jnp.int32)
    j = column.astype(jnp.int32)
    index = computed(i * columns + j)
    flat = jnp.reshape(table, (-1, *channels))
    corners = [jnp.take(flat, index + k, axis=0, mode="clip") for k in (0, 1, columns, columns + 1)]
    below_left, below_right, above_left, above_right = computed(corners)
    up, right = (share[..., *[None] * len(channels)] for share in (row - i, column - j))
    below = below_left + right * (below_right - below_left)
    above = above_left + right * (above_right - above_left)
    return below + up * (above - below)


def polyline(x: Numeric, knots: Numeric, values: Numeric) -> Array:
    """Linear interpolation as a sum of ramps: for a few knots, faster than a search."""
    slopes = jnp.diff(values) / jnp.maximum(jnp.diff(knots), 1e-9)
    total = values[0]
    for k in range(len(slopes)):
        total = total + slopes[k] * (jnp.clip(x, knots[k], knots[k + 1]) - knots[k])
    return total


def interpolate(x: Array, knots: Array, values: Array) -> Array:
    """Linear interpolation between a few rising knots, with no search loop to compile."""
    shares = jnp.clip((x[..., None] - knots[:-1]) / jnp.maximum(jnp.diff(knots), 1e-300), 0, 1)
    return values[0] + (shares * jnp.diff(values)).sum(axis=-1)


def multilinear(table: Numeric, axes: Sequence[np.ndarray], at: Sequence[Numeric]) -> Numeric:
    """Interpolate along the table's first axes, which are even. Beyond an edge it holds the edge.

    It uses only the operators of arrays, and so serves NumPy's as well as JAX's.
    """
    sides = []
    for nodes, value in zip(axes, at, strict=True):
        position = ((value - nodes[0]) / (nodes[1] - nodes[0])).clip(0, len(nodes) - 1)
        left = position.astype(int).clip(0, len(nodes) - 2)
        sides.append([(left, 1 - (position - left)), (left + 1, position - left)])
    channels = (..., *[None] * (table.ndim - len(axes)))
    total: Numeric = 0.0
    for corner in itertools.product(*sides):
        indices, shares = zip(*corner, strict=True)
        share: Numeric = math.prod(shares)
        total = total + share[channels] * table[indices]
    return total

"""The dated origins' prior as a table, for stars with no weight on the age of their own.

At each mass the prior falls to zero in proportion as the cooling age nears the longest that the
oldest births allow. The table's axis of time is the logarithm of the distance to that wall, in
which the prior is smooth. Where the births have structure, the axis also has a term in the square
root of the cooling age, which resolves that structure.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from wdjax._model.data import ModelArrays, PriorTable
from wdjax._model.origins.origin import Integral, Remnant, Walled
from wdjax._numerics.interpolation import Numeric, clamp, even_interp
from wdjax._numerics.quadrature import Range
from wdjax._runtime.fusing import computed

LEAST_SCATTER = 0.015  # Msun; the masses resolve no less
_MASSES = 256
_TIMES = 96
_TIMES_WITH_STRUCTURE = 512
_ROOT_WEIGHT = 30.0
_NEAREST = 2e-5  # to the wall, as a share of the longest cooling age


def _position(share_left: Numeric, has_structure: bool) -> Numeric:
    """Map the share of the longest cooling age that is left onto the axis, from 0 to 1."""
    xp: Any = np if isinstance(share_left, np.ndarray) else jnp
    position = -xp.log(xp.maximum(share_left, 1e-30))
    if has_structure:
        position += _ROOT_WEIGHT * xp.sqrt(xp.maximum(1 - share_left, 1e-12))
    return position * (1 / (_ROOT_WEIGHT * has_structure - math.log(_NEAREST)))


def _shares_left(has_structure: bool) -> np.ndarray:
    """Return the nodes of the axis, by inverting `_position`."""
    dense = np.union1d(np.geomspace(_NEAREST, 1, 4096), 1 - np.linspace(0, 0.99, 4096) ** 2)[::-1]
    nodes = np.linspace(0, 1, _TIMES_WITH_STRUCTURE if has_structure else _TIMES)
    return np.interp(nodes, _position(dense, has_structure), dense)


def tabulate_prior(
    model: ModelArrays, feh: Numeric, masses: Range, integrate: Callable[[Remnant, Array], Integral]
) -> PriorTable:
    """Tabulate an integral over the dated origins, across this range of final masses."""
    remnant = Remnant(jnp.linspace(masses[0] + 1e-6, masses[1] - 1e-6, _MASSES), feh)
    lives = [origin.shortest_life(model, remnant) for origin in model.origins if origin.is_dated]
    shortest = jnp.maximum(jnp.stack(lives).min(axis=0), 1e-9)
    longest_cooling = jnp.maximum(model.births.high - shortest, 1e-6)

    has_structure = not model.births.is_plain
    cooling_ages = longest_cooling[:, None] * (1 - _shares_left(has_structure))
    ln_values, violation, _ = integrate(remnant.with_axes(1), cooling_ages)
    return PriorTable(
        jnp.stack(masses), jnp.log(shortest), ln_values, violation if has_structure else None
    )


def _bilinear(values: Numeric, row: Array, column: Array) -> Array:
    columns = values.shape[1]
    i = row.astype(jnp.int32)
    j = column.astype(jnp.int32)
    index = computed(i * columns + j)
    corners = [
        jnp.take(values.ravel(), index + k, mode="clip") for k in (0, 1, columns, columns + 1)
    ]
    below_left, below_right, above_left, above_right = computed(corners)
    below = below_left + (column - j) * (below_right - below_left)
    above = above_left + (column - j) * (above_right - above_left)
    return below + (row - i) * (above - below)


def look_up_prior(table: PriorTable, oldest: Numeric, mass: Array, cooling_age: Array) -> Walled:
    """Return the prior per unit mass and cooling age. `oldest` is the age of the first births."""
    lightest, heaviest = table.masses
    rows, columns = table.ln_values.shape
    longest_cooling = oldest - jnp.exp(even_interp(mass, lightest, heaviest, table.ln_shortest))
    time_left = longest_cooling - cooling_age
    position = _position(
        time_left / jnp.maximum(longest_cooling, 1e-6), table.violation is not None
    )

    row = clamp((mass - lightest) * ((rows - 1) / (heaviest - lightest)), 0, rows - 1.000001)
    column = clamp(position * (columns - 1), 0, columns - 1.000001)
    violation = jnp.maximum(-time_left / oldest, 0)
    if table.violation is not None:
        violation += _bilinear(table.violation, row, column)
    return Walled(_bilinear(table.ln_values, row, column), violation)

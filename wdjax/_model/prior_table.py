"""A dated part of the prior as a table, without any weight on the age that a star has of its own.

At each mass the prior falls to zero in proportion as the cooling age nears the longest that the
oldest births allow. The table's axis of time is the logarithm of the distance to that wall, in
which the prior is smooth. Where the births have structure, the axis also has a term in the square
root of the cooling age, which resolves that structure.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from wdjax._model.data import ModelArrays, PriorTable
from wdjax._model.origins.origin import Integral, Remnant, Walled
from wdjax._numerics.interpolation import Numeric, bilinear, even_interp
from wdjax._numerics.quadrature import Range

LEAST_SCATTER = 0.015  # Msun; the masses resolve no less
_MASSES = 256
_MASSES_AT_ONCE = 8  # which bounds the memory
_TIMES = 96
_TIMES_WITH_STRUCTURE = 512
_ROOT_WEIGHT = 30.0
_SCALE_NORMALS = np.linspace(-3, 4, 24)  # the least is one that every lattice of the scale reaches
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


def _cooling_ages(model: ModelArrays, longest: Float[Array, " mass"]) -> Float[Array, "mass time"]:
    return jnp.maximum(longest, 1e-6)[:, None] * (1 - _shares_left(not model.births.is_plain))


def _over_scales(model: ModelArrays, table: PriorTable, masses: Array) -> PriorTable:
    """Return the table's average over the cooling scale, which saves a grid from taking it."""
    scales = jnp.exp(model.cooling_error * _SCALE_NORMALS)
    longest = (model.births.high - jnp.exp(table.ln_shortest)) / scales[0]
    ages = _cooling_ages(model, longest)

    def at_scale(scale: Array) -> Walled:
        return look_up_prior(table, model.births.high, masses[:, None], scale * ages)

    ln_priors, violations = jax.lax.map(at_scale, scales)
    ln_weights = jax.nn.log_softmax(-0.5 * _SCALE_NORMALS**2) + jnp.log(scales)
    least = violations.min(axis=0)
    ln_priors = jnp.where(violations > least, -jnp.inf, ln_priors + ln_weights[:, None, None])
    violation = None if table.violation is None else least
    return table._replace(ln_values=jax.nn.logsumexp(ln_priors, axis=0), violation=violation)


def tabulate_prior(
    model: ModelArrays, feh: Numeric, masses: Range, integrate: Callable[[Remnant, Array], Integral]
) -> PriorTable:
    """Tabulate an integral over the model's origins, across this range of final masses."""
    remnant = Remnant(jnp.linspace(masses[0] + 1e-6, masses[1] - 1e-6, _MASSES), feh)
    lives = [origin.shortest_life(model, remnant) for origin in model.origins]
    shortest = jnp.maximum(jnp.stack(lives).min(axis=0), 1e-9)
    cooling_ages = _cooling_ages(model, model.births.high - shortest)

    def block(rows: list[Array]) -> tuple[Array, Array]:
        block_masses, block_ages = rows
        return integrate(Remnant(block_masses, feh).with_axes(1), block_ages)[:2]

    blocks = [
        part.reshape(-1, _MASSES_AT_ONCE, *part.shape[1:]) for part in (remnant.mass, cooling_ages)
    ]
    ln_values, violation = (part.reshape(cooling_ages.shape) for part in jax.lax.map(block, blocks))
    violations = None if model.births.is_plain else violation
    table = PriorTable(jnp.stack(masses), jnp.log(shortest), ln_values, violations)
    if model.cooling_error is None:
        return table
    return table._replace(over_scales=_over_scales(model, table, remnant.mass))


def look_up_over_scales(model: ModelArrays, table: PriorTable, mass: Array, age: Array) -> Walled:
    """Return the prior per unit mass and cooling age of the tracks, whatever the cooling scale."""
    shortest_age = age * jnp.exp(model.cooling_error * _SCALE_NORMALS[0])
    return look_up_prior(table.over_scales, model.births.high, mass, shortest_age)


def look_up_prior(table: PriorTable, oldest: Numeric, mass: Array, cooling_age: Array) -> Walled:
    """Return the prior per unit mass and cooling age. `oldest` is the age of the first births."""
    lightest, heaviest = table.masses
    rows, columns = table.ln_values.shape
    longest_cooling = oldest - jnp.exp(even_interp(mass, lightest, heaviest, table.ln_shortest))
    time_left = longest_cooling - cooling_age
    position = _position(
        time_left / jnp.maximum(longest_cooling, 1e-6), table.violation is not None
    )

    row = (mass - lightest) * ((rows - 1) / (heaviest - lightest))
    column = position * (columns - 1)
    violation = jnp.maximum(-time_left / oldest, 0)
    if table.violation is not None:
        violation += bilinear(table.violation, row, column)
    return Walled(bilinear(table.ln_values, row, column), violation)

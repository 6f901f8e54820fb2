"""The innermost sums of a population's likelihood, which run over each star's lifetime.

They are in single precision with the stars on the last axis, so that their loops are vectorised.
"""

import functools
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from wdjax._numerics.interpolation import clamp
from wdjax._runtime.fusing import computed

LIFETIME_NODES = 8


class Nodes(NamedTuple):
    """Each is (lifetime, total age, star)."""

    initial_mass: Array
    ln_rate: Array
    ln_cooling_age: Array


class Shape(NamedTuple):
    """What the hyperparameters set: the IFMR, and each star's normal."""

    final_masses: Array
    gain: Array  # of the mean ln cooling age with mass
    mass_precision: Array
    age_precision: Array  # at a given mass


def lifetime_nodes(row: Array, by_age: tuple, tables: Array) -> Nodes:
    """`tables` has the initial mass and the ln rate by row, so finely that the nearest will do."""
    age, start, step, column, stride = by_age
    nodes, width = np.arange(0.5, LIFETIME_NODES, dtype=np.float32)[:, None, None], tables.shape[-1]
    ln_cooling = jnp.log(jnp.maximum(age - jnp.exp(start + step * nodes), 1e-9))
    column = clamp(column + stride * nodes + 0.5, 0, width - 1).astype(jnp.int32)
    index = computed(column + width * row.astype(jnp.int32))
    initial_mass, ln_rate = (jnp.take(table.ravel(), index, mode="clip") for table in tables)
    return computed(Nodes(initial_mass, ln_rate, ln_cooling))


def _ramps(nodes: Nodes, knots: Array) -> list[Array]:
    """How far each node is along each piece of the IFMR."""
    return [clamp(nodes.initial_mass, low, high) - low for low, high in pairwise(knots)]


def _terms(nodes: Nodes, mean: Array, knots: Array, shape: Shape) -> tuple[Array, Array, Array]:
    """The integrand, and the star's misses in mass and in ln cooling age."""
    slopes = computed(jnp.diff(shape.final_masses) / jnp.diff(knots))
    ramps = _ramps(nodes, knots)
    offset = sum(
        (slopes[k] * ramp for k, ramp in enumerate(ramps)), shape.final_masses[0] - mean[0]
    )
    late = nodes.ln_cooling_age - mean[1] - shape.gain * offset
    chi2 = offset**2 * shape.mass_precision + late**2 * shape.age_precision
    return jnp.exp(jnp.maximum(nodes.ln_rate - 0.5 * chi2, -70)), offset, late


def _total(terms: Array) -> Array:
    """Sum over a short first axis. XLA vectorises this and not a reduction."""
    return sum(terms[1:], terms[0])


def _for_each_row(by_star: Float[Array, "1 star"], rows: int) -> Float[Array, "row star"]:
    """Repeat the row by a product, whose gradient is vectorised where a broadcast's is not."""
    return jnp.ones((rows, 1), by_star.dtype) @ by_star


def _column_sums(terms: Float[Array, "row star"]) -> Float[Array, " star"]:
    return jnp.ones(len(terms), terms.dtype) @ computed(terms)


def _alone_terms(offset: Array, shape: Shape) -> tuple[Array, Array]:
    """Return the factors of a star's normal that depend on its lifetime, and their scale."""
    exponent = computed(offset * (shape.gain - 0.5 * offset * shape.mass_precision))
    peak = computed(functools.reduce(jnp.maximum, exponent))
    scale = jnp.exp(jnp.maximum(peak.astype(float), -200))
    return computed(jnp.exp(jnp.maximum(exponent - peak, -40))), scale


@jax.custom_jvp
def sum_on_its_own(
    offset: Float[Array, "lifetime star"], births: Float[Array, "lifetime star"], shape: Shape
) -> Float[Array, " star"]:
    """Sum over the lifetimes of a star of any age. `offset` is the IFMR's mass less the star's."""
    terms, scale = _alone_terms(offset, shape)
    return scale * _column_sums(terms * births)


@sum_on_its_own.defjvp
def _own_sum_and_slope(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    offset, births, shape = primals
    offset_change, births_change, change = tangents
    terms, scale = _alone_terms(offset, shape)
    born = computed(terms * births)
    pull = computed(born * (shape.gain - offset * shape.mass_precision))
    slope = (
        (pull * offset_change + terms * births_change).sum(axis=0)
        + _column_sums(born * offset) * change.gain[0]
        - _column_sums(born * offset**2) * change.mass_precision[0] / 2
    )
    return scale * _column_sums(born), scale * slope


@jax.custom_jvp
def sum_over_lifetimes(nodes: Nodes, mean: Array, knots: Array, shape: Shape) -> Array:
    """The inner sum, which is most of the cost. Only `shape` carries a gradient."""
    return _total(_terms(nodes, mean, knots, shape)[0])


@sum_over_lifetimes.defjvp
def _sum_and_slope(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Sums over the nodes come first, so that reverse mode never sees an array of nodes."""
    (nodes, _, knots, shape), change = primals, tangents[-1]
    terms, offset, late = computed(_terms(*primals))
    pull = terms * (late * shape.age_precision * shape.gain - offset * shape.mass_precision)
    pull = computed(pull)
    slopes = jnp.diff(change.final_masses) / jnp.diff(knots)
    rows = terms.shape[1]
    by_gain = _for_each_row(shape.age_precision * change.gain, rows)
    by_mass = _for_each_row(change.mass_precision / 2, rows)
    by_age = _for_each_row(change.age_precision / 2, rows)
    return _total(terms), (
        _total(pull) * change.final_masses[0]
        + sum(_total(pull * ramp) * slopes[k] for k, ramp in enumerate(_ramps(nodes, knots)))
        + _total(terms * late * offset) * by_gain
        - _total(terms * offset**2) * by_mass
        - _total(terms * late**2) * by_age
    )

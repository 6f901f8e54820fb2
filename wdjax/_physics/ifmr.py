"""Initial-final mass relations, all continuous and piecewise linear."""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wdjax._numerics.interpolation import Numeric, clamp, polyline
from wdjax._physics.surface import jitted
from wdjax._schema.registry import IFMRS, Knots, look_up

# Relations with equally many knots and stretches share their compiled code.
_PADDED_KNOTS = 5
_MOST_KNOTS = 7  # that a built-in relation has
_MOST_STRETCHES = 3


class IFMR(NamedTuple):
    """A relation between initial and final mass. Get one from `ifmr`."""

    knots: Numeric  # (2, knots): initial and final masses
    branches: Numeric  # (2, branches, knots): the same for each monotone stretch

    @jitted
    def final_mass(self, initial_mass: Numeric) -> Array:
        """The white dwarf's mass (Msun) for this initial mass (Msun)."""
        inside = (initial_mass >= self.knots[0, 0]) & (initial_mass <= self.knots[0, -1])
        return jnp.where(inside, polyline(initial_mass, *self.knots), jnp.nan)

    @jitted
    def initial_mass(self, final_mass: Numeric) -> Array:
        """Initial masses (Msun) along a new last axis, one for each monotone stretch.

        Only Marigo's relation has more than one. A stretch that misses the mass gives NaN.
        """
        final_mass = jnp.asarray(final_mass)
        ends = self.branches[1][:, [0, -1]]
        inside = (final_mass[..., None] >= ends.min(axis=1)) & (
            final_mass[..., None] <= ends.max(axis=1)
        )
        return jnp.where(inside, nearest_roots(self, final_mass), jnp.nan)


def nearest_roots(relation: IFMR, final_mass: Array) -> Array:
    """Where each stretch passes the final mass, or its nearer end."""
    initial, final = relation.branches
    sign = jnp.where(final[:, -1] < final[:, 0], -1, 1)
    level, run = sign[:, None] * final, jnp.diff(initial)
    rises = jnp.diff(level) > 1e-9  # a flat piece is a jump instead
    slopes = jnp.where(rises, run / jnp.maximum(jnp.diff(level), 1e-9), 0)
    pieces = jnp.stack([level[:, :-1], level[:, 1:], slopes, jnp.where(rises, 0, run)])
    root, signed = initial[:, 0], sign * final_mass[..., None]
    # The barrier has XLA work the pieces out together, which compiles sooner.
    for start, stop, slope, jump in jnp.moveaxis(jax.lax.optimization_barrier(pieces), -1, 0):
        root = root + slope * (clamp(signed, start, stop) - start) + jump * (signed >= start)
    return root


def _padded(knots: np.ndarray, length: int) -> np.ndarray:
    return np.pad(knots, ((0, 0), (0, max(0, length - knots.shape[1]))), mode="edge")


def ifmr_from_knots(knots: Knots) -> IFMR:
    points = np.array(knots, dtype=float).T
    cuts, direction = [0], 0.0
    for k, step in enumerate(np.sign(np.diff(points[1]))):
        if step * direction < 0:
            cuts.append(k)
        direction = step or direction
    stretches = [points[:, a : b + 1] for a, b in zip(cuts, [*cuts[1:], len(knots)], strict=True)]
    length = max(_PADDED_KNOTS, *(stretch.shape[1] for stretch in stretches))
    branches = np.stack([_padded(stretch, length) for stretch in stretches], axis=1)
    return IFMR(_padded(points, _PADDED_KNOTS), branches)


def in_usual_shape(relation: IFMR) -> IFMR:
    """Return the same relation, with its last knot repeated as further knots and stretches."""
    knots, branches = relation
    added = max(_MOST_STRETCHES - branches.shape[1], 0)
    of_no_length = np.broadcast_to(knots[:, -1, None, None], (2, added, branches.shape[2]))
    return IFMR(_padded(knots, _MOST_KNOTS), np.hstack([branches, of_no_length]))


@cache
def ifmr(name: str = "Cummings_2018_MIST") -> IFMR:
    """A built-in initial-final mass relation; `wdjax models` lists them."""
    return ifmr_from_knots(look_up("IFMR", name, IFMRS).knots)

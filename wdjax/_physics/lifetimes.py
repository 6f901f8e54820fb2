"""Progenitor lifetimes, from birth to the top of the cooling track."""

from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wdjax._numerics.interpolation import Numeric, clamp
from wdjax._physics.surface import (
    Surface,
    jitted,
    keep_falling,
    read_table,
    resample,
    surface_table,
)
from wdjax._schema.registry import LIFETIMES, look_up

_COLUMNS = 256
_GUESSES = (181, 384)
_ROUNDING = 1e-6


class Lifetimes(NamedTuple):
    """Lifetimes that fall smoothly with mass, so they invert. Get them from `lifetimes`."""

    surface: Surface  # ln lifetime over ([Fe/H], ln mass)
    guesses: Numeric  # ln mass on an even grid of ([Fe/H], ln lifetime)
    guess_span: Numeric

    @jitted
    def lifetime(self, initial_mass: Numeric, feh: Numeric = 0.0) -> Array:
        """Lifetime (Gyr) of a star of this initial mass (Msun) and [Fe/H]."""
        ln_mass = jnp.log(jnp.maximum(initial_mass, 1e-3))
        return jnp.where(self._covers(ln_mass, feh), lifetime_at(self, ln_mass, feh), jnp.nan)

    @jitted
    def initial_mass(self, lifetime: Numeric, feh: Numeric = 0.0) -> Array:
        """Initial mass (Msun) of a star of this lifetime (Gyr) and [Fe/H]."""
        ln_mass, _ = progenitor_at(self, lifetime, feh)
        return jnp.where(self._covers(ln_mass, feh), jnp.exp(ln_mass), jnp.nan)

    def _covers(self, ln_mass: Array, feh: Numeric) -> Array:
        rows, span = self.surface.rows, self.surface.span
        inside = (ln_mass >= span[0] - _ROUNDING) & (ln_mass <= span[1] + _ROUNDING)
        return inside & (feh >= rows[0]) & (feh <= rows[-1])


def lifetime_at(table: Lifetimes, ln_mass: Numeric, feh: Numeric) -> Array:
    return jnp.exp(table.surface(feh, ln_mass)[0][..., 0])


def lifetime_slope(table: Lifetimes, ln_mass: Array, feh: Array) -> tuple[Array, Array]:
    """Return ln of the lifetime, and |d ln lifetime / d ln mass|."""
    value, slope = table.surface(feh, ln_mass)
    return value[..., 0], -slope[..., 0]


def progenitor_at(table: Lifetimes, lifetime: Numeric, feh: Numeric) -> tuple[Array, Array]:
    """ln mass and |d ln lifetime / d ln mass|, by one Newton step from a tabulated guess.

    Past the table, and for lifetimes of zero or less, the mass goes on changing in the same
    sense, which tells a search which way the allowed region lies.
    """
    floor = jnp.exp(table.guess_span[0]) / 2
    target = jnp.log(jnp.maximum(lifetime, floor))
    rows, (n_feh, n_age) = table.surface.rows, table.guesses.shape
    row = clamp((feh - rows[0]) / (rows[-1] - rows[0]), 0, 1) * (n_feh - 1)
    low, high = table.guess_span
    column = clamp((target - low) * ((n_age - 1) / (high - low)), 0, n_age - 1.001)
    index = jnp.round(row).astype(jnp.int32) * n_age + column.astype(jnp.int32)
    left, right = (jnp.take(jnp.ravel(table.guesses), index + k, mode="clip") for k in (0, 1))
    guess = left + (column - jnp.floor(column)) * (right - left)
    ln_lifetime, steepness = lifetime_slope(table, guess, feh)
    beyond = jnp.maximum(floor - lifetime, 0)
    return guess + (ln_lifetime - target) / steepness + beyond, steepness


def lifetimes_table(curves: Mapping[float, np.ndarray]) -> dict[str, np.ndarray]:
    """The table for curves given by [Fe/H], each as rows of (mass, lifetime) in rising mass."""
    rows = np.array(sorted(curves))
    logs = [np.log(curves[feh]) for feh in rows]
    x = np.linspace(max(c[0, 0] for c in logs), min(c[-1, 0] for c in logs), _COLUMNS)
    values = np.array([resample(c[:, 0], c[:, 1:], x) for c in logs])
    table = keep_falling(surface_table(rows, x, values))
    with jax.enable_x64(True):
        fehs = np.linspace(rows[0], rows[-1], _GUESSES[0])
        dense = np.asarray(Surface.from_table(table)(fehs[:, None], x)[0][..., 0])
    ln_ages = np.linspace(dense.min(), dense.max(), _GUESSES[1])
    guesses = np.array([np.interp(-ln_ages, -curve, x) for curve in dense])
    return table | {"guesses": guesses, "guess_span": ln_ages[[0, -1]]}


def lifetimes_from_table(table: Mapping[str, np.ndarray]) -> Lifetimes:
    return Lifetimes(Surface.from_table(table), table["guesses"], table["guess_span"])


@cache
def lifetimes(name: str = "MIST", vvcrit: float = 0.0) -> Lifetimes:
    """Built-in lifetimes: "MIST", with v/vcrit of 0 or 0.4, or "PARSEC"."""
    tables = look_up("lifetime model", name, LIFETIMES).tables
    if vvcrit not in tables:
        raise ValueError(f"vvcrit = {vvcrit!r} is not in {name}; choose from {list(tables)}.")
    return lifetimes_from_table(read_table(tables[vvcrit]))

"""Cooling tracks.

At fixed Teff the tracks vary smoothly with mass, while at fixed age they end in cliffs. So the
surface is over (mass, ln Teff), and the other directions are solved for.
"""

from collections.abc import Callable, Mapping
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wdjax._numerics.interpolation import Numeric, clamp, even_interp
from wdjax._physics.atmospheres import SOLAR_LOGG
from wdjax._physics.surface import (
    Surface,
    jitted,
    keep_falling,
    read_table,
    resample,
    surface_table,
)
from wdjax._schema.registry import COOLING, look_up

MIN_COOLING_AGE = 3e-4  # Gyr; younger models still remember how they were started
_AGE_OFFSET = 3e-4  # Gyr; lets the logarithm take the age of zero
_AGE_TOLERANCE = 0.002
_COLUMNS = 640
_EDGE_NODES = 221
_CLOSE_ENOUGH = 1e-4  # in ln Teff, before a last step of Newton's method
_ROUNDING = 2e-3  # in ln Teff: the published end points stay on the interpolated tracks

# The Gyr that a star of this mass has lost to a stall, by the time that it cools to this ln Teff.
LostTime = Callable[[Array, Array], Array]


class State(NamedTuple):
    """A white dwarf at one point of the tracks."""

    mass: Array
    ln_teff: Array
    logg: Array
    age: Array
    ln_timescale: Array  # ln |d age / d ln Teff|

    @property
    def teff(self) -> Array:
        return self.ln_teff.__array_namespace__().exp(self.ln_teff)  # NumPy's, on the host

    @property
    def radius(self) -> Array:
        xp = self.mass.__array_namespace__()
        return xp.sqrt(self.mass) * xp.exp((SOLAR_LOGG - self.logg) * (np.log(10) / 2))


class CoolingTracks(NamedTuple):
    """Cooling tracks of one core and one atmosphere. Get them from `cooling_tracks`."""

    surface: Surface  # ln(age + offset) and log g
    edges: Numeric  # ln Teff by mass: the cold end, the age of 0.3 Myr, the hot end

    @jitted
    def teff_logg(self, mass: Numeric, cooling_age: Numeric) -> tuple[Array, Array]:
        """Teff (K) and log g of a white dwarf of this mass (Msun) and cooling age (Gyr)."""
        mass, cooling_age = jnp.broadcast_arrays(mass, cooling_age)
        ln_teff, found = ln_teff_at(self, mass, cooling_age)
        known = found & (cooling_age >= 0) & is_on_tracks(self, mass, ln_teff)
        logg = state_at(self, mass, ln_teff).logg
        return jnp.where(known, jnp.exp(ln_teff), jnp.nan), jnp.where(known, logg, jnp.nan)

    @jitted
    def mass_age(self, teff: Numeric, logg: Numeric) -> tuple[Array, Array]:
        """Mass (Msun) and cooling age (Gyr) of a white dwarf of this Teff (K) and log g."""
        teff, logg = jnp.broadcast_arrays(teff, logg)
        ln_teff = jnp.log(jnp.maximum(teff, 1.0))
        mass, found = solve_rising(
            lambda m: self.surface(m, ln_teff)[0][..., 1] - logg, *track_masses(self)
        )
        known = found & is_on_tracks(self, mass, ln_teff)
        age = state_at(self, mass, ln_teff).age
        return jnp.where(known, mass, jnp.nan), jnp.where(known, age, jnp.nan)

    @jitted
    def age_logg(self, mass: Numeric, teff: Numeric) -> tuple[Array, Array]:
        """Cooling age (Gyr) and log g at this mass (Msun) and Teff (K). The cheapest direction."""
        state = state_at(self, mass, jnp.log(jnp.maximum(teff, 1.0)))
        known = is_on_tracks(self, mass, state.ln_teff)
        return jnp.where(known, state.age, jnp.nan), jnp.where(known, state.logg, jnp.nan)


def track_masses(tracks: CoolingTracks) -> tuple[Numeric, Numeric]:
    return tracks.surface.rows[0], tracks.surface.rows[-1]


def _lost_and_slope(lost_time: LostTime, mass: Array, ln_teff: Array) -> tuple[Array, Array]:
    return jax.jvp(lambda at: lost_time(mass, at), (ln_teff,), (jnp.ones_like(ln_teff),))


def held_back(state: State, lost_time: LostTime | None) -> State:
    """Return a state of the tracks with the age and the rate of cooling of a star that stalls."""
    if lost_time is None:
        return state
    lost, slope = _lost_and_slope(lost_time, state.mass, state.ln_teff)
    ln_timescale = jnp.log(jnp.exp(state.ln_timescale) - slope)
    return state._replace(age=state.age + lost, ln_timescale=ln_timescale)


def state_at(tracks: CoolingTracks, mass: Numeric, ln_teff: Numeric) -> State:
    values, slopes = tracks.surface(mass, ln_teff)
    ln_timescale = values[..., 0] + jnp.log(jnp.maximum(-slopes[..., 0], 1e-12))
    mass, ln_teff = jnp.broadcast_arrays(mass, ln_teff)
    return State(mass, ln_teff, values[..., 1], jnp.exp(values[..., 0]) - _AGE_OFFSET, ln_timescale)


class _Search(NamedTuple):
    guess: Array
    low: Array
    high: Array
    is_moving: Array


def ln_teff_at(
    tracks: CoolingTracks, mass: Array, cooling_age: Array, lost_time: LostTime | None = None
) -> tuple[Array, Array]:
    """Return ln Teff at this age, held to the table's span, and whether it lies within that.

    Newton's method finds it, and halves a bracket where a step would leave that. One more step
    carries the gradient.
    """
    mass, target = jnp.broadcast_arrays(mass, jnp.log(clamp(cooling_age, 0, 1e3) + _AGE_OFFSET))
    fixed_mass, fixed_target = jax.lax.stop_gradient((mass, target))
    coldest, hottest = tracks.surface.span

    def miss_and_step(mass: Array, target: Array, ln_teff: Array) -> tuple[Array, Array]:
        values, slopes = tracks.surface(mass, ln_teff)
        ln_age, slope = values[..., 0], slopes[..., 0]
        if lost_time is not None:
            lost, lost_slope = _lost_and_slope(lost_time, mass, ln_teff)
            age = jnp.exp(ln_age)
            ln_age, slope = jnp.log(age + lost), (age * slope + lost_slope) / (age + lost)
        miss = ln_age - target
        return miss, miss / jax.lax.stop_gradient(jnp.maximum(-slope, 1e-6))

    def improve(search: _Search) -> _Search:
        miss, step = miss_and_step(fixed_mass, fixed_target, search.guess)
        low = jnp.where(miss > 0, search.guess, search.low)
        high = jnp.where(miss > 0, search.high, search.guess)
        newtons = jnp.clip(search.guess + step, coldest, hottest)
        is_good = ((low < newtons) & (newtons < high)) | (jnp.abs(step) < _CLOSE_ENOUGH)
        guess = jnp.where(is_good, newtons, jnp.clip((low + high) / 2, coldest, hottest))
        return _Search(guess, low, high, (jnp.abs(guess - search.guess) > _CLOSE_ENOUGH).any())

    ends = (coldest + hottest) / 2, coldest - 1, hottest + 1
    guess, low, high = (jnp.full_like(target, end) for end in ends)
    start = _Search(guess, low, high, jnp.array(True))
    root = jax.lax.while_loop(lambda search: search.is_moving, improve, start).guess
    miss, step = miss_and_step(mass, target, root)
    is_found = jnp.abs(miss) <= 1e-3
    polished = root + jnp.where(is_found, step, 0)
    # The value stops at the ends of the span, and the gradient does not.
    return polished + jax.lax.stop_gradient(clamp(polished, coldest, hottest) - polished), is_found


def edges_at(tracks: CoolingTracks, mass: Numeric) -> Array:
    return even_interp(jnp.asarray(mass), *track_masses(tracks), tracks.edges)


def is_on_tracks(tracks: CoolingTracks, mass: Numeric, ln_teff: Numeric) -> Array:
    (lightest, heaviest), edges = track_masses(tracks), edges_at(tracks, mass)
    return (
        (mass >= lightest - 1e-6)
        & (mass <= heaviest + 1e-6)
        & (ln_teff >= edges[..., 0] - _ROUNDING)
        & (ln_teff <= edges[..., 2] + _ROUNDING)
    )


def solve_rising(
    rising: Callable[[Array], Array], low: Numeric, high: Numeric
) -> tuple[Array, Array]:
    """The root of a rising function, elementwise, and whether there is one.

    Bisection finds it; a closing Newton step polishes it and carries the gradient.
    """
    at_low, at_high = rising(low), rising(high)
    found = (at_low <= 1e-3) & (at_high >= -1e-3)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.add(*bracket) / 2
        above = jax.lax.stop_gradient(rising(middle)) > 0
        return jnp.where(above, bracket[0], middle), jnp.where(above, middle, bracket[1])

    start = jax.lax.stop_gradient((jnp.full_like(at_low, low), jnp.full_like(at_low, high)))
    root = jnp.add(*jax.lax.fori_loop(0, 22, halve, start)) / 2
    value, slope = jax.jvp(rising, (root,), (jnp.ones_like(root),))
    step = value / jax.lax.stop_gradient(jnp.maximum(slope, 1e-6))
    # The value stops at the ends of the range, and the gradient does not.
    polished = root - jnp.where(found, step, 0)
    return polished + jax.lax.stop_gradient(clamp(polished, low, high) - polished), found


def _smoothed(x: np.ndarray, ln_age: np.ndarray) -> np.ndarray:
    """The smoothest curve that keeps within _AGE_TOLERANCE of a track, in age and in Teff.

    The prior holds the cooling rate, so NUTS feels the second derivative of the age, in which the
    numerical noise of published tracks would be large.
    """
    from scipy import sparse
    from scipy.linalg import solveh_banded

    share = np.clip(1 - _AGE_OFFSET / np.exp(ln_age), 0.1, 1)
    tolerance = _AGE_TOLERANCE * np.minimum(share, -np.gradient(ln_age, x))
    third = sparse.diags([-1.0, 3.0, -3.0, 1.0], range(4), shape=(len(x) - 3, len(x)))
    roughness = (third.T @ third) * (0.04 / (x[1] - x[0])) ** 6
    bands = np.array([np.pad(roughness.diagonal(k), (k, 0)) for k in (3, 2, 1, 0)])
    weights = np.ones(len(x))
    for _ in range(200):
        curve = solveh_banded(bands + np.outer([0, 0, 0, 1], weights), weights * ln_age)
        strays = (np.abs(curve - ln_age) > tolerance) | (np.diff(curve, append=-np.inf) >= 0)
        if not strays.any():
            return curve
        weights[np.convolve(strays, np.ones(5), "same") > 0] *= 1.5
    return ln_age


def tracks_table(tracks: Mapping[float, np.ndarray]) -> dict[str, np.ndarray]:
    """The table for tracks given by mass, each as rows of (Teff, age, log g) from cold to hot."""
    masses = np.array(sorted(tracks))
    ends = np.log([tracks[mass][[0, -1], 0] for mass in masses])
    x = np.linspace(ends.min(), ends.max(), _COLUMNS)
    values = np.array(
        [
            resample(np.log(teff), np.column_stack([np.log(age + _AGE_OFFSET), logg]), x)
            for teff, age, logg in (tracks[mass].T for mass in masses)
        ]
    )
    values[..., 0] = [_smoothed(x, track) for track in values[..., 0]]
    # Where a light track is continued past its hot end, it must not cross a heavier one.
    for i in reversed(range(len(masses) - 1)):
        ceiling = np.where(x > ends[i, 1] + 0.02, values[i + 1, :, 1] - 0.02, np.inf)
        values[i, :, 1] = np.minimum(values[i, :, 1], ceiling)
    table = keep_falling(surface_table(masses, x, values))

    fine = np.linspace(masses[0], masses[-1], _EDGE_NODES)
    cold, hot = (np.interp(fine, masses, end) for end in ends.T)
    with jax.enable_x64(True):
        ln_age = np.asarray(Surface.from_table(table)(fine[:, None], x)[0][..., 0])
    young = [np.interp(-np.log(MIN_COOLING_AGE + _AGE_OFFSET), -row, x) for row in ln_age]
    return table | {"edges": np.column_stack([cold, np.minimum(young, hot), hot])}


def tracks_from_table(table: Mapping[str, np.ndarray]) -> CoolingTracks:
    return CoolingTracks(Surface.from_table(table), table["edges"])


@cache
def cooling_tracks(atmosphere: str = "DA", name: str = "Bedard_2020") -> CoolingTracks:
    """Built-in cooling tracks for a "DA" (thick hydrogen layer) or "non-DA" (thin) white dwarf."""
    entry = look_up("cooling model", name, COOLING)
    atmosphere = look_up(f"atmosphere for {name}", atmosphere, {a: a for a in entry.atmospheres})
    return tracks_from_table(read_table(f"{entry.table}_{atmosphere}"))

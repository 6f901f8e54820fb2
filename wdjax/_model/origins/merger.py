"""A merger, which is older than it looks by a delay: a power law from 0.1 Gyr to max_age.

A star's *apparent* age here is its progenitor's lifetime plus its cooling age.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from wdjax._inputs.model import BY_MASS, SHORTEST_DELAY, Model
from wdjax._model.data import ModelArrays
from wdjax._model.origins.evolved import Evolved
from wdjax._model.origins.origin import (
    SHARE_MASSES,
    Integral,
    Origin,
    Past,
    Remnant,
    Sites,
    Walled,
    life_edges,
    sites_of,
)
from wdjax._model.weights.table import AgeWeight
from wdjax._numerics.interpolation import Numeric, clamp, even_interp
from wdjax._numerics.quadrature import Range, pick
from wdjax._physics.lifetimes import lifetime_at
from wdjax._runtime.fusing import as_table, computed, matrix_product

# The share rises with the final mass, as Temmink et al. (2020) predict. These are round numbers.
_RISING_MASSES = (0.6, 0.9)  # Msun
_RISING_SHARES = (0.1, 0.4)
_POWER = 1 - 0.7  # of the cumulative distribution
_SPLITS = 12  # nodes on each stretch of the IFMR, between a lifetime and a delay
_TABLE_NODES = 192  # of apparent age, and of delay at each
_DRAW_NODES = 48
_DRAW_NODES_IF_SMOOTH = 16
_SCALES_ACROSS = 9.0  # a little wider than the normal of delta_m, which would have 11
_OUT_OF_RANGE = -1e-6
_COARSENESS = 3  # the delay smooths the integrand over the progenitor's mass


def _first_and_range(max_age: Numeric) -> tuple[Numeric, Numeric]:
    return SHORTEST_DELAY**_POWER, max_age**_POWER - SHORTEST_DELAY**_POWER


def delay_share(delay: Numeric, max_age: Numeric) -> Numeric:
    """Return the share of mergers with a shorter delay, on the host or in compiled code."""
    xp: Any = np if isinstance(delay, np.ndarray) else jnp
    first, span = _first_and_range(max_age)
    inside = xp.clip(delay, SHORTEST_DELAY, max_age)
    return xp.maximum(xp.exp(_POWER * xp.log(inside)) - first, 0) * (1 / span)


def _delay_at(share: Array, max_age: Numeric) -> Array:
    first, span = _first_and_range(max_age)
    return jnp.exp(jnp.log(first + share * span) * (1 / _POWER))


def _ln_delay_density(delay: Array, max_age: Array) -> Array:
    return (_POWER - 1) * jnp.log(delay) + jnp.log(_POWER / _first_and_range(max_age)[1])


class _Delayed(NamedTuple):
    """A weight on the total age, averaged over delays to give one on the apparent age."""

    weight: AgeWeight
    max_age: Numeric
    ln_means: Float[Array, " node"] | None = None  # over the delays that `_shares` allows

    @property
    def low(self) -> Numeric:
        return 0.0

    @property
    def high(self) -> Numeric:
        return self.weight.high - SHORTEST_DELAY

    @property
    def is_plain(self) -> bool:
        return self.weight.is_plain

    @property
    def is_smooth(self) -> bool:
        return self.weight.is_smooth

    def _shares(self, apparent_age: Array) -> Range:
        """Return the quantiles between which the delay gives an allowed total age."""
        last = delay_share(self.weight.high - apparent_age, self.max_age)
        if self.is_smooth:
            return jnp.zeros_like(last), last
        return delay_share(self.weight.low - apparent_age, self.max_age), last

    def _ln_cells(self, apparent_age: Array, count: int) -> Float[Array, "... cell"]:
        """Return ln of the weight at delays of equal chance, to single precision."""
        first, last = computed(jax.tree.map(jnp.float32, self._shares(apparent_age)))
        ways = np.float32((np.arange(count) + 0.5) / count)
        shares = first[..., None] + (last - first)[..., None] * ways
        delays = _delay_at(shares, jnp.float32(self.max_age))
        total_ages = computed(jnp.float32(apparent_age)[..., None] + delays)
        return computed(self.weight.ln_at(total_ages)).astype(float)

    def tabulated(self) -> "_Delayed":
        if self.is_plain:
            return self
        shares = jnp.linspace(0, delay_share(self.weight.high, self.max_age), _TABLE_NODES)
        apparent_ages = self.weight.high - _delay_at(shares, self.max_age)
        ln_sums = jax.nn.logsumexp(self._ln_cells(apparent_ages, _TABLE_NODES), axis=-1)
        return self._replace(ln_means=as_table(ln_sums - math.log(_TABLE_NODES)))

    def ln_at(self, age: Array) -> Array:
        first, last = self._shares(age)
        ln_allowed = jnp.log(jnp.maximum(last - first, 1e-12))
        if self.ln_means is None:
            return ln_allowed
        most = delay_share(self.weight.high, self.max_age)
        return ln_allowed + even_interp(last, 0, most + 1e-12, self.ln_means)

    def delay_at(self, apparent_age: Array, quantile: Array) -> Array:
        first, last = self._shares(apparent_age)
        if not self.is_plain:
            count = _DRAW_NODES_IF_SMOOTH if self.is_smooth else _DRAW_NODES
            cell, share = pick(jax.nn.softmax(self._ln_cells(apparent_age, count)), quantile)
            quantile = (cell + share) / count
        return _delay_at(first + quantile * (last - first), self.max_age)


class _Splits(NamedTuple):
    """The ways of dividing one life between the progenitor's lifetime and a delay.

    On each stretch of the IFMR they run evenly in ln(lifetime / delay), from `first` to `last`,
    since either may be the shorter by far.
    """

    life: Float[Array, "... 1 1"]
    first: Float[Array, "... stretch 1"]
    last: Float[Array, "... stretch 1"]
    violation: Array

    def share_at(self, way: Array) -> Float[Array, "... stretch node"]:
        """Return the lifetime's share of the life, at these fractions of the way across."""
        return jax.nn.sigmoid(self.first + (self.last - self.first) * way)


class Merger(Origin):
    """It looks like a star of the usual origin, whose life a delay has made longer."""

    usual: Evolved
    spreading: Float[Numeric, "bin bin"]  # the chance that a delay moves a life between two bins

    option = "merger_fraction"
    has_delay = True
    has_progenitor = True

    @property
    def has_ifmr(self) -> bool:  # type: ignore[override]
        return self.usual.has_ifmr

    @classmethod
    def fraction(cls, model: Model, arrays: ModelArrays) -> Numeric:
        if model.merger_fraction == BY_MASS:
            return np.interp(SHARE_MASSES, _RISING_MASSES, _RISING_SHARES)
        return model.merger_fraction

    @classmethod
    def of(cls, share: Numeric, earlier: Sequence[Origin], model: Model) -> Self:
        edges = life_edges(model.max_age)
        # Several lifetimes in each bin, since the shortest delay is less than a late bin's width.
        lifetimes = edges[:-1] + np.diff(edges) * (np.arange(4)[:, None] + 0.5) / 4
        arrived = delay_share(edges - lifetimes[..., None], model.max_age).mean(axis=0)
        return cls(share, earlier[0], np.diff(arrived))  # type: ignore[call-arg]

    def masses(self, model: ModelArrays) -> Range:
        return self.usual.masses(model)

    def usual_masses(self, model: ModelArrays) -> tuple[Numeric, Numeric]:
        return self.usual.usual_masses(model)

    def shortest_life(self, model: ModelArrays, remnant: Remnant) -> Array:
        return self.usual.shortest_life(model, remnant) + SHORTEST_DELAY

    def _splits(self, model: ModelArrays, remnant: Remnant, life: Array) -> _Splits:
        window = self.usual.window(model, remnant, None, life - SHORTEST_DELAY)
        life = jnp.maximum(life, SHORTEST_DELAY + 1e-3)[..., None]

        def ln_ratio(ln_initial: Array) -> Array:
            lifetime = lifetime_at(model.lifetimes, ln_initial, remnant.with_axes(1).feh)
            lifetime = clamp(lifetime, 1e-4, life - SHORTEST_DELAY)
            return jnp.log(lifetime / (life - lifetime))[..., None]

        first = ln_ratio(window.start + window.width)
        last = ln_ratio(window.start)
        return _Splits(life[..., None], first, last, window.violation)

    def _ln_density(
        self, model: ModelArrays, remnant: Remnant, splits: _Splits
    ) -> Float[Array, "... stretch node"]:
        """Return the rate at each node, per unit of the way across its stretch."""
        share = splits.share_at((jnp.arange(_SPLITS) + 0.5) / _SPLITS)
        lifetime = splits.life * share
        delay = splits.life - lifetime

        ln_per_ln_delay = _ln_delay_density(delay, model.max_age) + jnp.log(delay)
        ln_jacobian = jnp.log(jnp.maximum(splits.last - splits.first, 1e-12) * share)
        ln_usual = self.usual.ln_rate(model, remnant.with_axes(2), lifetime).ln
        return ln_usual + ln_per_ln_delay + ln_jacobian

    def ln_rate(self, model: ModelArrays, remnant: Remnant, life: Array) -> Walled:
        splits = self._splits(model, remnant, life)
        ln_sum = jax.nn.logsumexp(self._ln_density(model, remnant, splits), axis=(-2, -1))
        return Walled(ln_sum - math.log(_SPLITS), splits.violation)

    def past_at(self, model: ModelArrays, remnant: Remnant, life: Array, quantile: Array) -> Past:
        splits = self._splits(model, remnant, life)
        ln_cells = self._ln_density(model, remnant, splits).reshape(*quantile.shape, -1)
        index, within = pick(jax.nn.softmax(ln_cells), quantile)
        stretch, cell = jnp.divmod(index, _SPLITS)

        by_stretch = splits.life * splits.share_at(((cell + within) / _SPLITS)[..., None, None])
        lifetime = jnp.take_along_axis(by_stretch[..., 0], stretch[..., None], -1)[..., 0]
        past = self.usual.past_at(model, remnant, lifetime, quantile)
        return past._replace(life=life, delay=life - lifetime)

    def scatter_range(self, model: ModelArrays, ifmr_mass: Array) -> Range:
        return self.usual.scatter_range(model, ifmr_mass)

    def ln_scatter(self, model: ModelArrays, delta_m: Array) -> Array:
        return self.usual.ln_scatter(model, delta_m)

    def delay(self, model: ModelArrays, ms_age: Array, quantile: Array) -> Array:
        return _delay_at(quantile, model.max_age)

    def ln_weight(
        self, model: ModelArrays, remnant: Remnant, initial_mass: Array, life: Array
    ) -> Walled:
        return self.usual.ln_weight(model, remnant, initial_mass, life)

    def sites_at(
        self, model: ModelArrays, remnant: Remnant, life: Array, quantile: Array
    ) -> tuple[Sites, Array]:
        # ln initial mass follows a logistic across the IFMR's scatter, cut to leave a delay.
        start, stop = self.usual.span(model, remnant, (0 * life, life - SHORTEST_DELAY))
        first, last = self.usual.span(model, remnant)
        centre = clamp((first + last) / 2, start, stop)
        scale = (last - first) / _SCALES_ACROSS
        below, above = (jax.nn.sigmoid((end - centre) / scale) for end in (start, stop))
        level = below + (above - below) * quantile
        ln_initial = centre + scale * jnp.log(level / (1 - level))
        ln_jacobian = ln_initial + jnp.log(scale * (above - below) / (level * (1 - level)))

        delay = life - lifetime_at(model.lifetimes, ln_initial, remnant.feh)
        delay_quantile = delay_share(delay, model.max_age)
        ln_jacobian += _ln_delay_density(jnp.maximum(delay, SHORTEST_DELAY), model.max_age)
        # A delay that is out of range gets a quantile that is, so that the model refuses it.
        is_allowed = (delay >= SHORTEST_DELAY) & (delay <= model.max_age)
        delay_quantile = jnp.where(is_allowed, delay_quantile, _OUT_OF_RANGE)
        return sites_of(model, remnant, ln_initial, delay_quantile), ln_jacobian

    def prepared(self, model: ModelArrays, weight: AgeWeight) -> _Delayed:
        return _Delayed(weight, model.max_age).tabulated()

    def integrate(
        self,
        model: ModelArrays,
        remnant: Remnant,
        cooling_age: Array,
        weight: _Delayed,
        coarseness: int,
    ) -> Integral:
        coarseness = max(coarseness, _COARSENESS)
        usual = self.usual.integrate(model, remnant, cooling_age, weight, coarseness)

        def draw(first: Array, second: Array) -> Past:
            past = usual.draw(first, second)
            delay = weight.delay_at(past.life + cooling_age, second)
            return past._replace(life=past.life + delay, delay=delay)

        return usual._replace(draw=draw)

    def count_lives(
        self, model: ModelArrays, remnant: Remnant, edges: Float[Array, " edge"]
    ) -> Float[Array, "row bin"]:
        return matrix_product(self.usual.count_lives(model, remnant, edges), self.spreading)

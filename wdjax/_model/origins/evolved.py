"""The origins in which a white dwarf is what one progenitor left at the end of its lifetime.

Given a white dwarf's mass and cooling age, its Teff, log g and magnitudes say nothing more of the
initial mass. So the grid integrates that out, and draws it afterwards from its conditional. The
integral runs over just the window that each monotone stretch of the IFMR allows, which absorbs
the cut on delta_m, the limits on the age, the IFMR's kinks and its several roots.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from wdjax._model.data import ModelArrays
from wdjax._model.origins.origin import (
    NARROWEST,
    Integral,
    Origin,
    Past,
    Remnant,
    Sites,
    Walled,
    sites_of,
)
from wdjax._model.priors.imf import ln_imf
from wdjax._model.weights.table import AgeWeight
from wdjax._numerics.interpolation import Numeric, clamp, even_interp, polyline
from wdjax._numerics.quadrature import Range, pick
from wdjax._physics.lifetimes import lifetime_at, lifetime_slope, progenitor_at
from wdjax._runtime.fusing import computed

_CELLS = 24  # to a window, under a smooth weight on the age
_CELLS_WITH_STRUCTURE = 72
_LINE_NODES = 2048
_LEAST_LN = -70  # short of where exp underflows in single precision


class ProgenitorTerms(NamedTuple):
    ln_births: Array  # per unit ln initial mass
    ln_final_mass: Array  # the density of the final mass, given the initial mass


class Window(NamedTuple):
    """The ln initial masses that are allowed."""

    start: Float[Array, "... stretch"]
    width: Float[Array, "... stretch"]
    violation: Array  # how far the nearest stretch is from having any; zero where one has


def _lifetimes_from_a_line(model: ModelArrays, ln_initial: Array, feh: Numeric) -> Array:
    """Return `lifetime_at` for one [Fe/H] to a part in 1e5, at a fraction of its cost."""
    first, last = jnp.log(model.initial_masses)
    line = lifetime_at(model.lifetimes, jnp.linspace(first, last, _LINE_NODES), feh)
    return even_interp(
        ln_initial, jnp.float32(first), jnp.float32(last), computed(jnp.float32(line))
    )


class Evolved(Origin):
    """Its progenitors follow the IMF. A subclass may change how they give a mass."""

    has_progenitor = True

    def terms(self, model: ModelArrays, remnant: Remnant, ln_initial: Array) -> ProgenitorTerms:
        """Return the births of such progenitors, and the density of this final mass for them."""
        delta_m = remnant.mass - polyline(jnp.exp(ln_initial), *model.ifmr.knots)
        return ProgenitorTerms(ln_imf(model, ln_initial), self.ln_scatter(model, delta_m))

    def progenitors(self, model: ModelArrays, mass: Array) -> tuple[Array, Array]:
        """Return the least and greatest initial masses that can leave this one, by stretch."""
        shape = (*mass.shape, 1)
        return jnp.full(shape, model.initial_masses[0]), jnp.full(shape, model.initial_masses[1])

    def offset(self, model: ModelArrays, mass: Array, initial_mass: Array) -> Array:
        """Return delta_m, which is zero if no IFMR applies."""
        return jnp.zeros_like(mass + initial_mass)

    def within_reach(self, model: ModelArrays, mass: Array, initial_mass: Array) -> tuple:
        """Return the mass at which to continue the density, and how far it is out of reach."""
        return mass, jnp.zeros_like(mass + initial_mass)

    def ln_rate(self, model: ModelArrays, remnant: Remnant, life: Array) -> Walled:
        ln_needed, steepness = progenitor_at(model.lifetimes, life, remnant.feh)
        ln_initial = jnp.clip(ln_needed, *jnp.log(model.initial_masses))
        mass, excess = self.within_reach(model, remnant.mass, jnp.exp(ln_initial))
        terms = self.terms(model, remnant._replace(mass=mass), ln_initial)

        shortest = jnp.exp(model.lifetimes.guess_span[0])
        ln_deaths = terms.ln_births - jnp.log(steepness * jnp.maximum(life, shortest))
        ln_rate = terms.ln_final_mass + jnp.where(remnant.is_field, ln_deaths, 0)
        return Walled(ln_rate, jnp.abs(ln_needed - ln_initial) + excess)

    def past_at(self, model: ModelArrays, remnant: Remnant, life: Array, quantile: Array) -> Past:
        ln_initial = progenitor_at(model.lifetimes, life, remnant.feh)[0]
        initial_mass = clamp(jnp.exp(ln_initial), *model.initial_masses)
        delta_m = self.offset(model, remnant.mass, initial_mass)
        return Past(life, initial_mass, delta_m, jnp.zeros_like(life))

    def delay(self, model: ModelArrays, ms_age: Array, quantile: Array) -> Array:
        return jnp.zeros_like(ms_age)

    def ln_weight(
        self, model: ModelArrays, remnant: Remnant, initial_mass: Array, life: Array
    ) -> Walled:
        # A cluster's members are flat in the progenitor's lifetime, whatever the IMF.
        ln_initial = jnp.log(initial_mass)
        ln_lifetime, steepness = lifetime_slope(model.lifetimes, ln_initial, remnant.feh)
        ln_flat = ln_lifetime + jnp.log(steepness) - ln_imf(model, ln_initial)
        return Walled(jnp.where(remnant.is_field, 0, ln_flat), jnp.zeros_like(life))

    def span(self, model: ModelArrays, remnant: Remnant, limits: Range | None = None) -> Range:
        """Return one range of ln initial mass that holds every stretch of `window`.

        Where no progenitor both leaves the remnant and has a lifetime within the limits, it is a
        narrow range that keeps to the limits.
        """
        ends = self.progenitors(model, remnant.mass)
        lightest, heaviest = (clamp(end, *model.initial_masses) for end in ends)
        counts = (heaviest > lightest) | ~(heaviest > lightest).any(axis=-1, keepdims=True)
        start = jnp.log(jnp.where(counts, lightest, model.initial_masses[1]).min(axis=-1))
        stop = jnp.log(jnp.where(counts, heaviest, model.initial_masses[0]).max(axis=-1))
        first, last = jnp.log(model.initial_masses)
        if limits is not None:
            first = jnp.maximum(first, progenitor_at(model.lifetimes, limits[1], remnant.feh)[0])
            last = jnp.minimum(last, progenitor_at(model.lifetimes, limits[0], remnant.feh)[0])
        start = jnp.maximum(jnp.minimum(start, last - NARROWEST), first)
        return start, jnp.maximum(jnp.minimum(stop, last), start + NARROWEST)

    def life_at(
        self, model: ModelArrays, remnant: Remnant, limits: Range, way: Array
    ) -> tuple[Array, Array]:
        start, stop = self.span(model, remnant, limits)
        ln_initial = start + (stop - start) * way
        ln_life, steepness = lifetime_slope(model.lifetimes, ln_initial, remnant.feh)
        return jnp.exp(ln_life), ln_life + jnp.log(steepness * (stop - start))

    def sites_at(
        self, model: ModelArrays, remnant: Remnant, life: Array, quantile: Array
    ) -> tuple[Sites, Array]:
        # A second step of Newton's method, since a cooling age may be a tiny part of the total.
        rough = progenitor_at(model.lifetimes, life, remnant.feh)[0]
        ln_life, steepness = lifetime_slope(model.lifetimes, rough, remnant.feh)
        ln_initial = rough + (ln_life - jnp.log(jnp.maximum(life, 1e-6))) / steepness
        ln_jacobian = ln_initial - ln_life - jnp.log(steepness)
        return sites_of(model, remnant, ln_initial, quantile), ln_jacobian

    def window(
        self, model: ModelArrays, remnant: Remnant, shortest: Numeric | None, longest: Numeric
    ) -> Window:
        """Return the progenitors of this remnant whose lifetimes lie between these two."""
        lightest, heaviest = self.progenitors(model, remnant.mass)
        start = jnp.log(jnp.maximum(lightest, model.initial_masses[0]))
        stop = jnp.log(jnp.minimum(heaviest, model.initial_masses[1]))
        # A stretch that misses the mass must not count as the nearest. If all do, the first counts.
        is_first = jnp.arange(start.shape[-1]) == 0
        counts = (stop > start) | (is_first & ~(stop > start).any(axis=-1, keepdims=True))
        missed = jnp.where(counts, 0, jnp.inf)

        ln_lightest = progenitor_at(model.lifetimes, longest, remnant.feh)[0]
        start = jnp.maximum(start, ln_lightest[..., None])
        if shortest is not None:
            ln_heaviest = progenitor_at(model.lifetimes, shortest, remnant.feh)[0]
            stop = jnp.minimum(stop, ln_heaviest[..., None])
        violation = jnp.min(jnp.maximum(start - stop, 0) + missed, axis=-1)
        return Window(start, jnp.maximum(stop - start, 1e-12), violation)

    def shortest_life(self, model: ModelArrays, remnant: Remnant) -> Array:
        start, width, _ = self.window(model, remnant, None, jnp.array(1e6))
        ln_heaviest = jnp.where(width > 1e-9, start + width, jnp.log(model.initial_masses[0]))
        return lifetime_at(model.lifetimes, ln_heaviest.max(axis=-1), remnant.feh)

    def _integrand(
        self,
        model: ModelArrays,
        remnant: Remnant,
        cooling_age: Array,
        weight: AgeWeight,
        window: Window,
        coarseness: int,
    ) -> tuple[Float[Array, "... stretch cell"], Numeric]:
        """Return the integral over each cell of the window, and ln of a factor that they share.

        The logarithms and exponentials are most of a quadrature's work, and single precision gives
        the integrand far more exactly than the cells do.
        """
        count = (_CELLS if weight.is_smooth else _CELLS_WITH_STRUCTURE) // coarseness

        def cast(tree: Any) -> Any:
            return jax.tree.map(lambda part: jnp.asarray(part, jnp.float32), tree)

        step = window.width[..., None] / count
        start, cast_step, mass = computed(cast((window.start, step, remnant.mass)))
        ln_initial = start[..., None] + cast_step * (jnp.arange(count, dtype=jnp.float32) + 0.5)
        numbers = {name: getattr(model, name) for name in ("ifmr", "imf_slope", "scatter")}
        nodes = remnant._replace(mass=mass).with_axes(2)
        terms = self.terms(model._replace(**cast(numbers)), nodes, ln_initial)

        if jnp.ndim(remnant.feh):
            lifetimes = lifetime_at(model.lifetimes, ln_initial, nodes.feh)
        else:
            lifetimes = _lifetimes_from_a_line(model, ln_initial, remnant.feh)
        ln_weight = weight.ln_at(computed(lifetimes + cast(cooling_age)[..., None, None]))
        if not weight.is_plain:  # its look-ups would keep the other terms from being vectorised
            ln_weight = computed(ln_weight)
        ln_cells = sum(cast((*terms, ln_weight)))
        ln_peak: Numeric = 0.0
        if not weight.is_smooth:  # smooth ones span under 20 e-folds
            ln_cells = computed(ln_cells)
            ln_peak = computed(ln_cells.max(axis=(-2, -1)))
            ln_cells -= ln_peak[..., None, None]
        return step * computed(jnp.exp(jnp.maximum(ln_cells, _LEAST_LN))), ln_peak

    def integrate(
        self,
        model: ModelArrays,
        remnant: Remnant,
        cooling_age: Array,
        weight: AgeWeight,
        coarseness: int,
    ) -> Integral:
        shortest = None if weight.is_smooth else weight.low - cooling_age
        window = computed(self.window(model, remnant, shortest, weight.high - cooling_age))
        cells, ln_peak = self._integrand(model, remnant, cooling_age, weight, window, coarseness)
        total = computed(cells.sum(axis=(-2, -1)))

        def draw(first: Array, second: Array) -> Past:
            count = cells.shape[-1]
            shares = cells.reshape(*first.shape, -1) / total[..., None]
            index, share = computed(pick(shares, first))
            stretch, cell = jnp.divmod(index, count)
            start = jnp.take_along_axis(window.start, stretch[..., None], -1)[..., 0]
            width = jnp.take_along_axis(window.width, stretch[..., None], -1)[..., 0]
            initial_mass = clamp(
                jnp.exp(start + width * (cell + share) / count), *model.initial_masses
            )
            life = lifetime_at(model.lifetimes, jnp.log(initial_mass), remnant.feh)
            delta_m = self.offset(model, remnant.mass, initial_mass)
            return Past(life, initial_mass, delta_m, jnp.zeros_like(life))

        return Integral(jnp.log(total) + ln_peak, window.violation, draw)

    def count_lives(
        self, model: ModelArrays, remnant: Remnant, edges: Float[Array, " edge"]
    ) -> Float[Array, "row bin"]:
        # Bins of initial mass hold the right number of births, however lifetimes crowd.
        ln_edges = progenitor_at(model.lifetimes, edges, remnant.feh)[0]
        ln_edges = clamp(ln_edges, *jnp.log(model.initial_masses))
        ln_initial = computed((ln_edges[1:] + ln_edges[:-1]) / 2)
        nodes = remnant.with_axes(1)
        terms = self.terms(model, nodes, ln_initial)

        deaths = jnp.exp(terms.ln_births.ravel()) * -jnp.diff(ln_edges)
        durations = jnp.diff(lifetime_at(model.lifetimes, ln_edges, remnant.feh))
        widths = computed(jnp.maximum(jnp.where(remnant.is_field, deaths, durations), 0))
        excess = self.within_reach(model, nodes.mass, jnp.exp(ln_initial))[1]
        return jnp.where(excess > 0, 0, jnp.exp(terms.ln_final_mass)).mean(axis=1) * widths

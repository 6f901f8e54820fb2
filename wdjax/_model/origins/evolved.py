"""The origins in which a white dwarf is what one progenitor left at the end of its lifetime.

Given a white dwarf's mass and cooling age, its Teff, log g and magnitudes say nothing more of the
initial mass. So the engines integrate that out, and draw it afterwards from its conditional. The
integral runs over just the window that each monotone stretch of the IFMR allows, which absorbs
the cut on delta_m, the limits on the age, the IFMR's kinks and its several roots.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from wdjax._model.data import ModelArrays
from wdjax._model.origins.origin import Effort, Integral, Origin, Past, Remnant, Walled
from wdjax._model.terms import ProgenitorTerms, progenitor_terms
from wdjax._model.weights.table import AgeWeight
from wdjax._numerics.interpolation import Numeric, clamp, even_interp
from wdjax._numerics.quadrature import pick
from wdjax._physics.lifetimes import lifetime_at, progenitor_at
from wdjax._runtime.fusing import computed

_CELLS = 24  # to a window, under a plain weight on the age
_CELLS_WITH_STRUCTURE = 72
_LINE_NODES = 2048
_LEAST_LN = {4: -70, 8: -600}  # by the bytes of a float: short of where exp underflows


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
    """Its progenitors follow the NumPyro model. A subclass may change how they give a mass."""

    def terms(self, model: ModelArrays, remnant: Remnant, ln_initial: Array) -> ProgenitorTerms:
        """Return the births of such progenitors, and the density of this final mass for them."""
        return progenitor_terms(model, ln_initial, remnant.mass, remnant.feh)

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

    def window(
        self, model: ModelArrays, remnant: Remnant, shortest: Numeric | None, longest: Numeric
    ) -> Window:
        """Return the progenitors of this remnant whose lifetimes lie between these two."""
        lightest, heaviest = self.progenitors(model, remnant.mass)
        start = jnp.log(jnp.maximum(lightest, model.initial_masses[0]))
        stop = jnp.log(jnp.minimum(heaviest, model.initial_masses[1]))
        # Of several stretches, one that misses the mass must never count as the nearest.
        missed = jnp.where(stop > start, 0, jnp.inf if start.shape[-1] > 1 else 0)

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
        effort: Effort,
    ) -> tuple[Float[Array, "... stretch cell"], Numeric]:
        """Return the integral over each cell of the window, and ln of a factor that they share.

        The logarithms and exponentials are most of a quadrature's work, and single precision gives
        the integrand far more exactly than the cells do.
        """
        count = (_CELLS if weight.is_plain else _CELLS_WITH_STRUCTURE) // effort.coarseness
        dtype = window.width.dtype if effort.is_for_sampler else jnp.dtype("float32")

        def cast(tree: Any) -> Any:
            return jax.tree.map(lambda part: jnp.asarray(part, dtype), tree)

        def once(tree: Any) -> Any:
            return tree if effort.is_for_sampler else computed(tree)

        step = window.width[..., None] / count
        start, cast_step, mass = once(cast((window.start, step, remnant.mass)))
        ln_initial = start[..., None] + cast_step * (jnp.arange(count, dtype=dtype) + 0.5)
        numbers = {name: getattr(model, name) for name in ("ifmr", "imf_slope", "scatter")}
        nodes = remnant._replace(mass=mass).with_axes(2)
        terms = self.terms(model._replace(**cast(numbers)), nodes, ln_initial)

        if effort.is_for_sampler or jnp.ndim(remnant.feh):
            lifetimes = lifetime_at(model.lifetimes, ln_initial, nodes.feh)
        else:
            lifetimes = _lifetimes_from_a_line(model, ln_initial, remnant.feh)
        ln_weight = weight.ln_at(once(lifetimes + cast(cooling_age)[..., None, None]))
        if not weight.is_plain:  # its look-ups would keep the other terms from being vectorised
            ln_weight = once(ln_weight)
        ln_cells = sum(cast((*terms, ln_weight)))
        ln_peak: Numeric = 0.0
        if not (weight.is_plain or effort.is_for_sampler):  # plain ones span under 20 e-folds
            ln_cells = computed(ln_cells)
            ln_peak = computed(ln_cells.max(axis=(-2, -1)))
            ln_cells -= ln_peak[..., None, None]
        return step * once(jnp.exp(jnp.maximum(ln_cells, _LEAST_LN[dtype.itemsize]))), ln_peak

    def integrate(
        self,
        model: ModelArrays,
        remnant: Remnant,
        cooling_age: Array,
        weight: AgeWeight,
        effort: Effort,
    ) -> Integral:
        shortest = None if weight.is_plain else weight.low - cooling_age
        window = self.window(model, remnant, shortest, weight.high - cooling_age)
        window = window if effort.is_for_sampler else computed(window)
        cells, ln_peak = self._integrand(model, remnant, cooling_age, weight, window, effort)
        total = cells.sum(axis=(-2, -1))
        total = total if effort.is_for_sampler else computed(total)

        def draw(first: Array, second: Array) -> Past:
            count = cells.shape[-1]
            shares = cells.reshape(*first.shape, -1) / jax.lax.stop_gradient(total[..., None])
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

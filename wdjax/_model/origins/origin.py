"""What every origin provides, and what follows from that for any of them.

A star's *life* is the time from its birth to the start of its cooling, so that its total age is
its life plus its cooling age. An origin says how many remnants of each mass and life a birth
leaves. The methods below integrate that numerically. A subclass may replace any of them by a
faster form, and a test holds every such form to the integral.

The NumPyro model states the same rate over its sites: the initial mass, delta_m and the quantile of
a delay. By default the first is a dummy and the other two are flat, and `ln_rate` is a factor.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from wdjax._inputs.model import Model
from wdjax._model.data import ModelArrays
from wdjax._model.partner import Partner
from wdjax._model.priors.imf import ln_imf
from wdjax._numerics.interpolation import Numeric, even_interp, polyline
from wdjax._numerics.quadrature import Range, pick
from wdjax._physics.tracks import State, held_back, state_at, track_masses

LIFE_BINS = 256
LIFE_OFFSET = 0.02  # Gyr; lives are spaced evenly in the logarithm of their sum with this
_NODES = 96
SHARE_MASSES = np.linspace(0, 1.5, 151)  # Msun; a share that varies is a line between these
# A sampler's range of a logarithm is kept this wide. If it closed, its Jacobian would be a barrier.
NARROWEST = 0.003


class Remnant(NamedTuple):
    """A white dwarf, as far as its origin cares."""

    mass: Array
    feh: Numeric
    # A cluster's members are picked by brightness, so that the rate of deaths does not count.
    is_field: Numeric = True

    def with_axes(self, count: int) -> "Remnant":
        """Return it with so many new last axes, to broadcast against nodes."""
        index = (..., *[None] * count)
        return self._replace(mass=self.mass[index], feh=jnp.asarray(self.feh)[index])


class Walled(NamedTuple):
    """A ln density that is continued smoothly beyond its limits, where it is really zero."""

    ln: Array
    violation: Array  # how far the point is from being allowed; zero if it is


class Past(NamedTuple):
    """What came before a white dwarf. An origin with no progenitor leaves its masses NaN."""

    life: Array
    initial_mass: Array
    delta_m: Array
    delay: Array  # the part of the life that is not the progenitor's lifetime


class Integral(NamedTuple):
    """An origin's rate times a weight on the age, integrated over the life."""

    ln: Array
    violation: Array
    draw: Callable[[Array, Array], Past]  # from two quantiles


class Sites(NamedTuple):
    """The sites of the NumPyro model that give a remnant its mass and its life."""

    initial_mass: Array
    delta_m: Array
    delay_quantile: Array


def sites_of(model: ModelArrays, remnant: Remnant, ln_initial: Array, quantile: Array) -> Sites:
    initial_mass = jnp.exp(ln_initial)
    return Sites(initial_mass, remnant.mass - polyline(initial_mass, *model.ifmr.knots), quantile)


def life_edges(max_age: Numeric) -> Float[Numeric, " edge"]:
    """Return the edges of the bins of life, on the host or in compiled code."""
    steps = np.arange(LIFE_BINS + 1) / LIFE_BINS
    return LIFE_OFFSET * ((1 + max_age / LIFE_OFFSET) ** steps - 1)


@dataclasses.dataclass(frozen=True)
class Origin:
    """One way of making a white dwarf.

    A subclass defines `fraction` and `ln_rate`, and is listed in `registry.ORIGINS`. Its fields
    are numbers or other origins, which compiled code takes as arguments.

    Attributes:
        share: Its share of the stars: one number, or one for each of `SHARE_MASSES`.
        option: The `Model` option that switches it on, for messages.
        is_dated: Whether the birth rates apply to it and its total age is reported. The dated
            origins are normalised together. An undated one is normalised on its own, to one
            remnant for each Gyr of cooling age.
        shares_age: Whether a member of this origin is as old as its system.
        has_delay: Whether results report its delay.
        has_progenitor: Whether its initial mass and its progenitor's lifetime mean anything.
        has_ifmr: Whether its delta_m does.
        needs_known_age: Whether a fit without a known age would mean nothing.
        reported_as: For an undated origin, the variable that is 1 in its draws.
        least_mass: It has no share of any lighter stars.
        partner: The light that an unresolved partner adds to its stars.
        lost_time: A static method, if its stars stall. It gives the Gyr that one of this mass has
            lost by this ln Teff, which are a part of its cooling age. Until they lose any, its
            stars must be just like the others, since their fits are compiled without it.
    """

    share: Numeric

    option: ClassVar[str] = ""
    is_dated: ClassVar[bool] = True
    shares_age: ClassVar[bool] = True
    has_delay: ClassVar[bool] = False
    has_progenitor: ClassVar[bool] = False
    has_ifmr: ClassVar[bool] = False
    needs_known_age: ClassVar[bool] = False
    reported_as: ClassVar[str] = ""
    least_mass: ClassVar[float] = 0.0
    partner: ClassVar[Partner | None] = None
    lost_time: ClassVar[Any] = None

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))

    @classmethod
    def fraction(cls, model: Model, arrays: ModelArrays) -> Numeric:
        """Return the share that it takes from the origins listed before it; zero if it is off."""
        raise NotImplementedError

    def ln_rate(self, model: ModelArrays, remnant: Remnant, life: Array) -> Walled:
        """Return ln of the remnants that a birth leaves, per unit final mass and unit life."""
        raise NotImplementedError

    # The methods below have defaults that hold for any origin.

    @classmethod
    def added_to(cls, earlier: Sequence["Origin"], model: Model, arrays: ModelArrays) -> list:
        """Return the origins of a model, given those that are listed before this one."""
        fraction = cls.fraction(model, arrays)
        if not np.any(fraction):
            return list(earlier)
        return cls.of(fraction, earlier, model).taking_share_from(earlier)

    @classmethod
    def of(cls, share: Numeric, earlier: Sequence["Origin"], model: Model) -> Self:
        """Return the origin. A subclass with fields of its own fills them in here."""
        return cls(share)

    def taking_share_from(self, earlier: Sequence["Origin"]) -> list["Origin"]:
        """Return those origins with their shares reduced, and then this one."""
        rest = np.maximum(1 - self.share, 1e-100)
        return [*(dataclasses.replace(other, share=other.share * rest) for other in earlier), self]

    def share_at(self, mass: Numeric) -> Numeric:
        """Return its share of the stars that leave this final mass, kept above zero."""
        if not np.ndim(self.share):
            return self.share
        share = even_interp(jnp.asarray(mass), SHARE_MASSES[0], SHARE_MASSES[-1], self.share)
        return jnp.maximum(share, 1e-100)

    def masses(self, model: ModelArrays) -> Range:
        """Return the least and the greatest final mass that it can give."""
        return track_masses(model.tracks)

    def reach(self, model: ModelArrays) -> Range:
        """Return those of its `masses` at which it has a share of the stars."""
        lightest, heaviest = self.masses(model)
        return jnp.maximum(lightest, self.least_mass), heaviest

    def state_at(self, model: ModelArrays, mass: Numeric, ln_teff: Numeric) -> State:
        """Return the state of one of its stars, whose age holds any stall."""
        return held_back(state_at(model.tracks, mass, ln_teff), self.lost_time)

    def usual_masses(self, model: ModelArrays) -> tuple[Numeric, Numeric]:
        """Return the masses of its usual remnants, on the host. Others are flagged."""
        return self.masses(model)

    def cooling_weight(self, model: ModelArrays, remnant: Remnant, cooling_age: Array) -> Numeric:
        """Return any factor on the rate that depends on the cooling age."""
        return 1.0

    def shortest_life(self, model: ModelArrays, remnant: Remnant) -> Array:
        """Return the life below which the rate is zero."""
        return jnp.zeros_like(remnant.mass)

    def past_at(self, model: ModelArrays, remnant: Remnant, life: Array, quantile: Array) -> Past:
        """Return the past of a remnant with this life, at a quantile of what that leaves open."""
        unknown = jnp.full_like(life, jnp.nan)
        return Past(life, unknown, unknown, jnp.zeros_like(life))

    # These state it in the NumPyro model.

    def scatter_range(self, model: ModelArrays, ifmr_mass: Array) -> Range:
        """Return the least and the greatest delta_m, where the IFMR gives this mass."""
        lightest, heaviest = self.masses(model)
        return lightest - ifmr_mass, heaviest - ifmr_mass

    def ln_scatter(self, model: ModelArrays, delta_m: Array) -> Array:
        """Return the density of delta_m within that range."""
        lightest, heaviest = self.masses(model)
        return jnp.full_like(delta_m, -jnp.log(heaviest - lightest))

    def life_range(self, model: ModelArrays) -> Range:
        """Return the lives that the quantile of the delay spans."""
        return 0 * model.max_age, model.max_age

    def delay(self, model: ModelArrays, ms_age: Array, quantile: Array) -> Array:
        """Return the life less the progenitor's lifetime."""
        shortest, longest = self.life_range(model)
        return shortest + quantile * (longest - shortest) - ms_age

    def ln_weight(
        self, model: ModelArrays, remnant: Remnant, initial_mass: Array, life: Array
    ) -> Walled:
        """Return the factor that turns the prior of the sites into this origin's rate."""
        rate = self.ln_rate(model, remnant, life)
        lightest, heaviest = self.masses(model)
        shortest, longest = self.life_range(model)
        first, last = jnp.log(model.initial_masses)
        ln_volume = jnp.log((heaviest - lightest) * (longest - shortest) / (last - first))
        return rate._replace(ln=rate.ln + ln_volume - ln_imf(model, jnp.log(initial_mass)))

    # These give NUTS its coordinates. Each returns ln of its Jacobian too.

    def life_at(
        self, model: ModelArrays, remnant: Remnant, limits: Range, way: Array
    ) -> tuple[Array, Array]:
        """Return the life that lies this fraction of the way across those within the limits."""
        shortest = jnp.maximum(limits[0], self.shortest_life(model, remnant))
        start = jnp.log(shortest + LIFE_OFFSET)
        width = jnp.maximum(jnp.log(jnp.maximum(limits[1], 0) + LIFE_OFFSET) - start, NARROWEST)
        ln_offset_life = start + width * way
        return jnp.exp(ln_offset_life) - LIFE_OFFSET, ln_offset_life + jnp.log(width)

    def sites_at(
        self, model: ModelArrays, remnant: Remnant, life: Array, quantile: Array
    ) -> tuple[Sites, Array]:
        """Return the sites of a remnant with this life, at a quantile of what that leaves open."""
        first, last = jnp.log(model.initial_masses)
        ln_initial = first + quantile * (last - first)
        shortest, longest = self.life_range(model)
        delay_quantile = (life - shortest) / (longest - shortest)
        ln_jacobian = ln_initial + jnp.log((last - first) / (longest - shortest))
        return sites_of(model, remnant, ln_initial, delay_quantile), ln_jacobian

    # These serve the quadrature.

    def prepared(self, model: ModelArrays, weight: Any) -> Any:
        """Return an `AgeWeight` in the form that `integrate` takes. An engine asks for it once."""
        return weight

    def integrate(
        self, model: ModelArrays, remnant: Remnant, cooling_age: Array, weight: Any, coarseness: int
    ) -> Integral:
        """Integrate the rate, the cooling weight and a weight on the total age over the life.

        `coarseness` divides the number of nodes.
        """
        count = _NODES // coarseness
        shortest = jnp.maximum(weight.low - cooling_age, self.shortest_life(model, remnant))
        longest = weight.high - cooling_age
        start = jnp.log(shortest + LIFE_OFFSET)
        stop = jnp.log(jnp.maximum(longest, shortest + 1e-9) + LIFE_OFFSET)
        step = (stop - start) / count

        ln_nodes = start[..., None] + step[..., None] * (np.arange(count) + 0.5)
        lives = jnp.exp(ln_nodes) - LIFE_OFFSET
        rate = self.ln_rate(model, remnant.with_axes(1), lives)
        ln_cells = rate.ln + weight.ln_at(cooling_age[..., None] + lives) + ln_nodes
        least_violation = jnp.broadcast_to(rate.violation, ln_cells.shape).min(axis=-1)
        ln_cells = jnp.where(rate.violation > least_violation[..., None], -1e30, ln_cells)

        def draw(first: Array, second: Array) -> Past:
            cell, share = pick(jax.nn.softmax(ln_cells), first)
            life = jnp.exp(start + step * (cell + share)) - LIFE_OFFSET
            return self.past_at(model, remnant, life, second)

        factor = step * self.cooling_weight(model, remnant, cooling_age)
        ln_total = jax.nn.logsumexp(ln_cells, axis=-1) + jnp.log(factor)
        return Integral(ln_total, least_violation + jnp.maximum(shortest - longest, 0), draw)

    def count_lives(
        self, model: ModelArrays, remnant: Remnant, edges: Float[Array, " edge"]
    ) -> Float[Array, "row bin"]:
        """Integrate the rate over each bin of life, and average it over the masses of each row.

        `remnant.mass` has the shape (row, mass).
        """
        rate = self.ln_rate(model, remnant.with_axes(1), (edges[1:] + edges[:-1]) / 2)
        counts = jnp.where(rate.violation > 0, 0, jnp.exp(rate.ln)) * jnp.diff(edges)
        return jnp.broadcast_to(counts, (*remnant.mass.shape, len(edges) - 1)).mean(axis=1)

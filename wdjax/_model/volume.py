"""The prior's normalisation: how many of the stars that it forms are white dwarfs now."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from wdjax._model.bounds import coldest_ages
from wdjax._model.data import ModelArrays, Observation
from wdjax._model.lives import lives_of
from wdjax._model.origins.origin import Origin, Remnant
from wdjax._model.priors.nuisance import nuisances_at
from wdjax._numerics.interpolation import Numeric, even_interp
from wdjax._physics.tracks import track_masses
from wdjax._runtime.fusing import fused

AGES = 512  # a star-formation history may vary quickly
_COARSE_AGES = 64  # the remnants per birth do not
_MASSES = 128
_ROWS = 16  # where the mass matters to more than the origin's rate
_COOLING_STEPS = 48
# Gauss-Hermite, for an uncertain [Fe/H].
_NORMALS = np.array([[-1], [0], [1]]) * 3**0.5
_NORMAL_WEIGHTS = np.array([1, 4, 1]) / 6


def ln_volume(model: ModelArrays, ln_count: Float[Numeric, "feh age"]) -> Array:
    """Integrate something that is known at each [Fe/H] and total age over all births."""
    ages = model.births.ages(AGES)
    steps = jnp.diff(ages) / 2
    widths = jnp.append(steps, 0) + jnp.append(0, steps)
    weights = widths * (_NORMAL_WEIGHTS[:, None] if len(ln_count) > 1 else 1)
    return jax.nn.logsumexp(ln_count + model.births.ln_at(ages) + jnp.log(weights))


def ln_all_births(model: ModelArrays) -> Array:
    return ln_volume(model, jnp.zeros((1, 1)))


class Remnants(NamedTuple):
    """The white dwarfs that a birth has left, with each origin's share, at `AGES` total ages."""

    counts: Float[Array, "origin feh age"]

    def ln_dated(self, model: ModelArrays) -> Float[Array, "feh age"]:
        """Return ln of the count as it would be if there were only the dated origins."""
        dated = [k for k, origin in enumerate(model.origins) if origin.is_dated]
        share = sum(model.origins[k].share_at(0.0) for k in dated)  # the same at any mass
        return jnp.log(sum(self.counts[k] for k in dated) / share + 1e-100)

    def ln_volume(self, model: ModelArrays) -> Array:
        """Return ln of the integral of one star's prior."""
        return ln_volume(model, self.ln_dated(model))

    def ln_members(self, model: ModelArrays, is_field: Numeric) -> Float[Array, "feh age"]:
        """Return ln of the count of all origins, as the prior of a system has it."""
        ln_per_birth = self.ln_volume(model) - ln_all_births(model)
        pairs = zip(model.origins, self.counts, strict=True)
        counts = [origin_factor(origin, ln_per_birth, is_field) * count for origin, count in pairs]
        return jnp.log(sum(counts) + 1e-100)


def origin_factor(origin: Origin, ln_per_birth: Numeric, is_field: Numeric) -> Numeric:
    """Return the factor on an origin's rate in a system.

    In the field, an undated origin has as many remnants to each birth as the dated ones have on
    average, so that it keeps the share that it has in the prior of one star.
    """
    return 1.0 if origin.is_dated else jnp.where(is_field, jnp.exp(ln_per_birth), 1)


def rate_factor(
    origin: Origin,
    model: ModelArrays,
    remnant: Remnant,
    cooling_age: Array,
    cooling_scale: Array,
    ln_per_birth: Array,
) -> Array:
    """Return what turns an origin's rate into a prior per unit of true cooling age."""
    factor = origin.cooling_weight(model, remnant, cooling_age)
    factor *= origin_factor(origin, ln_per_birth, remnant.is_field)
    # A cluster's prior is flat in the tracks' cooling age, which is what brightness selects.
    # Flat in the true one, every member would add to the odds of a larger `cooling_scale`.
    return factor / jnp.where(remnant.is_field, 1, cooling_scale)


def _count(
    origin: Origin, model: ModelArrays, feh: Array, is_field: Numeric, are_seen: bool
) -> Float[Array, " age"]:
    """Sum one origin's remnants over mass and cooling age."""
    are_seen &= origin.is_dated
    rows = _ROWS if are_seen or np.ndim(origin.share) else 1
    lightest, heaviest = track_masses(model.tracks)
    width = (heaviest - lightest) / rows
    remnant = Remnant(lightest + width * (np.arange(rows) + 0.5), feh, is_field)
    lives = lives_of(model, [origin], remnant, width, _MASSES // rows)

    oldest = jnp.full(rows, model.max_age)
    if are_seen:
        oldest = even_interp(
            remnant.mass, lightest, heaviest, coldest_ages(model, origin.lost_time)
        )
    has_weight = jnp.ndim(origin.cooling_weight(model, remnant, oldest)) > 0
    cooling_ages = oldest[:, None] * np.linspace(0, 1, _COOLING_STEPS + 1 if has_weight else 2)
    middles = (cooling_ages[:, 1:] + cooling_ages[:, :-1]) / 2
    weights = origin.cooling_weight(model, remnant.with_axes(1), middles)

    ages = model.births.ages(_COARSE_AGES)[:, None, None]
    shorter = lives.up_to(jnp.arange(rows)[:, None], ages - cooling_ages)[..., 0]
    counts = (-jnp.diff(shorter) * weights).sum(axis=(1, 2)) * width
    return even_interp(jnp.linspace(0, 1, AGES), 0, 1, jnp.maximum(counts, 0))


def remnants_of(
    model: ModelArrays, star: Observation, is_field: Numeric = True, *, are_seen: bool = False
) -> Remnants:
    """Count the remnants, at the star's [Fe/H] or at three values across its error.

    `are_seen` leaves out those that have cooled past the tracks, as any sample of ours does.
    """
    normals = _NORMALS[1:2] if star.feh_errors is None else _NORMALS
    fehs = nuisances_at(model, star, jnp.asarray(normals))[0].reshape(-1)

    def at_feh(feh: Array) -> Array:
        return jnp.stack(
            [_count(origin, model, feh, is_field, are_seen) for origin in model.origins]
        )

    return Remnants(jax.vmap(at_feh, out_axes=1)(fehs))


class Volumes(NamedTuple):
    """The integrals that normalise the priors of a star and of a system."""

    ln_star: Numeric
    ln_system: Numeric
    ln_remnants: Float[Numeric, " age"]  # per birth, for one member


@fused
def volumes_of(
    model: ModelArrays, star: Observation, members: Numeric, is_field: Numeric
) -> Volumes:
    """Return the volumes, where the system has this many members. One program gives them all."""
    remnants = remnants_of(model, star, is_field)
    ln_count = remnants.ln_members(model, is_field)
    ln_system = ln_volume(model, members * ln_count)
    return Volumes(remnants.ln_volume(model), ln_system, ln_count[len(ln_count) // 2])

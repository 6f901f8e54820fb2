"""From where a system's members lie to all that is reported of each."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from wdjax._inference.coeval.members import Kind, Placement
from wdjax._inference.mixing import chosen_draws
from wdjax._model.coeval import MemberData, Setting, Shared
from wdjax._model.data import ModelArrays
from wdjax._model.derived import assess, derive
from wdjax._model.likelihood import band_sums
from wdjax._model.member import past_at_age
from wdjax._model.origins.choice import Choice, selected
from wdjax._model.origins.origin import Past, Remnant
from wdjax._model.partner import Partner
from wdjax._model.priors.nuisance import point_at
from wdjax._model.sightline import OwnDistance, light_at
from wdjax._numerics.quadrature import lattice
from wdjax._physics.tracks import held_back, state_at
from wdjax._runtime.batches import each
from wdjax._runtime.fusing import fused
from wdjax._runtime.keys import Seed
from wdjax._runtime.trees import repeated, stacked
from wdjax._schema.variables import OF_PROGENITOR, Draws


@fused
def derive_member(
    model: ModelArrays,
    data: MemberData,
    setting: Setting,
    shared: Shared,
    on_tracks: Float[Array, "chain draw 2"],
    origins: Int[Array, "chain draw"],
    sampled: Past,
    seed: Seed,
) -> Draws:
    """Return the variables of one member under one atmosphere."""
    star = data.star
    lattice_key, sightline_key, distance_key = jax.random.split(seed.key(), 3)
    origin = Choice(model.origins, origins)
    state = held_back(
        state_at(model.tracks, on_tracks[..., 0], on_tracks[..., 1]), origin.lost_time
    )
    point = point_at(model, star, state, shared.nuisances(model, star))
    quantiles = lattice(lattice_key, origins.size, 4)[2:].reshape(2, *origins.shape)
    remnant = Remnant(state.mass, point.feh, setting.is_field)
    past = past_at_age(model, star, origins, remnant, point, shared.total_age, quantiles)
    past = selected(jnp.isnan(sampled.initial_mass), [sampled, past])
    draws = derive(model, star, point, past, origin)
    partner = origin.partner(state.mass)
    if star.photometry is None or setting.sightline is None:
        return assess(model, star, state, draws, sightline_key, partner)

    place = shared.place(setting.sightline)
    depth = setting.sightline.depth
    sums = band_sums(model, star, state)
    if partner is not None:
        added = light_at(sums, data.own_parallax, place, depth, partner).at(quantiles[1])
        partner = Partner(added, added)
        sums = sums.dimmed(added)
    draws = assess(model, star, state, draws, sightline_key, partner)
    own = OwnDistance.of(sums, data.own_parallax, place.dust_shift)
    distance = own.at(place.distance, depth, jax.random.normal(distance_key, origins.shape))
    extinction = jnp.maximum(star.photometry.extinction + place.dust_shift, 0)
    return draws._replace(distance=distance, extinction=jnp.broadcast_to(extinction, origins.shape))


def _given_a_progenitor(draws: Draws, is_undated: np.ndarray, rng: np.random.Generator) -> Draws:
    """Give each draw of an undated origin the progenitor of one of the member's other draws."""
    sources = np.arange(is_undated.size).reshape(is_undated.shape)
    for member in np.flatnonzero(is_undated.any(axis=(1, 2)) & ~is_undated.all(axis=(1, 2))):
        own, is_lacking = sources[member], is_undated[member]
        own[is_lacking] = rng.choice(own[~is_lacking], is_lacking.sum())
    names = [n for n in OF_PROGENITOR if n != "total_age" and getattr(draws, n) is not None]
    borrowed: dict[str, Any] = {name: getattr(draws, name).take(sources) for name in names}
    return draws._replace(**borrowed)


def draws_of(
    kind: Kind, setting: Setting, shared: Shared, placement: Placement, seed: int, row: int
) -> Draws:
    """Return the draws of the members of one kind, with a first axis of members."""
    atmospheres, origins = (indices[placement.components] for indices in kind.components)
    common = repeated((setting, shared), len(kind.numbers))
    seeds = stacked(Seed.of(seed, row, 1, number) for number in kind.numbers.tolist())
    by_atmosphere = [
        each(
            derive_member,
            stars.tables,
            data,
            *common,
            placement.on_tracks,
            np.where(atmospheres == k, origins, 0),
            placement.past,
            seeds,
        )
        for k, (stars, data) in enumerate(zip(kind.screened, kind.data, strict=True))
    ]
    draws = by_atmosphere[0]
    if len(by_atmosphere) > 1:
        draws = chosen_draws(by_atmosphere, atmospheres)
    is_undated = kind.of_origins(lambda origin: origin.shares_age and not origin.is_dated)
    rng = np.random.default_rng([seed, row, 3, kind.numbers[0]])
    return _given_a_progenitor(draws, is_undated[placement.components], rng)

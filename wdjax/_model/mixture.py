"""The NumPyro model of one white dwarf whose atmosphere or origin is not known."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from wdjax._model.data import ModelArrays, Observation
from wdjax._model.derived import derive
from wdjax._model.origins.choice import Choice, has_delay_site
from wdjax._model.priors.imf import imf
from wdjax._model.priors.nuisance import count_nuisances
from wdjax._model.single import white_dwarf
from wdjax._numerics.density import Density, density_of
from wdjax._numerics.interpolation import polyline
from wdjax._numerics.quadrature import pick
from wdjax._runtime.trees import rows_in
from wdjax._schema.variables import OF_UNDATED, Draws

_REPORTED = ("ms_age", "delay", "stall", "final_mass", "total_age", "teff", "logg", "is_da")


def _under_each_origin(
    model: ModelArrays, star: Observation, values: dict[str, Array]
) -> tuple[Density, Draws]:
    """Run `white_dwarf` with each origin's delta_m as far across its range as the first's is."""
    each_origin = Choice(model.origins, None)
    initial_mass = jnp.full(len(model.origins), values["initial_mass"])
    ifmr_mass = polyline(initial_mass, *model.ifmr.knots)
    low, high = each_origin.apply(lambda origin, at: origin.scatter_range(model, at), ifmr_mass)
    stretch = (high - low) / (high[0] - low[0])
    delta_m = low + stretch * (values["delta_m"] - low[0])
    sites = values | {"initial_mass": initial_mass, "delta_m": delta_m}
    density, dwarf = density_of(white_dwarf, sites, model, star, each_origin)
    draws = derive(model, star, dwarf.point, dwarf.past, each_origin)
    draws = draws._replace(total_age=dwarf.total_age)
    by_origin = jax.tree.map(lambda value: jnp.broadcast_to(value, delta_m.shape), draws)
    return density.times(jnp.log(stretch) - star.ln_volume), by_origin


def any_white_dwarf(
    models: Sequence[ModelArrays],
    stars: Sequence[Observation],
    ln_priors: Float[Array, " atmosphere"],
) -> None:
    """State `white_dwarf` summed over the atmospheres and the origins, at the same sites.

    The site `component_quantile` picks the one whose variables are reported, by their odds.
    """
    from numpyro import deterministic, distributions, factor, sample

    from wdjax._numerics.distribution import Bounded

    model = models[0]
    values: dict[str, Array] = {}
    ln_site_priors = []

    def site(name: str, prior: distributions.Distribution) -> Array:
        values[name] = jnp.asarray(sample(name, prior))
        ln_site_priors.append(prior.log_prob(values[name]))
        return values[name]

    ifmr_mass = polyline(site("initial_mass", imf(model)), *model.ifmr.knots)
    site("delta_m", Choice(model.origins[:1], 0).scatter(model, ifmr_mass))
    site("cooling_age", Bounded(jnp.zeros_like, 0, model.max_age))
    if has_delay_site(model.origins):
        site("delay_quantile", distributions.Uniform(0.0, 1.0))
    if count := count_nuisances(model, stars[0]):
        site("nuisance", distributions.Normal().expand([count]).to_event(1))

    components = []
    for k, (tables, star) in enumerate(zip(models, stars, strict=True)):
        density, draws = _under_each_origin(tables, star, values)
        is_da = jnp.full_like(draws.teff, k == 0) if len(models) > 1 else None
        components.append((density.times(ln_priors[k]), draws._replace(is_da=is_da)))
    density, draws = jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *components)
    # Each component holds the priors of the sites, which have been counted above.
    factor("components", density.summed().ln_exact - sum(ln_site_priors))

    quantile = jnp.asarray(sample("component_quantile", distributions.Uniform(0.0, 1.0)))
    chosen = rows_in(draws, pick(density.shares(), quantile)[0])
    for name in (*_REPORTED, *OF_UNDATED):
        if (value := getattr(chosen, name)) is not None:
            deterministic(name, value)

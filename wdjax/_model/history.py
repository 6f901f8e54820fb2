"""The NumPyro model of a star-formation history, from all the white dwarfs of a volume."""

from typing import NamedTuple

import jax.numpy as jnp

from wdjax._numerics.interpolation import Numeric


class Census(NamedTuple):
    """By star and age bin. Their ratio, summed over bins, is 1 under a constant rate."""

    likelihoods: Numeric  # the star's, for each birth in the bin
    remnants: Numeric  # the share of those births that are white dwarfs now
    p_undated: Numeric  # by star, under a constant rate; an undated star tells nothing


def history(census: Census) -> None:
    import numpyro

    flat = numpyro.distributions.Dirichlet(jnp.ones(census.likelihoods.shape[1]))
    share = numpyro.sample("birth_share", flat)
    dated = (census.likelihoods * share).sum(axis=1) / (census.remnants * share).sum(axis=1)
    ln_stars = jnp.log(dated + census.p_undated * (1 - dated)).sum()
    numpyro.factor("stars", numpyro.deterministic("log_likelihood", ln_stars))

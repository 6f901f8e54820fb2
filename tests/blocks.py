"""Running `wdjax.ppl.WhiteDwarfs` under NumPyro's defaults."""

import copy

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import wdjax
from tests import references, simulation
from tests.paper import paper
from wdjax._numerics.diagnostics import diagnose


def sample(model, seed=0, chains=4, count=500):
    """Draws by chain, with `diverging`. Nothing is tuned."""
    options = {"num_chains": chains, "chain_method": "vectorized", "progress_bar": False}
    mcmc = MCMC(NUTS(model), num_warmup=500, num_samples=count, **options)
    mcmc.run(jax.random.key(seed))
    return mcmc.get_samples(True) | mcmc.get_extra_fields(True)


def sample_each(blocks, model=lambda block: block(), chains=4):
    """The same for many blocks of one kind, whose arrays are arguments so that it compiles once."""

    @jax.jit
    def run(groups, seed):
        block = copy.copy(blocks[0])
        block._groups = groups
        return sample(lambda: model(block), seed, chains)

    return [jax.device_get(run(block._groups, seed)) for seed, block in enumerate(blocks)]


def health(draws, names=references.QUANTITIES):
    """The share of divergent draws, the worst R-hat and the least ESS."""
    r_hat, ess = diagnose(
        np.concatenate([np.atleast_3d(draws[n]).transpose(2, 0, 1) for n in names])
    )
    return float(np.mean(draws["diverging"])), r_hat.max(), ess.min()


def misses(draws, reference, names=references.QUANTITIES, star=0):
    found = {name: np.percentile(draws[name][..., star], [16, 50, 84]) for name in names}
    return [name for name in names if not references.agrees(found[name], reference, name)]


def reference_stars(rows):
    blocks = [wdjax.ppl.WhiteDwarfs(references.star_of(r), references.model_of(r)) for r in rows]
    return [(*health(d), misses(d, row)) for d, row in zip(sample_each(blocks), rows, strict=True)]


def slope_intervals(samples, slope=-2.3, size=50):
    """90% intervals of the IMF's slope, from simulated samples."""
    rng, model, blocks = np.random.default_rng(7), paper(force_total_age=True), []
    for _ in range(samples):
        truths = simulation.field_stars(rng, size, slope)
        stars = [simulation.observe_on_tracks(rng, truth) for truth in truths]
        blocks.append(wdjax.ppl.WhiteDwarfs(stars, model))

    def with_slope(block):
        block(imf_slope=numpyro.sample("slope", dist.Uniform(-6, 1)))

    found = sample_each(blocks, with_slope, chains=2)
    return [(*np.percentile(d["slope"], [5, 50, 95]), *health(d, ["slope"])) for d in found]

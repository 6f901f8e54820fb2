"""NUTS on a shared parameter, with Metropolis moves for blocks that hang on it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from wdjax._inference.coeval.member_warp import smoothed
from wdjax._numerics.density import Density
from wdjax._numerics.diagnostics import diagnose
from wdjax._numerics.gibbs import sweep
from wdjax._numerics.metric import Metric
from wdjax._numerics.sampler import Chain, Tuning, advance, run_chains
from wdjax._runtime.accelerator import Vector
from wdjax._runtime.batches import each, using
from wdjax._runtime.keys import Seed
from wdjax._runtime.trees import repeated

BLOCKS = 300
PULL = 0.05  # of the shared parameter on each block's first coordinate
FAR = np.array([3.6, -5.8])
FAR_SHARE = 0.02


def potentials(shared, blocks):
    """The first coordinates are normal and the second Gumbel, but block 0 has a distant mode."""
    first = blocks[:, 0] - PULL * shared[0]
    ln_usual = jax.scipy.stats.norm.logpdf(first) - blocks[:, 1] - jnp.exp(-blocks[:, 1])
    ln_far = jax.scipy.stats.norm.logpdf(blocks[0], FAR, 0.5).sum()
    ln_mixed = jnp.logaddexp(ln_usual[0] + np.log1p(-FAR_SHARE), ln_far + np.log(FAR_SHARE))
    return 0.5 * ((shared[0] - 0.4) / 0.8) ** 2, -ln_usual.at[0].set(ln_mixed)


def engine(tables, chain):
    def ln_density(z):
        common, by_block = potentials(z, z[1:].reshape(-1, 2))
        return Density(-common - by_block.sum(), jnp.array(True))

    def move(z, key):
        return sweep(lambda blocks: -potentials(z, blocks)[1], z[1:].reshape(-1, 2), key).ravel()

    return advance(ln_density, chain, 1, move)


def sampled(count):
    metrics, tunings = repeated((Metric.unit(1), Tuning(*map(np.array, (20, 8, 0.8)))), 4)
    starts = np.zeros((4, 1 + 2 * BLOCKS))
    chains = Chain.starting(starts, metrics, Seed.of(0, range(4)), tunings, np.full(4, count))
    return run_chains(lambda _, unfinished: each(engine, (), unfinished), chains).positions


@pytest.fixture(scope="module")
def draws():
    return sampled(2000)


@pytest.mark.slow
def test_the_shared_parameter_and_the_blocks_have_their_known_distributions(draws):
    shared = draws[:, ::4, 0].ravel()
    blocks = draws[:, ::4, 3:].reshape(len(shared), -1, 2)
    samples = {
        stats.norm(0.4, 0.8): shared,
        stats.norm(): (blocks[..., 0] - PULL * shared[:, None]).ravel(),
        stats.gumbel_r(): blocks[..., 1].ravel(),
    }
    for known, sample in samples.items():
        assert stats.kstest(sample, known.cdf).pvalue > 1e-3 / len(samples)


@pytest.mark.slow
def test_a_block_finds_a_distant_mode_and_does_not_stick_in_it(draws):
    is_far = 1.0 * (draws[..., 2] < -3.5)
    ess = diagnose(is_far[None])[1][0]
    assert ess > 400
    assert is_far.mean() == pytest.approx(FAR_SHARE, abs=3.5 * np.sqrt(FAR_SHARE / ess))


@pytest.mark.slow
def test_an_accelerators_lanes_give_the_same_draws(draws):
    with using(Vector(jax.devices()[0], 4)):
        in_lanes = sampled(20)
    np.testing.assert_allclose(in_lanes, draws[:, :20], atol=1e-8)


def test_moments_are_smoothed_only_across_ages_that_are_alike():
    line = np.linspace(0, 1, 15)[:, None, None, None] * np.ones((1, 2, 50, 6))
    noisy = line + np.random.default_rng(0).normal(0, 0.1, line.shape)
    alike = np.linspace(0.99, 1.01, 15)
    np.testing.assert_allclose(smoothed(line, alike), line, atol=1e-9)
    assert (smoothed(noisy, alike) - line).std() < 0.05
    np.testing.assert_allclose(smoothed(noisy, np.geomspace(0.5, 12, 15)), noisy, atol=1e-9)

"""NUTS on a shared parameter, with Metropolis moves for blocks that hang on it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from wdjax._inference.coeval.member_warp import smoothed
from wdjax._numerics.diagnostics import diagnose
from wdjax._numerics.gibbs import sweep
from wdjax._numerics.sampler import Gibbs, Tuning, run_chains
from wdjax._runtime.fusing import IS_VECTORIZED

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


def sampled(count):
    def potential(shared, held):
        common, by_block = potentials(shared, held.reshape(-1, 2))
        return common + by_block.sum()

    def move(shared, held, key):
        blocks, energy = sweep(lambda at: potentials(shared, at), held.reshape(-1, 2), key, 2)
        return blocks.ravel(), energy

    def sample(starts, held, key):
        gibbs = Gibbs(held, move)
        return run_chains(potential, starts, key, Tuning.by_blocks(8), count, gibbs=gibbs)[0]

    with jax.enable_x64(True):
        starts = jnp.zeros((4, 1)), jnp.zeros((4, 2 * BLOCKS))
        return np.asarray(jax.jit(sample)(*starts, jax.random.key(0)))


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
    token = IS_VECTORIZED.set(True)
    try:
        in_lanes = sampled(20)
    finally:
        IS_VECTORIZED.reset(token)
    np.testing.assert_allclose(in_lanes, draws[:, :20], atol=1e-8)


def test_controls_are_smoothed_only_across_ages_that_are_alike():
    line = np.linspace(0, 1, 15)[None, :, None, None] * np.ones((50, 1, 2, 5))
    noisy = line + np.random.default_rng(0).normal(0, 0.1, line.shape)
    alike = np.linspace(0.99, 1.01, 15)
    np.testing.assert_allclose(smoothed(line, alike), line, atol=1e-9)
    assert (smoothed(noisy, alike) - line).std() < 0.05
    np.testing.assert_allclose(smoothed(noisy, np.geomspace(0.5, 12, 15)), noisy, atol=1e-9)

"""The mixing of a star's sources, on the host and on a device, against a plain loop."""

import jax
import numpy as np
import pytest

from wdjax._inference.mixing import choose, even_levels
from wdjax._inference.single.mixture import Claim, InBlocks, InWhole, Portion, mixed, runs_of
from wdjax._inference.single.pools import Blocks, Pool
from wdjax._runtime.accelerator import Vector
from wdjax._runtime.batches import at_once, using
from wdjax._runtime.held import fetched
from wdjax._schema.variables import Draws

STARS = 7


def labelled(sources, stars, numbers):
    """Return a pool in which each draw says whose it is."""
    labels = 1e6 * sources + 1e4 * stars + numbers
    return Pool(Draws(teff=labels, total_age=labels))


@pytest.mark.parametrize("executor", [None, Vector(jax.devices()[0], 4)])
@pytest.mark.parametrize("shape", [(1, 1000), (3, 221)])
def test_each_place_takes_the_next_draw_of_its_own_source(shape, executor):
    shares, past_shares = np.random.default_rng(0).dirichlet([0.3] * 4, (2, STARS))
    shares[0] = [0, 2, 0, 0]
    past_shares[:, 3] = 0
    present, past = runs_of(shares, shape), runs_of(past_shares, shape)
    claims = Claim(present[:, :3], past[:, :3]), Claim(present[:, 3:], past[:, 3:])
    counts = claims[0].counts(shape)
    blocks = Blocks.for_counts(counts.sum(axis=2).ravel())
    stars, sources = np.divmod(blocks.stars[:, None], 3)
    places = np.arange(np.prod(shape))
    pools = [
        labelled(sources, stars, blocks.numbers - blocks.starts[:, None]),
        labelled(3, np.arange(STARS)[:, None], places),
    ]
    portions = [
        Portion(claims[0], InBlocks.for_counts(counts.sum(axis=2)), np.ones(STARS)),
        Portion(claims[1], InWhole(np.arange(STARS), np.ones(STARS, int)), np.zeros(STARS)),
    ]
    with using(executor):
        draws, _ = fetched(at_once(mixed, pools, portions, shape=shape))

    for star in range(STARS):
        chosen = choose(shares[star], even_levels(shape))
        chosen_past = choose(past_shares[star], even_levels(shape))
        assert (draws.is_da[star] == (chosen < 3)).all()
        for source in range(4):
            is_wanted = (chosen == source) | (chosen_past == source)
            numbers = places
            if source < 3:
                assert counts[star, source].tolist() == is_wanted.sum(axis=1).tolist()
                numbers = is_wanted.cumsum() - 1
            expected = labelled(source, star, numbers.reshape(shape)).draws.teff
            assert (draws.teff[star] == expected)[chosen == source].all()
            assert (draws.total_age[star] == expected)[chosen_past == source].all()

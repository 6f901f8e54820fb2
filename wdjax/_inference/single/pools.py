"""Making any number of draws of each star with one program, which makes them a block at a time."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from wdjax._numerics.quadrature import Block
from wdjax._numerics.sampler import SamplerStats
from wdjax._schema.variables import Draws

BLOCK_DRAWS = 250


class Pool(NamedTuple):
    """The draws of some stars, one star's after another's."""

    draws: Draws  # with a first axis of draws, in any order
    order: Int[np.ndarray, " draw"]  # where each lies along that axis
    sampler: SamplerStats | None = None  # already in order


class Blocks(NamedTuple):
    """The blocks that make some stars' draws. Those of one star take its draws in turn."""

    stars: Int[np.ndarray, " block"]
    block: Block
    starts: Int[np.ndarray, " block"]  # the number of the star's first draw, among all of them

    @classmethod
    def for_counts(cls, counts: Int[np.ndarray, " star"]) -> "Blocks":
        out_of = -(-counts // BLOCK_DRAWS)
        stars = np.repeat(np.arange(len(counts)), out_of)
        places = np.arange(len(stars)) - (out_of.cumsum() - out_of)[stars]
        starts = counts.cumsum() - counts
        return cls(stars, Block(places, out_of[stars], counts[stars]), starts[stars])

    @property
    def numbers(self) -> Int[np.ndarray, "block draw"]:
        """Return which draw fills each place. Places that are left over repeat a star's first."""
        place, out_of, count = (values[:, None] for values in self.block)
        return self.starts[:, None] + (place + out_of * np.arange(BLOCK_DRAWS)) % count

    def pool(self, draws: Draws, sampler: SamplerStats | None = None) -> Pool:
        """Return the pool of draws that have the axes (block, draw)."""
        numbers = self.numbers.ravel()
        order = np.zeros(numbers.max() + 1, int)
        order[numbers] = np.arange(len(numbers))
        flat = jax.tree.map(lambda values: values.reshape(-1, *values.shape[2:]), draws)
        return Pool(flat, order, sampler)

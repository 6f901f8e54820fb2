"""Making any number of draws of each star with one program, which makes them a block at a time."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from wdjax._numerics.quadrature import Block
from wdjax._numerics.sampler import SamplerStats
from wdjax._schema.variables import Draws

BLOCK_DRAWS = 250


class Pool(NamedTuple):
    """The draws that an engine made for some stars, with the axes (block, draw).

    They are held on the accelerator, if there is one.
    """

    draws: Draws
    sampler: SamplerStats | None = None


def count_blocks(counts: Int[np.ndarray, "..."]) -> Int[np.ndarray, "..."]:
    """Return how many blocks it takes to make so many draws."""
    return -(-counts // BLOCK_DRAWS)


class Blocks(NamedTuple):
    """The blocks that make some stars' draws. Those of one star take its draws in turn."""

    stars: Int[np.ndarray, " block"]
    block: Block
    starts: Int[np.ndarray, " block"]  # the number of the star's first draw, among all of them

    @classmethod
    def for_counts(cls, counts: Int[np.ndarray, " star"]) -> "Blocks":
        out_of = count_blocks(counts)
        stars = np.repeat(np.arange(len(counts)), out_of)
        places = np.arange(len(stars)) - (out_of.cumsum() - out_of)[stars]
        starts = counts.cumsum() - counts
        return cls(stars, Block(places, out_of[stars], counts[stars]), starts[stars])

    @property
    def numbers(self) -> Int[np.ndarray, "block draw"]:
        """Return which draw fills each place. Places that are left over repeat a star's first."""
        place, out_of, count = (values[:, None] for values in self.block)
        return self.starts[:, None] + (place + out_of * np.arange(BLOCK_DRAWS)) % count

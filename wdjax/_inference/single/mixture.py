"""A star's sample as a mixture, in which each source has its share of the places.

A *source* is one engine under one atmosphere, and for NUTS one component. The sample's places are
ranked so that any run of ranks is spread evenly over the chains, and each source takes one run.
The host works out only the ends of the runs. The draws are gathered where they were made.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from wdjax._inference.mixing import even_levels
from wdjax._inference.single.pools import BLOCK_DRAWS, Pool, count_blocks
from wdjax._numerics.interpolation import Numeric
from wdjax._numerics.sampler import SamplerStats
from wdjax._schema.variables import OF_PROGENITOR, Draws

Shape = tuple[int, int]  # the chains, and the draws of each
Places = Bool[Numeric, "star source place"]
Runs = Int[Numeric, "star source 2"]  # the first rank, and the one after the last


@cache
def _ranks(shape: Shape) -> Int[np.ndarray, " place"]:
    return even_levels(shape).ravel().argsort().argsort()


@cache
def _places_below(shape: Shape) -> Int[np.ndarray, "rank chain"]:
    """Return how many places of each chain have a lower rank than each."""
    by_chain = np.sort(_ranks(shape).reshape(shape), axis=1)
    ranks = np.arange(by_chain.size + 1)
    return np.column_stack([np.searchsorted(chain, ranks) for chain in by_chain])


def runs_of(shares: Float[np.ndarray, "star source"], shape: Shape) -> Runs:
    """Return each source's run of ranks. The shares need not be normalised."""
    ends = shares.cumsum(axis=1)
    ends = np.divide(ends, ends[:, -1:], out=np.zeros_like(ends), where=ends[:, -1:] != 0)
    ends[:, -1] = 1
    stops = np.searchsorted(np.sort(even_levels(shape), axis=None), ends)
    starts = np.pad(stops[:, :-1], [(0, 0), (1, 0)])
    return np.stack([starts, stops], axis=-1)


class Claim(NamedTuple):
    """The places that the sources of one pool fill.

    The progenitor is reported given that the star has one, so its variables have runs of their own.
    """

    present: Runs
    past: Runs

    def counts(self, shape: Shape) -> Int[np.ndarray, "star source chain"]:
        """Return how many draws each source must make. One draw serves both runs of a place."""

        def count(start: np.ndarray, stop: np.ndarray) -> np.ndarray:
            return _places_below(shape)[np.maximum(start, stop)] - _places_below(shape)[start]

        starts, stops = np.moveaxis(np.array(self), -1, 0)
        in_both = count(starts.max(axis=0), stops.min(axis=0))
        return count(starts, stops).sum(axis=0) - in_both


class InBlocks(NamedTuple):
    """The layout of a pool whose sources made just the draws that they were asked for."""

    first_block: Int[Numeric, "star source"]
    blocks: Int[Numeric, "star source"]

    @classmethod
    def for_counts(cls, counts: Int[np.ndarray, "star source"]) -> "InBlocks":
        blocks = count_blocks(counts)
        return cls(blocks.cumsum().reshape(blocks.shape) - blocks, blocks.clip(1))

    def find(self, is_claimed: Places, _: Pool) -> Int[Numeric, "star source place"]:
        draw, block = divmod(is_claimed.cumsum(axis=2) - 1, self.blocks[..., None])
        return (self.first_block[..., None] + block) * BLOCK_DRAWS + draw


class InWhole(NamedTuple):
    """The layout of a pool that has a whole sample of each star, as one block."""

    block: Int[Numeric, " star"]
    stride: Int[Numeric, " star"]  # from the draw of one place to that of the next

    def find(self, is_claimed: Places, pool: Pool) -> Int[Numeric, "star 1 place"]:
        length = pool.draws.teff.shape[1]
        draw = self.stride[:, None] * np.arange(is_claimed.shape[2]) % length
        return (self.block[:, None] * length + draw)[:, None]


class Portion(NamedTuple):
    """What one pool gives to each star's sample."""

    claim: Claim
    layout: InBlocks | InWhole
    is_da: Float[Numeric, " star"] | None  # None if the atmosphere is known


def _are_within(runs: Runs, shape: Shape) -> Places:
    return (runs[..., :1] <= _ranks(shape)) & (runs[..., 1:] > _ranks(shape))


def _end_to_end(trees: Sequence[Any]) -> Any:
    """Return the arrays of several pools as one, with a single axis of draws."""

    def join(*arrays: Numeric) -> Numeric:
        xp = arrays[0].__array_namespace__()
        return xp.concatenate([array.reshape(-1, *array.shape[2:]) for array in arrays])

    return jax.tree.map(join, *trees)


def _stats_at(pools: Sequence[Pool], present: Numeric, past: Numeric) -> SamplerStats | None:
    """Return NUTS's statistics. A draw of another engine has those of its progenitor."""
    sampled = [pool.sampler for pool in pools if pool.sampler is not None]
    if not sampled:
        return None
    xp = present.__array_namespace__()
    whole = _end_to_end(sampled)
    index = xp.where(present < len(whole.lp), present, past)
    stats = jax.tree.map(lambda values: values[index], whole)
    return stats._replace(diverging=stats.diverging | whole.diverging[past])


def mixed(
    pools: Sequence[Pool], portions: Sequence[Portion], *, shape: Shape
) -> tuple[Draws, SamplerStats | None]:
    """Return each star's sample, with the axes (star, chain, draw). NUTS's pools must come first.

    This runs on the host, or in compiled code for an accelerator.
    """
    present: Any = 0
    past: Any = 0
    is_da: Any = None if portions[0].is_da is None else 0.0
    start = 0
    for pool, portion in zip(pools, portions, strict=True):
        is_present = _are_within(portion.claim.present, shape)
        is_past = _are_within(portion.claim.past, shape)
        index = start + portion.layout.find(is_present | is_past, pool)
        present += (index * is_present).sum(axis=1).reshape(-1, *shape)
        past += (index * is_past).sum(axis=1).reshape(-1, *shape)
        if portion.is_da is not None:
            is_da += (portion.is_da[:, None] * is_present.any(axis=1)).reshape(-1, *shape)
        start += pool.draws.teff.size

    whole = _end_to_end([pool.draws for pool in pools])
    taken = {
        name: values.take(past if name in OF_PROGENITOR else present, axis=0)
        for name, values in whole._asdict().items()
        if values is not None
    }
    return Draws(**taken)._replace(is_da=is_da), _stats_at(pools, present, past)

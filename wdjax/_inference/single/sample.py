"""The form in which an engine returns the draws of a star."""

from typing import NamedTuple

from wdjax._numerics.interpolation import Numeric
from wdjax._numerics.sampler import SamplerStats
from wdjax._runtime.trees import rows_in
from wdjax._schema.variables import Draws


class Sample(NamedTuple):
    """What each of a star's engines returns."""

    draws: Draws  # of the shape (chain, draw)
    sampler: SamplerStats | None = None
    undated: dict[str, Numeric] | None = None  # each such origin's probability, by `reported_as`
    survivors: Numeric = None  # how many of the fast method's candidates had an allowed age


def as_one_chain(draws: Draws) -> Draws:
    return rows_in(draws, None)


def only_chain(samples: Sample) -> Draws:
    """Return the draws of a stack of samples that have one chain each."""
    return rows_in(samples.draws, (slice(None), 0))

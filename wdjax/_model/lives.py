"""Each origin's remnants, summed over all lives up to a given one.

Two look-ups in this table give the remnants between two lives. That is exact however short a
progenitor's lifetime is beside the width of a grid's cell.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from wdjax._model.data import ModelArrays
from wdjax._model.origins.origin import LIFE_BINS, LIFE_OFFSET, Origin, Remnant, life_edges
from wdjax._numerics.interpolation import Numeric
from wdjax._runtime.fusing import computed

_LEAST_SCATTER = 0.003  # Msun; the bins of life resolve no less
_LEAST_SCATTER_PER_STEP = 0.6  # a sum over evenly spaced masses then ripples by 0.2%


class Lives(NamedTuple):
    """Within a bin the sum is a straight line. The first bin is for lives below zero."""

    lines: Float[Array, "row bin 2 origin"]  # intercept and slope, with the origin's share
    bins_per_e_fold: Array

    def up_to(self, row: Numeric, life: Array) -> Float[Array, "... origin"]:
        """Return the remnants per birth and unit mass that have had a shorter life."""
        # XLA vectorises the logarithm only in single precision, which will do to choose a bin.
        stretched = jnp.float32(1 + jnp.maximum(life, 0) * (1 / LIFE_OFFSET))
        position = jnp.log(stretched) * jnp.float32(self.bins_per_e_fold)
        index = jnp.where(life > 0, jnp.minimum(position.astype(jnp.int32) + 1, LIFE_BINS), 0)
        flat = self.lines.reshape(-1, *self.lines.shape[2:])
        line = jnp.take(flat, computed(row * (LIFE_BINS + 1) + index), axis=0, mode="clip")
        return line[..., 0, :] + line[..., 1, :] * life[..., None]


def blurred(model: ModelArrays, step: Numeric) -> ModelArrays:
    """Return the model with an IFMR scatter that masses this far apart resolve."""
    least = jnp.maximum(_LEAST_SCATTER_PER_STEP * step, _LEAST_SCATTER)
    return model._replace(scatter=jnp.maximum(model.scatter, least))


def _lines(
    origin: Origin, model: ModelArrays, remnant: Remnant, width: Numeric, count: int
) -> Float[Array, "row bin 2"]:
    lightest, heaviest = origin.reach(model)
    low = jnp.clip(remnant.mass - width / 2, lightest, heaviest)
    high = jnp.clip(remnant.mass + width / 2, lightest, heaviest)
    masses = low[:, None] + (high - low)[:, None] * ((np.arange(count) + 0.5) / count)
    share = (origin.share_at((low + high) / 2) * (high - low) / width)[:, None]

    edges = life_edges(model.max_age)
    counts = share * origin.count_lives(model, remnant._replace(mass=masses), edges)
    slopes = counts / jnp.diff(edges)
    intercepts = computed(_running_sum(counts)) - slopes * edges[1:]
    # Only an origin that does not share the system's age has remnants with a life below zero.
    early_slope = 0 * share if origin.shares_age else slopes[:, :1]
    lines = jnp.hstack([0 * share, intercepts]), jnp.hstack([early_slope, slopes])
    return jnp.stack(lines, axis=-1)


def _running_sum(counts: Float[Array, "row bin"]) -> Float[Array, "row bin"]:
    """Return the cumulative sum, as two small products. XLA's own is several times slower."""
    side = round(LIFE_BINS**0.5)
    ones = np.triu(np.ones((side, side)))
    within = counts.reshape(-1, side, side) @ ones
    before = within[..., -1] @ (ones - np.eye(side))
    return (within + before[..., None]).reshape(counts.shape)


def lives_of(
    model: ModelArrays, origins: Sequence[Origin], rows: Remnant, width: Numeric, count: int
) -> Lives:
    """Tabulate the origins, for rows of mass of this width, each averaged over `count` masses."""
    model = blurred(model, width / count)
    lines = [_lines(origin, model, rows, width, count) for origin in origins]
    bins_per_e_fold = LIFE_BINS / jnp.log1p(model.max_age / LIFE_OFFSET)
    return Lives(computed(jnp.stack(lines, axis=-1)), bins_per_e_fold)

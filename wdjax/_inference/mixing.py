"""The mixing of atmospheres: each draw is taken from one of them, in proportion to its odds."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float, Int

from wdjax._inputs.user_tables import ATMOSPHERES
from wdjax._schema.variables import Draws

# The reciprocal of the plastic number. Its multiples fill (0, 1) evenly, and are unrelated to
# those that spread the draws themselves.
_STEP = 0.7548776662466927


def even_levels(shape: tuple[int, ...]) -> np.ndarray:
    """Return quantiles of this shape, any run of which is spread evenly."""
    return ((0.5 + _STEP * np.arange(np.prod(shape))) % 1).reshape(shape)


def choose(shares: Float[np.ndarray, "... option"], levels: np.ndarray) -> np.ndarray:
    """Return the option that holds each quantile. The other axes of the shares broadcast."""
    ends = shares.cumsum(axis=-1)
    return (levels[..., None] * ends[..., -1:] >= ends[..., :-1]).sum(axis=-1)


def chosen_draws(by_atmosphere: Sequence[Draws], chosen: Int[np.ndarray, "..."]) -> Draws:
    """Return each draw from the atmosphere that was chosen for it."""

    def take(*options: np.ndarray) -> np.ndarray:
        trailing = (..., *[None] * (options[0].ndim - chosen.ndim))
        return np.choose(chosen[trailing], options)

    is_da = 1.0 * (chosen == ATMOSPHERES.index("DA"))
    return jax.tree.map(take, *by_atmosphere)._replace(is_da=is_da)

"""Percentiles of many variables at once."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from wdjax._numerics.interpolation import Numeric


def percentiles_of(values: Numeric, levels: Sequence[float]) -> Numeric:
    """Percentiles along the last axis, ignoring NaN; several times faster than nanpercentile."""
    if not isinstance(values, np.ndarray):
        return jnp.moveaxis(jnp.nanpercentile(values, np.array(levels), axis=-1), 0, -1)
    ordered = np.sort(values, axis=-1)  # NaN sorts last
    last = np.maximum(np.count_nonzero(ordered == ordered, axis=-1, keepdims=True) - 1, 0)
    position = last * (np.array(levels) / 100)
    rank = position.astype(int)
    below, above = (np.take_along_axis(ordered, k, -1) for k in (rank, np.minimum(rank + 1, last)))
    return below + (position - rank) * (above - below)

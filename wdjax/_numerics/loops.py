"""Compiled loops whose lengths are arguments, so that one program serves any amount of work."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool

from wdjax._numerics.interpolation import Numeric
from wdjax._runtime.fusing import computed
from wdjax._runtime.trees import rows_in

_BLOCK = 256  # rows


def for_first_rows(function: Callable, count: Numeric, *arguments: Any) -> Any:
    """Map the function over the first `count` rows of the arguments, and leave the rest zero."""
    function = jax.jit(function)  # so that asking for its shapes does not trace it twice

    def step(k: Array, results: Any) -> Any:
        latest = function(*jax.tree.map(lambda part: part[k], arguments))
        return jax.tree.map(lambda whole, part: whole.at[k].set(part), results, latest)

    shapes = jax.eval_shape(function, *jax.tree.map(lambda part: part[0], arguments))
    rows = len(jax.tree.leaves(arguments)[0])
    blank = jax.tree.map(lambda shape: jnp.zeros((rows, *shape.shape), shape.dtype), shapes)
    return jax.lax.fori_loop(0, count, step, blank)


def where_wanted(function: Callable, is_wanted: Bool[Array, " row"], *arguments: Any) -> Any:
    """Apply a function that works row by row to the wanted rows alone, a block at a time.

    The function is given the block's number first. Each other row repeats a wanted one's result.
    """
    rows = len(is_wanted)
    blocks = -(-rows // _BLOCK)
    ranks = is_wanted.cumsum(dtype=jnp.int32)
    wanted = jnp.searchsorted(ranks, np.arange(1, blocks * _BLOCK + 1)).clip(0, rows - 1)
    gathered = rows_in(computed(arguments), wanted.reshape(blocks, _BLOCK))
    results = for_first_rows(function, -(-ranks[-1] // _BLOCK), jnp.arange(blocks), *gathered)
    places = jnp.maximum(ranks - 1, 0)
    return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[places], results)

"""Compiled loops whose lengths are arguments, so that one program serves any amount of work."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from wdjax._numerics.interpolation import Numeric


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

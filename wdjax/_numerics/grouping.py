"""Sums over groups and look-ups of rows, without the scatters that XLA runs as slow loops."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int

_FEW = 16


def members_of(group: Int[np.ndarray, " row"]) -> Int[np.ndarray, "group member"]:
    """Return the rows of each group, as `group_sums` takes them."""
    sizes = np.bincount(group)
    members = np.full((len(sizes), sizes.max()), len(group))
    members[np.arange(sizes.max()) < sizes[:, None]] = group.argsort(kind="stable")
    return members


@jax.custom_vjp
def group_sums(values: Array, group: Array, members: Array) -> Array:
    """Along the first axis. `members` is (group, member), padded with `len(values)`."""
    return jnp.take(values, members, axis=0, mode="fill", fill_value=0).sum(axis=1)


group_sums.defvjp(
    lambda values, group, members: (group_sums(values, group, members), group),
    lambda group, slopes: (slopes[group], None, None),
)


def rows_of(values: Array, rows: Array) -> Array:
    if len(values) > _FEW:
        return values[rows]
    return jax.nn.one_hot(rows, len(values), dtype=values.dtype) @ values


def columns_of(values: Array, rows: Array) -> Array:
    """Return `rows_of`, transposed."""
    if len(values) > _FEW:
        return values[rows].T
    return values.T @ jax.nn.one_hot(rows, len(values), dtype=values.dtype, axis=0)

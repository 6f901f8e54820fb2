"""Selecting and joining the rows of every array in a pytree at once."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

Tree = TypeVar("Tree")


def rows_in(tree: Tree, rows: Any) -> Tree:
    """Return these rows of every array in the tree. `rows` is any NumPy index."""
    return jax.tree.map(lambda array: array[rows], tree)


def joined(trees: Sequence[Tree], axis: int = 0) -> Tree:
    """Return the trees as one, with their arrays joined along an axis."""
    if len(trees) == 1:
        return trees[0]
    return jax.tree.map(lambda *arrays: np.concatenate(arrays, axis), *trees)


def stacked(trees: Iterable[Tree]) -> Tree:
    """Return the trees as one, with a new first axis."""
    return jax.tree.map(lambda *arrays: np.array(arrays), *trees)


def repeated(tree: Tree, count: int) -> Tree:
    """Return a stack in which every row is this tree."""
    return jax.tree.map(lambda array: np.broadcast_to(array, (count, *np.shape(array))), tree)

"""The random keys of a fit, which depend on the user's seed and the row and on nothing else."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import UInt32
from numpy.typing import ArrayLike


class Seed(NamedTuple):
    """The data of a JAX key, in a form that the host can stack and compiled code can take."""

    words: UInt32[np.ndarray | Array, "... 2"]

    @classmethod
    def of(cls, seed: int, rows: ArrayLike, *stream: int) -> "Seed":
        """Return the seed of one row, or of each of many. Each use of a row names a stream."""
        (hashed,) = np.random.SeedSequence(seed, spawn_key=stream).generate_state(1)
        return cls(np.stack(np.broadcast_arrays(hashed, rows), axis=-1).astype(np.uint32))

    def key(self) -> Array:
        return jax.random.wrap_key_data(jax.numpy.asarray(self.words), impl="threefry2x32")

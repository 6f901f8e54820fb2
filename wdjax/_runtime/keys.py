"""The random keys of a fit, which depend on the user's seed and the row and on nothing else."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int, UInt32
from numpy.typing import ArrayLike

_ODD = 0x9E3779B9  # steps of this size meet every 32-bit word once


class Seed(NamedTuple):
    """The data of a JAX key, in a form that the host can stack and compiled code can take."""

    words: UInt32[np.ndarray | Array, "... 2"]

    @classmethod
    def of(cls, seed: int, rows: ArrayLike, *stream: int) -> "Seed":
        """Return the seed of one row, or of each of many. Each use of a row names a stream."""
        (hashed,) = np.random.SeedSequence(seed, spawn_key=stream).generate_state(1)
        return cls(np.stack(np.broadcast_arrays(hashed, rows), axis=-1).astype(np.uint32))

    def streams(self, numbers: Int[np.ndarray, " row"]) -> "Seed":
        """Return a further stream of each row, on the host. The number 0 leaves it as it is."""
        return Seed(self.words + np.column_stack([_ODD * numbers, 0 * numbers]).astype(np.uint32))

    def uniforms(self, count: int) -> Float[np.ndarray, "row count"]:
        """Return so many uniform numbers for each row, on the host."""
        return np.array(
            [np.random.default_rng(words).random(count) for words in self.words.tolist()]
        )

    def key(self) -> Array:
        # On a CPU, Philox is quicker than JAX's default.
        return jax.random.wrap_key_data(jax.numpy.asarray(self.words), impl="philox4x32")

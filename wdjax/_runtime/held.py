"""Results that stay on an accelerator, so that the host need not copy them there and back."""

import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from wdjax._runtime.programs import double_precision

# A batch may fill half of a device's memory, so threads take turns, and work on the host between.
_turns: dict[jax.Device, threading.Lock] = defaultdict(threading.Lock)


def run_on(device: jax.Device, program: Callable[..., Any], *arguments: Any) -> Any:
    """Run a jitted program on the device, and wait for it. All its work passes through here."""
    with _turns[device], double_precision():
        return jax.block_until_ready(program(*jax.device_put(arguments, device)))


@jax.jit
def _take(array: jax.Array, rows: jax.Array) -> jax.Array:
    return array[rows]


_concatenate = jax.jit(jnp.concatenate)


@dataclass(frozen=True, eq=False)
class Held:
    """Some rows of an array that is on a device.

    Selecting rows only changes the index. So the array keeps the length of whole batches, and the
    programs that read it are compiled for few shapes.
    """

    array: jax.Array
    rows: Int[np.ndarray, " row"]

    @classmethod
    def joined(cls, parts: Sequence["Held"]) -> "Held":
        """Return the rows of all the parts, one after another."""
        arrays = [part.array for part in parts]
        starts = np.cumsum([0, *map(len, arrays[:-1])])
        rows = [start + part.rows for start, part in zip(starts, parts, strict=True)]
        return cls(run_on(arrays[0].device, _concatenate, arrays), np.concatenate(rows))

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.rows), *self.array.shape[1:]

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: np.ndarray | slice) -> "Held":
        return Held(self.array, self.rows[rows])

    def on_device(self) -> jax.Array:
        return run_on(self.array.device, _take, self.array, self.rows)

    def on_host(self) -> np.ndarray:
        return np.asarray(self.array)[self.rows]


def fetched(tree: Any) -> Any:
    """Return the tree with its held arrays copied to the host."""
    return jax.tree.map(lambda leaf: leaf.on_host() if isinstance(leaf, Held) else leaf, tree)

"""Metropolis moves for many small blocks of coordinates that are independent of each other.

One trajectory through all the blocks would need steps short enough for the worst of them, and
their errors would add up. Here each block accepts or refuses its own move, so the work to a draw
is in proportion to their number.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

Blocks = Float[Array, "block coordinate"]
ByBlock = Float[Array, " block"]

_MOVES = 3
# The proposal is Student's t. With lighter tails, a chain that found a thin ridge far from the
# centre would stay on it for hundreds of moves.
_DEGREES = 4
_SCALE = 0.9


def _student(key: Array, shape: tuple[int, ...]) -> tuple[Blocks, ByBlock]:
    """Return a proposal for each block, and a uniform number to judge it by."""
    count, width = shape
    uniforms = jax.random.uniform(key, (count, width + _DEGREES // 2 + 1), minval=1e-12)
    chi2 = -2 * jnp.log(uniforms[:, width:-1].prod(axis=1, keepdims=True))
    normals = jax.scipy.special.ndtri(uniforms[:, :width])
    return _SCALE * normals * jnp.sqrt(_DEGREES / chi2), uniforms[:, -1]


def _ln_student(blocks: Blocks) -> ByBlock:
    power = (_DEGREES + blocks.shape[1]) / 2
    return -power * jnp.log1p((blocks**2).sum(axis=1) / (_DEGREES * _SCALE**2))


def sweep(ln_densities: Callable[[Blocks], ByBlock], blocks: Blocks, key: Array) -> Blocks:
    """Try a few moves of every block. A move draws it afresh, which suits one near a unit normal.

    `ln_densities` gives each block's own term, which is minus infinity where it is not allowed.
    """

    def move(number: Array, state: tuple[Blocks, ByBlock]) -> tuple[Blocks, ByBlock]:
        blocks, ln_current = state
        fresh, chance = _student(jax.random.fold_in(key, number), blocks.shape)
        # The first move stays put. It fills in the densities with no second copy of their code.
        is_first = number == 0
        trial = jnp.where(is_first, blocks, fresh)
        ln_trial = ln_densities(trial)
        ln_odds = ln_trial - ln_current + _ln_student(blocks) - _ln_student(fresh)
        is_taken = is_first | (jnp.log(chance) < ln_odds)
        return jnp.where(is_taken[:, None], trial, blocks), jnp.where(
            is_taken, ln_trial, ln_current
        )

    return jax.lax.fori_loop(0, _MOVES + 1, move, (blocks, jnp.zeros(len(blocks))))[0]

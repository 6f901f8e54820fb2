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

from wdjax._numerics.interpolation import Numeric

Blocks = Float[Array, "block 2"]
ByBlock = Float[Array, " block"]
# Gives the part of the potential that no block changes, and each block's own part.
Potentials = Callable[[Blocks], tuple[Float[Array, ""], ByBlock]]

# The proposal is Student's t. With lighter tails, a chain that found a thin ridge far from the
# centre would stay on it for hundreds of moves.
_DEGREES = 3
_SCALE = 0.9


def _student(radial: ByBlock, angular: ByBlock) -> Blocks:
    """Return draws of the proposal, from two uniform numbers for each."""
    radius = _SCALE * jnp.sqrt(_DEGREES * (radial ** (-2 / _DEGREES) - 1))
    angle = 2 * jnp.pi * angular
    return radius[:, None] * jnp.stack([jnp.cos(angle), jnp.sin(angle)], axis=1)


def _ln_student(blocks: Blocks) -> ByBlock:
    return -(_DEGREES + 2) / 2 * jnp.log1p((blocks**2).sum(axis=1) / (_DEGREES * _SCALE**2))


def sweep(
    potentials: Potentials, blocks: Blocks, key: Array, count: Numeric
) -> tuple[Blocks, Array]:
    """Try so many moves of every block. Return the blocks, and the whole potential there.

    A move draws the block afresh, which suits one that is near a unit normal.
    """

    def move(number: Array, state: tuple[Blocks, Array, ByBlock]) -> tuple[Blocks, Array, ByBlock]:
        blocks, _, current = state
        shape = 3, len(blocks)
        uniforms = jax.random.uniform(jax.random.fold_in(key, number), shape, minval=1e-12)
        radial, angular, chance = uniforms
        fresh = _student(radial, angular)

        # The first move stays put. It fills in the potentials with no second copy of them.
        is_first = number == 0
        trial = jnp.where(is_first, blocks, fresh)
        ln_way_back = _ln_student(blocks) - _ln_student(fresh)

        common, tried = potentials(trial)
        is_taken = is_first | (chance < jnp.exp(current - tried + ln_way_back))
        blocks = jnp.where(is_taken[:, None], trial, blocks)
        return blocks, common, jnp.where(is_taken, tried, current)

    start = blocks, jnp.zeros(()), jnp.zeros(len(blocks))
    blocks, common, by_block = jax.lax.fori_loop(0, count + 1, move, start)
    return blocks, common + by_block.sum()

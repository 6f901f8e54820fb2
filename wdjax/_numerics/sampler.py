"""NumPyro's NUTS kernel in one compiled loop, for targets that are already near a unit normal.

`numpyro.infer.MCMC` compiles again for new data; its functional kernel does not. The tuning
is an array, so a retry runs the same compiled code.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wdjax._numerics.interpolation import Numeric
from wdjax._runtime.fusing import IS_VECTORIZED, as_one_function

CHAINS = 4
# Beyond a wall the density is continued, this many e-folds down. A trajectory that strays is
# turned back by the usual forces and none of its points out there is chosen.
WALL_DEPTH = 50.0
_MOST_DENSE = 32
_SETTLING_MOVES = 8
# Stands for the potential at the start. The first move has no length and is always accepted, which
# fills in the potential and its gradient without compiling a second copy of them.
_UNKNOWN = 1e100


class Tuning(NamedTuple):
    """The settings of one run.

    Attributes:
        warmup: The moves in which the step is tuned, and which are not kept.
        thin: The moves to each draw that is kept.
        acceptance: The rate that the step is tuned for.
        strongest_force: The most by which the force on a coordinate may differ from a unit
            normal's; see `_with_limited_force`. None makes it a unit normal's, and leaves the
            gradient out of the compiled program.
        sweeps: The moves of each block of coordinates after each move of NUTS, where a fit has
            such blocks; see `gibbs.py`. None gives all the coordinates to NUTS.
    """

    warmup: Numeric
    thin: Numeric
    acceptance: Numeric
    largest_step: Numeric
    smallest_step: Numeric = 0.02
    strongest_force: Numeric | None = np.inf
    sweeps: Numeric | None = None

    @classmethod
    def trusting(cls, thin: int, step: float) -> "Tuning":
        """Return the settings for a target so near a unit normal that its force will do."""
        return cls(_SETTLING_MOVES, thin, 0.0, step, step, None)

    @classmethod
    def by_blocks(cls, thin: int, largest_step: float = 1.0) -> "Tuning":
        """Return the settings for a few coordinates, between whose moves many blocks have two."""
        return cls(20, thin, 0.6, largest_step, largest_step / 10, None, 2)


class Metric(NamedTuple):
    """A linear map of the sampler's coordinates, which does what a mass matrix would."""

    centre: Numeric
    scale: Numeric  # a matrix, or its diagonal where there are many dimensions

    @classmethod
    def unit(cls, dimensions: int) -> "Metric":
        scale = np.eye(dimensions) if dimensions <= _MOST_DENSE else np.ones(dimensions)
        return cls(np.zeros(dimensions), scale)

    @classmethod
    def of(cls, draws: np.ndarray) -> "Metric":
        flat = draws.reshape(-1, draws.shape[-1])
        if flat.shape[1] > _MOST_DENSE:
            return cls(flat.mean(axis=0), flat.std(axis=0) + 1e-4)
        covariance = np.atleast_2d(np.cov(flat.T)) + 1e-8 * np.eye(flat.shape[1])
        return cls(flat.mean(axis=0), np.linalg.cholesky(covariance))

    @classmethod
    def balanced(cls, draws: np.ndarray, gradients: np.ndarray) -> "Metric":
        """Return the map under which the draws and their gradients have the same covariance.

        It is exact for a normal from few draws, and for a skewed density it heeds the steep side
        too. The idea is that of the sampler nutpie.
        """
        first = cls.of(draws)
        if first.scale.ndim == 1:
            return first._replace(scale=np.sqrt(first.scale / (gradients.std(axis=0) + 1e-4)))
        values, vectors = np.linalg.eigh(np.atleast_2d(np.cov((gradients @ first.scale).T)))
        stretches = np.clip(np.maximum(values, 1e-9) ** -0.25, 0.45, 2.2)
        return first._replace(scale=first.scale @ vectors * stretches)

    def inverse(self, points: np.ndarray) -> np.ndarray:
        offsets = points - self.centre
        if self.scale.ndim == 1:
            return offsets / self.scale
        return np.linalg.solve(self.scale, offsets.T).T

    def __call__(self, z: Array) -> Array:
        if self.scale.ndim == 1:
            return self.centre + self.scale * z
        return self.centre + (self.scale * z[..., None, :]).sum(axis=-1)


class SamplerStats(NamedTuple):
    """By (chain, draw), under ArviZ's names."""

    diverging: Numeric
    energy: Numeric
    n_steps: Numeric
    acceptance_rate: Numeric
    step_size: Numeric
    lp: Numeric


class Gibbs(NamedTuple):
    """Further coordinates, which NUTS holds still, and which have moves of their own in between.

    Attributes:
        starts: Where they begin, by chain.
        move: Takes NUTS's position, these coordinates and a key. It returns their new values and
            the potential there.
    """

    starts: Array
    move: Callable[[Array, Array, Array], tuple[Array, Array]]


def _with_limited_force(
    potential: Callable, limit: Numeric | None, held: tuple[Array, ...], z: Array
) -> Array:
    """Return the potential, with a gradient that stays within `limit` of a unit normal's.

    A leapfrog step is reversible and keeps volume under any force that depends on position alone,
    and NUTS weighs its points by the true potential. So the draws are still exact, while a narrow
    spike or a cliff no longer throws a trajectory far off (Roberts & Tweedie 1996, Bernoulli 2,
    341, do the same for Langevin steps).
    """
    fixed = jax.lax.stop_gradient(z)
    if limit is None:
        value = potential(fixed, *held)
        limited = fixed
    else:
        value, gradient = jax.value_and_grad(potential)(fixed, *held)
        limited = fixed + jnp.clip(gradient - fixed, -limit, limit)
    return value + (limited * (z - fixed)).sum()  # which adds zero, with that gradient


def run_chains(
    potential: Callable,
    starts: Array,
    key: Array,
    tuning: Tuning,
    count: int,
    depth: int = 6,
    needed: Numeric | None = None,
    gibbs: Gibbs | None = None,
) -> tuple[Array, SamplerStats]:
    """Return positions (chain, draw, dimension), `count` from each start.

    If only the first `needed` of each chain will be read, the chains stop there. With `gibbs`,
    the potential takes its coordinates as a second argument, and they follow in each position.
    """
    from numpyro.infer.hmc import hmc
    from numpyro.infer.util import ParamInfo

    # It is traced once, though the kernel calls it in several places.
    potential = jax.jit(partial(_with_limited_force, potential, tuning.strongest_force))

    def chain(start: Array, key: Array, *held: Array) -> tuple[Array, SamplerStats]:
        begin, advance = hmc(potential_fn_gen=lambda *held: partial(potential, held), algo="NUTS")
        state = begin(
            ParamInfo(start, jnp.array(_UNKNOWN), jnp.zeros_like(start)),
            num_warmup=1,
            step_size=jnp.zeros(()),
            adapt_step_size=False,
            adapt_mass_matrix=False,
            max_tree_depth=(1, depth),
            trajectory_length=None,
            model_args=held,
            rng_key=key,
        )

        def step(i: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            state, held, rows, diverged = carry
            state = advance(state, held)
            if gibbs is not None:
                next_key, move_key = jax.random.split(state.rng_key)
                moved, energy = gibbs.move(state.z, held[0], move_key)
                held = (moved,)
                state = state._replace(potential_energy=energy, rng_key=next_key)
            warming, size = i < tuning.warmup, state.adapt_state.step_size
            # Robbins-Monro: the warp has done the mass matrix's work, so only the step is tuned.
            gain = jnp.where(warming, 4 / (i + 5), 0)
            tuned = size * jnp.exp(gain * (state.accept_prob - tuning.acceptance))
            tuned = jnp.clip(tuned, tuning.smallest_step, tuning.largest_step)
            tuned = jnp.where(i == 0, tuning.largest_step, tuned)
            state = state._replace(adapt_state=state.adapt_state._replace(step_size=tuned))
            slot, phase = jnp.divmod(jnp.maximum(i - tuning.warmup, 0), tuning.thin)
            diverged = state.diverging | (diverged & (phase > 0))
            stats = [diverged, state.energy, state.num_steps, state.accept_prob, size]
            row = jnp.concatenate([jnp.stack(stats), -state.potential_energy[None], state.z, *held])
            return state, held, jax.lax.dynamic_update_index_in_dim(rows, row, slot, 0), diverged

        width = len(SamplerStats._fields) + len(start) + sum(map(len, held))
        carry = (state, held, jnp.zeros((count, width)), jnp.array(False))
        moves = tuning.warmup + (count if needed is None else needed) * tuning.thin
        _, _, rows, _ = jax.lax.fori_loop(0, moves, step, carry)
        found = SamplerStats(*rows[:, :6].T)
        return rows[:, 6:], found._replace(
            diverging=found.diverging > 0, n_steps=found.n_steps.astype(jnp.int32)
        )

    by_chain = [starts, jax.random.split(key, len(starts))]
    if gibbs is not None:
        by_chain.append(gibbs.starts)
    # Vectorised lanes all wait for the longest tree, which pays only on an accelerator.
    if IS_VECTORIZED.get():
        return jax.vmap(chain)(*by_chain)
    return as_one_function(lambda *parts: jax.lax.map(lambda own: chain(*own), parts), *by_chain)

"""NumPyro's NUTS kernel in one compiled loop, for a density that is already near a unit normal.

`numpyro.infer.MCMC` compiles again for new data and for another number of draws. Here those are
arguments. A call does a bounded amount of work and returns the chain, so that Ctrl-C is heeded.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from wdjax._numerics.density import WALL_DEPTH, Density
from wdjax._numerics.metric import Metric
from wdjax._runtime.keys import Seed
from wdjax._runtime.trees import rows_in

AnyArray = np.ndarray | Array

DRAWS_PER_CALL = 250
_MAX_TREE_DEPTH = 7
_LARGEST_STEP = 1.2
_WORK_PER_CALL = 100_000  # leapfrog steps times their cost, which is about a third of a second
# This stands for a potential that is not known. A move of no length from it is always accepted,
# which fills in the potential and its gradient with no second copy of their code to compile.
_UNKNOWN = 1e100


class Tuning(NamedTuple):
    """The settings of a chain."""

    num_warmup: Int[AnyArray, "..."]  # moves in which the step is tuned, and which are not kept
    thinning: Int[AnyArray, "..."]  # moves to each draw that is kept
    target_accept_prob: Float[AnyArray, "..."]


class Chain(NamedTuple):
    """A chain between two calls.

    NUTS moves the first coordinates of `position`, as many as the metric has, and they are stored
    before the metric is applied. Any others belong to blocks that have moves of their own.
    """

    position: Float[AnyArray, "... coordinate"]
    metric: Metric
    seed: Seed
    tuning: Tuning
    num_samples: Int[AnyArray, "..."]
    step_size: Float[AnyArray, "..."]
    moves: Int[AnyArray, "..."]
    has_diverged: Bool[AnyArray, "..."]  # since the last draw that was kept

    @classmethod
    def starting(
        cls,
        positions: Float[np.ndarray, "chain coordinate"],
        metrics: Metric,
        seeds: Seed,
        tunings: Tuning,
        num_samples: Int[np.ndarray, " chain"],
    ) -> "Chain":
        """Return a stack of chains that have not moved yet."""
        moves = np.zeros(len(positions), int)
        step_sizes = _usual_step(tunings.target_accept_prob)
        return cls(positions, metrics, seeds, tunings, num_samples, step_sizes, moves, moves > 0)

    @property
    def is_finished(self) -> Bool[AnyArray, "..."]:
        return self.moves >= self.tuning.num_warmup + self.num_samples * self.tuning.thinning


class SamplerStats(NamedTuple):
    """The statistics of each draw, under ArviZ's names."""

    diverging: Bool[AnyArray, "..."]
    energy: Float[AnyArray, "..."] | None  # None where other moves change it too
    n_steps: Int[AnyArray, "..."]
    acceptance_rate: Float[AnyArray, "..."]
    step_size: Float[AnyArray, "..."]
    lp: Float[AnyArray, "..."]


class Moves(NamedTuple):
    """The draws of chains. As in `Chain`, they are before the metric, and so are the gradients."""

    positions: Float[AnyArray, "... draw coordinate"]
    gradients: Float[AnyArray, "... draw dimension"]
    stats: SamplerStats


class _Loop(NamedTuple):
    chain: Chain
    state: Any  # NumPyro's
    is_stale: Bool[Array, ""]  # whether the state's potential and gradient are not known
    steps: Int[Array, ""]
    kept: Int[Array, ""]
    draws: Moves


def _usual_step(target_accept_prob: Float[AnyArray, "..."]) -> Float[AnyArray, "..."]:
    """Return about the step at which a normal of a few dimensions has this acceptance."""
    return (1 - target_accept_prob) ** 0.5 * 2


def _potential(ln_density: Callable[..., Density], blocks: Array, level: Array, z: Array) -> Array:
    """Return minus ln of the density, wherever that is not zero.

    Elsewhere it is a unit normal's, raised so high that no point there is ever chosen. A trajectory
    that crosses one of the model's limits then turns back, where minus infinity would end it.
    """
    density = ln_density(z, blocks)
    return jnp.where(density.is_allowed, -density.ln, level + WALL_DEPTH + (z**2).sum() / 2)


def _tuned_step(chain: Chain, accept_prob: Array) -> Array:
    """Return the next step by Robbins and Monro's rule, which settles within a short warm-up."""
    target = chain.tuning.target_accept_prob
    gain = jnp.where(chain.moves < chain.tuning.num_warmup, 4 / (chain.moves + 5), 0)
    step_size = chain.step_size * jnp.exp(gain * (accept_prob - target))
    # Points beyond a limit lower the acceptance at any step, so the step has a floor.
    return jnp.clip(step_size, _usual_step(target) / 4, _LARGEST_STEP)


def _after_move(loop: _Loop, state: Any) -> _Loop:
    """Count a move of NUTS, and record its draw. One that is not kept is written over."""
    chain = loop.chain
    moves = chain.moves + 1
    sampled = moves - chain.tuning.num_warmup
    is_kept = (sampled > 0) & (sampled % chain.tuning.thinning == 0)
    # A chain that has found no allowed point has failed as surely as one that diverged.
    has_failed = state.diverging | ~(state.potential_energy < _UNKNOWN / 2)
    has_diverged = (chain.has_diverged | has_failed) & (sampled > 0)

    position = jnp.asarray(chain.position).at[: len(state.z)].set(state.z)
    stats = SamplerStats(
        has_diverged,
        state.energy,
        state.num_steps,
        state.accept_prob,
        chain.step_size,
        -state.potential_energy,
    )
    draws = jax.tree.map(
        lambda rows, row: jax.lax.dynamic_update_index_in_dim(
            rows, row.astype(rows.dtype), loop.kept, 0
        ),
        loop.draws,
        Moves(position, state.z_grad, stats),
    )
    chain = chain._replace(
        position=position,
        seed=Seed(jax.random.key_data(state.rng_key)),
        step_size=_tuned_step(chain, state.accept_prob),
        moves=moves,
        has_diverged=has_diverged & ~is_kept,
    )
    return loop._replace(chain=chain, kept=loop.kept + is_kept, draws=draws)


def advance(
    ln_density: Callable[[Array], Density],
    chain: Chain,
    cost: int,
    sweep: Callable[[Array, Array], Array] | None = None,
) -> tuple[Chain, Moves, Int[Array, ""]]:
    """Move a chain on, in compiled code. Return it, the draws that it made, and their count.

    Args:
        ln_density: Takes all the coordinates, after the metric.
        chain: Where the chain stands.
        cost: About how many microseconds a gradient takes, which bounds the work of the call.
        sweep: Moves any blocks, after each move of NUTS. It takes all the coordinates and a key,
            and returns the blocks' coordinates.
    """
    from numpyro.infer.hmc import hmc
    from numpyro.infer.util import ParamInfo

    dimensions = len(chain.metric.centre)

    @jax.jit  # so that it is traced once, though the kernel asks for it in several places
    def behind_metric(z: Array, blocks: Array) -> Density:
        return ln_density(jnp.concatenate([chain.metric(z), blocks]))

    def potential_given(blocks: Array, level: Array) -> Callable[[Array], Array]:
        return partial(_potential, behind_metric, blocks, level)

    initial_state, kernel = hmc(potential_fn_gen=potential_given, algo="NUTS")
    z, blocks = jnp.split(chain.position, [dimensions])
    # The kernel's own warm-up is its first move, and has one step. That serves for stale states.
    state = initial_state(
        ParamInfo(z, jnp.array(_UNKNOWN), jnp.zeros_like(z)),
        num_warmup=1,
        adapt_step_size=False,
        adapt_mass_matrix=False,
        max_tree_depth=(1, _MAX_TREE_DEPTH),
        trajectory_length=None,
        model_args=(blocks, jnp.zeros(())),
        rng_key=chain.seed.key(),
    )

    def moved(loop: _Loop) -> _Loop:
        loop = _after_move(loop, loop.state)
        if sweep is None:
            return loop
        sweep_key, next_key = jax.random.split(loop.chain.seed.key())
        z, blocks = jnp.split(loop.chain.position, [dimensions])
        blocks = sweep(jnp.concatenate([chain.metric(z), blocks]), sweep_key)
        swept = loop.chain._replace(
            position=jnp.concatenate([z, blocks]), seed=Seed(jax.random.key_data(next_key))
        )
        return loop._replace(chain=swept, is_stale=jnp.array(True))

    def step(loop: _Loop) -> _Loop:
        step_size = jnp.where(loop.is_stale, 0, loop.chain.step_size)
        state = loop.state._replace(
            i=jnp.where(loop.is_stale, 0, 1).astype(loop.state.i.dtype),
            potential_energy=jnp.where(loop.is_stale, _UNKNOWN, loop.state.potential_energy),
            adapt_state=loop.state.adapt_state._replace(step_size=step_size),
            rng_key=loop.chain.seed.key(),
        )
        level = state.potential_energy - (state.z**2).sum() / 2
        state = kernel(state, (loop.chain.position[dimensions:], level))
        after = loop._replace(
            state=state, is_stale=jnp.array(False), steps=loop.steps + state.num_steps
        )
        return jax.lax.cond(loop.is_stale, lambda same: same, moved, after)

    def has_work(loop: _Loop) -> Array:
        has_room = (loop.kept < DRAWS_PER_CALL) & (loop.steps < max(_WORK_PER_CALL // cost, 2))
        return has_room & ~loop.chain.is_finished

    types = SamplerStats(bool, float, jnp.int32, float, float, float)  # type: ignore[arg-type]
    draws = Moves(
        jnp.zeros((DRAWS_PER_CALL, len(chain.position))),
        jnp.zeros((DRAWS_PER_CALL, dimensions)),
        SamplerStats(*(jnp.zeros(DRAWS_PER_CALL, dtype) for dtype in types)),  # type: ignore[arg-type]
    )
    start = _Loop(chain, state, jnp.array(True), jnp.array(0), jnp.array(0), draws)
    end = jax.lax.while_loop(has_work, step, start)
    return end.chain, end.draws, end.kept


def run_chains(
    advance_rows: Callable[[Int[np.ndarray, " row"], Chain], tuple], chains: Chain
) -> Moves:
    """Run a stack of chains to their ends, and return their draws, padded with zeros.

    `advance_rows` is given the rows that have not ended, and their chains. It maps `advance`.
    """
    rows = np.arange(len(chains.moves))
    kept = np.zeros(len(rows), int)
    shape = len(rows), int(chains.num_samples.max())
    whole = None
    while len(rows):
        chains, latest, counts = advance_rows(rows, chains)
        if whole is None:
            whole = jax.tree.map(lambda a: np.zeros((*shape, *a.shape[2:]), a.dtype), latest)
        chain, draw = np.nonzero(np.arange(counts.max()) < counts[:, None])
        places = rows[chain], kept[rows[chain]] + draw
        for target, source in zip(jax.tree.leaves(whole), jax.tree.leaves(latest), strict=True):
            target[places] = source[chain, draw]
        kept[rows] += counts
        rows, chains = rows_in((rows, chains), ~chains.is_finished)
    assert whole is not None
    return whole

"""Having XLA's CPU backend compile many small operations as one function, not as a call each."""

from collections.abc import Callable
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata

Engine = TypeVar("Engine", bound=Callable[..., Any])
Value = TypeVar("Value")
FUSED: set[Callable[..., Any]] = set()
_WORTH_A_CALL = 256  # elements
# It is set while an engine is traced for an accelerator.
IS_VECTORIZED = ContextVar("is_vectorized", default=False)


def _first_element(leaf: Any) -> Any:
    if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        leaf = jax.random.key_data(leaf)
    return leaf.ravel()[:1].astype(jnp.float32).sum()


def as_one_function(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` so. It may hold no sort."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)

    inputs = [*traced.consts, *jax.tree.leaves(arguments)]
    places = [k for k, part in enumerate(inputs) if isinstance(part, jax.core.Tracer)]

    # jaxlib 0.10 aborts on an input that it has optimised away. So constants are no inputs, and a
    # spare output reads each of the rest.
    @jax.jit
    def whole(*variables: Any) -> tuple[list, Any]:
        given, split = dict(zip(places, variables, strict=True)), len(traced.consts)
        parts = [given.get(k, part) for k, part in enumerate(inputs)]
        outputs = jax.core.eval_jaxpr(traced.jaxpr, parts[:split], *parts[split:])
        return outputs, sum(map(_first_element, variables))

    marks = {"xla_cpu_small_call": "true", "inlineable": "false"}
    outputs = set_xla_metadata(whole(*(inputs[k] for k in places)), **marks)
    return jax.tree.unflatten(jax.tree.structure(shapes), jax.lax.optimization_barrier(outputs)[0])


def fused(engine: Engine) -> Engine:
    """Mark an engine to be compiled whole as one function on a CPU."""
    FUSED.add(engine)
    return engine


def computed(tree: Any) -> Any:
    """These arrays, each made by a loop of its own and not again inside those that read it.

    jaxlib 0.10 drops an `optimization_barrier` before it fuses, but fuses nothing across a call.
    """
    if not IS_VECTORIZED.get():
        tree = jax.tree.map(lambda own: _called(own) if own.size >= _WORTH_A_CALL else own, tree)
    return jax.lax.optimization_barrier(tree)


def as_table(values: Any) -> Any:
    """Return `computed(values)` for a table that is small but is read many times.

    XLA would work an entry out again at each look-up.
    """
    return values if IS_VECTORIZED.get() else _called(values)


def matrix_product(rows: Any, matrix: Any) -> Any:
    """Return `rows @ matrix`. Inside one function, XLA vectorises only a product with a vector."""
    if IS_VECTORIZED.get():
        return rows @ matrix
    return jax.lax.map(lambda row: row @ matrix, rows)


def only_if(is_needed: Any, compute: Callable[[], Value], otherwise: Value) -> Value:
    """Return `compute()` if it is needed. That must have no gradient.

    In a batch some row always needs it. There `lax.cond` would also copy all that it reads for
    each row, and so take every branch of any choice within it that the rows have in common.
    """
    if IS_VECTORIZED.get():
        return jax.tree.map(partial(jnp.where, is_needed), compute(), otherwise)
    return jax.lax.cond(is_needed, compute, lambda: otherwise)


@jax.custom_jvp
def _called(array: Any) -> Any:
    return set_xla_metadata(jax.jit(jnp.copy)(array), inlineable="false")


_called.defjvp(lambda primals, tangents: (_called(*primals), *tangents))

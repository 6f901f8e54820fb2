"""Running many fits in step, with like requests stacked into one call.

On a CPU the call is a loop over the stack, which saves the cost of a call for each fit. On
accelerators it is vectorised, and split between the devices.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextvars import copy_context
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from wdjax._runtime import programs
from wdjax._runtime.fusing import IN_LANES, LOOPED
from wdjax._runtime.packing import Packing, pack
from wdjax._runtime.programs import Request, Task, Value, joined, rows_in

_LOOP_LANES = 32
# Requests that would fill under 1 in this many lanes run on the CPU. They are mostly NUTS's last
# retries, whose long trees would hold up a whole batch of padding.
_FEWEST_SHARE = 16


def _blocks(stack: Request, lanes: int) -> Iterator[tuple[int, tuple]]:
    """Yield a count of fits and their arguments, padded so that one compilation serves."""
    for start in range(0, stack.size, lanes):
        rows = np.minimum(np.arange(start, start + lanes), stack.size - 1)
        yield min(lanes, stack.size - start), rows_in(stack.arguments, rows)


def _looped(function: Callable) -> Callable:
    function = jax.jit(function)  # so that asking for its shapes does not trace it twice

    def loop(shared: Any, count: Any, stack: tuple) -> Any:
        def lane(k: Any) -> Any:
            return function(shared, *jax.tree.map(lambda part: part[k], stack))

        def step(k: Any, found: Any) -> Any:
            return jax.tree.map(lambda whole, part: whole.at[k].set(part), found, lane(k))

        shapes = jax.eval_shape(lane, count)
        blank = jax.tree.map(lambda s: jnp.zeros((_LOOP_LANES, *s.shape), s.dtype), shapes)
        return jax.lax.fori_loop(0, count, step, blank)

    return loop


class Loop:
    """Engines that are marked for it run in a compiled loop, and the rest a fit at a time."""

    lanes = _LOOP_LANES

    def is_busy(self, request: Request) -> bool:
        return programs.is_compiling(request, _looped if request.engine in LOOPED else None)

    def each(self, stack: Request) -> Iterator:
        """Yield the digest of each block of results."""
        if stack.engine not in LOOPED or not stack.arguments:
            yield stack.digest(joined([programs.execute(stack, k) for k in range(stack.size)]))
            return
        for count, block in _blocks(stack, self.lanes):
            results = programs.call(stack, (np.array(count), block), _looped)
            yield stack.digest(rows_in(results, slice(count)))


def vectorized(stack: Request, devices: Sequence[Any]) -> tuple[Any, list]:
    """The jitted engine and digest, from packed arguments that are split between the devices.

    Once it is traced, the list holds the packing of its results.
    """
    packing, specs, results = Packing.of(stack.arguments), jax.sharding.PartitionSpec, []
    engine = stack._replace(arguments=()).function

    def lane(shared: Any, arguments: tuple) -> Any:
        (context := copy_context()).run(IN_LANES.set, True)
        return context.run(engine, shared, *arguments)

    def batch(shared: Any, matrices: dict) -> dict:
        found = stack.digest(jax.vmap(lane, in_axes=(None, 0))(shared, packing.unpack(matrices)))
        results.append(Packing.of(found))
        return pack(found, jnp)

    mesh, split = jax.sharding.Mesh(np.array(devices), ("fits",)), specs("fits")
    whole = jax.shard_map(
        batch, mesh=mesh, in_specs=(specs(), split), out_specs=split, check_vma=False
    )
    return jax.jit(whole), results


class Vector(NamedTuple):
    devices: tuple[Any, ...]
    lanes: int  # over all the devices

    def is_busy(self, _: Request) -> bool:
        return False

    def _resident(self, shared: Any) -> Any:
        """The tables, sent to the devices once. The original is held, to keep its id unique."""
        mesh = jax.sharding.Mesh(np.array(self.devices), ("fits",))
        everywhere = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())
        key = (tuple(map(id, shared)), self.devices)
        return programs.once(
            key, lambda: (jax.device_put(jax.device_get(shared), everywhere), shared)
        )[0]

    def each(self, stack: Request) -> Iterator:
        """Yield the digest of each block of results, which is made on the devices."""
        if stack.size * _FEWEST_SHARE < self.lanes or not stack.arguments:
            yield from Loop().each(stack)
            return
        key = (programs.signature(stack), self, stack.digest)
        for count, block in _blocks(stack, self.lanes):
            if count * _FEWEST_SHARE < self.lanes:
                yield from Loop().each(stack._replace(arguments=rows_in(block, slice(count))))
                continue
            program, results = programs.once(key, partial(vectorized, stack, self.devices))
            with programs.double_precision():
                matrices = jax.device_get(program(self._resident(stack.shared), pack(block, np)))
            yield rows_in(results[-1].unpack(matrices), slice(count))


def _kind(request: Request) -> tuple:
    """Return what requests must have in common to be joined: all but their arguments' values."""
    leaves, structure = jax.tree.flatten(request.arguments)
    tables = tuple(map(id, request.shared))
    shapes = tuple(leaf.shape[1:] for leaf in leaves)
    return request.engine, request.options, request.digest, tables, structure, shapes


def _answer(execute: Loop | Vector, requests: list[Request]) -> list:
    groups: dict[tuple, list[int]] = defaultdict(list)
    for index, request in enumerate(requests):
        groups[_kind(request) if request.arguments else (index,)].append(index)
    waiting = sorted(groups.values(), key=len, reverse=True)
    replies: list = [None] * len(requests)
    while waiting:
        # While another thread compiles one program, this one compiles the next.
        group = min(waiting, key=lambda members: execute.is_busy(requests[members[0]]))
        waiting.remove(group)
        arguments = joined([requests[index].arguments for index in group])
        results = joined(list(execute.each(requests[group[0]]._replace(arguments=arguments))))
        start = 0
        for index in group:
            replies[index] = rows_in(results, slice(start, start + requests[index].size))
            start += requests[index].size
    return replies


def run_together(tasks: Sequence[Task[Value]], execute: Loop | Vector) -> list[Value]:
    """Run the tasks in step, with their like requests joined."""
    return programs.drive(programs.together(tasks), partial(_answer, execute))

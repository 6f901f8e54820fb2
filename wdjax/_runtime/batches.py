"""Running many fits in step, with like requests stacked into one call.

On a CPU the call is a loop over the stack. On accelerators it is vectorised, and split between the
devices.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextvars import copy_context
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from wdjax._runtime import programs
from wdjax._runtime.fusing import FUSED, IN_LANES
from wdjax._runtime.packing import Packing, pack
from wdjax._runtime.programs import Request, Task, Value, joined, rows_in

# Requests that would fill under 1 in this many lanes run on the CPU. They are mostly NUTS's last
# retries, whose long trees would hold up a whole batch of padding.
_FEWEST_SHARE = 16


class Loop(NamedTuple):
    """Runs requests on the CPU, in this thread.

    Attributes:
        is_compiled: Whether the loop over rows is compiled too, which halves the time of a quick
            row. Without that, a table calls the programs of a single fit, and compiles no others.
    """

    is_compiled: bool = False

    @property
    def lanes(self) -> int:
        return programs.LOOP_ROWS

    def _as_run(self, request: Request) -> Request:
        can_loop = request.engine in FUSED and bool(request.arguments)
        return request._replace(is_looped=self.is_compiled and can_loop)

    def is_busy(self, request: Request) -> bool:
        return programs.is_compiling(self._as_run(request))

    def each(self, stack: Request) -> Iterator:
        """Yield the digest of each block of results."""
        for block in self._as_run(stack).in_parts(self.lanes):
            yield stack.digest(programs.call(block))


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
        for block in stack.in_parts(self.lanes):
            if block.size * _FEWEST_SHARE < self.lanes:
                yield from Loop().each(block)
                continue
            packed = pack(block.padded_arguments(self.lanes), np)
            program, results = programs.once(key, partial(vectorized, stack, self.devices))
            with programs.double_precision():
                matrices = jax.device_get(program(self._resident(stack.shared), packed))
            yield rows_in(results[-1].unpack(matrices), slice(block.size))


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

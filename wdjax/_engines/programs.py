"""Compiling the engines once each, and running them for one fit or for many at a time.

A fit is a generator that yields `Request`s and is sent their results. The same fit can then be
run alone on a CPU, or in step with others whose requests are stacked for an accelerator.
"""

import contextlib
import inspect
import threading
from collections import defaultdict
from collections.abc import Callable, Generator, Iterator, Sequence
from functools import cache, partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from wdjax._engines import cache as disk
from wdjax._engines.keys import make_key

Result = dict[str, np.ndarray]
Value = TypeVar("Value")


class Seed(NamedTuple):
    """Stands for a random key among a request's arguments."""

    words: np.ndarray

    @classmethod
    def of(cls, seed: int, row: int, attempt: int = 0) -> "Seed":
        return cls(np.array([seed, row, attempt], dtype=np.uint64))


class Request(NamedTuple):
    engine: Callable[..., Any]
    shared: Any  # the tables; requests are stacked only with those that hold the very same ones
    arguments: tuple
    options: tuple[tuple[str, Any], ...] = ()  # keywords fixed at compilation


Task = Generator[Request, Result, Value]

_programs: dict[tuple, Any] = {}
_locks: dict[tuple, threading.Lock] = {}
_CPU_OPTIONS = {
    # Library calls inside a loop keep XLA from compiling the loop as one function.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # The older emitters, where jaxlib still has them, compile in two thirds of the time.
    "xla_cpu_use_fusion_emitters": False,
    # Workers have a core each, and the arrays are too small to share out.
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}


@contextlib.contextmanager
def double_precision() -> Iterator[None]:
    """The settings that the engines need, for this thread only."""
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.disable_jit(False),
    ):
        yield


@cache
def cpu() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        return jax.local_devices()[0]


def on_cpu(tree: Value) -> Value:
    with jax.enable_x64(True):
        return jax.device_put(jax.tree.map(lambda leaf: np.asarray(leaf, float), tree), cpu())


def _compile_for_cpu(lowered: Any) -> Any:
    options = dict(_CPU_OPTIONS)
    while True:
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            unknown = [name for name in options if name in str(error)]
            if not unknown:
                raise
            del options[unknown[0]]


def _function(request: Request, vectorize: bool) -> Callable[..., Result]:
    options = dict(request.options)
    if "vectorize" in inspect.signature(request.engine).parameters:
        options["vectorize"] = vectorize

    def function(shared: Any, *arguments: Any) -> Result:
        keyed = [make_key(a.words) if isinstance(a, Seed) else a for a in arguments]
        return request.engine(shared, *keyed, **options)

    return function


def _signature(request: Request) -> tuple:
    leaves, structure = jax.tree.flatten((request.shared, request.arguments))
    return request.engine, request.options, structure, tuple(leaf.shape for leaf in leaves)


def _once(signature: tuple, build: Callable[[], Any]) -> Any:
    if signature not in _programs:
        with _locks.setdefault(signature, threading.Lock()):
            if signature not in _programs:
                _programs[signature] = build()
    return _programs[signature]


def _build_single(request: Request, signature: tuple) -> Any:
    name = repr((request.engine.__module__, request.engine.__name__, signature[1:], cpu()))
    program = disk.load(name, cpu())
    if program is None:
        with double_precision():
            lowered = jax.jit(_function(request, False)).lower(request.shared, *request.arguments)
            program = _compile_for_cpu(lowered)
        disk.store(name, program)
    return program


def execute(request: Request) -> Result:
    signature = _signature(request)
    program = _once(signature, partial(_build_single, request, signature))
    with jax.enable_x64(True):
        result = program(request.shared, *request.arguments)
        return {name: np.asarray(part) for name, part in result.items()}


def run(task: Task[Value], answer: Callable[[Any], Result] | None = None) -> Value:
    """Run one fit to its end on the CPU."""
    try:
        request = next(task)
        while True:
            request = task.send((answer or execute)(request))
    except StopIteration as end:
        return end.value


def vectorized(request: Request, devices: Sequence[Any]) -> Any:
    """The jitted engine over a leading axis of its arguments, which is split between devices."""
    count, specs = len(request.arguments), jax.sharding.PartitionSpec
    return jax.jit(
        jax.shard_map(
            jax.vmap(_function(request, True), in_axes=(None, *[0] * count)),
            mesh=jax.sharding.Mesh(np.array(devices), ("fits",)),
            in_specs=(specs(), *[specs("fits")] * count),
            out_specs=specs("fits"),
            check_vma=False,
        )
    )


def _execute_stacked(requests: list[Request], devices: Sequence[Any], lanes: int) -> list[Result]:
    first = requests[0]
    signature = (*_signature(first), tuple(devices), lanes)
    program = _once(signature, partial(vectorized, first, devices))
    shared, results = jax.device_get(first.shared), []
    for start in range(0, len(requests), lanes):
        batch = [request.arguments for request in requests[start : start + lanes]]
        # Always the same number of lanes, so one compilation serves every batch.
        padded = batch + batch[-1:] * (lanes - len(batch))
        with double_precision():
            stacked = jax.device_get(
                program(shared, *jax.tree.map(lambda *a: np.stack(a), *padded))
            )
        results += [{name: part[k] for name, part in stacked.items()} for k in range(len(batch))]
    return results


def run_together(tasks: Sequence[Task[Value]], devices: Sequence[Any], lanes: int) -> list[Value]:
    """Run fits in step, with like requests stacked into batches of `lanes` over the devices."""
    values: dict[int, Value] = {}
    replies: dict[int, Any] = dict.fromkeys(range(len(tasks)))
    while replies:
        groups: dict[tuple, dict[int, Request]] = defaultdict(dict)
        for index, reply in replies.items():
            try:
                request = tasks[index].send(reply)
                tables = tuple(map(id, jax.tree.leaves(request.shared)))
                groups[tables, _signature(request)][index] = request
            except StopIteration as end:
                values[index] = end.value
        replies = {}
        for group in groups.values():
            results = _execute_stacked(list(group.values()), devices, lanes)
            replies.update(zip(group, results, strict=True))
    return [values[index] for index in range(len(tasks))]

"""Compiling each engine once for the CPU, and running it.

An *engine* is a function of JAX arrays. Its first argument is the model's tables, its other
arguments belong to one fit, and its keywords are static.
"""

import contextlib
import threading
import time
import uuid
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future
from functools import cache, partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from wdjax._runtime import cache as disk
from wdjax._runtime import notices
from wdjax._runtime.fusing import FUSED, as_one_function
from wdjax._runtime.trees import rows_in, stacked

Value = TypeVar("Value")
Reduction = Callable[[Any], Any]

LOOP_ROWS = 32
_programs: dict[Hashable, Any] = {}
_locks: dict[Hashable, threading.Lock] = {}
# Tracing imports NumPyro, and two threads that import it at once can each find it half made.
tracing = threading.Lock()
# This turns off the library calls that XLA cannot compile as a part of one function.
_FUSING_OPTION = "xla_cpu_experimental_ynn_fusion_type"
_CPU_OPTIONS: dict[str, Any] = {
    _FUSING_OPTION: "",
    # The older emitters, where jaxlib still has them, compile in two thirds of the time.
    "xla_cpu_use_fusion_emitters": False,
    # Higher levels take a quarter longer to compile, and run no faster.
    "xla_backend_optimization_level": 1,
    # Workers have a core each, and the arrays are too small to share out.
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}


class Batch(NamedTuple):
    """The calls of one engine for a stack of fits."""

    engine: Callable[..., Any]
    tables: Any
    arguments: tuple  # with a first axis of fits
    options: tuple[tuple[str, Hashable], ...] = ()  # the static keywords
    is_looped: bool = False  # whether its program takes up to `LOOP_ROWS` rows, and not just one

    @property
    def size(self) -> int:
        return len(jax.tree.leaves(self.arguments)[0]) if self.arguments else 1

    @property
    def function(self) -> Callable[..., Any]:
        return partial(self.engine, **dict(self.options))

    @property
    def signature(self) -> tuple:
        """Return all that its compiled program depends on."""
        tables, layout = jax.tree.flatten(self.tables)
        stacks, structure = jax.tree.flatten(self.arguments)
        table_shapes = tuple(table.shape for table in tables)
        row_types = tuple((stack.shape[1:], stack.dtype) for stack in stacks)
        return self.engine, self.is_looped, self.options, layout, structure, table_shapes, row_types

    def in_parts(self, most_rows: int) -> list["Batch"]:
        starts = range(0, self.size, most_rows)
        parts = (rows_in(self.arguments, slice(start, start + most_rows)) for start in starts)
        return [self._replace(arguments=part) for part in parts]

    def padded_arguments(self, rows: int) -> tuple:
        """Return them with the last row repeated, so that one compilation serves any number."""
        return rows_in(self.arguments, np.minimum(np.arange(rows), self.size - 1))


@contextlib.contextmanager
def double_precision() -> Iterator[None]:
    """Apply the settings that the engines need, to this thread only."""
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
        return jax.device_put(jax.tree.map(lambda leaf: np.array(leaf, float), tree), cpu())


def in_a_thread(function: Callable[..., Value], *arguments: Any) -> Future[Value]:
    """Call the function in a new thread. An executor would refuse once the main one has ended."""
    future: Future[Value] = Future()

    def work() -> None:
        try:
            future.set_result(function(*arguments))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work).start()
    return future


def once(key: Hashable, build: Callable[[], Value]) -> Value:
    """Return what `build` gave for this key. Only the first thread to ask calls it."""
    if key not in _programs:
        with _locks.setdefault(key, threading.Lock()):
            if key not in _programs:
                _programs[key] = build()
    return _programs[key]


@double_precision()
def _compile_for_cpu(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    options = dict(_CPU_OPTIONS)
    while True:
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            unknown = [name for name in options if name in str(error)]
            if not unknown:
                raise
            del options[unknown[0]]


@cache
def _is_known(option: str) -> bool:
    """Return whether this JAX has an option of XLA's. None of them is documented."""
    try:
        jax.jit(jnp.negative).lower(np.zeros(())).compile({option: _CPU_OPTIONS[option]})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _over_rows(function: Callable, tables: Any, count: jax.Array, stack: tuple) -> Any:
    """Call the function for the first `count` rows of the stack, and leave the rest zero."""
    function = jax.jit(function)  # so that asking for its shapes does not trace it twice

    def at_row(row: jax.Array) -> Any:
        return function(tables, *rows_in(stack, row))

    def step(row: jax.Array, results: Any) -> Any:
        return jax.tree.map(lambda whole, part: whole.at[row].set(part), results, at_row(row))

    shapes = jax.eval_shape(at_row, count)
    blank = jax.tree.map(lambda one: jnp.zeros((LOOP_ROWS, *one.shape), one.dtype), shapes)
    return jax.lax.fori_loop(0, count, step, blank)


def _program_arguments(batch: Batch, row: int) -> tuple:
    if batch.is_looped:
        return batch.tables, np.array(batch.size), batch.padded_arguments(LOOP_ROWS)
    return batch.tables, *rows_in(batch.arguments, (row, ...))


def _build(batch: Batch, afresh: bool = False) -> jax.stages.Compiled:
    """Return the program from the cache on disk, or else compile it."""
    engine, *layout = batch.signature
    name = repr((engine.__module__, engine.__name__, layout, cpu()))
    # A program that reads none of its tables would follow JAX's default device.
    with tracing, double_precision(), jax.default_device(cpu()):
        if not afresh and (program := disk.load(name, cpu())) is not None:
            return program
        started = time.monotonic()
        function: Any = batch.function
        if batch.is_looped:
            function = partial(_over_rows, function)
        if batch.engine in FUSED and _is_known(_FUSING_OPTION):
            function = partial(as_one_function, function)
        if afresh:  # the name is part of the key in JAX's own cache
            function.__name__ = f"wdjax_{uuid.uuid4().hex}"
        lowered = jax.jit(function).lower(*_program_arguments(batch, 0))
    # Another thread compiles, so that this one can give notice, and heeds Ctrl-C.
    program = notices.awaited(in_a_thread(_compile_for_cpu, lowered), started, disk.is_on())
    disk.store(name, program)
    return program


def compiled(batch: Batch) -> jax.stages.Compiled:
    return once(batch.signature, partial(_build, batch))


def execute(batch: Batch) -> Any:
    """Return the results of a batch as NumPy arrays, with a first axis of its rows."""

    def results_of(program: jax.stages.Compiled) -> Any:
        with jax.enable_x64(True):
            if batch.is_looped:
                results = program(*_program_arguments(batch, 0))
                return rows_in(jax.tree.map(np.asarray, results), slice(batch.size))
            by_row = [program(*_program_arguments(batch, row)) for row in range(batch.size)]
            return stacked(by_row)

    try:
        return results_of(compiled(batch))
    except jax.errors.JaxRuntimeError:
        # A cached program can load and yet not run: one that came out of JAX's own cache is
        # stored without its kernels.
        key = batch.signature
        _programs[key] = once((*key, "afresh"), partial(_build, batch, afresh=True))
        return results_of(_programs[key])

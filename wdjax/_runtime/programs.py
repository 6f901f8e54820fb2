"""Compiling the engines once each, and running a fit on the CPU.

A fit is a generator that yields `Request`s and is sent their results. The same fit can then be
run alone, or in step with others whose requests are stacked.
"""

import contextlib
import importlib
import os
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar
from functools import cache, partial
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from wdjax._runtime import cache as disk
from wdjax._runtime import notices
from wdjax._runtime.fusing import FUSED, as_one_function

Value = TypeVar("Value")
Arguments = ParamSpec("Arguments")


def as_it_is(results: Any) -> Any:
    return results


class Request(NamedTuple):
    """A call of an engine for each of a stack of fits. Its answer has the same first axis."""

    engine: Callable[..., Any]
    shared: Any  # the tables; requests are joined only with those that hold the very same ones
    arguments: tuple  # with a first axis of fits
    options: tuple[tuple[str, Any], ...] = ()  # keywords fixed at compilation
    digest: Callable[[Any], Any] = as_it_is  # reduces a stack of results, on the device if it can
    is_looped: bool = False  # whether its program takes all its rows, up to `LOOP_ROWS`, at once

    @property
    def size(self) -> int:
        return len(jax.tree.leaves(self.arguments)[0]) if self.arguments else 1

    def function(self, *arguments: Any) -> Any:
        return self.engine(*arguments, **dict(self.options))

    def in_parts(self, most_rows: int) -> list["Request"]:
        starts = range(0, self.size, most_rows)
        parts = (rows_in(self.arguments, slice(start, start + most_rows)) for start in starts)
        return [self._replace(arguments=part) for part in parts]

    def padded_arguments(self, rows: int) -> tuple:
        """Return them with the last row repeated, so that one compilation serves any number."""
        return rows_in(self.arguments, np.minimum(np.arange(rows), self.size - 1))


def rows_in(tree: Value, rows: Any) -> Value:
    """Return these rows of every array in the tree."""
    return jax.tree.map(lambda part: part[rows], tree)


def joined(trees: Sequence[Value]) -> Value:
    """Return the trees as one, with their arrays joined along the first axis."""
    if len(trees) == 1:
        return trees[0]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *trees)


def stacked(trees: Iterable[Value]) -> Value:
    """Return the trees as one, with a new first axis."""
    return jax.tree.map(lambda *parts: np.array(parts), *trees)


Task = Generator[Request | list[Request], Any, Value]  # a list's are independent

_MOST_THREADS = 8
_BLOCK = 4096
LOOP_ROWS = 32
IS_ALONE = ContextVar("is_alone", default=False)  # while one fit has several cores to itself
_programs: dict[tuple, Any] = {}
_locks: dict[tuple, threading.Lock] = {}
# Tracing holds the GIL and compiling does not, so taking turns to trace starts a compiler sooner.
_tracing = threading.Lock()
_CPU_OPTIONS = {
    # Library calls inside a loop keep XLA from compiling the loop as one function.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # The older emitters, where jaxlib still has them, compile in two thirds of the time.
    "xla_cpu_use_fusion_emitters": False,
    # Higher levels take a quarter longer to compile, and run no faster.
    "xla_backend_optimization_level": 1,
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


def apart(function: Callable[..., Value], *arguments: Any) -> Future[Value]:
    """Call it in a new thread. An executor would refuse once the main thread has ended."""
    future: Future[Value] = Future()

    def work() -> None:
        try:
            future.set_result(function(*arguments))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work).start()
    return future


def on_cpu(tree: Value) -> Value:
    with jax.enable_x64(True):
        return jax.device_put(jax.tree.map(lambda leaf: np.array(leaf, float), tree), cpu())


@double_precision()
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


def signature(request: Request) -> tuple:
    """Return all that a compiled program depends on."""
    tables, layout = jax.tree.flatten(request.shared)
    stacks, structure = jax.tree.flatten(request.arguments)
    shapes = (*(leaf.shape for leaf in tables), *((leaf.shape[1:], leaf.dtype) for leaf in stacks))
    return request.engine, request.is_looped, request.options, layout, structure, shapes


def once(key: tuple, build: Callable[[], Any]) -> Any:
    if key not in _programs:
        with _locks.setdefault(key, threading.Lock()):
            if key not in _programs:
                _programs[key] = build()
    return _programs[key]


def is_compiling(request: Request) -> bool:
    lock = _locks.get(signature(request))
    return lock is not None and lock.locked()


def _over_rows(function: Callable, shared: Any, count: Any, stack: tuple) -> Any:
    """Call the function for the first `count` rows of the stack, and leave the rest zero."""
    function = jax.jit(function)  # so that asking for its shapes does not trace it twice

    def at_row(row: Any) -> Any:
        return function(shared, *rows_in(stack, row))

    def step(row: Any, results: Any) -> Any:
        return jax.tree.map(lambda whole, part: whole.at[row].set(part), results, at_row(row))

    shapes = jax.eval_shape(at_row, count)
    blank = jax.tree.map(lambda own: jnp.zeros((LOOP_ROWS, *own.shape), own.dtype), shapes)
    return jax.lax.fori_loop(0, count, step, blank)


def _calls(request: Request) -> list[tuple]:
    """Return the arguments of each call of its program, apart from the tables."""
    if request.is_looped:
        return [(np.array(request.size), request.padded_arguments(LOOP_ROWS))]
    return [rows_in(request.arguments, (row, ...)) for row in range(request.size)]


def _build(request: Request, afresh: bool = False) -> Any:
    """Return the program from the cache on disk, or else compile it."""
    engine, *layout = signature(request)
    name = repr((engine.__module__, engine.__name__, layout, cpu()))
    # A program that reads none of its tables would follow JAX's default device.
    with _tracing, double_precision(), jax.default_device(cpu()):
        if not afresh and (program := disk.load(name, cpu())) is not None:
            return program
        started = time.monotonic()
        function: Any = partial(request.function)
        if request.is_looped:
            function = partial(_over_rows, function)
        if request.engine in FUSED:
            function = partial(as_one_function, function)
        if afresh:  # the name is part of the key in JAX's own cache
            function.__name__ = f"wdjax_{uuid.uuid4().hex}"
        lowered = jax.jit(function).lower(request.shared, *_calls(request)[0])
        compiling = apart(_compile_for_cpu, lowered)
        # The next program will need it. Tracing imports its parts, and two threads that import
        # it at once can each find it half made, so this too is done under the lock.
        importlib.import_module("numpyro")
    disk.store(name, program := notices.awaited(compiling, started, disk.is_on()))
    return program


def compiled(request: Request) -> Any:
    return once(signature(request), partial(_build, request))


def call(request: Request) -> Any:
    """Return the results of a request."""

    def result_of(program: Any) -> Any:
        with jax.enable_x64(True):
            results = [program(request.shared, *arguments) for arguments in _calls(request)]
            if request.is_looped:
                return rows_in(jax.tree.map(np.asarray, results[0]), slice(request.size))
            return stacked(results)

    try:
        return result_of(compiled(request))
    except jax.errors.JaxRuntimeError:
        # A cached program can load and yet not run: one that came out of JAX's own cache is
        # stored without its kernels.
        key = signature(request)
        _programs[key] = once((*key, "afresh"), partial(_build, request, afresh=True))
        return result_of(_programs[key])


def each(
    engine: Callable[..., Any],
    tables: Any,
    *stacks: Any,
    digest: Any = as_it_is,
    **options: Any,
) -> Task[Any]:
    """Call an engine, compiled, for each row of the stacks. Its keywords are static."""
    return (yield Request(engine, tables, stacks, tuple(options.items()), digest))


def request(
    engine: Callable[Arguments, Value], *arguments: Arguments.args, **options: Arguments.kwargs
) -> Task[Value]:
    """Call an engine once, compiled. Its first argument is the tables."""
    stacks = jax.tree.map(lambda part: np.asarray(part)[None], arguments[1:])
    results = yield Request(engine, arguments[0], stacks, tuple(options.items()))
    return jax.tree.map(lambda part: part[0, ...], results)


def in_blocks(engine: Callable[..., Any], tables: Any, *columns: Any, **options: Any) -> Task[Any]:
    """Call an engine that works element by element, with one compilation for any length."""
    length = len(columns[0])
    blocks = [np.resize(column, (-(-length // _BLOCK), _BLOCK)) for column in columns]
    results = yield from each(engine, tables, *blocks, **options)
    return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[:length], results)


def together(tasks: Iterable[Task[Value]]) -> Task[list[Value]]:
    """Independent tasks as one, which makes their requests side by side."""
    waiting, values = list(tasks), {}
    replies: dict[int, Any] = dict.fromkeys(range(len(waiting)))
    while True:
        asked = {}
        for k, reply in replies.items():
            try:
                asked[k] = waiting[k].send(reply)
            except StopIteration as end:
                values[k] = end.value
        if not asked:
            return [values[k] for k in range(len(waiting))]
        lists = (own if isinstance(own, list) else [own] for own in asked.values())
        answers = iter((yield [one for own in lists for one in own]))
        replies = {
            k: [next(answers) for _ in own] if isinstance(own, list) else next(answers)
            for k, own in asked.items()
        }


@cache
def _cores() -> int:
    try:
        import loky
    except RuntimeError:  # it cannot be imported once the main thread has ended
        return 1
    return loky.cpu_count()


@cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """Return the threads of this process. A forked one does not have its parent's."""
    return ThreadPoolExecutor(_MOST_THREADS, "wdjax")


def _on_a_helper(work: Callable[[], None]) -> Future[None]:
    """Call it in a thread that is kept, since a fit's many steps would each wait for a new one."""
    try:
        return _helpers(os.getpid()).submit(work)
    except RuntimeError:  # the main thread has ended
        return apart(work)


def _side_by_side(requests: list[Request]) -> list:
    """Answer the requests, with a thread on each core. Compiled code releases the GIL."""
    by_row = [request.in_parts(1) for request in requests]
    jobs = [(k, row) for k, request in enumerate(requests) for row in range(request.size)]
    results: list[list] = [[None] * request.size for request in requests]
    waiting = deque(sorted(jobs, key=lambda job: job[1]))

    def work() -> None:
        while True:
            try:
                k, row = waiting.popleft()
            except IndexError:
                return
            results[k][row] = call(by_row[k][row])

    threads = min(_cores(), len(jobs), _MOST_THREADS) if len(jobs) > 1 else 1
    helpers = [_on_a_helper(work) for _ in range(threads - 1)]
    try:
        work()
    finally:
        waiting.clear()
        for helper in helpers:
            helper.result()
    return [request.digest(joined(rows)) for request, rows in zip(requests, results, strict=True)]


def drive(task: Task[Value], answer: Callable[[list[Request]], list]) -> Value:
    """Run a task to its end, with this function to answer its requests."""
    try:
        asked = next(task)
        while True:
            asked = task.send(answer(asked) if isinstance(asked, list) else answer([asked])[0])
    except StopIteration as end:
        return end.value


def run(task: Task[Value], meanwhile: Callable[[], Any] | None = None) -> Value:
    """Run one fit to its end on the CPU.

    `meanwhile` is called whenever the fit is about to wait for another thread's compilation.
    """

    def answer(requests: list[Request]) -> list:
        if meanwhile is not None and any(map(is_compiling, requests)):
            meanwhile()
        return _side_by_side(requests)

    token = IS_ALONE.set(_cores() > 1)
    try:
        return drive(task, answer)
    finally:
        IS_ALONE.reset(token)

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from wdjax._runtime import batches, programs
from wdjax._runtime.fusing import fused
from wdjax._runtime.programs import request


@fused
def scaled(tables, x, unused):
    """The loop is given an input that the compiler then finds it does not need."""
    total = jax.lax.fori_loop(0, 3, lambda _, y: (y + tables[0] * x, jnp.sin(unused))[0], 0 * x)
    return {"y": total}


def task(tables, x):
    first = yield from request(scaled, tables, np.array(x), np.zeros(2))
    if x % 2:
        return float(first["y"])
    return float((yield from request(scaled, tables, first["y"], np.zeros(2)))["y"])


@pytest.mark.parametrize(
    "execute",
    [batches.Loop(), batches.Loop(is_compiled=True), batches.Vector(tuple(jax.devices()), 8)],
)
def test_each_fit_gets_its_own_answers(execute):
    tables = [programs.on_cpu((1.0, 5.0)), programs.on_cpu((2.0, 5.0))]
    tasks = [task(tables[k % 3 == 0], float(k)) for k in range(70)]
    expected = [k * (6 if k % 3 == 0 else 3) ** (2 - k % 2) for k in range(70)]
    assert batches.run_together(tasks, execute) == expected


def test_stragglers_hold_up_no_accelerator(monkeypatch):
    monkeypatch.setattr(batches, "vectorized", None)
    execute = batches.Vector(tuple(jax.devices()), 64)
    assert batches.run_together([task(programs.on_cpu((1.0, 5.0)), 1.0)], execute) == [3]


@pytest.mark.parametrize(
    "run", [programs.run, lambda own: batches.run_together([own], batches.Loop())[0]]
)
def test_tasks_within_tasks(run):
    tables = programs.on_cpu((1.0, 5.0))
    inner = [programs.together(task(tables, 1.0 * k) for k in range(n)) for n in (3, 0, 2)]
    assert run(programs.together(inner)) == [[0, 3, 18], [], [0, 3]]

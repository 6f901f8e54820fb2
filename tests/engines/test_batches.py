import threading
from concurrent.futures import CancelledError, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from wdjax._runtime import accelerator, batches, programs
from wdjax._runtime.fusing import fused
from wdjax._runtime.held import Held, fetched
from wdjax._runtime.keys import Seed
from wdjax._runtime.threads import Loop


@fused
def scaled(tables, x, unused):
    """The loop is given an input that the compiler then finds it does not need."""
    total = jax.lax.fori_loop(0, 3, lambda _, y: (y + tables[0] * x, jnp.sin(unused))[0], 0 * x)
    return {"y": total}


def tripled(count):
    tables = programs.on_cpu((1.0, 5.0))
    return batches.each(scaled, tables, np.arange(1.0 * count), np.zeros((count, 2)))["y"].tolist()


@pytest.mark.parametrize(
    "executor",
    [None, Loop(), Loop(is_long=True), accelerator.Vector(jax.devices()[0], 8)],
)
def test_each_row_gets_its_own_answer(executor):
    with batches.using(executor):
        assert tripled(70) == [3 * k for k in range(70)]


def _looked_up(pool, rows):
    return pool[rows]


@pytest.mark.parametrize("executor", [None, accelerator.Vector(jax.devices()[0], 8)])
def test_held_rows_can_be_selected_and_passed_on(executor):
    tables = programs.on_cpu((1.0, 5.0))
    rows = np.array([19, 0, 7, 8, 8, 16, 3, 2, 11, 12])
    with batches.using(executor):
        once = batches.each_held(scaled, tables, np.arange(20.0), np.zeros((20, 2)))["y"]
        twice = batches.each(scaled, tables, once[rows], np.zeros((10, 2)))["y"]
        looked_up = batches.at_once(_looked_up, once[1:], rows[2:] - 1)
    assert isinstance(once, Held) == (executor is not None)
    assert twice.tolist() == (9 * rows).tolist()
    assert fetched(looked_up).tolist() == (3 * rows[2:]).tolist()


def test_only_stragglers_of_a_sequential_engine_leave_the_accelerator():
    @accelerator.sequential
    def chain(tables, x):
        return 2 * x

    with batches.using(accelerator.Vector(jax.devices()[0], 64)):
        few, many = (batches.each_held(chain, (), np.ones(count)) for count in (3, 4))
        other = batches.each_held(scaled, (np.ones(()),), np.ones(1), np.zeros((1, 2)))
    assert isinstance(few, np.ndarray)
    assert isinstance(many, Held) and isinstance(other["y"], Held)
    assert few.tolist() == fetched(many)[:3].tolist() == [2, 2, 2]


def test_tables_that_are_packed_anew_for_each_fit_are_copied_to_a_device_once():
    table = programs.on_cpu(1.0)
    packs = [(table, (table, np.array(number))) for number in range(3)]
    counts = []
    with batches.using(accelerator.Vector(jax.devices()[0], 8)):
        for tables in packs:
            batches.each(scaled, tables, np.ones(2), np.zeros((2, 2)))
            counts.append(len(programs._programs))
    assert len(set(counts)) == 1


def test_a_workers_thread_stops_when_it_is_told_to():
    stop = threading.Event()
    with ThreadPoolExecutor(1, initializer=batches.stop_when, initargs=(stop,)) as pool:
        assert pool.submit(tripled, 2).result() == [0, 3]
        stop.set()
        with pytest.raises(CancelledError):
            pool.submit(tripled, 2).result()
    assert tripled(2) == [0, 3]


def test_every_seed_row_and_stream_has_a_key_of_its_own():
    streams = [(), (0,), (1,), (1, 0)]
    seeds = [Seed.of(seed, range(3), *stream) for seed in (0, 1, 2**62) for stream in streams]
    assert len(np.unique(np.vstack([seed.words for seed in seeds]), axis=0)) == 36

import threading
from concurrent.futures import CancelledError, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from wdjax._runtime import accelerator, batches, programs
from wdjax._runtime.fusing import fused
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
    [None, Loop(), Loop(is_long=True), accelerator.Vector(tuple(jax.devices()), 8)],
)
def test_each_row_gets_its_own_answer(executor):
    with batches.using(executor):
        assert tripled(70) == [3 * k for k in range(70)]


def test_stragglers_hold_up_no_accelerator(monkeypatch):
    monkeypatch.setattr(accelerator, "vectorized", None)
    with batches.using(accelerator.Vector(tuple(jax.devices()), 64)):
        assert tripled(2) == [0, 3]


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

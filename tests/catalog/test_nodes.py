"""What goes wrong only on a large node, tried with stand-ins for one."""

import os
import sys

import pytest

from wdjax._catalog.running.workers import Placement, completed


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it counts threads in /proc")
def test_a_worker_starts_threads_for_its_share_of_the_cores_only(monkeypatch):
    def count_threads(_):
        import jax

        jax.numpy.ones(2).block_until_ready()
        return len(os.listdir("/proc/self/task"))

    monkeypatch.setenv("NPROC", "64")  # XLA takes this for the machine's cores
    monkeypatch.setattr("loky.cpu_count", lambda: 5)
    placement = Placement.of(5, None, "cpu", None)
    counts = [count for _, count in completed(count_threads, range(5), int, placement)]
    assert max(counts) < 64

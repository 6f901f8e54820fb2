import threading
import time

import jax
import pytest
from distributed import Client, LocalCluster

from wdjax._catalog.running import devices, workers

LOOPBACK = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}


class FakeDevice:
    def __init__(self, platform):
        self.platform = platform

    def memory_stats(self):
        return {"bytes_limit": 2**34}


@pytest.fixture
def cluster():
    with LocalCluster(n_workers=1, **LOOPBACK) as made:
        yield made


def run(client, work=abs):
    return dict(
        workers.completed(work, range(3), lambda k: k, workers.Placement.of(1, client, "cpu", None))
    )


def test_a_worker_with_another_wdjax_is_refused(cluster):
    with Client(cluster) as client:
        assert run(client) == {0: 0, 1: 1, 2: 2}
        client.run(lambda: setattr(__import__("wdjax"), "__version__", "0.0.1"))
        with pytest.raises(ValueError, match=r"worker has wdjax 0\.0\.1.*same version"):
            run(client)


def test_a_closed_client_is_named(cluster):
    with Client(cluster) as client:
        pass
    with pytest.raises(ValueError, match="scheduler is closed"):
        run(client)


@pytest.mark.slow
def test_a_scheduler_that_closes_is_not_called_a_dead_worker(cluster):
    with Client(cluster.scheduler_address, timeout=2) as client:
        threading.Timer(1, lambda: cluster.sync(cluster.scheduler.close)).start()
        with pytest.raises(ChildProcessError, match="scheduler closed during the run"):
            run(client, time.sleep)


@pytest.mark.parametrize(
    ("device", "is_for_systems", "lanes"),
    [("auto", False, 512), ("cpu", False, 0), ("auto", True, 0), ("accelerator", True, 16)],
)
def test_a_workers_gpu_gets_the_batch_and_the_chunk_of_a_local_one(
    cluster, monkeypatch, device, is_for_systems, lanes
):
    def lend_a_gpu():
        gpu = FakeDevice("gpu")
        jax.local_devices = lambda: [gpu]
        __import__("wdjax._catalog.running.devices", fromlist=["_"]).has_double_precision = bool

    monkeypatch.setattr(jax, "local_devices", None)  # the submitting process must not ask
    with Client(cluster) as client:
        client.run(lend_a_gpu)
        placement = workers.Placement.of(1, client, device, None, is_for_systems)
        remote = placement.with_remote_lanes()

    monkeypatch.setattr(jax, "local_devices", lambda: [FakeDevice("gpu")])
    monkeypatch.setattr(devices, "has_double_precision", bool)
    local = workers.Placement.of(1, None, device, None, is_for_systems)
    assert remote.lanes == local.lanes == lanes
    assert remote.chunk_size(8) == local.chunk_size(8) >= 4 * lanes


def test_a_worker_on_the_cpu_path_starts_only_the_cpu_and_then_frees_the_rest(cluster):
    def platforms(_):
        jax.devices()
        return jax.config.jax_platforms

    with Client(cluster) as client:
        client.run(lambda: jax.config.update("jax_platforms", "cuda,cpu"))
        on_cpu = workers.Placement.of(1, client, "cpu", None).devices
        assert client.submit(on_cpu.run, platforms, None).result() == "cpu"
        assert client.submit(lambda: jax.config.jax_platforms).result() == "cuda,cpu"


@pytest.mark.slow
def test_a_run_waits_for_a_worker_that_is_still_in_the_queue():
    with LocalCluster(n_workers=0, **LOOPBACK) as cluster, Client(cluster) as client:
        threading.Timer(0.2, cluster.scale, [1]).start()
        assert workers.Placement.of(1, client, "auto", 8).with_remote_lanes().lanes == 8


def test_a_device_without_double_precision_is_not_chosen(monkeypatch):
    assert devices.has_double_precision(jax.local_devices()[0])
    monkeypatch.setattr(jax, "local_devices", lambda: [FakeDevice("METAL")])
    assert workers.Placement.of(2, None, "auto", None).devices.choice == "cpu"
    with pytest.raises(ValueError, match=r"no double precision.*--device cpu"):
        workers.Placement.of(2, None, "accelerator", None)

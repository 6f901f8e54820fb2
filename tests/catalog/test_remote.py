import threading
import time

import jax
import pytest
from distributed import Client, LocalCluster

from wdjax._catalog.running import devices, workers


class FakeDevice:
    def __init__(self, platform):
        self.platform = platform

    def memory_stats(self):
        return {"bytes_limit": 2**34}


@pytest.fixture
def cluster():
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=1, **options) as made:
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


def test_each_worker_chooses_its_own_device(cluster, monkeypatch):
    def lend_a_gpu():
        gpu = FakeDevice("gpu")
        jax.local_devices = lambda: [gpu]
        __import__("wdjax._catalog.running.devices", fromlist=["_"]).has_double_precision = bool

    monkeypatch.setattr(jax, "local_devices", None)  # the submitting process must not ask
    with Client(cluster) as client:
        client.run(lend_a_gpu)
        chosen = [workers.Placement.of(1, client, kind, None).devices for kind in ("auto", "cpu")]
        found = [client.submit(devices.lanes).result() for devices in chosen]
    assert found == [512, 0]


def test_a_device_without_double_precision_is_not_chosen(monkeypatch):
    assert devices.has_double_precision(jax.local_devices()[0])
    monkeypatch.setattr(jax, "local_devices", lambda: [FakeDevice("METAL")])
    assert workers.Placement.of(2, None, "auto", None).devices.choice == "cpu"
    with pytest.raises(ValueError, match=r"no double precision.*--device cpu"):
        workers.Placement.of(2, None, "accelerator", None)

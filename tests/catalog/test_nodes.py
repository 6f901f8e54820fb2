"""What goes wrong only on a large node, tried with stand-ins for one."""

import contextlib
import errno
import os
import subprocess
import sys

import pytest
from distributed import Client

import wdjax
from tests.catalog.test_remote import LOOPBACK
from tests.paper import PAPER
from wdjax._catalog.running.workers import Placement, completed
from wdjax._io.paths import reserved


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it counts threads in /proc")
@pytest.mark.parametrize("is_dask", [False, True])
def test_a_worker_starts_threads_for_its_share_of_the_cores_only(is_dask, monkeypatch):
    def count_threads(_):
        import jax

        jax.numpy.ones(2).block_until_ready()
        return len(os.listdir("/proc/self/task"))

    monkeypatch.setenv("NPROC", "64")  # XLA takes this for the machine's cores
    monkeypatch.setattr("loky.cpu_count", lambda: 5)
    with contextlib.ExitStack() as stack:
        client = stack.enter_context(Client(n_workers=1, **LOOPBACK)) if is_dask else None
        placement = Placement.of(5, client, "cpu", None)
        counts = [count for _, count in completed(count_threads, range(5), int, placement)]
    assert max(counts) < 64


@pytest.mark.skipif(sys.platform == "win32", reason="it has no flock")
def test_a_killed_run_leaves_no_lock_where_there_is_no_flock(tmp_path, monkeypatch, caplog):
    def no_flock(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr("fcntl.flock", no_flock)
    (tmp_path / ".ages.ecsv.wdjax-lock").write_text("4321\nanother-node\n")
    with reserved(tmp_path / "ages.ecsv"):
        assert "cannot be locked" in caplog.text
    assert os.listdir(tmp_path) == []


BESIDE_A_GPU = """
import jax, wdjax
from jax.extend.backend import register_backend_factory

starts = []
register_backend_factory("lent", lambda: starts.append("lent"))  # JAX skips what makes no client
model = wdjax.Model.preset("Kiman_2022")
table = {"teff": [19250], "e_teff": [500], "logg": [8.16], "e_logg": [0.084]}
ages = [
    wdjax.fit_catalog(table, model, "grid", device="cpu")["total_age_median"][0] for _ in range(2)
]
assert starts == [] and jax.config.jax_platforms is None

assert jax.numpy.ones(2).sum() == 2 and starts == ["lent"]
ages.append(wdjax.fit_catalog(table, model, "grid", device="cpu")["total_age_median"][0])
assert len(set(ages)) == 1 and starts == ["lent"]
assert wdjax._runtime.programs.cpu() is jax.devices("cpu")[0]
"""


def test_the_cpu_path_starts_no_other_backend_and_leaves_them_to_the_user(monkeypatch):
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    subprocess.run([sys.executable, "-c", BESIDE_A_GPU], check=True)


def test_the_cpu_path_refuses_a_batch_size():
    with pytest.raises(ValueError, match=r"--batch-size.*leave it out"):
        wdjax.fit_catalog({"teff": [19250]}, device="cpu", batch_size=8)


@pytest.mark.slow
def test_several_threads_feed_an_accelerator_and_change_no_number():
    assert Placement.of(16, None, "accelerator", 8).workers == 2
    stars = wdjax.simulate(600, PAPER)
    one, several = (
        wdjax.fit_catalog(stars, PAPER, "grid", workers=workers, batch_size=8, progress=False)
        for workers in (1, 2)
    )
    assert one["total_age_median"].tolist() == several["total_age_median"].tolist()


@pytest.mark.slow
@pytest.mark.brief
def test_the_fast_method_and_stars_with_no_progenitor_are_mixed_alike_on_a_device(tmp_path):
    import xarray as xr

    stars = wdjax.simulate(6, PAPER, bands=["G", "BP", "RP"], atmosphere="unknown", limit=18)
    for band in ("G", "BP", "RP"):
        stars[band][:3] -= [0.4, 0.6, 0.9]  # too light to have evolved alone
    options = {"atmosphere": "unknown", "progress": False}
    draws = []
    for batch_size in (None, 4):
        path = tmp_path / f"{batch_size}.nc"
        ages = wdjax.fit_catalog(stars, PAPER, "fast", batch_size=batch_size, draws=path, **options)
        draws.append(xr.load_dataset(path, group="posterior"))
    assert 0 < ages["total_age_median"].mask.sum() < len(ages)
    assert ((ages["p_da"] > 0.05) & (ages["p_da"] < 0.95)).any()
    xr.testing.assert_allclose(*draws, rtol=1e-4)

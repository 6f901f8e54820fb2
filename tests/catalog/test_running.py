import errno
import json
import os
import signal
import subprocess
import sys
import threading
import time
from functools import partial

import jax
import numpy as np
import pytest
from astropy.table import Table

import wdjax
from tests import references
from tests.paper import PAPER, PAPER_OPTIONS, paper
from wdjax._catalog import stars
from wdjax._catalog.running import progress, workers
from wdjax._catalog.running.run import LONG_TABLE
from wdjax._results.inference_data import import_arviz
from wdjax._runtime import accelerator, programs
from wdjax._runtime.threads import Loop


def made_up(count):
    rng = np.random.default_rng(0)
    columns = {"teff": rng.uniform(6e3, 3e4, count), "logg": rng.uniform(7.6, 8.8, count)}
    return Table(
        columns | {"e_teff": [200] * count, "e_logg": [0.04] * count, "atmosphere": ["DA"] * count}
    )


def fit(table, method="grid", model=PAPER, **options):
    return wdjax.fit_catalog(table, model, method=method, progress=False, **options)


def same(a, b):
    return all(a[name].tolist() == b[name].tolist() for name in a.colnames[5:22] if name != "flags")


@pytest.mark.parametrize("method", [pytest.param("nuts", marks=pytest.mark.slow), "grid", "fast"])
def test_every_row_has_a_result_or_a_reason(method, capsys):
    table = made_up(5)
    table["teff"][0], table["e_logg"][1], table["logg"][2:] = np.nan, 0, [9.8, 7.4, 8.2]
    table["Flags"] = "mine"
    found = wdjax.fit_catalog(table.to_pandas(), PAPER, method=method)
    assert found.colnames[:6] == table.colnames
    assert found["Flags"].tolist() == ["mine"] * 5
    assert [f.split(",")[0] for f in found["wdjax_flags"]] == [
        "bad_input",
        "bad_input",
        "off_tracks",
        "outside_ifmr",
        "",
    ]
    assert found["total_age_median"].mask.tolist() == [True] * 4 + [False]
    assert "logg error = 0" in found["reason"][1]
    assert json.loads(found.meta["model"])["ifmr"] == "Cummings_2018_MIST"
    assert "2  bad_input" in capsys.readouterr().err


@pytest.mark.slow
def test_numbers_do_not_depend_on_chunks_threads_or_processes(monkeypatch):
    table = made_up(24)
    expected = fit(table, "nuts", workers=1)
    monkeypatch.setattr(stars, "CHUNK_ROWS", 5)
    assert same(fit(table, "nuts", workers=2), expected)
    monkeypatch.setattr(workers, "_MOST_THREADS", 1)
    assert same(fit(table, "nuts", workers=2), expected)


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
@pytest.mark.parametrize("method", [pytest.param("nuts", marks=pytest.mark.slow), "grid"])
def test_draws_are_kept_for_arviz(method, suffix, tmp_path, monkeypatch):
    import xarray as xr

    monkeypatch.setattr(stars, "CHUNK_ROWS", 4)
    table, path = made_up(10), tmp_path / f"draws.{suffix}"
    table["teff"][3] = np.nan
    found = fit(table, method, draws=path)
    opened = (
        import_arviz().from_netcdf(str(path))
        if suffix == "nc"
        else xr.open_datatree(path, engine="zarr", consolidated=False)
    )
    medians = np.median(opened.posterior["cooling_age"], axis=(0, 1))
    np.testing.assert_allclose(medians, found["cooling_age_median"].filled(np.nan), rtol=1e-5)
    assert os.listdir(tmp_path) == [path.name]


def test_nothing_is_replaced_unless_asked(tmp_path):
    made_up(3).write(path := tmp_path / "stars.fits")
    with pytest.raises(ValueError, match="--overwrite"):
        fit(path, output=path)
    assert len(Table.read(path).colnames) == 5
    fit(path, output=path, overwrite=True)
    assert "Kiman" in wdjax.citations(Table.read(path))[0]


def test_a_row_of_a_long_table_has_the_numbers_that_it_has_in_a_short_one():
    table = made_up(LONG_TABLE)
    in_long, in_short = fit(table)[:40], fit(table[:40])
    assert in_long["flags"].tolist() == in_short["flags"].tolist()
    for name in ("total_age_median", "total_age_err_high", "final_mass_median"):
        np.testing.assert_allclose(in_long[name].filled(0), in_short[name].filled(0), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("batch_size", [None, 8])
def test_a_killed_run_resumes_to_the_same_table(batch_size, tmp_path, monkeypatch):
    """With a batch size it runs on three devices, and the table that it must match on one."""
    jax.devices()
    several = "--xla_force_host_platform_device_count=3"
    if batch_size:
        monkeypatch.setenv("XLA_FLAGS", f"{os.environ.get('XLA_FLAGS', '')} {several}")
    made_up(1500).write(source := tmp_path / "stars.ecsv")
    output = tmp_path / "ages.ecsv"
    command = [
        sys.executable,
        "-m",
        "wdjax",
        "catalog",
        source,
        "-o",
        output,
        "--method",
        "grid",
        "--workers",
        "1",
        *(["--batch-size", str(batch_size)] if batch_size else []),
        *PAPER_OPTIONS,
    ]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        while len(saved := list(tmp_path.glob("*work/*/*.npz"))) < 2:
            assert process.poll() is None
            time.sleep(0.01)
        process.kill()
    assert not output.exists()
    saved[0].write_bytes(b"damaged")
    command += ["--workers", "6"] if batch_size else []
    assert "Resuming" in subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert same(Table.read(output), fit(source, batch_size=batch_size))
    assert sorted(os.listdir(tmp_path)) == ["ages.ecsv", "stars.ecsv"]


@pytest.mark.parametrize("change", ["none", "model", "data"])
def test_a_full_disk_loses_nothing_and_other_work_is_not_reused(
    change, tmp_path, monkeypatch, capsys
):
    table, output, save = made_up(12), tmp_path / "ages.csv", progress.SavedWork.save
    monkeypatch.setattr(stars, "CHUNK_ROWS", 4)

    def fill_up(self, number, chunk):
        if number:
            raise OSError(errno.ENOSPC, "No space left on device")
        save(self, number, chunk)

    with (
        monkeypatch.context() as patch,
        pytest.raises(OSError, match=r"No space left.*rows are kept"),
    ):
        patch.setattr(progress.SavedWork, "save", fill_up)
        fit(table, output=output, workers=1)
    table["teff"][0] += change == "data"
    model = paper(feh=-1.0 * (change == "model") + 0.0)
    found = wdjax.fit_catalog(table, model, "grid", output=output)
    assert ("Resuming: 4 of 12" in capsys.readouterr().err) == (change == "none")
    assert same(found, fit(table, model=model))


def test_a_dead_worker_is_a_clear_error():
    placement = workers.Placement.of(5, None, "cpu", None)
    with pytest.raises(ChildProcessError, match="A worker died"):
        list(workers.completed(os._exit, range(5), lambda number: 1, placement))


@pytest.mark.slow
def test_dask_survives_losing_a_worker(tmp_path):
    from distributed import Client, LocalCluster

    table, killed = made_up(1200), []
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        victim = next(iter(client.run(os.getpid).values()))

        def kill_one():
            for _ in range(12000):
                if list(tmp_path.glob("*work/*/*.npz")):
                    killed.append(os.kill(victim, signal.SIGKILL))
                    return
                time.sleep(0.01)

        threading.Thread(target=kill_one, daemon=True).start()
        found = fit(table, output=tmp_path / "ages.fits", scheduler=cluster.scheduler_address)
    assert killed
    assert same(found, fit(table))


@pytest.mark.parametrize(
    ("method", "devices"), [pytest.param("nuts", 3, marks=pytest.mark.slow), ("grid", 3)]
)
@pytest.mark.slow
def test_the_accelerator_path_agrees_with_the_references(method, devices, tmp_path):
    rows = references.rows("single_star")[60:]
    Table(rows)["teff", "teff_err", "logg", "logg_err", "atmosphere"].write(tmp_path / "stars.csv")
    command = [
        "catalog",
        "stars.csv",
        "-o",
        "ages.ecsv",
        "--method",
        method,
        "--device",
        "accelerator",
        *PAPER_OPTIONS,
    ]
    several = f"--xla_force_host_platform_device_count={devices}"
    flags = {"XLA_FLAGS": f"{os.environ.get('XLA_FLAGS', '')} {several}"}
    subprocess.run(
        [sys.executable, "-m", "wdjax", *command], cwd=tmp_path, env=os.environ | flags, check=True
    )
    found = Table.read(tmp_path / "ages.ecsv")
    assert len(rows) == 60
    assert sum(bool(references.misses(*pair)) for pair in zip(found, rows, strict=True)) == 0


PRESET = wdjax.Model.preset("Empirical_2027")


@pytest.fixture
def lowered(monkeypatch):
    """Lower each program as a GPU would get it, and answer it on the CPU."""
    lowered = {}

    def lower(name, program, batch):
        if name not in lowered:
            with programs.double_precision():
                traced = program.trace(jax.device_get(batch.tables), *batch.arguments)
                text = traced.lower(lowering_platforms=("cuda",)).as_text()
            lowered[name] = text, traced.out_info

    def map_rows(_, batch, reduce):
        lower(batch.engine.__name__, accelerator.vectorized(batch.function, reduce), batch)
        return Loop().map(batch, reduce)

    def apply(_, batch):
        lower(batch.engine.__name__, jax.jit(batch.function), batch)
        yield batch.function(batch.tables, *batch.arguments)

    monkeypatch.setattr(accelerator.Vector, "map", map_rows)
    monkeypatch.setattr(accelerator.Vector, "apply", apply)
    return lowered


def gaia_rows(count, **options):
    return wdjax.simulate(count, PRESET, bands=["G", "BP", "RP"], limit=17.5, **options)


@pytest.mark.slow
def test_the_accelerator_path_gives_the_cpus_posteriors_of_gaia_rows_and_pairs(monkeypatch):
    def unoptimised(*arguments, plain=accelerator.vectorized):
        """Each program runs once or twice, and compiling is nearly all of its time."""
        program = plain(*arguments)
        return jax.jit(program, compiler_options={"xla_backend_optimization_level": 0})

    monkeypatch.setattr(accelerator, "vectorized", unoptimised)
    rows = gaia_rows(8)
    pairs = gaia_rows(2, kind="pairs")
    options = {"model": PRESET, "method": "grid", "progress": False, "workers": 1}
    for fit in (
        partial(wdjax.fit_catalog, rows),
        partial(wdjax.fit_coeval_catalog, pairs, "system"),
    ):
        on_cpu, in_lanes = fit(**options), fit(device="accelerator", batch_size=4, **options)
        assert in_lanes["flags"].tolist() == on_cpu["flags"].tolist()
        for part in ("median", "err_low", "err_high"):
            expected = on_cpu[f"total_age_{part}"].filled(0).tolist()
            assert in_lanes[f"total_age_{part}"].filled(0).tolist() == pytest.approx(
                expected, rel=0.02
            )


@pytest.mark.slow
def test_gaia_rows_and_pairs_lower_for_cuda_under_the_preset(lowered):
    options = {"model": PRESET, "device": "accelerator", "workers": 1, "progress": False}
    wdjax.fit_catalog(gaia_rows(2), **options)
    wdjax.fit_coeval_catalog(references.pairs()[0][0], "all", **options)
    assert lowered.keys() >= {
        "best_fit",
        "run_nuts",
        "mixed",
        "_digested",
        "age_curve",
        "run_coeval_nuts",
        "derive_member",
    }
    lines = (line for text, _ in lowered.values() for line in text.splitlines())
    products = [line for line in lines if "dot_general" in line]
    # A GPU would multiply single-precision matrices with only ten bits.
    assert products and not [line for line in products if "xf32>" in line]
    assert not [name for name, (text, _) in lowered.items() if "callback" in text]


@pytest.mark.slow
def test_the_moves_of_single_members_lower_for_cuda(lowered):
    stars = [wdjax.Star((9000 + 100 * k, 200), (8.1, 0.05)) for k in range(9)]
    wdjax.fit_coeval_catalog(stars, "all", PAPER, device="accelerator", workers=1, progress=False)
    assert "callback" not in lowered["run_coeval_nuts"][0]


@pytest.mark.slow
def test_the_accelerator_path_lowers_for_cuda(star, lowered):
    wdjax.fit_catalog([star], PAPER, device="accelerator", workers=1, progress=False)
    assert lowered.keys() >= {"measured_point", "integrate", "run_nuts"}
    assert not [name for name, (text, _) in lowered.items() if "callback" in text]
    text, _ = lowered["run_nuts"]
    assert "stablehlo.while" in text

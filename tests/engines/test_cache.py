import os
import subprocess
import sys

import numpy as np
import pytest

from wdjax._runtime import batches, cache, programs


def double(table, x):
    return {"y": table * x}


@pytest.fixture
def compilations(tmp_path, monkeypatch):
    """Runs a program as a new process would, and says how often it has been compiled."""
    monkeypatch.setenv("WDJAX_CACHE", str(tmp_path))
    calls, compile_for_cpu = [], programs._compile_for_cpu
    monkeypatch.setattr(
        programs, "_compile_for_cpu", lambda low: calls.append(1) or compile_for_cpu(low)
    )

    def run():
        monkeypatch.setattr(programs, "_programs", {})
        assert batches.call(double, programs.on_cpu(2.0), np.array(3.0))["y"] == 6
        return len(calls)

    return run


def test_a_later_process_compiles_nothing(compilations):
    assert [compilations(), compilations()] == [1, 1]


@pytest.mark.parametrize(
    "harm", [lambda p: p.write_bytes(p.read_bytes()[:-9]), lambda p: p.chmod(0o666)]
)
def test_an_entry_that_is_corrupt_or_open_to_others_is_replaced(compilations, tmp_path, harm):
    compilations()
    harm(next(tmp_path.rglob("*.xla")))
    assert [compilations(), compilations()] == [2, 2]


def test_another_processor_gets_its_own_entry(compilations, monkeypatch):
    compilations()
    monkeypatch.setattr(cache, "_machine", lambda: "another")
    assert compilations() == 2


@pytest.mark.parametrize("place", ["off", "a-file"])
def test_off_or_unwritable_costs_only_time(compilations, tmp_path, monkeypatch, place):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a-file").touch()
    monkeypatch.setenv("WDJAX_CACHE", place)
    assert [compilations(), compilations()] == [1, 2]
    assert not list(tmp_path.rglob("*.xla"))


def in_a_process(code, **variables):
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_jaxs_own_cache_breaks_no_later_run(tmp_path):
    code = """
import numpy as np
from wdjax._runtime import batches, programs
def engine(table, x): return {"y": (table * x).sum()}
print(batches.call(engine, programs.on_cpu(2.0), np.arange(3.0))["y"])
"""
    jaxs = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    printed = [in_a_process(code, WDJAX_CACHE=str(tmp_path / own), **jaxs) for own in "ABBB"]
    assert printed == ["6.0\n"] * 4


@pytest.mark.slow
def test_the_3d_correction_stays_off_the_default_device():
    code = """
import jax, wdjax
from wdjax._runtime import programs
from wdjax._inference.single.fit import screen_star
jax.config.update("jax_default_device", jax.devices()[1])
star = wdjax.Star((9000, 100), (8.2, 0.05))
screen_star(star, wdjax.Model.preset("Kiman_2022", correct_3d=True))
outputs = jax.tree.leaves([p.output_shardings for p in programs._programs.values()])
print({device.id for output in outputs for device in output.device_set})
"""
    flags = "--xla_force_host_platform_device_count=2"
    assert in_a_process(code, XLA_FLAGS=flags, WDJAX_CACHE="off") == "{0}\n"


@pytest.mark.slow
def test_a_thread_can_compile_after_the_main_one_has_ended():
    code = """
import threading, numpy as np, numpyro  # SciPy cannot be imported any later
from wdjax._runtime import batches, programs
def double(table, x): return table * x
def work():
    threading.main_thread().join()
    print(batches.call(double, programs.on_cpu(2.0), np.array(3.0)))
threading.Thread(target=work).start()
"""
    assert in_a_process(code, WDJAX_CACHE="off") == "6.0\n"


def test_many_rows_are_run_after_the_main_one_has_ended():
    code = """
import threading, numpy as np, numpyro
from wdjax._runtime import batches, programs
batches._cores = lambda: 2
def double(table, x): return table * x
def show():
    print(batches.each(double, programs.on_cpu(2.0), np.arange(3.0)).tolist())
show()
threading.Thread(target=lambda: (threading.main_thread().join(), show())).start()
"""
    assert in_a_process(code, WDJAX_CACHE="off") == "[0.0, 2.0, 4.0]\n" * 2

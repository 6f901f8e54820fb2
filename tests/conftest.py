import gc
import os
import warnings
from pathlib import Path

import jax
import pytest
from hypothesis import settings

import wdjax
from wdjax._runtime import cache, programs

os.environ["MPLBACKEND"] = "Agg"
# The user's own fits must not find the slower programs of `brief` tests in the cache.
if (cached := cache._folder()) is not None and cached.parent.name != "tests":
    os.environ["WDJAX_CACHE"] = str(cached.parent / "tests")
gc.set_threshold(50_000)  # JAX's traces fill the heap, which makes each collection slow
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def quiet_cautions():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", wdjax.FitWarning)
        yield


@pytest.fixture(autouse=True)
def quick_compiling(request, monkeypatch):
    """That takes a third off the time to compile, and a program then runs three times as long."""
    if request.node.get_closest_marker("brief"):
        monkeypatch.setitem(programs._CPU_OPTIONS, "xla_backend_optimization_level", 0)


@pytest.fixture(autouse=True, scope="module")
def programs_released():
    """One process that kept every module's traces and programs would grow beyond 10 GB."""
    yield
    programs._programs.clear()
    jax.clear_caches()
    gc.collect()


@pytest.fixture
def star():
    return wdjax.Star(teff=(19250, 500), logg=(8.16, 0.084))


@pytest.fixture
def catalogues():
    folder = Path(os.environ.get("WDJAX_TEST_DATA", "none")) / "catalogues"
    if not folder.is_dir():
        pytest.skip("the published catalogues may not be redistributed; set WDJAX_TEST_DATA")
    return folder


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="run the slow tests too")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--slow") or config.getoption("markexpr"):
        return
    left_out = {test for test in items if test.get_closest_marker("slow")}
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = [test for test in items if test not in left_out]

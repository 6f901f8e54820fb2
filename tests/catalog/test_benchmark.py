"""The accelerator's benchmark, on a few rows. Nothing here is timed."""

import numpy as np
import pytest
from astropy.table import MaskedColumn, Table

import wdjax
from benchmarks import accelerator, host
from tests.paper import PAPER
from wdjax._runtime import programs
from wdjax._runtime.held import Held


@pytest.mark.slow
@pytest.mark.parametrize("method", ["grid", "nuts"])
def test_the_host_mixes_no_draws_and_the_record_stands_for_the_device(method, monkeypatch):
    fetched = []

    def on_host(held, plain=Held.on_host):
        fetched.append(plain(held))
        return fetched[-1]

    # The benchmark's stand-ins must not outlast the test.
    monkeypatch.setattr(programs, "_programs", dict(programs._programs))
    monkeypatch.setattr(Held, "on_host", on_host)
    chunk = wdjax.simulate(
        host.chunk_rows(32), PAPER, bands=["G", "BP", "RP"], atmosphere="unknown"
    )
    options = {"model": PAPER, "method": method, "atmosphere": "unknown"}
    ages = host.host_time(chunk, 3, 32, **options).ages

    expected = wdjax.fit_catalog(chunk, progress=False, **options)
    assert np.mean((expected["p_da"] > 0.05) & (expected["p_da"] < 0.95)) > 0.2
    for copy in np.split(np.arange(len(ages)), 3):
        assert accelerator.shifts(ages[copy], expected).max() < accelerator.MOST_SHIFT
    assert not [array.shape for array in fetched if array.shape[1:] in [(1, 1000), (4, 250)]]
    if method == "grid":  # a row's grids take 12 kB at the least, and its draws over 200
        assert sum(array.nbytes for array in fetched) / (4 * len(chunk)) < 8000


def test_a_shifted_or_a_missing_age_is_a_disagreement():
    def ages(*medians):
        errors = {"total_age_err_low": [0.1] * 4, "total_age_err_high": [0.3] * 4}
        return Table(errors | {"total_age_median": MaskedColumn(medians, mask=np.isnan(medians))})

    shifts = accelerator.shifts(ages(1, 2.2, np.nan, np.nan), ages(1, 2, 3, np.nan))
    assert shifts.tolist() == pytest.approx([0, 1, np.inf, 0])


def test_a_device_that_two_threads_wait_for_is_counted_once():
    assert accelerator.covered([(4, 5), (0, 2), (1, 3), (1.5, 2)]) == 4

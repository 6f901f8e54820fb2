"""Rows that are stacked straight from the table get what they would get as `Star`s."""

import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

import wdjax
from tests import simulation
from tests.paper import PAPER
from wdjax._catalog import fitting
from wdjax._inputs.measurement import are_measurements, measurement
from wdjax._schema.measurements import KINDS

slow = pytest.mark.slow
PRESET = wdjax.Model.preset("Empirical_2026", correct_3d=True)


def spoiled(rng, table):
    for name in table.colnames:
        table[name][rng.integers(len(table), size=2)] = rng.choice([np.nan, 0, -1, 50], 2)
    table["spectype"] = rng.choice(["DA", "DB", "", "DA+M", "DC"], len(table))
    return table


def spectra(rng, count=150):
    columns = {"teff": np.geomspace(3500, 60000, count), "logg": rng.uniform(7.2, 9.2, count)}
    errors = {"e_teff": 0.02 * columns["teff"], "e_logg": rng.uniform(0.01, 0.2, count)}
    return spoiled(rng, Table(columns | errors | {"corr": rng.uniform(-0.5, 0.9, count)}))


def photometry(rng, count=100):
    rows = []
    for truth in simulation.field_stars(rng, count):
        seen = simulation.magnitudes(truth, ("G", "BP", "RP", "sdss_u"))
        rows.append(
            {b: rng.normal(m, 0.015) for b, m in seen.items()} | {f"e_{b}": 0.01 for b in seen}
        )
    table = Table(rows)
    table["parallax"], table["e_parallax"] = rng.uniform(12, 28, count), 0.2
    table["av"] = rng.choice([0, 0.02, 0.3], count)
    return spoiled(rng, table)


@pytest.mark.parametrize(
    ("make", "method", "model"),
    [
        (spectra, "grid", PAPER),
        (spectra, "fast", PAPER),
        pytest.param(spectra, "nuts", PAPER, marks=slow),
        pytest.param(photometry, "grid", PAPER, marks=slow),
        pytest.param(spectra, "nuts", PRESET, marks=slow),
        pytest.param(photometry, "grid", PRESET, marks=slow),
    ],
)
def test_the_two_paths_give_one_table(make, method, model, monkeypatch):
    table, alone, fit_stars = make(np.random.default_rng(0)), [], fitting.fit_stars
    monkeypatch.setattr(fitting, "fit_stars", lambda *own: alone.extend(own[0]) or fit_stars(*own))
    found = wdjax.fit_catalog(table, model, method, progress=False)
    assert len(alone) < 0.3 * len(table)
    alone.clear()
    monkeypatch.setattr(fitting, "ordinary_stars", lambda *_: ())
    expected = wdjax.fit_catalog(table, model, method, progress=False)
    assert len(alone) > 0.7 * len(table)
    for name in expected.colnames[len(table.columns) :]:
        own, wanted = found[name], expected[name]
        assert (own.dtype.kind, own.mask.tolist()) == (wanted.dtype.kind, wanted.mask.tolist()), (
            name
        )
        if own.dtype.kind == "f":
            np.testing.assert_allclose(own.filled(0), wanted.filled(0), 1e-6, 1e-9, err_msg=name)
        else:
            assert own.tolist() == wanted.tolist()


NUMBERS = st.one_of(st.floats(), st.floats(0, 10), st.floats(1e3, 1e5))


@given(st.sampled_from(["teff", "logg", "parallax", "magnitude"]), st.tuples(*[NUMBERS] * 3))
def test_no_row_passes_that_a_star_would_refuse(name, parts):
    if are_measurements(name, np.array(parts)):
        assert measurement(name, list(parts), KINDS[name]) == parts

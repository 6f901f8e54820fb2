"""With a known age and no IFMR, a star gives a point of the IFMR."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import wdjax
from tests import direct_sum, references
from tests.paper import PAPER, paper
from wdjax import physics

FREE = paper(ifmr="free")
# Like a member of Praesepe.
STAR = wdjax.Star((17000, 250), (8.31, 0.04), total_age=(0.7, 0.03))
OTHER = wdjax.Star((14500, 250), (8.25, 0.04))
NAMES = ["initial_mass", "final_mass", "total_age"]


@jax.enable_x64(True)
def by_hand(star):
    """Weigh every cell and initial mass by the IMF and the known age, and by nothing else."""
    masses, cooling_ages, weights = (part[:, None] for part in direct_sum.cells(star, 40))
    initial = np.geomspace(2, 10, 800)
    ages = cooling_ages + np.asarray(physics.lifetimes().lifetime(initial))
    weights = weights * initial**-1.3 * np.exp(-0.5 * ((ages - 0.7) / 0.03) ** 2)
    draws = dict(zip(NAMES, np.broadcast_arrays(initial, masses, ages), strict=True))
    return references.as_reference(draws, NAMES, weights)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["grid", "nuts"])
def test_a_star_and_a_member_agree_with_weighing_by_hand(method):
    expected = by_hand(STAR)
    row = wdjax.summary(wdjax.fit(STAR, FREE, method))[0]
    assert references.misses(row, expected, NAMES) == []
    assert row["flags"] == ""
    pulled = wdjax.summary(wdjax.fit(STAR, PAPER, method="grid"))[0]["final_mass_median"]
    assert pulled < row["final_mass_median"] - 0.015

    host = wdjax.Companion(total_age=STAR.total_age)
    system = wdjax.fit_coeval([replace(STAR, total_age=None), host], FREE, method=method)
    assert references.misses(wdjax.summary(system, members=True)[0], expected, NAMES) == []


@pytest.mark.slow
def test_the_members_of_a_cluster_keep_their_measured_masses():
    result = wdjax.fit_coeval([STAR, OTHER], FREE, "cluster", "grid")
    measured = [physics.cooling_tracks().mass_age(s.teff[0], s.logg[0])[0] for s in (STAR, OTHER)]
    members = wdjax.summary(result, members=True)
    assert members["final_mass_median"].tolist() == pytest.approx(np.array(measured), abs=0.006)
    assert "no initial--final mass relation" in " ".join(wdjax.citations(result, "methods").split())


def test_where_it_would_mean_nothing_it_is_refused():
    with pytest.raises(ValueError, match='ifmr="free" needs a known age'):
        wdjax.fit(OTHER, FREE)
    with pytest.raises(ValueError, match='ifmr="free" needs a known age'):
        wdjax.fit_coeval([OTHER, OTHER], FREE)
    table = {"teff": [14500], "e_teff": [250], "logg": [8.25], "e_logg": [0.04]}
    with pytest.raises(ValueError, match="needs a known age; give one for every row"):
        wdjax.fit_catalog(table, FREE, progress=False)
    blank = table | {"age": [np.nan], "e_age": [np.nan]}
    rows = wdjax.fit_catalog(blank, FREE, columns={"total_age": "age"}, progress=False)
    assert "needs a known age" in rows["reason"][0]
    with pytest.raises(ValueError, match="fast method needs an IFMR"):
        wdjax.fit(STAR, FREE, "fast")
    with pytest.raises(ValueError, match='population cannot be fitted with ifmr="free"'):
        wdjax.fit_population([[STAR, OTHER]], FREE)
    with pytest.raises(ValueError, match="needs a known age"):
        wdjax.numpyro_model(OTHER, FREE)
    with pytest.raises(ValueError, match="ifmr_scatter"):
        paper(ifmr="free", ifmr_scatter=0.05)

"""The real calls of the dustmaps package, on small maps in its own formats."""

from functools import partial

import h5py
import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from dustmaps.config import config
from dustmaps.edenhofer2023 import Edenhofer2023Query

import wdjax
from tests.fits.test_gaia import as_table, gaia_star
from tests.paper import paper
from wdjax._catalog.dust import add_dust_to_systems
from wdjax._catalog.reading.measuring import Reading
from wdjax._catalog.reading.systems import Systems
from wdjax._inputs import dust
from wdjax._inputs.calibration import calibrated
from wdjax._inputs.sky import from_galactic

NORTH, SOUTH = from_galactic(45, 60), from_galactic(45, -60)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(config, "_options", {"data_dir": str(tmp_path)})
    dust._opened.cache_clear()
    yield tmp_path
    dust._opened.cache_clear()


def write_bayestar(folder, converged=1, reliable_from=4.5):
    """The four northern pixels, whose reddening rises by 0.02 with each magnitude of distance."""
    fields = [("nside", "u4"), ("healpix_index", "u8"), ("converged", "u1")]
    pixels = np.zeros(4, [*fields, ("DM_reliable_min", "f4"), ("DM_reliable_max", "f4")])
    pixels["nside"], pixels["healpix_index"] = 1, range(4)
    pixels["converged"] = converged
    pixels["DM_reliable_min"], pixels["DM_reliable_max"] = reliable_from, 11
    moduli = np.arange(4.0, 12.0)
    samples = np.broadcast_to(0.02 * (moduli - 3) * np.c_[[0.8, 1, 1.2]], (4, 3, len(moduli)))
    (folder / "bayestar").mkdir()
    with h5py.File(folder / "bayestar" / "bayestar2019.h5", "w") as file:
        file["pixel_info"], file["samples"], file["best_fit"] = pixels, samples, samples[:, 1]
        file["pixel_info"].attrs["DM_bin_edges"] = moduli


def write_edenhofer(folder):
    """An even density of 0.0001 a parsec out to 500 pc, of which the first shell begins at 69."""
    edges = np.linspace(69, 500, 432)
    header = fits.Header(
        {"NSIDE": 1, "ORDERING": "NEST", "CTYPE": "inner density integrated within 69 pc"}
    )
    parts = [
        fits.PrimaryHDU(),
        fits.ImageHDU(np.full((431, 12), 1e-4), header, name="MEAN"),
        fits.ImageHDU(np.full(12, 69e-4), header, name="MEAN OF INTEGRATED INNER 69 PC"),
    ]
    for name, values in (("centers", (edges[1:] + edges[:-1]) / 2), ("boundaries", edges)):
        parts.append(
            fits.BinTableHDU.from_columns([fits.Column(f"radial pixel {name}", "D", array=values)])
        )
    (folder / "edenhofer_2023").mkdir()
    fits.HDUList(parts).writeto(folder / "edenhofer_2023" / "mean_and_std_healpix.fits")


def extinction(dust, distance, position=NORTH):
    star = gaia_star(9000, 0.7, distance=distance, position=position)
    return calibrated([star], paper(dust=dust))[0].extinction


def test_bayestar(folder):
    write_bayestar(folder)
    found = extinction("bayestar", 100.0)
    assert found.value == pytest.approx(2.742 * 0.04, rel=1e-4)
    assert found.error == pytest.approx(
        np.linalg.norm([0.163 * found.value, 0.1 * found.value, 0.01]), rel=0.01
    )
    with pytest.raises(ValueError, match="covers declinations above -30°, and not this star"):
        extinction("bayestar", 100.0, SOUTH)
    with pytest.raises(ValueError, match="the star has none"):
        extinction("bayestar", 100.0, None)


@pytest.mark.parametrize("quality", [{"converged": 0}, {"reliable_from": 7.0}])
def test_where_bayestar_is_unreliable_the_typical_dust_stands_in(folder, quality, caplog):
    write_bayestar(folder, **quality)
    assert extinction("bayestar", 100.0) == pytest.approx((0.022, 0.0154, 0.0154), rel=1e-3)
    assert "1 star(s) as unreliable" in caplog.text


@pytest.mark.parametrize("distance", [30.0, 200.0])
def test_edenhofer(folder, distance):
    write_edenhofer(folder)
    assert extinction("edenhofer2023", distance).value == pytest.approx(2.8e-4 * distance, rel=0.01)
    with pytest.raises(ValueError, match="and not this star"):
        extinction("edenhofer2023", 900.0)


@pytest.mark.parametrize("name", ["bayestar", "edenhofer2023"])
def test_a_map_that_is_not_downloaded(name):
    with pytest.raises(ValueError, match=rf"import dustmaps.{name} as m; m.fetch\(\)"):
        extinction(name, 100.0)


def test_a_query_object_is_not_taken_for_a_function_that_gives_a_v(folder):
    write_edenhofer(folder)
    query = Edenhofer2023Query()
    for given in (query, query.query, partial(query, mode="mean")):
        with pytest.raises(ValueError, match=r"Give the map's name \(bayestar, edenhofer2023"):
            wdjax.Model(dust=given)


def test_a_users_function():
    assert extinction(lambda places: places.distance.kpc, 100.0) == pytest.approx(0.1)
    assert extinction(lambda places: (50 * units.mmag, 0.02), 100.0) == pytest.approx(
        (0.05, 0.02, 0.02)
    )
    with pytest.raises(ValueError, match="must return A_V in magnitudes"):
        extinction(lambda places: places.distance, 100.0)
    with pytest.raises(ValueError, match="gives no A_V"):
        extinction(lambda places: -1.0, 100.0)


@pytest.mark.slow
def test_in_a_table_a_row_off_the_map_gets_a_reason(folder):
    write_bayestar(folder)
    star = gaia_star(9000, 0.7, distance=100.0, dust=0.11)
    table = as_table(star, star, star) | {
        "l": [45] * 3,
        "b": [60, -60, -60],
        "A_V": [np.nan, np.nan, 0.11],
    }
    rows = wdjax.fit_catalog(table, paper(dust="bayestar"), "grid", progress=False)
    assert rows["final_mass_median"][::2].tolist() == pytest.approx([0.7, 0.7], abs=0.02)
    assert "not this star" in rows["reason"][1]
    assert "Green et al. 2019" in " ".join(wdjax.citations(rows))
    mine = wdjax.fit_catalog(table, paper(dust=lambda places: 0.11), "grid", progress=False)
    assert mine["final_mass_median"].tolist() == pytest.approx([0.7] * 3, abs=0.01)
    assert "a function of their position" in " ".join(wdjax.citations(mine, "methods").split())


def test_a_table_of_systems_asks_for_all_its_dust_at_once():
    asked = []

    def by_distance(places):
        asked.append(places.distance.pc)
        return places.distance.kpc

    stars = [gaia_star(9000, 0.7, distance=own) for own in (100.0, 102.0, 50.0, 60.0, 80.0)]
    table = as_table(*stars) | {"system": list("aabbc"), "ra": [10] * 5, "dec": [20] * 5}
    table["A_V"] = [np.nan, np.nan, np.nan, 0.01, np.nan]
    model = paper(dust=by_distance)
    systems = Systems(table, "system", Reading(model=model))
    for_workers = add_dust_to_systems(systems, model)
    assert not callable(for_workers.dust)
    assert asked == [pytest.approx([101, 80], abs=0.1)]
    found = systems.entries.measured["extinction"][:, 0]
    assert found == pytest.approx([0.101, 0.101, np.nan, 0.01, 0.08], abs=1e-4, nan_ok=True)


@pytest.mark.slow
def test_the_workers_of_a_table_of_systems_get_that_dust():
    star = gaia_star(9000, 0.7, distance=100.0, dust=0.11)
    table = as_table(star, star) | {"system": ["a", "b"], "ra": [10] * 2, "dec": [20] * 2}
    calls = []
    model = paper(dust=lambda places: calls.append(len(places)) or 0.11)
    options = {"method": "grid", "members": True, "progress": False}
    members = wdjax.fit_coeval_catalog(table, "system", model, **options)[1]
    assert members["final_mass_median"].tolist() == pytest.approx([0.7] * 2, abs=0.01)
    assert calls == [2]

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import stats

import wdjax
from tests import references, simulation
from tests.paper import PAPER, paper
from wdjax import Star, physics


def photographed(
    teff, logg, bands=("G", "BP", "RP"), atmosphere="DA", extinction=0.0, brighter=0.0
):
    with jax.enable_x64(True):
        mass = float(physics.cooling_tracks(atmosphere).mass_age(teff, logg)[0])
    truth = {"teff": teff, "logg": logg, "final_mass": mass}
    seen = simulation.magnitudes(truth, bands, 50.0, extinction, atmosphere)
    photometry = {band: (value - brighter, 0.003) for band, value in seen.items()}
    return Star(photometry=photometry, parallax=(20, 0.03), atmosphere=atmosphere), mass


def summarise(star, model=PAPER, method="grid"):
    return wdjax.summary(wdjax.fit(star, model, method))[0]


@pytest.mark.parametrize("method", ["nuts", "grid", "fast"])
@pytest.mark.slow
def test_a_published_row_of_the_tables(method):
    star = Star(
        photometry={"G": (12.173, 0.002), "BP": (12.215, 0.002), "RP": (12.081, 0.002)},
        parallax=(100, 0.05),
    )
    row = summarise(star, method=method)
    assert row["teff_median"] == pytest.approx(10000, rel=0.01)
    assert row["final_mass_median"] == pytest.approx(0.6, abs=0.02)
    assert row["distance_median"] == pytest.approx(10, abs=0.01)
    assert row["chi2"] < 0.5
    assert abs(row["residual_BP"]) < 0.003


@pytest.mark.parametrize("atmosphere", ["DA", "non-DA"])
@pytest.mark.parametrize("teff", [5000.0, 8000.0, 14000.0, 25000.0])
@pytest.mark.parametrize("logg", [7.5, 8.0, 8.5, 9.0])
def test_nodes_give_back_teff_and_mass(teff, logg, atmosphere):
    """With the tables' own precision: at Gaia's, the priors move a hot star by 2%, or 0.3 sigma."""
    star, mass = photographed(teff, logg, atmosphere=atmosphere)
    exact = {band: (seen.value, 0.001) for band, seen in star.photometry.items()}
    row = summarise(replace(star, photometry=exact), paper(magnitude_floor=0))
    assert row["teff_median"] == pytest.approx(teff, rel=0.01)
    assert row["final_mass_median"] == pytest.approx(mass, abs=0.02)


@pytest.mark.parametrize("parallax", [(20, 0.03), (20, 3), (-1, 10)])
@pytest.mark.slow
def test_nuts_agrees_with_the_grid_at_any_parallax(parallax):
    star = replace(photographed(9000.0, 8.2)[0], parallax=parallax)
    model = paper(force_total_age=True)
    row = summarise(star, model, "nuts")
    assert not references.misses(
        row, references.as_reference(wdjax.fit(star, model, "grid").posterior)
    )
    assert references.converged(row, 1000)
    assert (row["final_mass_err_high"] > 0.03) == (parallax[1] > 1)


@pytest.mark.slow
def test_distance_and_extinction_are_integrated_out_as_by_brute_force():
    star = replace(
        photographed(9000.0, 8.2, extinction=0.06)[0], parallax=(20, 0.8), extinction=(0.03, 0.05)
    )
    result = wdjax.fit(star, paper(magnitude_floor=0.01), "grid")
    modulus, dust = np.meshgrid(np.linspace(2.9, 4.1, 900), np.arange(0.00025, 0.35, 0.0005))
    distance, tables = 10 ** (modulus / 5 + 1), physics.atmospheres()
    ln_rest = stats.gamma.logpdf(distance, 3, scale=1e3) + np.log(distance * np.log(10) / 5)
    ln_rest += stats.norm.logpdf(20, 1e3 / distance, 0.8) + stats.truncnorm.logpdf(
        dust, -0.6, 99, 0.03, 0.05
    )
    for k in range(4):
        teff, logg, mass = (
            float(result.posterior[n][0, k]) for n in ("teff", "logg", "final_mass")
        )
        with jax.enable_x64(True):
            parts = np.array(
                [tables.absolute_magnitudes(teff, logg, mass), tables.extinction_ratios(teff)]
            ).T
        ln_bands = sum(
            stats.norm.logpdf(seen.value, absolute + modulus + ratio * dust, np.hypot(0.003, 0.01))
            for seen, (absolute, ratio) in zip(star.photometry.values(), parts, strict=True)
        )
        expected = np.log(np.exp(ln_rest + ln_bands).sum() * 1.2 / 899 * 0.0005)
        assert result.log_likelihood["data"][0, k] == pytest.approx(expected, abs=0.02)
    assert result.posterior["extinction"].min() >= 0


def test_known_extinction_and_the_zero_point_are_taken_out():
    star = replace(
        photographed(12000.0, 8.3, extinction=0.3)[0], extinction=0.3, parallax=(19.5, 0.03)
    )
    row = summarise(star, paper(parallax_zero_point=-0.5))
    assert (row["teff_median"], row["distance_median"]) == pytest.approx((12000, 50), rel=0.01)


@pytest.mark.parametrize("atmosphere", ["DA", "non-DA"])
@pytest.mark.slow
def test_an_unknown_atmosphere_is_told_from_the_balmer_jump(atmosphere):
    star, _ = photographed(12000.0, 8.2, ("sdss_u", "sdss_g", "sdss_r"), atmosphere)
    row = summarise(replace(star, atmosphere="unknown"))
    assert row["p_da"] == pytest.approx(float(atmosphere == "DA"), abs=0.01)
    assert row["teff_median"] == pytest.approx(12000, rel=0.01)


def test_cautions_of_photometry():
    star, _ = photographed(9000.0, 8.2)
    wrong = replace(
        star, photometry={**star.photometry, "G": (star.photometry["G"].value + 0.1, 0.003)}
    )
    assert "poor_fit" in summarise(wrong)["flags"]
    assert summarise(wrong)["residual_G"] > 0.03
    assert "overluminous" in summarise(photographed(9000.0, 8.0, brighter=0.75)[0])["flags"]
    double = replace(
        photographed(9000.0, 8.6, brighter=0.75)[0], teff=(9000, 100), logg=(8.6, 0.05)
    )
    assert "overluminous" in summarise(double)["flags"]
    assert summarise(replace(star, teff=(9000, 100), logg=(8.2, 0.05)))["flags"] == ""
    heavy, mass = photographed(20000.0, 9.2)
    assert "beyond_atmospheres" in summarise(heavy)["flags"]
    assert summarise(heavy)["final_mass_median"] == pytest.approx(mass, abs=0.02)


@pytest.mark.slow
def test_coeval_members_share_their_distance():
    near, far = photographed(9000.0, 8.3)[0], photographed(8500.0, 8.15)[0]
    stars = [replace(near, parallax=(20, 0.1)), replace(far, parallax=(20.5, 4))]
    nuts, grid = (wdjax.fit_coeval(stars, PAPER, method=method) for method in ("nuts", "grid"))
    assert nuts.posterior["distance"].dims == ("chain", "draw")
    assert nuts.posterior["distance"].std() == pytest.approx(0.25, rel=0.2)
    assert nuts.posterior["final_mass"][..., 1].std() < 0.02  # its own parallax would allow 0.1
    reference = references.as_reference(grid.posterior, ["total_age"])
    assert not references.misses(wdjax.summary(nuts)[0], reference, ["total_age"])


@pytest.mark.slow
@pytest.mark.brief
def test_a_colour_stands_for_its_two_bands():
    star, mass = photographed(9000.0, 8.2, extinction=0.1)
    seen = {band: m.value for band, m in star.photometry.items()}
    photometry = {"G": (seen["G"], 0.003), "bp-rp": (seen["BP"] - seen["RP"], 0.004)}
    result = wdjax.fit(replace(star, photometry=photometry, extinction=0.1), PAPER, method="grid")
    row = wdjax.summary(result)[0]
    assert (row["teff_median"], row["distance_median"]) == pytest.approx((9000, 50), rel=0.003)
    assert row["final_mass_median"] == pytest.approx(mass, abs=0.005)
    assert "BP-RP residual" in wdjax.plot.sed(result).axes[0].get_legend().get_title().get_text()
    with pytest.raises(ValueError, match="BP-RP follows from the rest"):
        replace(star, photometry={**star.photometry, "BP-RP": (0.3, 0.01)})
    with pytest.raises(ValueError, match="only colours"):
        replace(star, photometry={"G-RP": (0.2, 0.01), "BP-RP": (0.3, 0.01)})

"""Helium, dust and the bands' offsets: the options of the preset for stars that only Gaia saw."""

import json
from dataclasses import replace

import jax
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from scipy import integrate, stats

import wdjax
from tests import references, simulation
from tests.paper import PAPER, paper
from wdjax import Model, Star, physics
from wdjax._cli.main import main
from wdjax._inputs.calibration import BAND_RESIDUALS, calibrated
from wdjax._inputs.dust import typical_extinction
from wdjax._model.priors.helium import observed_helium_fraction

PRESET = Model.preset("Empirical_2027")
GAIA = ("G", "BP", "RP")


@jax.enable_x64(True)
def gaia_star(teff, mass, atmosphere="DA", helium="pure", distance=50.0, dust=0.0, **known):
    logg = physics.cooling_tracks(atmosphere).age_logg(mass, teff)[1]
    tables = physics.atmospheres(GAIA, atmosphere, helium)
    seen = tables.absolute_magnitudes(teff, logg, mass) + dust * tables.extinction_ratios(teff)
    seen = np.asarray(seen) + 5 * np.log10(distance / 10)
    photometry = {band: (float(value), 0.004) for band, value in zip(GAIA, seen, strict=True)}
    return Star(
        photometry=photometry, parallax=(1e3 / distance, 0.03), **{"atmosphere": atmosphere} | known
    )


def as_table(*stars):
    rows = [{"parallax": s.parallax[0], "parallax_error": s.parallax[1]} for s in stars]
    for row, star in zip(rows, stars, strict=True):
        for band, (value, error, _) in star.photometry.items():
            row |= {band: value, f"e_{band}": error}
    return {name: [row[name] for row in rows] for name in rows[0]}


def test_the_preset_adds_to_the_earlier_one():
    added = {"helium": "mixed", "helium_fraction": "observed", "dust": "typical"}
    assert (
        Model.preset("Empirical_2026", band_offsets=True, magnitude_floor=0.011, **added) == PRESET
    )


def test_a_trace_of_hydrogen_fades_out_between_6500_and_5000_k():
    teffs = np.array([4500, 5750, 6600, 8500, 30000.0])
    pure, mixed = (physics.atmospheres(GAIA, "non-DA", kind) for kind in ("pure", "mixed"))
    change = (
        mixed.absolute_magnitudes(teffs, 8.0, 0.6) - pure.absolute_magnitudes(teffs, 8.0, 0.6)
    )[:, 0]
    assert change.tolist() == pytest.approx([0, 0.025, 0.051, 0.076, -0.01], abs=0.005)
    hydrogen = [physics.atmospheres(GAIA, "DA", kind).surface.cells for kind in ("pure", "mixed")]
    assert np.array_equal(*hydrogen)


def test_the_observed_helium_fraction():
    teffs = np.array([4000, 5500, 6000, 10000, 30000])
    assert observed_helium_fraction(teffs) == pytest.approx([0.15, 0.235, 0.296, 0.24, 0.09])


@pytest.mark.parametrize("latitude", [0, 5, 30, -70])
@pytest.mark.parametrize("distance", [40, 150, 400, 1500])
def test_the_typical_dust_is_the_integral_of_its_density(latitude, distance):
    def density(along):
        return (
            0.22e-3
            if along < 150
            else 1.4e-3 * np.exp(-abs(along * np.sin(np.radians(latitude))) / 80)
        )

    expected = integrate.quad(density, 0, distance, points=[min(150, distance / 2)], limit=200)[0]
    place = SkyCoord(l=100, b=latitude, unit="deg", frame="galactic").icrs
    positions = np.array([[place.ra.deg, place.dec.deg], [np.nan, np.nan]])
    placed, unplaced = typical_extinction(positions, np.array([distance, distance]))
    assert placed == pytest.approx([expected, 0.7 * expected], rel=1e-3)
    if latitude == 30:
        assert unplaced == pytest.approx([expected, expected], rel=1e-3)


def test_a_system_has_one_dust_and_a_stars_own_wins():
    near, far = (gaia_star(9000, 0.7, distance=distance) for distance in (49.0, 51.0))
    first, second = calibrated([near, far], PRESET)
    assert first.extinction == second.extinction
    assert first.extinction.value == pytest.approx(0.22e-3 * 50, rel=0.01)
    assert calibrated([replace(near, extinction=0.0)], PRESET)[0].extinction == 0


def test_the_offsets_are_subtracted_from_bands_and_colours():
    photometry = {"G": (15, 0.01), "BP-RP": (0.3, 0.01), "sdss_u": (15, 0.01), "J": (15, 0.01)}
    (star,) = calibrated([Star(photometry=photometry, parallax=(20, 1))], paper(band_offsets=True))
    shifts = {band: star.photometry[band].value - value for band, (value, _) in photometry.items()}
    colour = BAND_RESIDUALS["RP"] - BAND_RESIDUALS["BP"]
    expected = {
        "G": -BAND_RESIDUALS["G"],
        "BP-RP": colour,
        "sdss_u": -0.04 - BAND_RESIDUALS["sdss_u"],
    }
    assert shifts == pytest.approx(expected | {"J": 0})


def test_bad_values_are_named():
    for options, cause in [
        ({"helium": "some"}, "choose from pure, mixed"),
        ({"helium_fraction": 1.5}, "helium_fraction = 1.5 is outside"),
        ({"helium_fraction": "seen"}, '"observed"'),
        ({"dust": "sfd"}, "choose from typical, bayestar, edenhofer2023"),
    ]:
        with pytest.raises(ValueError, match=cause):
            paper(**options)
    star = gaia_star(9000, 0.7)
    with pytest.raises(ValueError, match="prior_da is for an unknown atmosphere"):
        replace(star, prior_da=0.8)
    assert (
        Star(photometry=star.photometry, parallax=star.parallax, prior_da=0.8).atmosphere
        == "unknown"
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["grid", "nuts", "fast"])
def test_a_mixed_star_gets_its_mass_back_and_pure_helium_is_flagged(method):
    star = gaia_star(8500, 0.65, "non-DA", "mixed")
    mixed, pure = (
        wdjax.summary(wdjax.fit(star, paper(helium=kind), method))[0] for kind in ("mixed", "pure")
    )
    assert mixed["final_mass_median"] == pytest.approx(0.65, abs=0.012)
    assert pure["final_mass_median"] > 0.69
    assert ["pure_helium" in row["flags"] for row in (mixed, pure)] == [False, True]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["grid", "nuts", "fast"])
@pytest.mark.parametrize("helium_fraction", [0.3, 0.7])
def test_is_da_marks_the_draws_of_each_atmosphere(method, helium_fraction):
    star = replace(gaia_star(8500, 0.7), atmosphere="unknown")
    model = paper(helium_fraction=helium_fraction)
    mixed = wdjax.fit(star, model, method).posterior
    assert mixed["is_da"].mean() == pytest.approx(mixed.attrs["p_da"], abs=0.01)
    for atmosphere, is_da in (("DA", 1), ("non-DA", 0)):
        alone = wdjax.fit(replace(star, atmosphere=atmosphere), model, method).posterior
        masses = mixed["final_mass"].where(mixed["is_da"] == is_da)
        spread = float(alone["final_mass"].std())
        assert masses.mean() == pytest.approx(float(alone["final_mass"].mean()), abs=0.3 * spread)
        assert "is_da" not in alone


@pytest.mark.slow
def test_the_prior_of_an_atmosphere_multiplies_its_odds():
    star = gaia_star(7000, 0.7, atmosphere="DA")
    star = replace(star, atmosphere="unknown")

    def ln_odds(star, **options):
        p_da = wdjax.fit(star, paper(**options), "grid").attrs["p_da"]
        return np.log(p_da / (1 - p_da))

    even = ln_odds(star)
    assert ln_odds(star, helium_fraction=0.2) - even == pytest.approx(np.log(4))
    assert ln_odds(star, helium_fraction="observed") - even == pytest.approx(
        np.log(0.718 / 0.282), abs=0.01
    )
    assert ln_odds(replace(star, prior_da=0.1), helium_fraction=0.2) - even == pytest.approx(
        -np.log(9)
    )
    rows = wdjax.fit_catalog(
        as_table(star, star) | {"prior_da": [0.1, np.nan]}, PAPER, method="grid", progress=False
    )
    odds = np.log(rows["p_da"] / (1 - rows["p_da"])) - even
    assert odds.tolist() == pytest.approx([-np.log(9), 0], abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("distance", "is_flagged"), [(15.0, False), (140.0, True)])
def test_dust_that_would_matter_is_flagged(distance, is_flagged):
    star = replace(gaia_star(22000, 0.7, distance=distance), parallax=(1e3 / distance, 0.02))
    plain = wdjax.summary(wdjax.fit(star, PAPER, method="grid"))[0]
    dimmed = wdjax.summary(
        wdjax.fit(replace(star, extinction=0.22e-3 * distance), PAPER, method="grid")
    )[0]
    shift = (dimmed["final_mass_median"] - plain["final_mass_median"]) / plain[
        "final_mass_err_high"
    ]
    assert ("dust_ignored" in plain["flags"]) == is_flagged == (shift > 1)
    assert "dust_ignored" not in dimmed["flags"]
    row = wdjax.fit_catalog(as_table(star), PAPER, method="grid", progress=False)[0]
    assert ("dust_ignored" in row["flags"]) == is_flagged


@pytest.mark.slow
def test_a_cool_helium_star_keeps_its_flag_under_the_preset():
    flags = [
        wdjax.fit(gaia_star(4400, 0.55, kind), PRESET, "grid").attrs["flags"]
        for kind in ("DA", "non-DA")
    ]
    assert ["cool_atmosphere" in own for own in flags] == [False, True]


@pytest.mark.slow
def test_under_the_preset_a_row_and_a_command_with_no_type_are_unknown(capsys):
    star = gaia_star(8500, 0.65, "non-DA", "mixed", dust=0.011)
    table = as_table(star, star) | {"ruwe": [1.0, 1.6], "binarity": ["", "DDu"]}
    table["phot_bp_rp_excess_factor"] = [1.17, 1.4]
    rows = wdjax.fit_catalog(table, PRESET, "grid", progress=False)
    assert rows["atmosphere_used"].tolist() == ["unknown"] * 2
    signs = {"poor_astrometry", "flux_excess", "listed_binary"}
    assert [signs & set(flags.split(",")) for flags in rows["flags"]] == [set(), signs]
    assert (
        wdjax.fit_catalog(table, PRESET, "grid", atmosphere="DA", progress=False)[
            "atmosphere_used"
        ][0]
        == "DA"
    )

    options = "--preset Empirical_2027 --method grid --json"
    bands = " ".join(f"{band} {own.value} 0.004" for band, own in star.photometry.items())
    main(f"fit --photometry {bands} --parallax 20 0.03 {options}".split())
    assert json.loads(capsys.readouterr().out)["p_da"] == pytest.approx(rows["p_da"][0], abs=0.01)

    methods = " ".join(wdjax.citations(rows, "methods").split())
    for words in ("Cukanovaite2021", "Kilic2025", "typical one", "median residual", "0.011~mag"):
        assert words in methods


def test_the_preset_prefers_a_tables_mixed_solution():
    table = {"spectype": ["DC"]}
    for name, teff in (("H", 9000), ("He", 8800), ("mixed", 8200)):
        table |= {
            f"teff_{name}": [teff],
            f"eteff_{name}": [100],
            f"logg_{name}": [8.1],
            f"elogg_{name}": [0.03],
        }
    from wdjax._catalog.reading.measuring import Reading
    from wdjax._catalog.reading.reader import open_source

    def teff_read(**options):
        source, read = open_source(table, reading := Reading(**options))
        return read(source, reading).measured["teff"][0, 0]

    assert (teff_read(model=PAPER), teff_read(model=PRESET)) == (8800, 8200)
    assert teff_read(model=PRESET, helium_solution="pure") == 8800


@pytest.mark.slow
def test_a_pair_of_unknown_atmospheres_is_the_mixture_of_its_four_fits():
    known = [
        gaia_star(7200, 0.82, extinction=(0.02, 0.01)),
        gaia_star(6600, 0.77, extinction=(0.02, 0.01)),
    ]
    model = paper(helium="mixed", helium_fraction=0.3)
    ages, ln_weights = [], []
    for kinds in np.ndindex(2, 2):
        stars = [
            replace(star, atmosphere=("DA", "non-DA")[k])
            for star, k in zip(known, kinds, strict=True)
        ]
        result = wdjax.fit_coeval(stars, model, method="grid")
        ages.append(result.posterior["total_age"].values.ravel())
        ln_weights.append(result.attrs["ln_evidence"] + np.log([0.7, 0.3])[list(kinds)].sum())
    weights = np.exp(ln_weights - np.logaddexp.reduce(ln_weights))
    expected = references.as_reference(
        {"total_age": ages}, ["total_age"], weights.repeat(len(ages[0]))
    )

    for method in ("grid", "nuts"):
        result = wdjax.fit_coeval(
            [replace(star, atmosphere="unknown") for star in known], model, method=method
        )
        assert references.misses(wdjax.summary(result)[0], expected, ["total_age"]) == []
        assert "not_converged" not in result.attrs["flags"]
        assert result.attrs["ln_evidence"] == pytest.approx(
            np.logaddexp.reduce(ln_weights), abs=0.05
        )
        p_da = wdjax.summary(result, members=True)["p_da"].tolist()
        assert p_da == pytest.approx([weights[:2].sum(), weights[::2].sum()], abs=0.04)
        shares = result.posterior["is_da"].mean(["chain", "draw"])
        assert shares.values.tolist() == pytest.approx(p_da, abs=0.04)


@pytest.mark.slow
def test_a_populations_cheap_integrals_take_unknown_atmospheres():
    from wdjax._inference.population.assembly import assemble
    from wdjax._model.population_evidence import Assumed, ln_evidences

    shapes = [
        ((9000, 0.7), (7000, 0.66)),
        ((7500, 0.8), (6800, 0.68)),
        ((12000, 0.62), (6500, 0.75)),
    ]
    pairs = [[replace(gaia_star(*own), atmosphere="unknown") for own in pair] for pair in shapes]
    expected = [
        wdjax.fit_coeval(pair, PAPER, method="grid").attrs["ln_bayes_factor"] for pair in pairs
    ]
    knots, masses = np.asarray(physics.ifmr().knots)
    data = assemble(
        dict(enumerate(pairs)), PAPER, knots, True, dict.fromkeys(range(3), 0.0), "abc"
    )[0]
    assert data.mixture is not None
    with jax.enable_x64(True):
        assumed = Assumed(masses, np.array(0.03), np.zeros(2), np.ones(len(data.all_births)))
        coeval, unrelated = jax.jit(ln_evidences)(data, assumed)
    assert np.subtract(coeval, unrelated).tolist() == pytest.approx(expected, abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["grid", "nuts"])
def test_ranks_are_uniform_with_unknown_atmospheres_and_uncertain_dust(method):
    stars, truths = simulation.gaia_stars(np.random.default_rng(0), 400)
    ranks, p_da = simulation.catalog_ranks(
        stars,
        truths,
        paper(
            helium="mixed",
            helium_fraction=0.3,
            dust="typical",
            magnitude_floor=0,
            force_total_age=True,
        ),
        method,
    )
    assert min(stats.kstest(own, "uniform").pvalue for own in ranks.values()) > 0.001 / 6
    misses = np.array([truth["is_hydrogen"] for truth in truths]) - p_da
    assert abs(misses.sum()) < 3.8 * np.sqrt((p_da * (1 - p_da)).sum())


@pytest.mark.slow
def test_a_row_of_unknown_atmosphere_is_flagged_at_the_tracks_edge_as_its_own_fit_is():
    """A catalogue works such a row's draws out in blocks, whose spreads are not the star's."""
    model = wdjax.Model.preset("Empirical_2027")
    bands = ["G", "BP", "RP"]
    masses = np.linspace(1.22, 1.29, 48)
    rows = wdjax.predict(final_mass=masses, cooling_age=1.0, bands=bands, distance=50, model=model)
    stars = [
        wdjax.Star(
            photometry={band: (row[band], 0.02) for band in bands},
            parallax=(20, 1.2),
            atmosphere="unknown",
        )
        for row in rows
    ]
    table = wdjax.fit_catalog(stars, model, "grid", progress=False)
    in_table = np.array(["track_edge" in flags for flags in table["flags"]])
    alone = np.array(["track_edge" in wdjax.fit(s, model, "grid").attrs["flags"] for s in stars])
    assert 8 <= alone.sum() <= 40
    assert (in_table != alone).sum() <= 2  # so many may lie at the threshold

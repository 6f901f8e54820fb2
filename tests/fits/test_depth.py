from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import wdjax
from tests import references
from tests.fits.test_photometry import photographed
from tests.paper import PAPER
from wdjax._model import photometry
from wdjax._model.sightline import OwnDistance, Sightline


def at(distance, teff, logg, error=0.05):
    star, mass = photographed(teff, logg, brighter=5 * np.log10(50 / distance))
    return replace(star, parallax=(1e3 / distance, error)), mass


@pytest.mark.parametrize("dust_error", [None, 0.03])
@pytest.mark.parametrize(("distances", "error"), [((40, 52, 47), 0.1), ((395, 410, 402), 0.3)])
def test_the_joint_likelihood_is_the_brute_force_integral(distances, error, dust_error):
    rng, depth, dust = np.random.default_rng(0), 8.0, 0.04
    ratios, weights = np.array([0.9, 1.1, 0.6]), np.full(3, 0.01**-2)
    moduli = 5 * np.log10(distances) - 5
    gaps = moduli[:, None] + 0.02 * ratios + rng.normal(0, 0.01, (3, 3))
    parallaxes = np.column_stack([1e3 / np.array(distances) + rng.normal(0, error, 3), [error] * 3])
    terms = (1 + 0 * gaps, ratios + 0 * gaps, ratios**2 + 0 * gaps, gaps, gaps * ratios, gaps**2)
    dust_prior = dust_error and np.array([dust, dust_error])
    guide = np.array([np.log(np.mean(distances)), 0.01])
    line = Sightline(depth, np.zeros(2), np.zeros(2), guide, dust_prior)
    axes = np.linspace(-90, 60, 1501), np.linspace(-6, 6, 121)
    normals = np.stack(np.meshgrid(*axes[: line.dimensions]), -1).reshape(-1, line.dimensions)
    with jax.enable_x64(True):
        sums = photometry.BandSums(*(term @ weights for term in terms))
        place = line.place(jnp.asarray(normals)[:, None])
        own = OwnDistance.of(sums, parallaxes ** [1, -2], place.dust_shift)
        ln_each = line.ln_prior(normals) + own.ln_likelihood(place.distance, depth).sum(axis=1)
    found = special.logsumexp(ln_each) + line.dimensions * np.log(0.1)

    shifts, ln_dust = np.zeros(1), np.zeros(1)
    if dust_error:
        shifts = np.arange(0.001, 0.2, 0.002) - dust
        ln_dust = stats.truncnorm.logpdf(shifts, -dust / dust_error, 99, 0, dust_error) + np.log(
            0.002
        )
    system = np.arange(-60, 60, 0.5) + np.mean(distances) + 20
    ln_total = ln_dust[:, None] + stats.gamma.logpdf(system, 3, scale=1e3) + np.log(0.5)
    for own, parallax, centre in zip(gaps, parallaxes[:, 0], distances, strict=True):
        d = centre * np.linspace(0.88, 1.1, 500)
        misses = own - (5 * np.log10(d) - 5)[:, None] - shifts[:, None, None] * ratios
        chi2 = misses**2 @ weights + ((1e3 / d - parallax) / error) ** 2
        near = stats.norm.pdf(d[:, None], system, depth) * (d[1] - d[0])
        ln_total += np.log(np.exp(-chi2 / 2) @ near + 1e-300)
    assert found == pytest.approx(special.logsumexp(ln_total), abs=0.05)


@pytest.mark.slow
def test_members_of_a_near_cluster_keep_their_distances_and_masses():
    distances = [35.0, 44.0, 50.0]
    stars, masses = zip(*map(at, distances, (15e3, 18e3, 22e3), (8.35, 8.25, 8.2)), strict=True)
    result = wdjax.fit_coeval(stars, PAPER, selection="cluster", method="grid")
    members = wdjax.summary(result, members=True)
    assert members["final_mass_median"].tolist() == pytest.approx(masses, abs=0.015)
    assert members["distance_median"].tolist() == pytest.approx(distances, abs=0.1)
    assert result.posterior["distance"].std() == pytest.approx(10 / 3**0.5, rel=0.1)
    assert "parallax_mismatch" not in result.attrs["flags"]
    forced = wdjax.fit_coeval(stars, PAPER, selection="cluster", method="grid", depth=0)
    assert "parallax_mismatch" in forced.attrs["flags"]


@pytest.mark.slow
def test_members_of_a_far_cluster_sharpen_each_others_distances():
    stars = [
        at(400.0, 15e3, 8.35, 0.02)[0],
        at(405.0, 18e3, 8.25, 0.5)[0],
        at(398.0, 22e3, 8.2, 0.6)[0],
    ]
    nuts, grid = (
        wdjax.fit_coeval(stars, PAPER, selection="cluster", method=m) for m in ("nuts", "grid")
    )
    assert references.converged(wdjax.summary(nuts)[0], 400)
    assert grid.attrs["ess"] > 2000
    for result in (nuts, grid):  # its own parallax would allow 80 pc
        assert 8 < result.posterior["member_distance"][..., 1].std() < 15
    reference = references.as_reference(grid.posterior, ["total_age"])
    assert not references.misses(wdjax.summary(nuts)[0], reference, ["total_age"])


@pytest.mark.parametrize(
    ("distance", "options", "flag"),
    [(50.2, {}, None), (50.6, {}, "parallax_mismatch"), (50.0, {"depth": 5}, "one_distance")],
)
@pytest.mark.slow
def test_flags_of_a_pairs_parallaxes(distance, options, flag):
    stars = [at(50.0, 9000.0, 8.3)[0], at(distance, 8500.0, 8.15)[0]]
    flags = wdjax.fit_coeval(stars, PAPER, method="grid", **options).attrs["flags"].split(",")
    assert set(flags) & {"parallax_mismatch", "one_distance"} == {flag} - {None}


def test_depth_needs_photometry(star):
    with pytest.raises(ValueError, match="depth applies to stars with photometry"):
        wdjax.fit_coeval([star, star], PAPER, depth=5)

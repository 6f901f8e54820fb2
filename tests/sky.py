"""Measures of how well a model does on real stars."""

import tempfile
from dataclasses import replace

import numpy as np
import xarray
from astropy.table import Table

import wdjax
from tests import references
from wdjax import Companion
from wdjax._inference.coeval.clocks import companion_ages
from wdjax._inputs.calibration import calibrated
from wdjax._inputs.spectral_type import read_type

GAIA = ["G", "BP", "RP"]
# The least and the greatest published age by the main sequence, in Gyr.
CLUSTERS = {"Hyades": (0.79, 0.79), "Ruprecht147": (2.0, 3.0)}
# Each with its age. Procyon A is from Kervella et al. (2004, A&A 413, 251) and Sirius A from
# Liebert et al. (2005, ApJL 630, L69) and Adelman (2004), as Wikipedia quotes them. The errors of
# the luminosities and of Sirius's Teff are round ones of our own.
NEARBY_STARS = {
    "the Sun": (Companion(teff=(5772, 10), luminosity=(1, 0.01), feh=0.0), 4.57),
    "Procyon A": (Companion(teff=(6530, 50), luminosity=(6.93, 0.2), feh=(-0.05, 0.05)), 1.87),
    "Sirius A": (Companion(teff=(9940, 200), luminosity=(25.4, 1.3)), 0.24),
}


def pairs_that_agree(model):
    """The shares whose members' own ages agree at 68% and 95%, and how many have two ages."""
    below = []
    for stars, _ in references.pairs():
        fits = [wdjax.fit(star, model, "grid", seed) for seed, star in enumerate(stars)]
        first, second = (fit.posterior["total_age"].values.ravel() for fit in fits)
        if np.isfinite(first + second).any():
            below.append(np.searchsorted(np.sort(first), second).mean() / len(first))
    shares = [np.mean(np.abs(np.array(below) - 0.5) < level / 2) for level in (0.68, 0.95)]
    return shares, len(below)


def median_masses(folder, model):
    """Within 40 pc, in steps of 1,000 K from 4,000 to 10,000 K."""
    found = wdjax.fit_catalog(folder / "mwdd_40pc.csv", model, "grid", progress=False)
    middles, teff = np.arange(4500, 10000, 1000), found["teff"].filled(0)
    masses = found["final_mass_median"]
    return middles, [np.ma.median(masses[(teff >= t - 500) & (teff < t + 500)]) for t in middles]


def gaia_rows(folder):
    """Return the stars within 100 pc, and whether each one's type says hydrogen or helium."""
    table = Table.read(folder / "gaia_100pc.csv")
    readings = [read_type(str(text)) for text in table["spectype"].filled("")]
    kinds = np.array([str(own.atmosphere) * (own.flag is None) for own in readings])
    return table, kinds == "DA", kinds == "non-DA"


def fitted(table, model, **options):
    return wdjax.fit_catalog(table, model, "grid", progress=False, **options)


def das_of_one_half(folder, half):
    """Return the DA stars in the even rows (0), which give the bands' offsets, or the odd ones."""
    table, is_hydrogen, _ = gaia_rows(folder)
    return table[is_hydrogen & (np.arange(len(table)) % 2 == half)]


def misfits(table, model, **options):
    """Return the share that is `poor_fit`, and the median chi-squared per degree of freedom."""
    rows = fitted(table, model, **options)
    rows = rows[~rows["chi2"].mask]
    share = np.mean(np.char.count(rows["flags"], "poor_fit"))
    return share, np.ma.median(rows["chi2"] / rows["chi2_dof"])


def helium_checks(folder, model):
    """Return each star's Teff and mass from Gaia, its type, and `p_da` with the types withheld."""
    table, is_hydrogen, is_helium = gaia_rows(folder)
    is_typed = is_hydrogen | is_helium
    typed = fitted(table[is_typed], model, bands=GAIA)
    del table["spectype"]
    p_da = fitted(table[is_typed], model, bands=GAIA, atmosphere="unknown")["p_da"]
    columns = typed["teff_median"], typed["final_mass_median"], p_da
    return *(np.asarray(own.filled(np.nan)) for own in columns), is_hydrogen[is_typed]


def brier_ratio(p_da, is_hydrogen):
    """Return the Brier score of `p_da` over that of the best constant."""
    return np.nanmean((p_da - is_hydrogen) ** 2) / np.var(is_hydrogen)


def with_ages(table, model):
    """Return the fitted rows, and the draws of each one's total age."""
    with tempfile.TemporaryDirectory() as scratch:
        rows = fitted(table, model, draws=f"{scratch}/draws.nc", workers=1)
        with xarray.open_dataset(f"{scratch}/draws.nc", group="posterior") as posterior:
            ages = posterior["total_age"].transpose(..., "chain", "draw").values
    return rows, ages.reshape(len(rows), -1)


def fast_stars_of_the_branch(folder, model):
    """Return the fits, with their velocities, of the Q-branch stars that move at over 70 km/s."""
    table = Table.read(folder / "massive_dr2.csv")
    table = table[(table["region"] == "Q") & (table["speed"] > 70)]
    return fitted(table, replace(model, kinematics=True))


def old_shares(folder, model):
    """Return the share of the posterior above 4 Gyr, on the Q branch and before it."""
    rows, ages = with_ages(Table.read(folder / "massive_dr2.csv"), model)
    is_dated = np.isfinite(ages).all(axis=1)
    return [np.mean(ages[is_dated & (rows["region"] == region)] > 4) for region in "QE"]


def pair_scores(folder, model):
    """Return each wide pair's score with the types withheld, and whether it agrees at 95%.

    The score asks whether one member's age predicts the other's; zero is no better than nothing.
    """
    table = Table.read(folder / "wide_pairs_100pc.csv")
    del table["spectype"]
    rows, ages = with_ages(table, model)
    is_dated = np.isfinite(ages).any(axis=1)
    edges = np.linspace(0, 15**0.5, 31) ** 2
    shares = np.array([np.histogram(own[np.isfinite(own)], edges)[0] for own in ages], float)
    shares[is_dated] /= shares[is_dated].sum(axis=1, keepdims=True)
    mean = shares[is_dated].mean(axis=0)
    p_undated = sum(rows[n].filled(0) for n in ("p_low_mass", "p_unresolved") if n in rows.colnames)
    unknown = np.where(is_dated, p_undated, 1)[:, None]
    shares += unknown * (mean - shares)

    first, second = np.argsort(rows["pair"], kind="stable").reshape(-1, 2).T
    overlaps = (shares[first] * shares[second] / np.where(mean > 0, mean, 1)).sum(axis=1)
    both = is_dated[first] & is_dated[second]
    below = [
        np.mean(ages[a][:, None] < ages[b]) for a, b in zip(first[both], second[both], strict=True)
    ]
    return np.log(0.01 + 0.99 * overlaps), np.abs(np.array(below) - 0.5) < 0.475


def cluster(folder, name, model, method="grid"):
    """Return a cluster's fit, from its white dwarfs' rows in Gaia DR2 alone."""
    table = Table.read(folder / "cluster_white_dwarfs.csv")
    stars = wdjax.read_stars(table[table["cluster"] == name], model)
    return wdjax.fit_coeval(stars, model, "cluster", method)


def typical_dust_pulls(folder):
    """Return the listed extinction less the typical one, in units of the typical one's error."""
    table = Table.read(folder / "gf21_native_names.csv")
    listed = np.asarray(table["meanAV"])
    table.remove_columns(["meanAV", "minAV", "maxAV"])
    model = wdjax.Model.preset("Empirical_2027")
    stars = wdjax.read_stars(table, model, use="photometry", bands=GAIA)
    typical = np.array([calibrated([star], model)[0].extinction for star in stars])
    return (listed - typical[:, 0]) / typical[:, 1]


def velocity_gain(folder, model):
    """Return the total ages' medians and widths without and with velocities, and the masses."""
    table = gaia_rows(folder)[0]
    plain, moving = (
        fitted(table, replace(model, kinematics=is_on), bands=GAIA) for is_on in (False, True)
    )
    medians = np.ma.array([rows["total_age_median"] for rows in (plain, moving)])
    widths = np.ma.array(
        [rows["total_age_err_low"] + rows["total_age_err_high"] for rows in (plain, moving)]
    )
    return medians, widths, plain["final_mass_median"]


def hyades_members(folder, brightest, faintest):
    """Return the main-sequence members between these M_G, as companions."""
    table = Table.read(folder / "hyades_dr2_members.csv")
    table = table[(table["parallax"] > 0).filled(False)]
    absolute = table["phot_g_mean_mag"] + 5 * np.log10(table["parallax"] / 100)
    is_dwarf = absolute > 3.25 * table["bp_rp"] + 9.625
    is_chosen = ((absolute > brightest) & (absolute < faintest) & ~is_dwarf).filled(False)
    return [
        Companion(
            photometry={f"{b}_DR2": (row[f"phot_{b.lower()}_mean_mag"], 0.003) for b in GAIA},
            parallax=(row["parallax"], row["parallax_error"]),
        )
        for row in table[is_chosen]
    ]


def own_age(companion, model=None, levels=(2.5, 50, 97.5)):
    """Return percentiles of a companion's age by its own clocks, or None if they give none."""
    model = model or wdjax.Model()
    ages = companion_ages(model, calibrated([companion], model), "field", (1, 2000))
    return None if ages is None else np.percentile(ages, levels)


def share_that_hold(companions, age, model=None):
    """Return the share of the dated ones whose 95% interval holds the age, and their count."""
    intervals = [own for one in companions if (own := own_age(one, model)) is not None]
    return np.mean([low < age < high for low, _, high in intervals]), len(intervals)


def dated_hosts(folder, model):
    """Return the rows of the wide binaries whose hosts have an age of their own."""
    _, hosts = wdjax.fit_coeval_catalog(
        folder / "wide_hosts_edr3.csv", model=model, method="grid", hosts=True, progress=False
    )
    return hosts[~hosts["host_age_median"].mask]

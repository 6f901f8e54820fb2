"""Stars drawn from the model with the public physics alone, by plain rejection."""

import tempfile

import jax
import numpy as np
import xarray
from scipy import stats

import wdjax
from tests.paper import paper
from tests.references import QUANTITIES
from wdjax import physics

ATMOSPHERES = {
    kind: physics.atmospheres(atmosphere=kind, helium="mixed") for kind in ("DA", "non-DA")
}
MAGNITUDE_ERROR = 0.015


def progenitors(rng, count, relation, slope=-2.3):
    low, high = relation.knots[0, [0, -1]] ** (slope + 1)
    return (low + (high - low) * rng.random(count)) ** (1 / (slope + 1))


def _evolve(rng, initial_mass, total_age, relation, scatter=0.03):
    """Truths by name, with NaN in teff for stars that are no white dwarf on the tracks."""
    count = len(initial_mass)
    delta_m = scatter * stats.truncnorm.rvs(-10 / 3, 10 / 3, size=count, random_state=rng)
    with jax.enable_x64(True):
        final_mass = np.asarray(relation.final_mass(initial_mass)) + delta_m
        ms_age = np.asarray(physics.lifetimes().lifetime(initial_mass))
        cooling_age = total_age - ms_age
        teff, logg = map(np.asarray, physics.cooling_tracks().teff_logg(final_mass, cooling_age))
    return {
        "ms_age": ms_age,
        "cooling_age": cooling_age,
        "total_age": total_age,
        "initial_mass": initial_mass,
        "final_mass": final_mass,
        "teff": np.where(cooling_age > 3e-4, teff, np.nan),
        "logg": logg,
    }


def _first(truth, count, keep):
    rows = np.flatnonzero(keep)[:count]
    assert len(rows) == count
    return [{name: float(values[k]) for name, values in truth.items()} for k in rows]


def field_stars(rng, count, slope=-2.3):
    relation, tries = physics.ifmr(), 40 * count
    initial_masses = progenitors(rng, tries, relation, slope)
    truth = _evolve(rng, initial_masses, rng.uniform(0, 15, tries), relation)
    return _first(truth, count, np.isfinite(truth["teff"]))


def stars_of_every_origin(rng, count, merger_fraction=0.1, low_mass_fraction=0.1):
    """A stripped star has no progenitor."""
    relation, tries = physics.ifmr(), 60 * count
    masses, ages = progenitors(rng, tries, relation), rng.uniform(0, 15, tries)
    delays = rng.uniform(0.1**0.3, 15**0.3, tries) ** (1 / 0.3) * (
        rng.random(tries) < merger_fraction
    )
    truth = _evolve(rng, masses, ages - delays, relation) | {"total_age": ages}
    # Each part is normalised before the tracks' cold end takes its toll.
    truth = _first(truth, count, (truth["cooling_age"] > 3e-4) & (truth["final_mass"] < 1.3))
    mass, age = rng.uniform(0.2, 0.5554, count), rng.uniform(0, 15, count)
    with jax.enable_x64(True):
        teff, logg = map(np.asarray, physics.cooling_tracks().teff_logg(mass, age))
    for k in np.flatnonzero(rng.random(count) < low_mass_fraction):
        truth[k] = {"final_mass": mass[k], "cooling_age": age[k], "teff": teff[k], "logg": logg[k]}
    return [own for own in truth if np.isfinite(own["teff"])]


def origin_ranks(count, method="nuts"):
    """Ranks of the truth by quantity, and each star's `p_low_mass` beside the truth of that."""
    rng, found, chances = np.random.default_rng(3), {name: [] for name in QUANTITIES}, []
    model = paper(merger_fraction=0.1, low_mass_fraction=0.1)
    for seed, truth in enumerate(stars_of_every_origin(rng, count)):
        try:
            result = wdjax.fit(observe(rng, truth, 150 / truth["teff"]), model, method, seed)
        except ValueError:
            continue
        chances.append((result.attrs["p_low_mass"], "total_age" not in truth))
        known = [n for n in QUANTITIES if n in truth and np.isfinite(result.posterior[n]).all()]
        for name, rank in zip(known, ranks(result, truth, known), strict=True):
            found[name].append(rank)
    return found, np.array(chances)


def field_pairs(rng, count):
    relation, tries = physics.ifmr(), 100 * count
    ages = rng.uniform(0, 15, tries)
    both = [_evolve(rng, progenitors(rng, tries, relation), ages, relation) for _ in range(2)]
    keep = np.isfinite(both[0]["teff"] + both[1]["teff"])
    return list(zip(*(_first(truth, count, keep) for truth in both), strict=True))


def cluster(rng, count, age):
    """Members picked by brightness: cooling ages are flat, and the progenitors follow."""
    with jax.enable_x64(True):
        initial_mass = np.asarray(physics.lifetimes().initial_mass(rng.uniform(0, age, 1000)))
    truth = _evolve(rng, initial_mass, np.full(1000, age), physics.ifmr())
    return _first(truth, count, np.isfinite(truth["teff"]))


def observe(rng, truth, teff_share=0.02, logg_error=0.03):
    teff_error = teff_share * truth["teff"]
    return wdjax.Star(
        teff=(rng.normal(truth["teff"], teff_error), teff_error),
        logg=(rng.normal(truth["logg"], logg_error), logg_error),
    )


def observe_on_tracks(rng, truth):
    """Again, in the rare case that the noise takes the star off them."""
    while True:
        star = observe(rng, truth)
        if physics.cooling_tracks().mass_age(star.teff.value, star.logg.value)[1] > 4e-4:
            return star


def magnitudes(truth, bands=("G", "BP", "RP"), distance=50.0, extinction=0.0, atmosphere="DA"):
    tables = physics.atmospheres(bands, atmosphere)
    with jax.enable_x64(True):
        absolute = tables.absolute_magnitudes(truth["teff"], truth["logg"], truth["final_mass"])
        dimmed = absolute + extinction * tables.extinction_ratios(truth["teff"])
    return dict(zip(bands, np.asarray(dimmed) + 5 * np.log10(distance / 10), strict=True))


def seen_at_40_pc(mass, teff, added=0.0, parallax_error=0.1):
    """Return a DA with no noise, to whose light a partner adds so many magnitudes."""
    with jax.enable_x64(True):
        logg = float(physics.cooling_tracks().age_logg(mass, teff)[1])
        absolute = np.asarray(physics.atmospheres().absolute_magnitudes(teff, logg, mass))
    apparent = absolute + 5 * np.log10(4) - added
    bands = {
        band: (own, MAGNITUDE_ERROR) for band, own in zip(("G", "BP", "RP"), apparent, strict=True)
    }
    return wdjax.Star(photometry=bands, parallax=(25, parallax_error), atmosphere="DA")


def photometry_of(row):
    """A star at 30 pc with the Gaia magnitudes of this Teff, log g and mass."""
    truth = row | {"final_mass": row["mass"]}
    exact = magnitudes(truth, distance=30.0, atmosphere=row["atmosphere"])
    seen = {band: (value, 0.003) for band, value in exact.items()}
    return wdjax.Star(photometry=seen, parallax=(1e3 / 30, 0.05), atmosphere=row["atmosphere"])


def photograph(rng, truth, error=0.01, parallax_error=0.005):
    """A Gaia observation at a distance drawn from the prior, with errors that match its depth."""
    distance = rng.gamma(3, 1000.0)
    seen = {
        b: (rng.normal(m, error), error) for b, m in magnitudes(truth, distance=distance).items()
    }
    parallax = (rng.normal(1e3 / distance, parallax_error), parallax_error)
    return wdjax.Star(photometry=seen, parallax=parallax)


def ranks(result, truth, names):
    return [float(np.mean(result.posterior[name].values < truth[name])) for name in names]


def calibration_ranks(observer, count):
    """Ranks of the truth in NUTS posteriors, with the fallback off: (star, quantity)."""
    rng, found = np.random.default_rng(2), []
    model = paper(force_total_age=True, magnitude_floor=0)
    for seed, truth in enumerate(field_stars(rng, count)):
        try:
            result = wdjax.fit(observer(rng, truth), model, seed=seed)
        except ValueError:  # noise took it off the tracks, which depends on the data alone
            continue
        found.append(ranks(result, truth, QUANTITIES))
    return np.array(found)


def population(rng, count, outliers=0.15):
    """Observed pairs, of which a share are unrelated stars."""
    odd = round(count * outliers)
    singles = field_stars(rng, 2 * odd)
    truths = field_pairs(rng, count - odd) + list(zip(singles[:odd], singles[odd:], strict=True))
    return [[observe(rng, truth, 0.01, 0.015) for truth in pair] for pair in truths]


AGES = {"young": (0.3, 3.0), "old": (6.0, 11.0), "flat": (0.1, 15.0)}


def pairs_of_ages(rng, count, selection, youngest, oldest):
    """Observed pairs that were born at an even rate between these ages."""
    relation, tries, both = physics.ifmr(), 40_000, []
    ages = rng.uniform(youngest, oldest, tries)
    for _ in range(2):
        with jax.enable_x64(True):
            by_brightness = np.asarray(physics.lifetimes().initial_mass(ages * rng.random(tries)))
        masses = progenitors(rng, tries, relation) if selection == "field" else by_brightness
        both.append(_evolve(rng, masses, ages, relation))
    keep = np.isfinite(both[0]["teff"] + both[1]["teff"])
    truths = zip(*(_first(truth, count, keep) for truth in both), strict=True)
    return [[observe(rng, truth, 0.01, 0.015) for truth in pair] for pair in truths]


def volume(rng, count, edges, shares):
    """Observed stars of a history that has these shares of its births between these edges."""
    relation, tries = physics.ifmr(), 20 * count
    ages = np.interp(rng.random(tries), np.cumsum([0, *shares]), edges)
    truth = _evolve(rng, progenitors(rng, tries, relation), ages, relation)
    return [observe(rng, own) for own in _first(truth, count, np.isfinite(truth["teff"]))]


@jax.enable_x64(True)
def gaia_stars(rng, count):
    """Stars of no known type, 30% of them mixed helium, each behind dust of the typical law.

    They are picked by the data alone, which leaves the ranks uniform.
    """
    stars, truths = [], []
    for truth in field_stars(rng, 3 * count):
        truth["is_hydrogen"] = rng.random() > 0.3
        kind = "DA" if truth["is_hydrogen"] else "non-DA"
        teff, logg = physics.cooling_tracks(kind).teff_logg(
            truth["final_mass"], truth["cooling_age"]
        )
        distance = 140 * rng.random() ** (1 / 3)
        parallax = rng.normal(1e3 / distance, 0.05)
        typical = 0.22 / parallax
        dust = stats.truncnorm.rvs(-1, 99, typical, typical, random_state=rng)
        tables = ATMOSPHERES[kind]
        seen = tables.absolute_magnitudes(
            teff, logg, truth["final_mass"]
        ) + dust * tables.extinction_ratios(teff)
        seen = rng.normal(np.asarray(seen) + 5 * np.log10(distance / 10), 0.01)
        if (
            seen[1] - seen[2] < 0.85
            and seen[0] + 5 * np.log10(parallax / 100) < 15
            and parallax > 7.4
        ):
            photometry = {
                band: (value, 0.01)
                for band, value in zip(("G", "BP", "RP"), seen.tolist(), strict=True)
            }
            stars.append(
                wdjax.Star(photometry=photometry, parallax=(parallax, 0.05), atmosphere="unknown")
            )
            truths.append(truth)
    assert len(stars) >= count
    return stars[:count], truths[:count]


def catalog_ranks(stars, truths, model, method):
    """Return the ranks of the truth by quantity, and each star's `p_da`."""
    with tempfile.TemporaryDirectory() as folder:
        rows = wdjax.fit_catalog(
            stars, model, method, draws=f"{folder}/a.nc", workers=1, progress=False
        )
        with xarray.open_dataset(f"{folder}/a.nc", group="posterior") as posterior:
            draws = {
                name: posterior[name].transpose("chain", "draw", ...).values for name in QUANTITIES
            }
    ranks = {
        name: (draws[name] < [own[name] for own in truths]).mean(axis=(0, 1)) for name in QUANTITIES
    }
    return ranks, np.asarray(rows["p_da"]) if "p_da" in rows.colnames else None

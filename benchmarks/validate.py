"""Measure the figures of docs/validation.md.

python -m benchmarks.validate [CHECK ...] [--catalogues FOLDER]
"""

import argparse
import warnings
from collections import Counter
from itertools import cycle
from pathlib import Path

import jax
import numpy as np
from scipy import stats

import wdjax
from tests import blocks, references, simulation
from tests.paper import PAPER, paper
from tests.references import QUANTITIES, converged, misses
from wdjax._inputs.hyperparameters import FINAL_MASS_BOUNDS
from wdjax._io.cells import numbers
from wdjax._io.reading import read_table
from wdjax._schema.registry import IFMRS

FORCED = paper(force_total_age=True, magnitude_floor=0)
FIGURES = Path(__file__).parents[1] / "docs" / "figures"


def stars(_: Path) -> None:
    for name in ("single_star", "priors"):
        for method in ("nuts", "grid"):
            rows = references.rows(name)
            found = [references.summarise(row, method) for row in rows]
            good = sum(not misses(*pair) for pair in zip(found, rows, strict=True))
            mixed = f", {sum(converged(row, 1000) for row in found)} converge" * (method == "nuts")
            print(f"{name}, {method}: {good} of {len(rows)} agree{mixed}")
    rows = [row for row in references.rows("wdwarfdate") if row["method"] == "fast_test"]
    apart = [
        (row, own)
        for row in rows
        if references.fast_misses(own := references.summarise(row, "fast"), row)
    ]
    print(f"fast: {len(rows) - len(apart)} of {len(rows)} agree")
    for row, own in apart:
        pairs = [
            f"{n} {own[f'{n}_median']:.3g} vs {row[f'{n}_median']:.3g}"
            for n in references.fast_misses(own, row)
        ]
        print("  ", row["teff"], row["logg"], row["atmosphere"], row["ifmr"], pairs)


def calibration(_: Path) -> None:
    def spectrum(rng: np.random.Generator, truth: dict) -> wdjax.Star:
        """An error that is a share of the true Teff would say more of it than the fit is told."""
        return simulation.observe(rng, truth, 150 / truth["teff"])

    for observe, count in ((spectrum, 4000), (simulation.photograph, 500)):
        ranks = simulation.calibration_ranks(observe, count)
        values = [stats.kstest(column, "uniform").pvalue for column in ranks.T]
        print(
            f"{observe.__name__}: {len(ranks)} stars, KS p",
            dict(zip(QUANTITIES, np.round(values, 2).tolist(), strict=True)),
        )


def origins(_: Path) -> None:
    model, rows = (
        paper(merger_fraction=0.1, low_mass_fraction=0.1),
        references.rows("origins"),
    )
    for method in ("nuts", "grid"):
        found = [wdjax.summary(wdjax.fit(references.star_of(r), model, method))[0] for r in rows]
        good = sum(not references.origin_misses(*pair) for pair in zip(found, rows, strict=True))
        gaps = [own["p_low_mass"] - row["p_low_mass"] for own, row in zip(found, rows, strict=True)]
        mixed = f", {sum(converged(row, 1000) for row in found)} converge" * (method == "nuts")
        print(f"{method}: {good} of {len(rows)} agree{mixed}; p within {np.abs(gaps).max():.3f}")
    ranks, chances = simulation.origin_ranks(2000)
    print({name: round(stats.kstest(own, "uniform").pvalue, 2) for name, own in ranks.items()})
    print("{} stars; {:.0f} of low mass expected, {:.0f} are".format(len(chances), *chances.sum(0)))


def cool_stars(_: Path) -> None:
    rows, cool = references.rows("obrien2024"), paper(correct_cool=True)
    for star_of, model, method in (
        (references.star_of, PAPER, "nuts"),
        (references.star_of, cool, "nuts"),
        (references.star_of, cool, "fast"),
        (simulation.photometry_of, cool, "nuts"),
    ):
        ages = [
            wdjax.fit(star_of(r), model, method).posterior["cooling_age"].median() for r in rows
        ]
        good = (np.abs(np.array(ages) / [row["cooling_age"] for row in rows] - 1) < 0.05).sum()
        case = f"{star_of.__name__}, {method}, corrected {model.correct_cool}"
        print(f"{case}: {good} of {len(rows)} within 5%")


def pairs(_: Path) -> None:
    for method in ("nuts", "grid"):
        found = [
            (wdjax.summary(wdjax.fit_coeval(s, PAPER, method=method))[0], row)
            for s, row in references.pairs()
        ]
        known = [(own, row) for own, row in found if np.isfinite(row["ln_bayes_factor"])]
        good = sum(not misses(*pair, ["total_age"]) for pair in known)
        worst = max(abs(own["ln_bayes_factor"] - row["ln_bayes_factor"]) for own, row in known)
        others = [own["flags"] for own, row in found if np.isnan(row["ln_bayes_factor"])]
        print(f"{method}: {good} of {len(known)} agree; ln B within {worst:.3f}; others {others}")
        if method == "nuts":
            print(sum(converged(own, 400) for own, _ in known), "converge")


def coverage(_: Path) -> None:
    rng = np.random.default_rng(10)
    ages = rng.uniform(0.3, 15, 60)
    for selection, systems in (
        ("field", simulation.field_pairs(rng, 200)),
        ("cluster", [simulation.cluster(rng, 20, age) for age in ages]),
    ):
        ranks, failed = [], 0
        for truths in systems:
            result = wdjax.fit_coeval(
                [simulation.observe(rng, t) for t in truths], FORCED, selection
            )
            ranks += simulation.ranks(result, truths[0], ["total_age"])
            failed += "not_converged" in result.attrs["flags"]
        inside = [np.mean(np.abs(np.array(ranks) - 0.5) < level / 2) for level in (0.68, 0.95)]
        print(
            f"{selection}: {len(ranks)} systems, {inside[0]:.1%} and {inside[1]:.1%} covered,",
            f"{failed} not converged",
        )


def population(_: Path) -> None:
    result = wdjax.fit_population(
        simulation.population(np.random.default_rng(11), 200), PAPER, "field"
    )
    table = wdjax.summary(result, (2.5, 97.5))
    knots = np.interp(result.posterior["knot"], *np.transpose(IFMRS["Cummings_2018_MIST"].knots))
    table["truth"] = [*knots, 0.03, 0.15, 0, 0]
    table.round(4)
    table.pprint_all()


def ifmr_coverage(_: Path) -> None:
    """Of 20 populations for each selection, whose ages are young, old and flat in turn."""
    knots, truth = np.array([0.8, 2.85, 3.6, 8.2]), np.array([0.553, 0.717, 0.8562, 1.3484])
    prior = np.sort(np.random.default_rng(0).uniform(*FINAL_MASS_BOUNDS, (10**5, 4)))
    print("90% widths of the prior", np.ptp(np.percentile(prior, [5, 95], axis=0), axis=0).round(2))
    fixed = {"outlier_fraction": 0, "extra_teff_error": 0, "extra_logg_error": 0}
    for selection in ("field", "cluster"):
        found = []
        for seed, (name, ages) in zip(range(20), cycle(simulation.AGES.items()), strict=False):
            systems = simulation.pairs_of_ages(np.random.default_rng(seed), 40, selection, *ages)
            result = wdjax.fit_population(systems, PAPER, selection, seed, knots=knots, **fixed)
            low, high = np.percentile(result.posterior["ifmr_knots"], [5, 95], axis=(0, 1))
            found.append(((low < truth) & (truth < high), high - low))
            print(
                selection,
                name,
                *(np.round(1.0 * part, 2) for part in found[-1]),
                result.attrs["flags"],
                flush=True,
            )
        covered, widths = np.transpose(found, (1, 0, 2))
        print(
            selection, "covered", covered.sum(axis=0), "widths", np.median(widths, axis=0).round(2)
        )


def hollands(folder: Path) -> None:
    table = read_table(folder / "hollands2024_pairs_wide.csv")
    found = wdjax.fit_coeval_catalog(table, model=PAPER, progress=False)
    print(
        sum(converged(row, 400) for row in found if row["method"] == "nuts"),
        f"of {len(found)} converge;",
        dict(Counter(",".join(found["flags"]).split(","))),
    )


def hollands_ifmr(folder: Path) -> None:
    table = read_table(folder / "hollands2024_pairs_wide.csv")
    kept = table[table["excluded_by_authors"] == "False"]
    print(len(kept), "pairs")
    for selection in ("field", "cluster"):
        result = wdjax.fit_population(kept, PAPER, selection, knots=[0.8, 1.25, 2, 3, 4, 5, 8])
        wdjax.summary(result).pprint_all()
    figure = wdjax.plot.ifmrs(result, ["Hollands_2024", "Cummings_2018_MIST"])
    figure.savefig(FIGURES / "hollands.png", dpi=160)


def catalogues(folder: Path) -> None:
    for name in (
        "mwdd_40pc.csv",
        "gf21_native_names.csv",
        "gf21_vizier_names.csv",
        "vizier_export.tsv",
        "gaia_dr3_archive.csv",
        "mwdd_100pc_no_errors.csv",
    ):
        errors = {"teff": "2%", "logg": 0.04} if "no_errors" in name else None
        found = wdjax.fit_catalog(folder / name, PAPER, errors=errors, progress=False)
        sampled, blank = found[found["method"] == "nuts"], found["cooling_age_median"].mask
        print(
            f"{name}: {len(found)} rows, {blank.sum()} without a result,",
            f"{(found['reason'] != '').sum()} reasons,",
            f"{sum(converged(row, 400) for row in sampled)} of {len(sampled)} NUTS fits converge,",
            f"{sum('poor_fit' in flags for flags in found['flags'])} poor fits",
        )


def mwdd_ages(folder: Path) -> None:
    found = wdjax.fit_catalog(folder / "mwdd_40pc.csv", PAPER, "grid", use="teff", progress=False)
    found = found[~found["cooling_age_median"].mask & (found["age"].filled(0) > 0.1)]
    ratio = np.array(found["cooling_age_median"] / found["age"]) - 1
    for atmosphere in ("DA", "non-DA"):
        for low, high in ((0, 5000), (5000, 6000), (6000, 1e5)):
            these = (
                (found["atmosphere_used"] == atmosphere)
                & (found["teff"] >= low)
                & (found["teff"] < high)
            )
            print(
                atmosphere,
                low,
                high,
                these.sum(),
                np.percentile(100 * ratio[these], [16, 50, 84]).round(1),
            )
    mass_gap = np.abs(np.array(found["final_mass_median"]) - numbers(found["mass"], "").values)
    far = np.abs(ratio) > 0.1
    other = {"DA": "non-DA", "non-DA": "DA"}
    swapped = [
        float(
            wdjax.physics.cooling_tracks(other[row["atmosphere_used"]]).mass_age(
                float(row["teff"]), row["logg"]
            )[1]
        )
        / row["age"]
        for row in found[far]
    ]
    explained = np.abs(np.array(swapped) - 1) < 0.05
    print(
        f"{far.sum()} of {len(found)} differ by over 10%:",
        f"{explained.sum()} match the other hydrogen layer;",
    )
    print(
        f"of the rest, {(mass_gap[far][~explained] > 0.02).sum()}",
        "have a listed mass over 0.02 Msun away",
    )


def gaia_offsets(folder: Path) -> None:
    table = read_table(folder / "gf21_vizier_names.csv")
    teff, logg = table["TeffH"].filled(0), table["loggH"].filled(0)
    near = (table["Plx"] > 12.5) & (table["spectype"] == "DA")
    table = table[near & (teff > 6000) & (teff < 30000) & (logg > 7.6) & (logg < 8.9)]
    errors = {"magnitude": 0.005, "parallax": 0.05}
    found = wdjax.fit_catalog(
        table, PAPER, use="photometry", bands=["G", "BP", "RP"], errors=errors, progress=False
    )
    offsets = (
        np.ma.median(found["teff_median"] / found["TeffH"]) - 1,
        np.ma.median(found["logg_median"] - found["loggH"]),
    )
    print(f"{len(found)} stars: Teff {offsets[0]:+.2%}, log g {offsets[1]:+.3f}")


def block(_: Path) -> None:
    with jax.enable_x64(True):
        found = blocks.reference_stars(references.rows("single_star"))
    diverging, r_hat, ess, misses = zip(*found, strict=True)
    print(f"{misses.count([])} of {len(found)} agree; at worst {max(diverging):.2%} divergent,")
    print(f"R-hat {max(r_hat):.3f} and ESS {min(ess):.0f}; median ESS {np.median(ess):.0f}")


def imf_slope(_: Path) -> None:
    with jax.enable_x64(True):
        low, median, high, diverging, r_hat, _ess = np.transpose(blocks.slope_intervals(30))
    print(f"{((low < -2.3) & (high > -2.3)).sum()} of {len(low)} intervals hold -2.3;")
    print(f"mean median {median.mean():.2f}, mean width {(high - low).mean():.2f};")
    print(f"at worst {diverging.max():.2%} divergent and R-hat {r_hat.max():.3f}")


OWN = (
    stars,
    calibration,
    origins,
    cool_stars,
    pairs,
    coverage,
    population,
    ifmr_coverage,
    block,
    imf_slope,
)
PUBLISHED = (catalogues, mwdd_ages, gaia_offsets, hollands, hollands_ifmr)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("checks", nargs="*", help=", ".join(f.__name__ for f in OWN + PUBLISHED))
    parser.add_argument("--catalogues", type=Path, help="the folder of published catalogues")
    options = parser.parse_args()
    warnings.simplefilter("ignore", wdjax.FitWarning)
    for check in OWN + PUBLISHED * bool(options.catalogues):
        if check.__name__ in options.checks or not options.checks:
            print(f"\n{check.__name__}", flush=True)
            check(options.catalogues)

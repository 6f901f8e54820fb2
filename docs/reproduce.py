"""Reproduce Kiman et al. (2022): python -m docs.reproduce rewrites docs/figures."""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from astropy.table import Table

import wdjax
from tests import references
from tests.paper import PAPER, paper
from wdjax._plot.style import BLUE, GREEN, GREY, LABELS, ORANGE, RED

FIGURES = Path(__file__).parent / "figures"


def write_table(name: str, header: list[str], rows: list[list]) -> None:
    lines = [header, ["---"] * len(header), *rows]
    (FIGURES / f"{name}.md").write_text(
        "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
    )


def save(figure: plt.Figure, name: str) -> None:
    figure.savefig(FIGURES / f"{name}.png", dpi=130)


def quoted(row: dict, name: str, scale: float = 1, digits: int = 2) -> str:
    parts = [row[f"{name}_{part}"] for part in ("median", "err_low", "err_high")]
    if np.ma.is_masked(parts[0]) or np.isnan(parts[0]):
        return ""
    return "{:.{d}f} −{:.{d}f} +{:.{d}f}".format(*(scale * part for part in parts), d=digits)


def plane(teff_error: str, logg_error: str, count: int, **options: object) -> Table:
    """A grid over the paper's 1,500-100,000 K and log g 7-9.3."""
    teff, logg = np.meshgrid(np.geomspace(1500, 1e5, count), np.linspace(7, 9.3, count))
    errors = {"teff": teff_error, "logg": logg_error}
    stars = {"teff": teff.ravel(), "logg": logg.ravel()}
    options = {"model": PAPER, "method": "grid"} | options
    return wdjax.fit_catalog(stars, errors=errors, progress=False, **options)


def table_2() -> None:
    rows = []
    for row in references.rows("kiman2022_table2"):
        if row["method"] == "bayesian" or np.isnan(row["total_age_median"]):
            own = references.summarise(row, "nuts")
            cells = [quoted(r, name) for name in ("total_age", "cooling_age") for r in (row, own)]
            rows.append([row["name"], *cells])
    write_table(
        "table2", ["star", "total age, paper", "wdjax", "cooling age, paper", "wdjax"], rows
    )


def gd_50() -> None:
    star, rows = wdjax.Star((42700, 800), (9.20, 0.07)), []
    for ifmr, published in (
        ("Cummings_2018_MIST", "128.7 −11.9 +10.5"),
        ("Cummings_2018_PARSEC", "114.6 −11.7 +12.7"),
    ):
        own = wdjax.summary(wdjax.fit(star, paper(ifmr=ifmr)))[0]
        rows.append([ifmr, published, quoted(own, "total_age", 1e3, 1)])
    write_table("gd50", ["IFMR", "paper (Myr)", "wdjax (Myr)"], rows)


def typical_errors() -> None:
    rows = []
    for teff_error, logg_error, published in (
        ("1%", "1%", "11%"),
        ("10%", "1%", "25%"),
        ("1%", "5%", "52%"),
    ):
        found = plane(teff_error, logg_error, 20)
        share = (
            (found["total_age_err_low"] + found["total_age_err_high"])
            / 2
            / found["total_age_median"]
        )
        levels = np.percentile(share.compressed(), [50, 25, 75])
        rows.append(
            [teff_error, logg_error, published, "{:.0%} ({:.0%} to {:.0%})".format(*levels)]
        )
    write_table("errors", ["Teff error", "log g error", "paper", "wdjax, with quartiles"], rows)


def where_ages_exist() -> None:
    found = plane("10%", "1%", 24)
    dated, placed = ~found["total_age_median"].mask, ~found["final_mass_median"].mask
    figure, ax = plt.subplots(figsize=(6.8, 4.8), layout="constrained")
    dots = ax.scatter(
        found["teff"][dated],
        found["logg"][dated],
        c=found["final_mass_median"][dated],
        label="Total age",
    )
    for these, colour, marker, label in (
        (placed & ~dated, ORANGE, "v", "Mass and cooling age"),
        (~placed, GREY, "x", "Off the tracks"),
    ):
        ax.scatter(
            found["teff"][these], found["logg"][these], 18, colour, marker=marker, label=label
        )
    ax.set(xscale="log", xlim=(1.2e5, 1250), xlabel=LABELS["teff"], ylabel=LABELS["logg"])
    figure.colorbar(dots, label=LABELS["final_mass"])
    figure.legend(loc="outside upper center", ncols=3)
    save(figure, "map")


def fast_against_bayesian() -> None:
    bayesian, fast = (plane("10%", "1%", 20, method=method) for method in ("grid", "fast"))
    both = ~bayesian["total_age_median"].mask & ~fast["total_age_median"].mask
    figure, axes = plt.subplots(1, 2, figsize=(8.5, 4), layout="constrained")
    for ax, name, scale in zip(axes, ("cooling_age", "final_mass"), ("log", "linear"), strict=True):
        x, y = (np.array(t[f"{name}_median"][both]) for t in (bayesian, fast))
        apart = (
            np.abs(x - y)
            > np.array(bayesian[f"{name}_err_low"] + bayesian[f"{name}_err_high"])[both] / 2
        )
        ax.plot([x.min(), x.max()], [x.min(), x.max()], color=GREY, linewidth=1)
        ax.plot(x[~apart], y[~apart], ".", color=BLUE, label=f"Within 1σ ({(~apart).sum()})")
        ax.plot(x[apart], y[apart], "s", color=RED, markersize=4, label=f"Beyond ({apart.sum()})")
        ax.set(
            xscale=scale,
            yscale=scale,
            xlabel=f"{LABELS[name]}, Bayesian",
            ylabel=f"{LABELS[name]}, fast",
        )
        ax.legend()
    save(figure, "fast")


def metallicity() -> None:
    solar = plane("10%", "1%", 20)
    figure, ax = plt.subplots(figsize=(6.4, 4), layout="constrained")
    for feh, colour, marker in ((-4.0, RED, "s"), (-1.0, BLUE, "o"), (0.5, GREEN, "^")):
        shift = (
            plane("10%", "1%", 20, model=paper(feh=feh))["total_age_median"]
            - solar["total_age_median"]
        )
        ax.plot(
            solar["final_mass_median"],
            shift,
            marker,
            color=colour,
            markersize=3,
            label=f"[Fe/H] = {feh:+g}",
        )
    ax.set(xlabel=LABELS["final_mass"], ylabel="Total age minus that at [Fe/H] = 0 (Gyr)")
    ax.legend()
    save(figure, "metallicity")


def engines() -> None:
    rows = [row for row in references.rows("wdwarfdate") if row["method"] == "bayesian"]
    precision = [row["logg_err"] for row in rows]
    nuts, grid = (
        [references.summarise(row, method) for row in rows] for method in ("nuts", "grid")
    )
    figure, axes = plt.subplots(2, 2, figsize=(9, 6), sharex=True, layout="constrained")
    for (shifts, widths), name in zip(axes.T, ("total_age", "cooling_age"), strict=True):
        low, median, high = np.transpose([references.interval(row, name) for row in grid])
        for found, colour, marker, label in (
            (rows, ORANGE, "s", "wdwarfdate"),
            (nuts, BLUE, "o", "NUTS"),
        ):
            a, b, c = np.transpose([references.interval(row, name) for row in found])
            shifts.plot(
                precision,
                2 * (b - median) / (high - low),
                marker,
                color=colour,
                markersize=3,
                label=label,
            )
            widths.plot(precision, (c - a) / (high - low), marker, color=colour, markersize=3)
        shifts.set(title=LABELS[name].partition(" (")[0], ylabel="Median minus the grid's (σ)")
        widths.set(xscale="log", xlabel=r"Error in $\log g$ (dex)", ylabel="Width over the grid's")
    axes[0, 0].legend()
    save(figure, "engines")


def cooling_models() -> None:
    rows = []
    for mass, names in (
        (0.6, ("Bedard_2020", "LaPlata_CO")),
        (1.2, ("Bedard_2020", "LaPlata_ONe")),
    ):
        for atmosphere, name in ((a, n) for a in ("DA", "non-DA") for n in names):
            tracks = wdjax.physics.cooling_tracks(atmosphere, name)
            ages = tracks.age_logg(mass, np.array([20000.0, 10000, 6000, 4500]))[0]
            rows.append([mass, atmosphere, name, *(f"{age:.3g}" for age in ages)])
    write_table(
        "cooling",
        ["mass", "atmosphere", "tracks", "20,000 K", "10,000 K", "6,000 K", "4,500 K"],
        rows,
    )


def example() -> None:
    result = wdjax.fit(wdjax.Star((19250, 500), (8.16, 0.084)), PAPER)
    save(wdjax.plot.posteriors(result), "posteriors")
    save(wdjax.plot.tracks(result), "tracks")


if __name__ == "__main__":
    warnings.simplefilter("ignore", wdjax.FitWarning)
    for step in (
        table_2,
        gd_50,
        typical_errors,
        where_ages_exist,
        fast_against_bayesian,
        metallicity,
        engines,
        cooling_models,
        example,
    ):
        step()

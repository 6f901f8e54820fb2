"""Make the figures of real stars in the manual: python -m docs.sky FOLDER_OF_CATALOGUES"""

import sys
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import wdjax
from tests import sky
from wdjax import Model, Star, physics
from wdjax._inference.coeval.fit import NOT_COEVAL_BELOW
from wdjax._results.formatting import rounded
from wdjax._schema.registry import IFMRS, ISOCHRONES

FIGURES = Path(__file__).parent / "figures"
DEFAULT = Model()
MODELS = {f"`{name}`": Model.preset(name) for name in ("Kiman_2022", "Empirical_2027")}
MODELS["default"] = DEFAULT
TEFF_EDGES = (5000, 6000, 6500, 7500, 8500, 9500, 11000, 14000, 20000)
# Temperatures are the Montreal White Dwarf Database's, and masses are from the orbits.
COMPANIONS = {
    "Sirius B": (Star((26083, 378), mass=(1.018, 0.011)), "0.23-0.24"),
    "Procyon B": (Star((7585, 33), mass=(0.592, 0.006), atmosphere="non-DA"), "1.9-2.7"),
}
RIVALS = ("LaPlata_CO", "LaPlata_Z0.01", "LaPlata_Z0.001", "BaSTI_2010", "BaSTI_2010_no_separation")

Checks = dict[tuple[str, str], str]  # by what is checked and what it should be


def save(name: str, header: list[str], rows: list[list[str]]) -> None:
    lines = [header, ["---"] * len(header), *rows]
    text = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    (FIGURES / f"{name}.md").write_text(text, "utf-8")
    print(text)


def age(row: dict, name: str = "total_age") -> str:
    parts = (row[f"{name}_{part}"] for part in ("median", "err_low", "err_high"))
    return "{} −{} +{}".format(*rounded(*parts))


def with_error(values: np.ndarray) -> str:
    return f"{values.mean():+.2f} ± {values.std() / len(values) ** 0.5:.2f}"


def spectroscopic_checks(folder: Path, model: Model, axes: Axes, label: str) -> Checks:
    shares, count = sky.pairs_that_agree(model)
    middles, medians = sky.median_masses(folder, model)
    axes.plot(middles, medians, "o-", label=label.strip("`"))
    field = sky.fitted(folder / "gf21_vizier_names.csv", model)
    checks = {
        ("pairs that agree at 68%", "68%"): f"{shares[0]:.0%} of {count}",
        ("pairs that agree at 95%", "95%"): f"{shares[1]:.0%} of {count}",
        ("range of the median mass, 4,000-10,000 K", "near 0"): f"{np.ptp(medians):.3f}",
        ("field stars with no total age", ""): f"{field['total_age_median'].mask.mean():.1%}",
    }
    for name, (star, known) in COMPANIONS.items():
        row = wdjax.summary(wdjax.fit(star, model, "grid"))[0]
        checks[name, known] = age(row)
        checks[f"{name}, if undisturbed", known] = age(row, "undelayed_age")
    return checks


def plot_masses(axes: Axes, teff: np.ndarray, mass: np.ndarray, *style: str, label: str) -> None:
    bins = [(teff > low) & (teff <= high) for low, high in pairwise(TEFF_EDGES)]
    medians = np.array([(np.median(teff[own]), np.median(mass[own])) for own in bins])
    axes.plot(*medians.T, *style, label=label)


def gaia_checks(folder: Path, model: Model, axes: Axes, label: str) -> Checks:
    teff, mass, p_da, is_hydrogen = sky.helium_checks(folder, model)
    plot_masses(axes, teff[~is_hydrogen], mass[~is_hydrogen], "o-", label=label.strip("`"))
    if model == DEFAULT:
        plot_masses(axes, teff[is_hydrogen], mass[is_hydrogen], "k--", label="DA stars")
    is_warm = (teff > 6500) & (teff < 11000)
    excess = np.median(mass[is_warm & ~is_hydrogen]) - np.median(mass[is_warm & is_hydrogen])
    brier = sky.brier_ratio(p_da[is_warm], is_hydrogen[is_warm])
    das = sky.das_of_one_half(folder, 1)
    poor_in_three = sky.misfits(das, model, bands=sky.GAIA)[0]
    poor_in_all, chi2 = sky.misfits(das, model)
    scores, agree = sky.pair_scores(folder, model)
    checks = {
        ("score of wide pairs", "above 0"): with_error(scores),
        ("wide pairs that agree at 95%", "95%"): f"{agree.mean():.0%} of {len(agree)}",
        ("helium stars' median mass less the DAs'", "near 0"): f"{excess:+.3f}",
        ("Brier score of `p_da` over a constant's", "below 1"): f"{brier:.2f}",
        ("DAs that are `poor_fit` in 3 bands", "0.3%"): f"{poor_in_three:.1%}",
        ("DAs that are `poor_fit` in 13 bands", "0.3%"): f"{poor_in_all:.1%}",
        ("their median χ² per degree of freedom", "1"): f"{chi2:.2f}",
    }
    for name, span in sky.CLUSTERS.items():
        row = wdjax.summary(sky.cluster(folder, name, model))[0]
        checks[name, "-".join(map(str, dict.fromkeys(span)))] = age(row)
        print(label, name, row["flags"])
    return checks


def massive_checks(folder: Path, model: Model) -> Checks:
    fast = sky.fast_stars_of_the_branch(folder, model)["total_age_median"].compressed()
    on_the_branch, before_it = sky.old_shares(folder, model)
    return {
        ("median age of the fast Q stars, with velocities", "over 4"): f"{np.median(fast):.1f}",
        ("those whose median is above 4", "most"): f"{np.mean(fast > 4):.0%} of {len(fast)}",
        (
            "Q stars' posterior above 4, without velocities",
            "over the E stars'",
        ): f"{on_the_branch:.0%}",
        ("the same for the E stars", ""): f"{before_it:.0%}",
    }


def save_checks(name: str, by_model: list[Checks], labels: Iterable[str] = MODELS) -> None:
    rows = [[*check, *(checks[check] for checks in by_model)] for check in by_model[0]]
    save(name, ["check", "should be", *labels], rows)


def compare(name: str, checks_of: Callable, folder: Path, axis_label: str) -> None:
    """Save a table of these checks under each model, and the figure that they draw."""
    figure = Figure(figsize=(5.5, 3.4), layout="constrained")
    axes = figure.subplots()
    save_checks(name, [checks_of(folder, model, axes, label) for label, model in MODELS.items()])
    axes.set(xlabel=r"$T_\mathrm{eff}$ (K)", ylabel=axis_label + r" ($M_\odot$)")
    figure.legend(loc="outside upper center", ncols=4, frameon=False, fontsize="small")
    figure.savefig(FIGURES / f"{name}.png", dpi=110)


def companion_checks(folder: Path, model: Model) -> Checks:
    checks = {}
    for name, (star, known) in sky.NEARBY_STARS.items():
        low, _, high = sky.own_age(star, model)
        checks[f"{name}, 95% interval", f"{known:g}"] = f"{low:.2f}-{high:.2f}"
    pair = [COMPANIONS["Procyon B"][0], sky.NEARBY_STARS["Procyon A"][0]]
    joint = wdjax.summary(wdjax.fit_coeval(pair, model, method="grid"))[0]
    share, count = sky.share_that_hold(sky.hyades_members(folder, 1, 5.5), 0.7, model)
    hosts = sky.dated_hosts(folder, model)
    agreeing = hosts[hosts["ln_bayes_factor"] > NOT_COEVAL_BELOW]
    joint_width, own_width = (
        agreeing[f"{name}_err_low"] + agreeing[f"{name}_err_high"]
        for name in ("total_age", "white_dwarf_age")
    )
    narrowing = np.ma.median(joint_width / own_width)
    return checks | {
        ("Procyon A with B", "1.9-2.7"): age(joint),
        ("Hyades whose 95% interval holds 0.7", "95%"): f"{share:.0%} of {count}",
        ("wide binaries whose hosts have an age", ""): str(len(hosts)),
        (
            "those with `ln_bayes_factor` above 0",
            "most",
        ): f"{np.mean(hosts['ln_bayes_factor'] > 0):.0%}",
        (
            "those above -3, which are not flagged",
            "nearly all",
        ): f"{len(agreeing) / len(hosts):.0%}",
        ("their 68% interval over the white dwarf's, median", "below 1"): f"{narrowing:.2f}",
    }


def companions(folder: Path) -> None:
    by_set = [companion_checks(folder, Model(isochrones=name)) for name in ISOCHRONES]
    save_checks("companions", by_set, ISOCHRONES)


def scores_by_ifmr(folder: Path) -> None:
    usual = sky.pair_scores(folder, DEFAULT)[0]
    rows = []
    for name in IFMRS:
        scores = sky.pair_scores(folder, replace(DEFAULT, ifmr=name))[0]
        difference = with_error(scores - usual) * (name != DEFAULT.ifmr)
        rows.append([f"`{name}`", with_error(scores), difference])
    save("ifmr_scores", ["IFMR", "score", "less the default IFMR's"], rows)


def velocities(folder: Path) -> None:
    medians, widths, masses = sky.velocity_gain(folder, DEFAULT)
    rows = []
    for low, high in pairwise((0.5, 0.55, 0.63, 0.7, 1.3)):
        is_chosen = ((masses > low) & (masses <= high) & (widths > 0).all(axis=0)).filled(False)
        before, after = np.ma.median(widths[:, is_chosen], axis=1)
        moved = np.mean(np.abs(medians[1, is_chosen] / medians[0, is_chosen] - 1) > 0.3)
        numbers = [str(is_chosen.sum()), f"{before:.2f}", f"{after:.2f}", f"{moved:.0%}"]
        rows.append([f"{low}-{high}", *numbers])
    header = ["mass", "stars", "68% interval", "with velocities", "medians that move by 30%"]
    save("velocities", header, rows)


def track_spread() -> list[list[str]]:
    """Cooling ages over those of the default tracks, at one Teff and log g."""
    teff, logg = np.meshgrid(np.geomspace(5000, 20000, 30), np.linspace(7.95, 8.4, 19))
    with jax.enable_x64(True):
        ages = [physics.cooling_tracks("DA", name).mass_age(teff, logg)[1] for name in RIVALS]
        usual = physics.cooling_tracks().mass_age(teff, logg)[1]
        ratios = np.log(np.array(ages) / np.array(usual)).reshape(len(RIVALS), -1)
    each = [*zip((f"`{name}`" for name in RIVALS), ratios, strict=True), ("all five", ratios)]
    return [
        [
            name,
            f"{np.nanmean(own):+.1%}",
            f"{np.nanmean(own**2) ** 0.5:.1%}",
            f"{np.nanmax(abs(own)):.0%}",
        ]
        for name, own in each
    ]


def history(folder: Path) -> None:
    result = wdjax.fit_sfh(folder / "mwdd_40pc.csv", DEFAULT, progress=False)
    table, parts = wdjax.summary(result), ("median", "err_low", "err_high")
    shares = ["{} −{} +{}".format(*rounded(*(r[f"birth_share_{p}"] for p in parts))) for r in table]
    header = ["Gyr ago", *result.posterior["bin"].values, "stars used", "left out"]
    counts = [str(result.attrs[name]) for name in ("stars_used", "stars_left_out")]
    save("sfh", header, [["share of births", *shares, *counts]])
    print(result.attrs["left_out"], result.attrs["flags"])
    wdjax.plot.sfh(result).savefig(FIGURES / "sfh.png", dpi=160)
    wdjax.plot.luminosity_function(result).savefig(FIGURES / "luminosity.png", dpi=130)

    counts = wdjax.luminosity_function(result, [0, 16, 30])
    faint = [f"{counts[name][1] / counts[name].sum():.1%}" for name in ("count", "model_count")]
    for model in MODELS.values():
        luminosities = wdjax.simulate(100_000, model)["true_luminosity"]
        faint.append(f"{np.mean(4.74 - 2.5 * np.log10(luminosities) > 16):.1%}")
    save(
        "faint", ["", "within 40 pc", "its learned history", *MODELS], [["beyond M_bol 16", *faint]]
    )


def main(folder: Path) -> None:
    save("tracks_spread", ["tracks", "mean", "root mean square", "greatest"], track_spread())
    history(folder)
    compare("sky", spectroscopic_checks, folder, "median mass")
    compare("gaia", gaia_checks, folder, "median mass of helium stars")
    save_checks("massive", [massive_checks(folder, model) for model in MODELS.values()])
    companions(folder)
    scores_by_ifmr(folder)
    velocities(folder)
    print(f"typical dust within 2 sigma: {np.mean(abs(sky.typical_dust_pulls(folder)) < 2):.0%}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", wdjax.FitWarning)
    main(Path(sys.argv[1]))

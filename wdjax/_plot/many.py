"""Figures of systems, catalogues, initial-final mass relations and histories."""

import json
from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from wdjax._inputs.model import FREE_IFMR
from wdjax._io import cells
from wdjax._io.reading import read_table
from wdjax._plot import style
from wdjax._plot.style import (
    AS_TEXT,
    BLUE,
    COLUMN,
    GREEN,
    GREY,
    LABELS,
    ORANGE,
    PAGE,
    PINK,
    RED,
    SKY,
    SMALL,
)
from wdjax._results.names import member_names
from wdjax._results.opening import opened, result_name, table_of
from wdjax._results.provenance import recorded
from wdjax._results.summary import summary
from wdjax._schema.flags import cautions_in
from wdjax._schema.registry import IFMRS, look_up
from wdjax._schema.variables import STATISTICS

_MOST_COMPANIONS = 10  # more would crowd the white dwarfs out of a system's plot
# A star with several flags is drawn under the first of these.
_MARKS = {
    "not_converged": ("black", "x"),
    "not_coeval": ("black", "+"),
    "poor_fit": (RED, "s"),
    "outside_ifmr": (ORANGE, "v"),
    "extreme_mass": (PINK, "^"),
    "prior_dominated": (GREEN, "D"),
    "other caution": (GREY, "*"),
}


def system(result: Any, ax: Any = None, *, titles: bool = True) -> Figure:
    """Each member's own total age against the shared one, with 16-84% intervals.

    `result` is that of `fit_coeval`, or the table of one system's members. `ax` is where to
    draw, and `titles` writes the Bayes factor.
    """
    table, title = (result := opened(result)), ""
    if hasattr(result, "posterior"):
        bayes = style.attributes(result, "coeval")["ln_bayes_factor"]
        table = summary(result, members=True)
        title = f"ln B = {bayes:.1f}" * bool(np.isfinite(bayes))
        title += " (not coeval)" * ("not_coeval" in result.attrs["flags"])
    table = read_table(table)
    is_fitted = np.isfinite(_numbers(table, "cooling_age_median"))
    if (~is_fitted).sum() > _MOST_COMPANIONS and is_fitted.any():
        table = table[is_fitted]
    names = [name or str(k + 1) for k, name in enumerate(member_names(table))]
    shared, own, cooling = (
        np.array([_numbers(table, f"{name}_{part}") for part in STATISTICS])
        for name in ("total_age", "own_total_age", "cooling_age")
    )
    figure, (ax,) = style.canvas(ax, (1, 1), (COLUMN, 1.3 + 0.14 * len(names)))
    for median, low, high in shared.T[np.isfinite(shared[0])][:1]:
        label = "\n".join(["Shared age", *(f"({flag})" for flag in _cautions(table))])
        ax.axvspan(median - low, median + high, color=SKY, alpha=0.5, linewidth=0, label=label)
    dated, odd = np.isfinite(own[0]), _numbers(table, "outlier_probability") > 0.5
    is_companion = ~np.isfinite(cooling[0])
    for these, ages, colour, marker, label in (
        (dated & ~odd & ~is_companion, own, BLUE, "o", "Own age"),
        (dated & is_companion, own, GREEN, "D", "Companion's own age"),
        (dated & odd, own, RED, "s", "Outlier"),
        (~dated & np.isfinite(cooling[0]), cooling, ORANGE, ">", "Lower limit"),
    ):
        if these.any():
            rows = np.flatnonzero(these)
            ax.errorbar(
                ages[0, rows],
                rows,
                xerr=ages[1:, rows],
                fmt=marker,
                color=colour,
                label=label,
                ms=3,
                lw=1,
            )
    ax.set_yticks(range(len(names)), names, **AS_TEXT)
    ax.set(xscale="log", xlabel=LABELS["total_age"], ylim=(len(names) - 0.5, -0.5))
    style.plain_log_axis(ax.xaxis)
    style.legend_below(ax, 2)
    style.title(ax, title, titles)
    return figure


def _cautions(members: Any) -> list[str]:
    """Return the flags of the shared age: those that every member with that age has."""
    is_dated = np.isfinite(_numbers(members, "total_age_median"))
    each = list(map(cautions_in, cells.texts(_result_column(members, "flags")[is_dated])))
    return [flag for flag in each[0] if all(flag in own for own in each)]


def _numbers(table: Any, name: str) -> np.ndarray:
    return cells.numbers(_result_column(table, name), "").values


def _result_column(table: Any, name: str) -> Any:
    if name not in table.colnames:
        raise ValueError(f"This plot needs a table of results; it has no {name}.")
    return table[result_name(table, name)]


def catalog(table: Any, axes: Any = None, *, titles: bool = True) -> Figure:
    """Total ages, masses, and where the flagged stars lie. `axes`: three of them.

    `table` is a catalogue's result: a Table, a DataFrame or a path. `titles` counts the rows that
    have no result.
    """
    table = read_table(table)
    age, mass, cooling = (
        _numbers(table, f"{name}_median") for name in ("total_age", "final_mass", "cooling_age")
    )
    flags = list(map(cautions_in, cells.texts(_result_column(table, "flags"))))
    flags = [own + ["other caution"] * bool(own) for own in flags]
    kinds = np.array([next((mark for mark in _MARKS if mark in own), "") for own in flags])
    figure, (ages, masses, plane) = style.canvas(
        axes, (1, 3), (PAGE, 2.1), width_ratios=[1, 1, 1.2]
    )
    for ax, values, name in ((ages, age, "total_age"), (masses, mass, "final_mass")):
        parts = [values[np.isfinite(values) & side] for side in (kinds == "", kinds != "")]
        bins = int(np.clip(2 * np.sqrt(len(values)), 10, 50))
        ax.hist(parts, bins, stacked=True, color=[BLUE, "#BBBBBB"], label=["No caution", "Caution"])
        ax.set(xlabel=LABELS[name], ylabel="Stars")
    ages.margins(y=0.35)  # room for the legend
    ages.legend(fontsize=SMALL, frameon=False)
    size = float(np.clip(3000 / len(flags), 1, 12))
    for kind, (colour, marker) in reversed((_MARKS | {"": (BLUE, "o")}).items()):
        if (these := (kinds == kind) & np.isfinite(mass)).any():
            label = f"{kind or 'No caution'} ({these.sum()})"
            at = cooling[these], mass[these]
            plane.scatter(
                *at,
                size,
                colour,
                marker=marker,
                label=label,
                rasterized=True,
                linewidths=0.5 * (marker in "x+"),
            )
    plane.set(xlabel=LABELS["cooling_age"], ylabel=LABELS["final_mass"])
    style.title(plane, f"{np.isnan(mass).sum()} of {len(mass)} rows have no result", titles)
    if np.isfinite(mass).any():
        plane.set_xscale("log")
        style.plain_log_axis(plane.xaxis)
        plane.legend(
            fontsize=SMALL,
            markerscale=(16 / size) ** 0.5,
            loc="upper left",
            bbox_to_anchor=(1, 1),
            frameon=False,
            handletextpad=0,
            borderaxespad=0,
        )
    return figure


def _points(ax: Any, result: Any) -> None:
    """Draw the members' masses. An outlier's progenitor is not that of its cluster's age."""
    table = table_of(result)
    if json.loads(recorded(table)["model"])["ifmr"] != FREE_IFMR:
        raise ValueError(
            'These masses were fitted with an IFMR, and would only repeat it; fit with ifmr="free".'
        )
    initial, final = (
        np.array([_numbers(table, f"{name}_{part}") for part in STATISTICS])
        for name in ("initial_mass", "final_mass")
    )
    flags = cells.texts(_result_column(table, "flags"))
    is_member = np.array(["outlier" not in text.split(",") for text in flags])
    initial, final = (own[:, is_member & np.isfinite(initial[0])] for own in (initial, final))
    label = "Measured" * ("Measured" not in ax.get_legend_handles_labels()[1])
    ax.errorbar(initial[0], final[0], final[1:], initial[1:], "ko", ms=2.5, lw=0.7, label=label)


def ifmrs(
    learned: Any = None,
    names: Sequence[str] | None = None,
    ax: Any = None,
    *,
    titles: bool = True,
    points: Any = None,
) -> Figure:
    """The built-in IFMRs in `names` (by default all), a `learned` one, and measured `points`.

    `learned` is a result of `fit_population`. `points` is a fit with `ifmr="free"`, a list of them,
    or a table of such stars or members; it may also come first. `ax` is where to draw, and `titles`
    writes the flags of `learned`.
    """
    is_list = isinstance(learned, list | tuple)
    if learned is not None and (is_list or recorded(learned).get("kind") != "population"):
        points, learned = learned, None
    figure, (ax,) = style.canvas(ax, (1, 1), (COLUMN, 3.0 + 0.5 * (names is None)))
    styles = cycle([(c, s) for s in ("-", "--") for c in (ORANGE, GREEN, RED, PINK, GREY)])
    for name in IFMRS if names is None else names:
        colour, dashes = next(styles)
        ax.plot(
            *np.transpose(look_up("IFMR", name, IFMRS).knots),
            dashes,
            color=colour,
            label=name,
            lw=0.9,
        )
    if learned is not None:
        attrs = style.attributes(learned := opened(learned), "population")
        style.title(ax, attrs["flags"] and "flags: " + attrs["flags"].replace(",", ", "), titles)
        knots = learned.posterior["ifmr_knots"]
        masses = knots["knot"].values
        bands = np.percentile(knots.values, [2.5, 16, 50, 84, 97.5], axis=(0, 1))
        for k, alpha in ((0, 0.25), (1, 0.6)):
            ax.fill_between(masses, bands[k], bands[-1 - k], color=SKY, alpha=alpha, linewidth=0)
        ax.plot(masses, bands[2], "o-", color=BLUE, markersize=3, label="Learned (68%, 95%)")
    for result in points if isinstance(points, list | tuple) else [points] * (points is not None):
        _points(ax, result)
    ax.set(xlabel=LABELS["initial_mass"], ylabel=LABELS["final_mass"])
    style.legend_below(ax, 2)
    return figure


def sfh(result: Any, ax: Any = None, *, titles: bool = True) -> Figure:
    """The rate of star formation of a `fit_sfh` result, with its 68% and 95% intervals.

    `ax` is where to draw, and `titles` writes how many stars count.
    """
    attrs = style.attributes(result := opened(result), "history")
    edges = np.array(json.loads(attrs["bins"]))
    rates = result.posterior["birth_share"].values / np.diff(edges)
    bands = np.percentile(rates, [2.5, 16, 50, 84, 97.5], axis=(0, 1))
    figure, (ax,) = style.canvas(ax, (1, 1), (COLUMN, 2.4))
    for k, alpha in ((0, 0.25), (1, 0.6)):
        ax.stairs(bands[-1 - k], edges, baseline=bands[k], fill=True, color=SKY, alpha=alpha)
    ax.stairs(bands[2], edges, baseline=None, color=BLUE, label="Learned (68%, 95%)")
    ax.axhline(1 / np.ptp(edges), color=GREY, linestyle="--", linewidth=1, label="Constant")
    ax.set(xlabel="Time before now (Gyr)", ylabel="Share of births (Gyr$^{-1}$)")
    ax.set(xlim=edges[[0, -1]], ylim=(0, 1.1 * bands.max()))
    ax.legend(fontsize=SMALL, frameon=False)
    style.title(ax, f"{attrs['stars_used']} white dwarfs", titles)
    return figure

"""Posteriors, singly and in pairs."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.ndimage import gaussian_filter

from wdjax._model.delays import chance_of_any_delay, with_undelayed_age
from wdjax._plot import style
from wdjax._plot.curves import Curve, curves_of
from wdjax._plot.style import AS_TEXT, BLUE, COLOURS, COLUMN, LABELS, PAGE, SKY, SMALL, TEXT
from wdjax._results.formatting import LEAST_CHANCE, lower_limit, percent, rounded
from wdjax._results.rows import ages_to_quote
from wdjax._schema.variables import QUANTITIES, STATISTICS, Draws

_LINES: list[tuple[str, Any]] = [(colour, dashes) for dashes in ("-", "--") for colour in COLOURS]
_BINS = 35
_PRIOR_BINS = 12  # of equal probability


def _span(values: np.ndarray) -> tuple[float, float]:
    low, high = np.percentile(values, [0.1, 99.5])
    return low, high


def _outlines(ax: Any, each: Sequence[np.ndarray]) -> None:
    """Each is scaled to its peak, so that a narrow one does not flatten the rest."""
    for values, (colour, dashes) in zip(each, cycle(_LINES)):
        if len(values):
            counts, edges = np.histogram(values, 25, _span(values))
            ax.stairs(counts / counts.max(), edges, color=colour, linestyle=dashes)


def histogram(
    ax: Any, *each: np.ndarray, levels: Sequence[float] = (16, 84), titles: bool = True
) -> None:
    """One posterior has its median and an interval, as lines and as the title."""
    each = tuple(values[np.isfinite(values)] for values in each)
    ax.set_yticks([])
    ax.locator_params(axis="x", nbins=3)
    if not any(map(len, each)):
        ax.set_xticks([])
        ax.text(0.5, 0.5, "not estimated", ha="center", size=SMALL, transform=ax.transAxes)
        return
    if not all(np.array_equal(values := each[0], own) for own in each):
        return _outlines(ax, each)
    low, median, high = np.percentile(values, [levels[0], 50, levels[1]])
    span, colour = _span(values), "#BBBBBB" if each[1:] else SKY
    ax.hist(values, _BINS, range=span, density=True, color=colour, histtype="stepfilled")
    for value, dashes in ((low, "--"), (median, "-"), (high, "--")):
        ax.axvline(value, color="black", linestyle=dashes, linewidth=0.7)
    if titles:
        text = "${}_{{-{}}}^{{+{}}}$".format(*rounded(median, median - low, high - median))
        ax.set_title(text, size=ax.xaxis.label.get_size())


def _prior_line(ax: Any, values: np.ndarray) -> None:
    """Draw the prior's density across the panel as it stands, on the posterior's scale."""
    (left, right), heights = ax.get_xlim(), ax.get_ylim()
    edges = np.linspace(left, right, 200)
    levels = (np.arange(_PRIOR_BINS) + 0.5) / _PRIOR_BINS
    quantiles = np.nanquantile(values, np.arange(_PRIOR_BINS + 1) / _PRIOR_BINS)
    densities = 1 / (_PRIOR_BINS * np.diff(quantiles).clip(1e-12))
    is_inside = (edges >= quantiles[0]) & (edges <= quantiles[-1])
    line = np.interp(edges, np.nanquantile(values, levels), densities) * is_inside
    ax.plot(edges, line, color="#555555", linestyle=":", linewidth=1.0, label="prior")
    ax.set(xlim=(left, right), ylim=heights)


def _ages_to_quote(ax: Any, curves: Sequence[Curve], titles: bool) -> None:
    """Darken the part of a total age's histogram that had no delay, and say what can be quoted."""
    delays = {
        name: np.column_stack([curve.draws[name] for curve in curves])
        for name in ("delay", "stall")
        if all(name in curve.draws for curve in curves)
    }
    draws = with_undelayed_age(Draws(total_age=curves[0].draws["total_age"], **delays))
    row = ages_to_quote(draws)
    chance = float(chance_of_any_delay(draws))
    lines = [ax.get_title()]
    if chance >= LEAST_CHANCE:
        lines = [f"{percent(chance)} delayed"]
    if chance >= LEAST_CHANCE and np.isfinite(row["undelayed_age_median"]):
        ages = draws.total_age[np.isfinite(draws.total_age)]
        counts, edges = np.histogram(draws.undelayed_age, _BINS, _span(ages))
        in_all = np.histogram(ages, edges)[0].sum()
        ax.stairs(counts / in_all / np.diff(edges), edges, fill=True, color=BLUE)
        parts = rounded(*(row[f"undelayed_age_{part}"] for part in STATISTICS))
        lines.insert(0, "${}_{{-{}}}^{{+{}}}$ if undisturbed".format(*parts))
    elif chance >= LEAST_CHANCE:
        lines.insert(0, ax.get_title())
    if "prior_dominated" in curves[0].flags:
        lines.insert(0, f"$>{lower_limit(row['total_age_lower_limit'])}$ at 95%")
    if titles:
        ax.set_title("\n".join(lines), size=SMALL if lines[1:] else ax.xaxis.label.get_size())


def contours(ax: Any, x: np.ndarray, y: np.ndarray, line: tuple[str, str] | None = None) -> None:
    """Around 68% and 95% of the draws; filled, unless a colour and dashes are given."""
    both = np.isfinite(x + y)
    if not (both.any() and np.ptp(x[both]) and np.ptp(y[both])):
        return
    spans = [np.percentile(v[both], [0.02, 99.9]) for v in (x, y)]  # smoothing stays inside these
    counts, *edges = np.histogram2d(x[both], y[both], 48, spans)
    counts = gaussian_filter(counts, 8 * both.sum() ** (-1 / 6))  # Scott's rule, in bins
    ordered = np.sort(counts.ravel())
    levels = ordered[np.searchsorted(np.cumsum(ordered) / ordered.sum(), [0.05, 0.32])]
    centres = (np.r_[edge[0], (edge[1:] + edge[:-1]) / 2, edge[-1]] for edge in edges)
    at = *centres, np.pad(counts.T, 1)  # zeros close the contours
    if line:
        ax.contour(*at, levels, colors=line[0], linestyles=line[1], linewidths=[0.5, 1.1])
    else:
        ax.contourf(*at, [*levels, np.inf], colors=[SKY, BLUE])


def _heading(figure: Figure, curves: Sequence[Curve], titles: bool) -> None:
    flags = dict.fromkeys(flag for curve in curves for flag in curve.flags.split(",") if flag)
    parts = [curves[0].label * (len(curves) == 1), "flags: " * bool(flags) + ", ".join(flags)]
    if titles and any(parts):
        figure.suptitle(style.wrapped("; ".join(filter(None, parts)), figure), size=TEXT, **AS_TEXT)


def _legend(holder: Any, curves: Sequence[Curve], **options: Any) -> None:
    if 1 < len(curves) <= len(_LINES):
        handles = [Line2D([], [], color=c, linestyle=d) for c, d in _LINES[: len(curves)]]
        style.legend(holder, handles, [curve.label for curve in curves], **options)


def posteriors(result: Any, axes: Any = None, *, row: Any = None, titles: bool = True) -> Figure:
    """The five posteriors, each with its median and 16-84% interval, and its prior dotted.

    The total age is darker where the star neither merged nor stalled. Its title gives that age and
    the chance of a delay, after a lower limit if the age is mostly prior.

    Args:
        result: A fit of a star or a system, a catalogue's draws, or a file of one. A list, or a
            dict by label, is overlaid, as are a system's members. What they share is grey.
        axes: Five of them.
        row: The position, from 0, of a catalogue's row or a system's member; or several.
        titles: Whether to write the name, the flags and the values above the panels.
    """
    curves = curves_of(result, row)
    figure, panels = style.canvas(axes, (1, 5), (PAGE, 2.0 + 0.3 * (len(curves) > 1)))
    for ax, name in zip(panels, QUANTITIES, strict=True):
        each = [curve.draws[name] for curve in curves]
        histogram(ax, *each, titles=titles)
        ax.set_xlabel(LABELS[name])
        is_one_posterior = all(np.array_equal(each[0], values) for values in each)
        if is_one_posterior and name == "total_age" and np.isfinite(each[0]).any():
            _ages_to_quote(ax, curves, titles)
        if is_one_posterior and curves[0].prior is not None:
            _prior_line(ax, curves[0].prior[name])
    panels[0].set_ylabel("Probability density")
    if axes is None:
        _heading(figure, curves, titles)
        longest = max(len(curve.label) for curve in curves)
        _legend(figure, curves, loc="outside lower center", ncols=max(110 // (longest + 10), 1))
    else:
        _legend(panels[-1], curves)
    return figure


def draw_corner(
    columns: Mapping[str, Sequence[np.ndarray]], axes: Any = None, titles: bool = True
) -> tuple[Figure, np.ndarray]:
    """`columns` has the draws of each posterior, by the label of their axis."""
    count = len(columns)
    size = (COLUMN if count < 3 else min(1.4 * count, PAGE),) * 2
    figure, panels = style.canvas(axes, (count, count), size, sharex="col")
    grid = panels.reshape(count, count)
    for i, (label, ys) in enumerate(columns.items()):
        for j, xs in enumerate(columns.values()):
            if j > i:
                grid[i, j].set_axis_off()
            elif j == i:
                histogram(grid[i, j], *xs, titles=titles)
            else:
                for x, y, line in zip(xs, ys, cycle(_LINES)):
                    contours(grid[i, j], x, y, line if xs[1:] else None)
                grid[i, j].tick_params(labelleft=j == 0)
                grid[i, j].locator_params(axis="y", nbins=4)
        grid[-1, i].set_xlabel(label)
        grid[i, 0].set_ylabel(label if i else "")
    for i in range(count):
        for ax in grid[i, :i]:
            ax.set_ylim(grid[i, i].get_xlim())
    return figure, grid


def corner(
    result: Any,
    variables: Sequence[str] = QUANTITIES[1:],
    axes: Any = None,
    *,
    row: Any = None,
    titles: bool = True,
) -> Figure:
    """Pairs of the variables that were estimated, with 68% and 95% regions.

    `axes` is n by n. `result`, `row` and `titles` are as for `posteriors`.
    """
    curves, columns = curves_of(result, row), {}
    for name in [variables] if isinstance(variables, str) else variables:
        if not any(name in curve.draws for curve in curves):
            raise ValueError(
                f"Unknown variable {name!r}; choose from {', '.join(curves[0].draws)}."
            )
        each = [curve.draws.get(name, curve.draws["teff"] * np.nan) for curve in curves]
        if any(len(np.unique(own[np.isfinite(own)])) > 1 for own in each):
            columns[LABELS.get(name, name)] = each
    if not columns:
        raise ValueError("None of these variables was estimated; try cooling_age and final_mass.")
    figure, grid = draw_corner(columns, axes, titles)
    if axes is None:
        _heading(figure, curves, titles)
    _legend(grid[0, -1], curves, loc="upper right")
    if (made := grid[0, -1].get_legend()) is not None:
        made.set_in_layout(False)
    return figure

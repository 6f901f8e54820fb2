"""The figure by which a history is judged: a volume's luminosity and mass functions."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from wdjax._forward.distributions import Volume
from wdjax._plot import style
from wdjax._plot.style import BLUE, LABELS, PAGE, SMALL

_AXES = {"M_bol": r"$M_\mathrm{bol}$ (mag)", "final_mass": LABELS["final_mass"]}


def luminosity_function(result: Any, axes: Any = None, *, titles: bool = True) -> Figure:
    """A volume's luminosity and mass functions, with its model's own over them.

    `result` is as for `wdjax.luminosity_function`, `axes` is two of them, and `titles` writes how
    many stars count.
    """
    volume = Volume.of(result)
    figure, panels = style.canvas(axes, (1, 2), (PAGE, 2.5))
    for ax, (name, label) in zip(panels, _AXES.items(), strict=True):
        low, high, count, error, predicted = map(np.asarray, volume.binned(name).columns.values())
        is_seen = count > 0
        points = (low + high)[is_seen] / 2, count[is_seen], error[is_seen]
        ax.errorbar(*points, fmt="o", color="black", markersize=2.5, linewidth=0.8, label="Stars")
        ax.stairs(predicted, np.r_[low, high[-1]], color=BLUE, label="Model")
        top = 2 * max(count.max(), predicted.max(), 1)
        ax.set(xlabel=label, ylabel="Stars in each bin", yscale="log", ylim=(0.5, top))
    panels[0].legend(fontsize=SMALL, frameon=False, loc="upper left")
    style.title(panels[0], f"{len(volume.fitted['M_bol'])} white dwarfs", titles)
    return figure

"""The luminosity and mass functions of a volume's stars, beside those that their model predicts."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table
from jaxtyping import Float

from wdjax._forward.simulate import simulate
from wdjax._inputs.model import Model, recorded_fields
from wdjax._io import cells
from wdjax._results.opening import opened, result_name, table_of
from wdjax._results.provenance import recorded

_SOLAR_MAGNITUDE = 4.74  # bolometric; IAU 2015
_USUAL_EDGES = {"M_bol": np.arange(5, 18.1, 0.5), "final_mass": np.linspace(0.2, 1.35, 24)}
_UNITS = {"M_bol": "mag", "final_mass": "solMass"}
_SIMULATED = 100_000
# Errors so small that no simulated star is scattered off the tracks.
_EXACT = {"teff": "0.01%", "logg": "1e-4"}

ByStar = dict[str, Float[np.ndarray, " star"]]


def _by_star(luminosities: Any, masses: Any) -> ByStar:
    magnitudes = _SOLAR_MAGNITUDE - 2.5 * np.log10(np.asarray(luminosities))
    is_fitted = np.isfinite(magnitudes)
    return {"M_bol": magnitudes[is_fitted], "final_mass": np.asarray(masses)[is_fitted]}


class Volume(NamedTuple):
    """The medians of a volume's stars, and the true values of many that its model makes."""

    fitted: ByStar
    simulated: ByStar
    record: dict[str, Any]

    @classmethod
    def of(cls, result: Any) -> "Volume":
        result = opened(result)
        attrs = recorded(result)
        if attrs.get("kind") == "history":
            if not hasattr(result, "observed_data"):
                raise ValueError("This history was stored without its stars; run fit_sfh again.")
            stars = [result.observed_data[name].values for name in ("luminosity", "final_mass")]
            history = {"sfh": result}
        else:
            table = None if hasattr(result, "posterior") else table_of(result)
            if table is None or "luminosity_median" not in table.colnames or "model" not in attrs:
                raise ValueError("This needs a volume's fit: a result of fit_sfh or fit_catalog.")
            names = (result_name(table, f"{name}_median") for name in ("luminosity", "final_mass"))
            is_repeat = np.char.count(
                cells.texts(table[result_name(table, "flags")]), "repeated_star"
            )
            stars = [cells.numbers(table[name], "").values[is_repeat == 0] for name in names]
            history = {}
        # These bear only on what is measured of a star.
        unused: dict[str, Any] = {"dust": None, "kinematics": False, "correct_3d": False}
        model = replace(Model(**recorded_fields(attrs["model"]) | unused), **history)
        made = simulate(_SIMULATED, model, errors=_EXACT)
        record = {key: attrs[key] for key in ("wdjax_version", "format_version", "model")}
        return cls(
            _by_star(*stars), _by_star(made["true_luminosity"], made["true_final_mass"]), record
        )

    def binned(self, name: str, bins: Any = None) -> Table:
        """Return the counts of "M_bol" or "final_mass"."""
        edges = _USUAL_EDGES[name] if bins is None else _checked_edges(bins)
        counts = np.histogram(self.fitted[name], edges)[0]
        shares = np.histogram(self.simulated[name], edges)[0] / len(self.simulated[name])
        table = Table(meta=self.record | {"stars": len(self.fitted[name])})
        table[f"min_{name}"] = edges[:-1].round(10)
        table[f"max_{name}"] = edges[1:].round(10)
        for column in table.columns.values():
            column.unit = _UNITS[name]
        table["count"] = counts
        table["count_err"] = np.sqrt(counts)
        table["model_count"] = shares * len(self.fitted[name])
        return table


def _checked_edges(bins: Any) -> Float[np.ndarray, " edge"]:
    try:
        edges = np.array(bins, float)
    except (TypeError, ValueError):
        edges = np.zeros(0)
    if edges.ndim != 1 or len(edges) < 2 or not (np.diff(edges) > 0).all():
        raise ValueError(f"bins = {bins!r} must be two or more rising edges.")
    return edges


def luminosity_function(result: Any, bins: Any = None) -> Table:
    """Count a volume's stars by bolometric magnitude, beside the counts that its model predicts.

    Each star counts at its median. The model's counts are of true values, for as many stars, and
    with none too faint to be listed.

    Args:
        result: What `fit_sfh` returned, whose learned history is then the model's; or the table of
            `fit_catalog`; or a file of either.
        bins: Their edges. By default every half magnitude from 5 to 18.

    Returns:
        A Table of `min_M_bol`, `max_M_bol`, `count`, its Poisson `count_err`, and `model_count`.
    """
    return Volume.of(result).binned("M_bol", bins)


def mass_function(result: Any, bins: Any = None) -> Table:
    """Count a volume's stars by final mass, as `luminosity_function` does by magnitude.

    It takes the same `result`. The default `bins` are 0.05 Msun wide.
    """
    return Volume.of(result).binned("final_mass", bins)

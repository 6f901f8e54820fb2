"""wdwarfdate's interface over wdjax: `import wdjax.compat as wdwarfdate`."""

import warnings
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from wdjax._inference.single.fit import fit_star
from wdjax._inputs.measurement import number
from wdjax._inputs.model import Model
from wdjax._inputs.options import FULL, FitOptions, checked_percentiles, choice, whole_number
from wdjax._inputs.star import Star
from wdjax._io.units import convert
from wdjax._numerics.percentiles import percentiles_of
from wdjax._schema.flags import FitWarning, UnfitError, warn_of
from wdjax._schema.measurements import KINDS, Kind
from wdjax._schema.registry import PAPER, look_up
from wdjax._schema.variables import QUANTITIES, STATISTICS

__all__ = ["WhiteDwarf", "calc_percentiles"]

_FEH = {"m4.00": -4.0, "m1.00": -1.0, "p0.00": 0.0, "p0.50": 0.5}
_COLUMNS = [f"{name}_{statistic}" for name in QUANTITIES for statistic in STATISTICS]
_SAMPLES = 262_144  # the length of wdwarfdate's sample attributes
_DRAWS = 16_384  # a divisor of that; they are repeated to fill it
_AXES = ("mi", "log10_tcool", "delta_m")


def _interval(values: Any, high_perc: float, low_perc: float) -> list[float]:
    low, median, high = percentiles_of(np.ravel(values).astype(float), (low_perc, 50, high_perc))
    return [median, median - low, high - median]


def calc_percentiles(
    ms_age: Any,
    cooling_age: Any,
    total_age: Any,
    initial_mass: Any,
    final_mass: Any,
    high_perc: float,
    low_perc: float,
) -> list[float]:
    """The median, lower error and upper error of each of the five samples, ignoring NaN."""
    samples = (ms_age, cooling_age, total_age, initial_mass, final_mass)
    return [value for sample in samples for value in _interval(sample, high_perc, low_perc)]


def _values(given: Any, role: str, is_error: bool) -> np.ndarray:
    """One dimension, with NaN where masked. Integers stay so, for the names of the plots."""
    mask = np.ma.getmaskarray(given)
    if isinstance(getattr(given, "value", None), np.ndarray | float) and not hasattr(given, "name"):
        given = convert(given, KINDS[role].unit, is_error)
    elif role == "teff" and getattr(given, "unit", None) not in (None, "K"):
        given = convert(given.quantity, "K")
    values = np.atleast_1d(np.asarray(given))
    if values.ndim != 1:
        raise ValueError(f"{role} has shape {values.shape}; give a number or a 1-D array.")
    is_plain = values.dtype.kind in "iuf" and not mask.any()
    return values if is_plain else np.where(mask, np.nan, values.astype(float))


class WhiteDwarf:
    """Takes the arguments of wdwarfdate 1.0's class, in their order and with their defaults."""

    def __init__(
        self,
        teff0: Any,
        e_teff0: Any,
        logg0: Any,
        e_logg0: Any,
        method: str = "bayesian",
        model_wd: str = "DA",
        feh: str = "p0.00",
        vvcrit: str = "0.0",
        model_ifmr: str = "Cummings_2018_MIST",
        high_perc: float = 84,
        low_perc: float = 16,
        datatype: str = "yr",
        path: Any = "results/",
        n_mc: int = 2000,
        n_mi: int = 256,
        n_log10_tcool: int = 256,
        n_delta: int = 128,
        min_mi: Any = "",
        max_mi: Any = "",
        min_log10_tcool: Any = "",
        max_log10_tcool: Any = "",
        tail: float = 0.005,
        adjust_tail: bool = True,
        return_distributions: bool = False,
        save_plots: bool = False,
        display_plots: bool = True,
    ) -> None:
        arrays = [_values(teff0, "teff", False), _values(e_teff0, "teff", True)]
        arrays += [_values(logg0, "logg", False), _values(e_logg0, "logg", True)]
        if len({len(array) for array in arrays} - {1}) > 1:
            raise ValueError(
                f"The inputs have lengths {[len(a) for a in arrays]}; make them equal."
            )
        self.teff, self.e_teff, self.logg, self.e_logg = np.broadcast_arrays(*arrays)
        self.n = len(self.teff)
        self.method = choice("method", method, ("bayesian", "fast_test"))
        self.model_wd = choice("model_wd", model_wd, ("DA", "non-DA"))
        self.datatype = choice("datatype", datatype, ("yr", "Gyr", "log"))
        self.feh = feh
        self.vvcrit = choice("vvcrit", vvcrit, ("0.0", "0.4"))
        self.model_ifmr = model_ifmr
        self._model = Model.preset(
            PAPER, ifmr=model_ifmr, feh=look_up("feh", feh, _FEH), vvcrit=float(vvcrit)
        )
        checked_percentiles((low_perc, high_perc))
        self.high_perc, self.low_perc, self.path = high_perc, low_perc, path
        self.n_mc = whole_number("n_mc", n_mc, 1)
        self.n_mi, self.n_log10_tcool, self.n_delta = n_mi, n_log10_tcool, n_delta
        self.min_mi, self.max_mi = min_mi, max_mi
        self.min_log10_tcool, self.max_log10_tcool = min_log10_tcool, max_log10_tcool
        self.tail, self.adjust_tail = tail, adjust_tail
        self.return_distributions = return_distributions
        self.save_plots, self.display_plots = save_plots, display_plots
        self.distributions: list = []
        self.flags: list[str] = []
        name = "results" if self.method == "bayesian" else "results_fast_test"
        setattr(self, name, Table(names=_COLUMNS))

    def calc_wd_age(self) -> None:
        """Fill `results`, or `results_fast_test`, with a row for each star."""
        rows, samples = [], []
        self.flags, self.distributions = [], []
        for k in range(self.n):
            draws = self._fit(k)
            five = [
                self._in_units(draws[name]) if name.endswith("age") else draws[name]
                for name in QUANTITIES
            ]
            rows.append([x for p in five for x in _interval(p, self.high_perc, self.low_perc)])
            if self.method == "fast_test":
                samples.append([part[: self.n_mc] for part in five])
            elif np.isnan(draws["total_age"]).all():
                if self.return_distributions:
                    self.distributions.append([*(part[: self.n_mc] for part in five), 0])
            else:
                self._keep_samples(draws)
                if self.return_distributions:
                    self.distributions.append(
                        [np.resize(p, _SAMPLES) for p in (*five, draws["delta_m"])]
                    )
            if (self.save_plots or self.display_plots) and np.isfinite(draws["final_mass"]).any():
                self._plot(k, draws, five)
        table = Table(np.reshape(rows, (-1, len(_COLUMNS))), names=_COLUMNS)
        if self.method == "bayesian":
            self.results = table
            return
        self.distributions = list(np.reshape(samples, (self.n, 5, self.n_mc)).swapaxes(0, 1))
        for name, part in zip(QUANTITIES, self.distributions, strict=True):
            if self.return_distributions:
                table[f"{name}_dist"] = part
        self.results_fast_test = table

    def _fit(self, k: int) -> dict[str, np.ndarray]:
        """Flat draws in random order; all NaN for a star that cannot be fitted."""
        count = max(_DRAWS, self.n_mc)
        method = "grid" if self.method == "bayesian" else "fast"
        options = FitOptions(self._model, method, 0, FULL._replace(evenly_spread=count))
        names = (*QUANTITIES, "delta_m")
        try:
            teff, logg = (self.teff[k], self.e_teff[k]), (self.logg[k], self.e_logg[k])
            fit = fit_star(Star(teff, logg, atmosphere=self.model_wd), options, k)
        except ValueError as error:
            self.flags.append(error.flag if isinstance(error, UnfitError) else "bad_input")
            warnings.warn(f"Star {k} gets NaN: {error}", FitWarning, 3)
            return dict.fromkeys(names, np.full(count, np.nan))
        self.flags.append(",".join(fit.flags))
        warn_of(fit.flags, f"Star {k}")
        order = np.random.default_rng(k).permutation(count)
        draws = {name: getattr(fit.draws, name)[0, order] for name in names}
        return self._within_limits(draws, k) if fit.method == "grid" else draws

    def _within_limits(self, draws: dict[str, np.ndarray], k: int) -> dict[str, np.ndarray]:
        keep = np.ones(len(draws["delta_m"]), dtype=bool)
        for axis, values in zip(_AXES[:2], _axis_values(draws), strict=False):
            for side, holds in (("min", np.greater_equal), ("max", np.less_equal)):
                if (limit := getattr(self, f"{side}_{axis}")) not in ("", None):
                    keep &= holds(values, number(f"{side}_{axis}", limit, Kind("", 0, 100)))
        if keep.mean() < 0.01:
            raise ValueError(
                f"The grid limits hold under 1% of star {k}'s posterior; widen min_mi, max_mi, "
                "min_log10_tcool and max_log10_tcool, or leave them out."
            )
        return {name: part[keep] for name, part in draws.items()}

    def _in_units(self, gigayears: np.ndarray) -> np.ndarray:
        if self.datatype == "log":
            return np.log10(gigayears) + 9
        return gigayears * (1e9 if self.datatype == "yr" else 1)

    def _keep_samples(self, draws: dict[str, np.ndarray]) -> None:
        axes = _axis_values(draws)
        others = {"mf": draws["final_mass"], "log10_tms": np.log10(draws["ms_age"]) + 9}
        others["log10_ttot"] = np.log10(draws["total_age"]) + 9
        for name, values in (dict(zip(_AXES, axes, strict=True)) | others).items():
            setattr(self, f"{name}_sample", np.resize(values, _SAMPLES))
        for name, values in zip(_AXES, axes, strict=True):
            for statistic, value in zip(STATISTICS, _interval(values, 84, 16), strict=True):
                setattr(self, f"{name}_{statistic}", value)
        self._axes, sizes = axes, (self.n_mi, self.n_log10_tcool, self.n_delta)
        self.params = [np.linspace(v.min(), v.max(), n) for v, n in zip(axes, sizes, strict=True)]
        vars(self).pop("posterior", None)

    @cached_property
    def posterior(self) -> np.ndarray:
        """The last star's draws as a smoothed histogram on `params`. Built when first asked for."""
        from scipy.ndimage import gaussian_filter

        sizes = [len(axis) for axis in self.params]
        counts = np.histogramdd(self._axes, sizes)[0]
        return gaussian_filter(counts / counts.sum(), np.array(sizes) / 100)

    @property
    def params_prob(self) -> list[np.ndarray]:
        return [self.posterior.sum(axis=others) for others in ((1, 2), (0, 2), (0, 1))]

    def _plot(self, k: int, draws: dict[str, np.ndarray], five: list[np.ndarray]) -> None:
        from wdjax._plot import wdwarfdate as _wdwarfdate

        stem = (
            f"{self.path}{'/' * isinstance(self.path, Path)}teff_{self.teff[k]}_logg_"
            f"{np.round(self.logg[k], 2)}_feh_{self.feh}_vvcrit_{self.vvcrit}_{self.model_wd}_"
            f"{self.model_ifmr}{'_fast_test' * (self.method == 'fast_test')}"
        )
        levels, in_log = (self.low_perc, self.high_perc), self.datatype != "Gyr"
        figures = {"distributions": _wdwarfdate.distributions(draws, levels, in_log)}
        is_bayesian, dated = self.method == "bayesian", np.isfinite(draws["total_age"]).any()
        if is_bayesian and dated:
            figures["gridplot"] = _wdwarfdate.grid_plot(self._axes)
        _wdwarfdate.finish(figures, stem if self.save_plots else None, self.display_plots)
        if self.save_plots and is_bayesian and not dated:
            header = "\t".join(["ms_age", "cool_age", "total_age", "initial_mass", "final_mass"])
            rows, path = np.transpose(five)[: self.n_mc], f"{stem}_distributions.txt"
            np.savetxt(path, rows, delimiter="\t", header=header, comments="#")


def _axis_values(draws: dict[str, np.ndarray]) -> list[np.ndarray]:
    return [draws["initial_mass"], np.log10(draws["cooling_age"]) + 9, draws["delta_m"]]

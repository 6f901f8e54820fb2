"""Building ArviZ's container: InferenceData on ArviZ 0.x, and its successor DataTree on 1.x."""

import contextlib
import importlib.metadata
import json
import threading
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from wdjax._inference.coeval.fit import SystemFit
from wdjax._inference.prior_draws import prior_draws
from wdjax._inference.single.colours import atmosphere_of
from wdjax._inputs.calibration import calibrated
from wdjax._inputs.observed import observed_values
from wdjax._inputs.options import FitOptions
from wdjax._inputs.star import Star
from wdjax._model.population_evidence import Population
from wdjax._model.priors.learned_sfh import age_knots
from wdjax._results.predictive import Arrays, predictive
from wdjax._results.provenance import provenance
from wdjax._schema.variables import OF_UNDATED, UNITS, VARIABLES, Draws, Fit

Variables = dict[str, tuple[tuple[str, ...], Any]]
_importing = threading.Lock()
_SAMPLE = ("chain", "draw")
_OWN = [name for name, v in VARIABLES.items() if v.group == "posterior" and not v.is_shared]
_BY_MEMBER = (*_OWN, "chi2", *OF_UNDATED, "own_total_age", "log_likelihood")


def import_arviz() -> Any:
    """Return ArviZ, without the announcement of 1.0 that 0.23 makes once a day."""
    # Two threads that each restored the filters of warnings could leave this one in place.
    with _importing, warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        return importlib.import_module("arviz")


@cache
def _container() -> Callable[[dict[str, xr.Dataset], dict], Any]:
    # ArviZ 0.23 cannot be imported where its cache folder is read-only. The tree serves there too.
    with contextlib.suppress(OSError):
        if importlib.metadata.version("arviz").startswith("0."):
            arviz = import_arviz()
            return lambda groups, attrs: arviz.InferenceData(attrs=attrs, **groups)
    return lambda groups, attrs: xr.DataTree(
        xr.Dataset(attrs=attrs), {name: xr.DataTree(group) for name, group in groups.items()}
    )


def _assemble(groups: Mapping[str, Variables], labels: Mapping, attrs: dict, fit: Fit) -> Any:
    columns, posterior = fit.columns(), groups["posterior"]
    attrs |= columns | {"columns": ",".join(columns)}
    attrs["units"] = json.dumps({name: UNITS.get(name, "") for name in posterior})
    named = {dim: tuple(names) for dim, names in labels.items()}
    datasets = {}
    for group, variables in groups.items():
        shape = next(iter(groups["prior" if group == "prior" else "posterior"].values()))[1].shape
        labels = dict(zip(_SAMPLE, map(range, shape), strict=False)) | named
        layout = tuple((name, dims) for name, (dims, _) in variables.items())
        used = {dim for _, dims in layout for dim in dims}
        blank = _blank(layout, tuple((dim, labels[dim]) for dim in labels if dim in used))
        datasets[group] = dataset = blank.copy()
        dataset.attrs = attrs
        for name, (_, values) in variables.items():
            # Compiled code's arrays are read-only. So are repeated constants, which take no room.
            is_repeated = 0 in getattr(values, "strides", ())[1:2]
            dataset.variables[name].data = values if is_repeated else np.require(values, None, "W")
    return _container()(datasets, attrs)


@lru_cache(maxsize=64)
def _blank(layout: tuple, labels: tuple) -> xr.Dataset:
    """A group with no values yet. To fill a copy takes a fraction of the time to build one."""
    index, data = {dim: np.array(names) for dim, names in labels}, {}
    for name, dims in layout:
        unit, shape = UNITS.get(name.partition("_err_")[0]), [len(index[dim]) for dim in dims]
        data[name] = dims, np.broadcast_to(0.0, shape), {"units": unit} if unit else {}
    # ArviZ wants one variable in the log likelihood, so there the others are coordinates.
    others = data.keys() - {"pointwise"} if "pointwise" in data else ()
    return xr.Dataset(data, index).set_coords(list(others))


def _groups(draws: Draws, sampler: Any, by: str = "") -> dict[str, Variables]:
    """Each variable in its group. `by` names a third dimension that is not the variable's own."""
    groups: dict[str, Variables] = {"posterior": {}, "sample_stats": {}}
    if sampler:
        groups["sample_stats"] = {
            name: (_SAMPLE, part) for name, part in sampler._asdict().items() if part is not None
        }
    for name, variable in VARIABLES.items():
        if (values := getattr(draws, name)) is not None:
            dims = (*_SAMPLE, variable.dimension or by)[: values.ndim]
            groups[variable.group][name] = dims, values
    values = draws.log_likelihood
    return groups | {"log_likelihood": {"data": ((*_SAMPLE, by)[: values.ndim], values)}}


def _by_observed_name(replicated: Arrays, points: Arrays, bands: Sequence[str]) -> Arrays:
    """Return one star's ln likelihoods in the shapes of its data, which `loo_pit` needs."""
    nothing = np.zeros_like(next(iter(points.values())))
    by_name = {name: points.get(name, nothing) for name in replicated}
    if "teff,logg" in points:
        by_name["teff"] = by_name["logg"] = points["teff,logg"]
    if "magnitude" in replicated:
        by_name["magnitude"] = np.stack([points.get(band, nothing) for band in bands], axis=-1)
    return by_name


def _add_prior(groups: dict[str, Variables], prior: Draws) -> None:
    """Add the prior's draws of each variable that the posterior has."""
    groups["prior"] = {
        name: (dims, values)
        for name, (dims, _) in groups["posterior"].items()
        if (values := getattr(prior, name)) is not None
    }


def _add_data(
    groups: dict, observed: Variables, replicated: Arrays, points: Arrays, by_name: Arrays
) -> None:
    """A replicated observation has every name of the real one, with the same errors."""
    pointwise = np.stack(list(points.values()), axis=-1)
    groups["log_likelihood"]["pointwise"] = (*_SAMPLE, "measurement"), pointwise
    for name, values in by_name.items():
        groups["log_likelihood"][name] = (*_SAMPLE, *observed[name][0]), values
    groups["observed_data"], groups["posterior_predictive"] = observed, {}
    for name, (dims, values) in observed.items():
        shape = (*pointwise.shape[:2], *np.shape(values))
        again = replicated[name] if name in replicated else np.broadcast_to(values, shape)
        groups["posterior_predictive"][name] = (*_SAMPLE, *dims), again


def _in_bands(fit: Fit, bands: Sequence[str]) -> Fit:
    """Return the fit without the further bands that padded its arrays."""
    if (photometry := fit.observation.photometry) is None:
        return fit
    real = ..., slice(len(bands))
    by_band = ("residual", "absolute_magnitude", "reddening")
    draws = fit.draws._replace(**{name: getattr(fit.draws, name)[real] for name in by_band})
    photometry = photometry._replace(
        magnitudes=photometry.magnitudes[real], weights=photometry.weights[real]
    )
    return replace(fit, draws=draws, observation=fit.observation._replace(photometry=photometry))


def from_star(fit: Fit, star: Star, options: FitOptions, record: Mapping[str, str] = {}) -> Any:
    """`record` says where the star was found, if it was looked up."""
    (star,) = calibrated([star], options.model)
    fit = _in_bands(fit, options.bands)
    if fit.method != "nuts":  # evenly spread draws come in order of mass
        order = np.random.default_rng(options.seed).permutation(fit.draws.teff.shape[1])
        fit = replace(fit, draws=Draws(*(p if p is None else p.take(order, 1) for p in fit.draws)))
    groups, bands = _groups(fit.draws, fit.sampler), options.bands
    observed = {
        name: (("band",) * np.ndim(v), v) for name, v in observed_values(star, bands).items()
    }
    (replicated,), (points,) = predictive([fit], [star], None, options)
    _add_data(groups, observed, replicated, points, _by_observed_name(replicated, points, bands))
    if fit.method != "fast":
        _add_prior(groups, *prior_draws([star], options.model, True, options.seed))
    attrs = {"kind": "star", "name": star.name or "", "atmosphere": atmosphere_of(star), **record}
    labels = {"band": bands, "measurement": points}
    return _assemble(groups, labels, provenance(options) | attrs, fit)


def _by_star(parts: Sequence) -> np.ndarray:
    """With NaN for the stars that lack it."""
    blank = next(part for part in parts if part is not None) * np.nan
    return np.stack([blank if part is None else part for part in parts], min(np.ndim(blank), 2))


def _system_prior(stars: Sequence[Star], is_field: bool, options: FitOptions) -> Draws:
    members = prior_draws(stars, options.model, is_field, options.seed)
    prior = {}
    for name, variable in VARIABLES.items():
        if present := [
            values for member in members if (values := getattr(member, name)) is not None
        ]:
            by_member = [getattr(member, name) for member in members]
            prior[name] = present[0] if variable.is_shared else _by_star(by_member)
    return Draws(**prior)


def from_system(system: SystemFit, options: FitOptions, attrs: dict) -> Any:
    shared, members, stars, correlation = system
    members = [_in_bands(member, options.bands) for member in members]
    own = {name: [getattr(member.draws, name) for member in members] for name in _BY_MEMBER}
    stacked = {n: _by_star(parts) for n, parts in own.items() if any(p is not None for p in parts)}
    groups = _groups(shared.draws._replace(**stacked), shared.sampler, "star")
    chances = [member.outlier_probability for member in members]
    groups["sample_stats"]["outlier_probability"] = ("star",), chances
    names = [star.name or str(k) for k, star in enumerate(stars)]
    names = [f"{name} ({k})" if names.count(name) > 1 else name for k, name in enumerate(names)]

    each, observed = [observed_values(star, options.bands) for star in stars], {}
    for name in dict.fromkeys(name for found in each for name in found):
        values = np.array([found.get(name, np.nan) for found in each])
        observed[name] = ("star", "band")[: values.ndim], values
    copies, parts = predictive(members, stars, correlation, options)
    replicated = {n: _by_star([copy.get(n) for copy in copies]) for n in set().union(*copies)}
    points = {f"{names[k]}: {n}": ln for k, part in enumerate(parts) for n, ln in part.items()}
    each_name = [
        _by_observed_name(*pair, options.bands) for pair in zip(copies, parts, strict=True)
    ]
    by_name = {n: np.nan_to_num(_by_star([one.get(n) for one in each_name])) for n in replicated}
    _add_data(groups, observed, replicated, points, by_name)
    if shared.method != "fast":
        _add_prior(groups, _system_prior(stars, attrs["selection"] == "field", options))

    attrs |= {"kind": "coeval", "atmosphere": ",".join(map(atmosphere_of, stars))}
    attrs["members"] = json.dumps([member.columns() for member in members])
    companions = range(len(json.loads(attrs["companions"])))
    labels = {"star": names, "companion": companions, "band": options.bands, "measurement": points}
    return _assemble(groups, labels, provenance(options) | attrs, shared)


def from_population(
    fit: Fit, data: Population, systems: Sequence[int], options: FitOptions, attrs: dict
) -> Any:
    (mass, ln_age), groups = (
        np.asarray(data.mean)[: data.stars].T,
        _groups(fit.draws, fit.sampler, "system"),
    )
    groups["observed_data"] = {
        "final_mass": (("star",), mass),
        "cooling_age": (("star",), np.exp(ln_age)),
        "system_of_star": (
            ("star",),
            np.array(systems)[np.asarray(data.system, dtype=int)[: data.stars]],
        ),
    }
    labels = {"knot": np.asarray(data.knots), "system": systems, "star": range(len(mass))}
    labels["age"] = age_knots(options.model)
    return _assemble(groups, labels, provenance(options) | attrs | {"kind": "population"}, fit)


def from_history(
    fit: Fit, edges: Sequence[float], by_star: Arrays, options: FitOptions, attrs: dict
) -> Any:
    groups = _groups(fit.draws, fit.sampler)
    groups["observed_data"] = {name: (("star",), medians) for name, medians in by_star.items()}
    bins = [f"{low:g}-{high:g}" for low, high in pairwise(edges)]
    labels = {"bin": bins, "star": range(len(by_star["final_mass"]))}
    attrs = provenance(options) | attrs | {"kind": "history", "bins": json.dumps(edges)}
    return _assemble(groups, labels, attrs, fit)

"""`Star` and `Model` as the plain arrays that compiled code takes."""

import threading
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Float

from wdjax import physics
from wdjax._inputs.measurement import Measurement, number
from wdjax._inputs.model import Model, feh_range, ifmr_knots, initial_mass_range
from wdjax._inputs.star import Star
from wdjax._inputs.user_tables import ATMOSPHERES, UserTable
from wdjax._model.data import ModelArrays, Observation, Photometry
from wdjax._model.likelihood import PREDICTIONS, ln_norm
from wdjax._model.origins.origin import Origin
from wdjax._model.origins.registry import origins_of
from wdjax._model.weights.registry import birth_rates
from wdjax._model.weights.table import (
    MODEL_NODES,
    STAR_NODES,
    AgeTable,
    BroadTable,
    flat,
    simplest,
    tabulate,
)
from wdjax._model.weights.weight import Flat, Weight
from wdjax._physics.cool import inverse_table
from wdjax._physics.ifmr import ifmr_from_knots, in_usual_shape
from wdjax._physics.lifetimes import lifetimes_from_table, lifetimes_table
from wdjax._physics.tracks import tracks_from_table, tracks_table
from wdjax._runtime.programs import on_cpu
from wdjax._runtime.trees import repeated
from wdjax._schema.bands import COLOURS
from wdjax._schema.measurements import Kind
from wdjax._schema.registry import COOLING

Table = TypeVar("Table", physics.CoolingTracks, physics.Lifetimes)

# The usual measurements are always there, so that most stars share their compiled code.
_UNMEASURED = {k: (v, np.inf, np.inf) for k, v in (("teff", 1e4), ("logg", 8.0), ("mass", 0.6))}
ABSENT = (0.0, np.inf, np.inf)
_USUAL_TRACKS = 23
_USUAL_METALLICITIES = 15
MODELS_KEPT = 256  # an error budget goes through 80 models and two atmospheres, again and again
_building = threading.RLock()


def _with_rows(table: Table, count: int) -> Table:
    """Repeat its first row until it has so many, so that all such tables share compiled code."""
    rows, _, cells = table.surface
    added = [(max(count - len(rows), 0), 0)]
    padded = table.surface._replace(
        rows=np.pad(rows, added, "edge"), cells=np.pad(cells, added + [(0, 0)] * (cells.ndim - 1))
    )
    return on_cpu(table._replace(surface=padded))


@lru_cache(maxsize=8)
def tracks_of(cooling: str | UserTable, atmosphere: str) -> physics.CoolingTracks:
    if isinstance(cooling, str):
        if atmosphere not in (offered := COOLING[cooling].atmospheres):
            raise ValueError(
                f"{cooling} has no {atmosphere} tracks, which an unknown atmosphere needs too. "
                f"For --atmosphere (atmosphere=) choose from {', '.join(offered)}, or take others."
            )
        return _with_rows(physics.cooling_tracks(atmosphere, cooling), _USUAL_TRACKS)
    sets = cooling.groups("atmosphere")
    rows = sets.get(ATMOSPHERES.index(atmosphere) if "atmosphere" in cooling.names else 0)
    if rows is None:
        raise ValueError(f"The cooling table has no {atmosphere} tracks; add them.")
    tracks = {mass: rows[rows[:, 0] == mass, 1:] for mass in np.unique(rows[:, 0])}
    return _with_rows(tracks_from_table(tracks_table(tracks)), _USUAL_TRACKS)


@lru_cache(maxsize=8)
def _lifetimes(given: str | UserTable, vvcrit: float) -> physics.Lifetimes:
    if isinstance(given, str):
        return _with_rows(physics.lifetimes(given, vvcrit), _USUAL_METALLICITIES)
    curves = given.groups("feh")
    if len(curves) == 1:  # the same at every metallicity
        curves = dict.fromkeys((-5.0, 1.0), *curves.values())
    return _with_rows(lifetimes_from_table(lifetimes_table(curves)), _USUAL_METALLICITIES)


@lru_cache(maxsize=MODELS_KEPT)
def ifmr_mass_range(model: Model) -> tuple[float, float]:
    initial, final = np.array(ifmr_knots(model)).T
    masses = np.interp(np.clip(initial, *initial_mass_range(model)), initial, final)
    return masses.min(), masses.max()


@lru_cache(maxsize=MODELS_KEPT)
def unpadded_ifmr(model: Model) -> physics.IFMR:
    return on_cpu(ifmr_from_knots(ifmr_knots(model)))


def ifmr_stretches(model: ModelArrays) -> Float[np.ndarray, "stretch 2"]:
    """Return the ranges of initial mass over which the IFMR is monotone, on the host."""
    ends = np.clip(np.asarray(model.ifmr.branches)[0][:, [0, -1]], *np.array(model.initial_masses))
    return ends[ends[:, 0] < ends[:, 1]]


@lru_cache(maxsize=MODELS_KEPT)
def prior_arrays(model: Model) -> ModelArrays:
    """Return the arrays that the NumPyro model's prior reads, on the host and with no tracks."""
    births = tabulate(birth_rates(model), flat(model.max_age), MODEL_NODES)
    assert births.ln_values is not None
    return ModelArrays(
        tracks=None,  # type: ignore[arg-type]
        atmospheres=None,
        ifmr=in_usual_shape(ifmr_from_knots(ifmr_knots(model))),
        lifetimes=_lifetimes(model.lifetimes, model.vvcrit),
        initial_masses=np.array(initial_mass_range(model)),
        final_masses=np.array(ifmr_mass_range(model)),
        imf_slope=np.array(model.imf_slope),
        scatter=np.array(model.ifmr_scatter),
        max_age=np.array(model.max_age),
        births=simplest(births._replace(ln_values=births.ln_values - births.ln_values.max())),
        origins=(),
        cooling_error=None,
    )


def model_arrays(
    model: Model, atmosphere: str, bands: tuple[str, ...] = (), may_stall: bool = True
) -> ModelArrays:
    """Return the model's tables. `may_stall` keeps the origins that stall."""
    with _building:  # workers that start together build the tables once
        return _model_arrays(model, atmosphere, bands, may_stall or not has_stalling_origins(model))


@lru_cache(maxsize=2 * MODELS_KEPT)
def _model_arrays(
    model: Model, atmosphere: str, bands: tuple[str, ...], may_stall: bool
) -> ModelArrays:
    prior = prior_arrays(model)
    tracks = tracks_of(model.cooling, atmosphere)
    reports_stall = model.stalled_fraction or has_stalling_origins(model)
    small = prior._replace(
        lifetimes=None,  # type: ignore[arg-type]
        atmospheres=physics.atmospheres(bands, atmosphere, model.helium) if bands else None,
        origins=origins_of(model, prior._replace(tracks=tracks), may_stall),
        reports_stall=1 if reports_stall else None,
        cooling_error=model.cooling_error or None,
        correct_cool=inverse_table() if model.correct_cool else None,
        cool_error=model.cool_error if model.correct_cool and model.cool_error else None,
    )
    return on_cpu(small)._replace(tracks=tracks, lifetimes=prior.lifetimes)


@lru_cache(maxsize=MODELS_KEPT)
def origins_in(model: Model) -> tuple[Origin, ...]:
    """Return the model's origins on the host. No atmosphere changes which there are."""
    try:
        tracks = tracks_of(model.cooling, "DA")
    except ValueError:  # a user's tracks may be for helium alone
        tracks = tracks_of(model.cooling, "non-DA")
    return origins_of(model, prior_arrays(model)._replace(tracks=tracks))


def has_stalling_origins(model: Model) -> bool:
    return any(origin.lost_time for origin in origins_in(model))


def split(given: float | Measurement) -> tuple[float, Measurement | None]:
    return (given.value, given) if isinstance(given, Measurement) else (given, None)


def photometry_of(
    model: Model, bands: tuple[str, ...], magnitudes: Any, parallax: Any, extinction: Any
) -> Photometry:
    """From values and two errors on the last axis. A band that is absent has infinite errors."""
    floors = model.magnitude_floor * np.sqrt([1 + (band in COLOURS) for band in bands])
    return Photometry(
        magnitudes[..., 0],
        1 / (magnitudes[..., 1:].mean(axis=-1) ** 2 + floors**2),
        np.stack([parallax[..., 0] - model.parallax_zero_point, parallax[..., 1:].mean(-1)], -1),
        extinction[..., 0],
        np.asarray(extinction[..., 1:].mean(axis=-1)) if extinction.shape[-1] > 1 else None,
    )


def _photometry(star: Star, model: Model, bands: tuple[str, ...]) -> Photometry | None:
    if star.photometry is None:
        return None
    magnitudes = np.array([star.photometry.get(band, ABSENT) for band in bands])
    extinction = np.atleast_1d(star.extinction or 0.0)
    return photometry_of(model, bands, magnitudes, np.array(star.parallax), extinction)


def with_any_age(stars: Observation, max_age: float) -> Observation:
    """Return a stack whose known ages, if it has none, allow every age alike."""
    count = len(stars.feh)
    if stars.total_age is None:
        stars = stars._replace(total_age=repeated(np.array(ABSENT), count))
    if stars.age_weight is None:
        any_age = AgeTable(np.array(0.0), np.array(max_age), np.zeros(STAR_NODES))
        return stars._replace(age_weight=repeated(any_age, count))
    return stars._replace(age_weight=AgeTable(*stars.age_weight))


def progenitor_of(model: Model, given: float | Measurement | None) -> Observation:
    """A star of which only [Fe/H] is known. The prior's normalisation needs no more."""
    feh, uncertain = split(model.feh if given is None else given)
    number("feh", feh, Kind("dex", *feh_range(model)))
    errors = None if uncertain is None else np.array(uncertain[1:])
    return Observation({}, None, np.array(feh), errors, None, None, None)


def _age_weight(weights: Sequence[Weight], model: Model) -> AgeTable | None:
    weights = [weight for weight in weights if not isinstance(weight, Flat)]
    if not weights:
        return None
    table = tabulate(weights, flat(model.max_age), STAR_NODES)
    return BroadTable(*table) if all(weight.is_broad for weight in weights) else table


def observation(
    star: Star, model: Model, bands: tuple[str, ...] = (), weights: Sequence[Weight] = ()
) -> Observation:
    """Return a star's arrays, with the table of any weights on its total age."""
    given = {name: getattr(star, name) or _UNMEASURED.get(name) for name in PREDICTIONS}
    data = progenitor_of(model, star.feh)._replace(
        measured={name: np.array(parts) for name, parts in given.items() if parts},
        corr=np.array(star.corr),
        total_age=None if star.total_age is None else np.array(star.total_age),
        photometry=_photometry(star, model, bands),
        age_weight=_age_weight(weights, model),
        cool_corrected=np.ones(()) if star.cool_corrected else None,
    )
    return data._replace(ln_norm=np.array(ln_norm(data)))


def observations(
    model: Model, measured: dict, corr: Any, photometry: Photometry | None
) -> Observation:
    """Of many stars at once, with the model's [Fe/H] and no known age."""
    given = {name: np.tile(parts, (len(corr), 1)) for name, parts in _UNMEASURED.items()} | measured
    found = Observation(given, corr, np.full(len(corr), model.feh), None, None, photometry)
    return found._replace(ln_norm=ln_norm(found))

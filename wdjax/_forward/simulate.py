"""Made-up stars, pairs and clusters, as a table that the fits read."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from astropy.table import Table

from wdjax._forward.appearance import checked_bands, forward_table, placed_stars
from wdjax._forward.births import Births, Born
from wdjax._forward.placing import Status
from wdjax._forward.survey import USUAL_ERRORS, USUAL_ERRORS_WITH_BANDS, Columns, Survey
from wdjax._inputs.measurement import number
from wdjax._inputs.model import Model, checked_model, has_helium_core, untyped_atmosphere
from wdjax._inputs.options import FitOptions, choice, whole_number
from wdjax._model.arrays import origins_in
from wdjax._model.derived import luminosity
from wdjax._model.partner import NO_PARTNER
from wdjax._model.priors.helium import ln_atmosphere_priors
from wdjax._physics.tracks import MIN_COOLING_AGE
from wdjax._schema.bands import COLOURS
from wdjax._schema.measurements import KINDS, Kind

_CANDIDATES = 16384  # stars in each round
_LEAST_YIELD = 1e-4  # of the candidates, below which a survey is given up
_PATIENCE = 20  # rounds before that
_USUAL_DISTANCE = 100.0  # pc


def _atmospheres(
    model: Model, given: str, stars: Sequence[np.ndarray], rng: np.random.Generator
) -> np.ndarray:
    """Return each star's true atmosphere. Helium's share may depend on the Teff."""
    count = len(stars[0])
    if given != "unknown":
        return np.full(count, given)
    as_hydrogen = placed_stars(
        model, (), np.full(count, "DA"), stars, scale="final_mass", clock="cooling_age"
    )
    ln_priors = ln_atmosphere_priors(
        model, np.asarray(as_hydrogen.state.teff), np.full(count, np.nan)
    )
    return np.where(rng.random(count) < np.exp(ln_priors[:, 0]), "DA", "non-DA")


def _observed(
    born: Born,
    survey: Survey,
    atmosphere: str,
    sightline: Columns,
    cooling_scale: np.ndarray,
    rng: np.random.Generator,
) -> tuple[Columns, np.ndarray]:
    """Return the columns of these stars, and whether the survey lists each."""
    model = survey.model
    age_on_tracks = born.cooling_age / cooling_scale
    count = len(born.mass)
    cool_factors = np.ones(count)
    if model.correct_cool and model.cool_error:
        cool_factors = rng.normal(1, model.cool_error, count)
    stars = [born.mass, age_on_tracks, np.full(count, model.feh), cool_factors, born.origin]
    atmospheres = _atmospheres(model, atmosphere, stars, rng)
    placed = placed_stars(
        model, survey.bands, atmospheres, stars, scale="final_mass", clock="cooling_age"
    )
    origins = origins_in(model)
    added = None
    if placed.bands is not None and any(origin.partner for origin in origins):
        limits = np.array([origin.partner or NO_PARTNER for origin in origins])
        added = rng.uniform(*limits[born.origin].T)
        in_bands = added[:, None] * [band not in COLOURS for band in survey.bands]
        placed = placed._replace(
            bands=placed.bands._replace(absolute=placed.bands.absolute - in_bands)
        )
    measured = survey.measure(placed, sightline, rng)
    is_listed = (placed.status >= Status.NO_PROGENITOR) & (age_on_tracks > MIN_COOLING_AGE)

    names = [re.sub(r"\B(?=[A-Z])", "_", type(origin).__name__).lower() for origin in origins]
    truths = {
        "ms_age": born.past.life - born.past.delay,
        "cooling_age": born.cooling_age,
        "total_age": born.total_age,
        "initial_mass": born.past.initial_mass,
        "final_mass": born.mass,
        "teff": placed.state.teff,
        "logg": placed.state.logg,
        "luminosity": luminosity(placed.state),
        "origin": np.array(names)[born.origin],
    }
    if any(origin.has_delay for origin in origins):
        truths["delay"] = born.past.delay
    if any(origin.lost_time for origin in origins):
        truths["stall"] = np.where(np.isnan(born.past.delay), np.nan, placed.lost * cooling_scale)
    if added is not None:
        truths["partner_light"] = added
    if atmosphere == "unknown":
        truths["atmosphere"] = atmospheres
    else:
        measured["atmosphere"] = atmospheres
    columns = measured | sightline | {f"true_{name}": values for name, values in truths.items()}
    return columns, is_listed & survey.finds(measured, atmospheres)


def _systems(
    count: int, births: Births, survey: Survey, atmosphere: str, rng: np.random.Generator
) -> Columns:
    """Draw candidates until the survey has listed so many systems whole."""
    members = births.members
    is_cluster = not births.is_field
    cluster_scale = np.exp(survey.model.cooling_error * rng.standard_normal())
    cluster_place = survey.sightlines(1, True, rng) if is_cluster and survey.bands else {}
    parts = []
    listed = rounds = 0
    while listed < count:
        rounds += 1
        if rounds > _PATIENCE and listed < _LEAST_YIELD * rounds * _CANDIDATES:
            raise ValueError(
                "Hardly any star is both on the tracks and bright enough; give a fainter limit, a "
                "nearer distance or another total_age."
            )
        candidates = births.draw(_CANDIDATES // members, rng)
        is_whole = candidates.is_kept.all(axis=1)
        if not (systems := int(is_whole.sum())):
            continue
        born = jax.tree.map(lambda values, rows=is_whole: values[rows].ravel(), candidates)

        scales = np.exp(survey.model.cooling_error * rng.standard_normal(systems)).repeat(members)
        sightline: Columns = {}
        if is_cluster:
            scales[:] = cluster_scale
            sightline = {name: values.repeat(systems) for name, values in cluster_place.items()}
            sightline = sightline and survey.with_depth(sightline, rng)
        elif survey.bands:
            places = survey.sightlines(systems, False, rng)
            sightline = {name: values.repeat(members) for name, values in places.items()}
        columns, is_listed = _observed(born, survey, atmosphere, sightline, scales, rng)
        is_listed = is_listed.reshape(-1, members).all(axis=1).repeat(members)
        parts.append({name: values[is_listed] for name, values in columns.items()})
        listed += is_listed.sum() // members
    return {
        name: np.concatenate([part[name] for part in parts])[: count * members] for name in parts[0]
    }


def _survey(model: Model, errors: Any, bands: Any, distance: Any, limit: Any) -> Survey:
    bands = checked_bands(bands, model, "simulate")
    usual: dict = USUAL_ERRORS_WITH_BANDS if bands else USUAL_ERRORS
    given = {name: size for name, size in (errors or {}).items() if size is not None}
    for name in given.keys() - usual.keys():
        raise ValueError(
            f"errors has {name!r}, which is not measured {'with' if bands else 'without'} bands; "
            f"choose from {', '.join(usual)}."
        )
    if not bands and (distance is not None or limit is not None):
        raise ValueError("distance and limit are for magnitudes; give bands too.")
    if bands and bands[0] in COLOURS:
        raise ValueError("The first of the bands sets the limit; put a magnitude before a colour.")
    distance = (
        _USUAL_DISTANCE if distance is None else number("distance", distance, Kind("pc", 1, 1e5))
    )
    limit = np.inf if limit is None else number("limit", limit, KINDS["magnitude"])
    return Survey(model, usual | given, bands, distance, limit)


def simulate(
    count: int,
    model: Model | None = None,
    seed: int = 0,
    *,
    kind: str = "stars",
    total_age: Any = None,
    atmosphere: str | None = None,
    errors: Mapping[str, float | str] | None = None,
    bands: Sequence[str] | None = None,
    distance: Any = None,
    limit: Any = None,
) -> Table:
    """Draw white dwarfs from a model's own prior, with every origin, and measure them with noise.

    Args:
        count: How many stars, pairs, or members of the cluster.
        model: What is assumed.
        seed: The same seed gives the same table.
        kind: "stars", "pairs" or "cluster". A cluster's members are flat in cooling age, as
            `selection="cluster"` assumes.
        total_age: The age of them all, Gyr. A cluster needs it; otherwise ages follow the SFH.
        atmosphere: "DA", "non-DA" or, with bands, "unknown" for a mixture whose types are left
            out. By default what a fit with this model takes a row with no type for.
        errors: The listed errors: by default `{"teff": "2%", "logg": 0.05}`, or with bands
            `{"magnitude": 0.01, "parallax": 0.1}`. The model's floor and inflation add noise.
        bands: Measure these and a parallax, in place of Teff and log g.
        distance: With bands, the radius of the survey or the cluster's distance. By default 100 pc.
        limit: The faintest magnitude that is listed, in the first band.

    Returns:
        An astropy Table with a row for each star, which `fit_catalog` reads, and
        `fit_coeval_catalog` with the group "system". The true values begin with `true_`.
    """
    model = checked_model(model)
    count = whole_number("count", count, 1)
    seed = whole_number("seed", seed, 0)
    kind = choice("kind", kind, ("stars", "pairs", "cluster"))
    survey = _survey(model, errors, bands, distance, limit)
    if has_helium_core(model):
        raise ValueError(f"cooling = {model.cooling} has no IFMR to draw from; use predict for it.")
    if total_age is not None:
        total_age = number("total_age", total_age, Kind("Gyr", 0.0, model.max_age))
    elif kind == "cluster":
        raise ValueError("A cluster needs its total_age, in Gyr.")
    atmosphere = atmosphere or (untyped_atmosphere(model) if survey.bands else "DA")
    atmosphere = choice(
        "atmosphere", atmosphere, ("DA", "non-DA", *["unknown"] * bool(survey.bands))
    )

    births = Births(model, 2 if kind == "pairs" else 1, kind != "cluster", total_age)
    columns = _systems(count, births, survey, atmosphere, np.random.default_rng(seed))
    numbers = np.arange(count * births.members) // births.members + 1
    labels: Columns = {"name": np.char.add("WD ", numbers.astype(str))}
    if kind == "pairs":
        labels = {"name": np.char.add(labels["name"], ["A", "B"] * count), "system": numbers}
    elif kind == "cluster":
        labels["system"] = np.ones(count, int)
    return forward_table(
        labels | columns, FitOptions(model, "none", seed, bands=survey.bands), "simulation"
    )

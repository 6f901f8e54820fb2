"""From a population's systems to the arrays that its model takes."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wdjax._inference.coeval.age_prior import AgePrior
from wdjax._inference.coeval.system import with_shared_values
from wdjax._inference.population.births import Births
from wdjax._inference.single.fast import run_cooling
from wdjax._inference.single.fit import screen_star
from wdjax._inference.single.flags import SINGLE_STAR_MASSES
from wdjax._inputs.calibration import calibrated
from wdjax._inputs.model import Model
from wdjax._inputs.options import FULL
from wdjax._inputs.star import Star
from wdjax._model.arrays import model_arrays
from wdjax._model.bounds import coldest_ages
from wdjax._model.data import ModelArrays
from wdjax._model.origins.merger import delay_share
from wdjax._model.population_evidence import Cluster, Field, Mergers, Population
from wdjax._model.terms import progenitor_terms
from wdjax._model.weights.registry import measured_weights
from wdjax._numerics.interpolation import Numeric
from wdjax._physics.lifetimes import lifetime_at, progenitor_at
from wdjax._physics.tracks import state_at, track_masses
from wdjax._runtime.keys import Seed
from wdjax._runtime.programs import Task, on_cpu, request, rows_in, run
from wdjax._schema.flags import UnfitError

_AGES_FOR_A_PAIR = 32
_LIFETIME_NODES = 64
_FINER = 64  # columns of the fine tables to each of those


class _Tables(NamedTuple):
    """What stars of one [Fe/H] and atmosphere have in common."""

    ln_lifetimes: Numeric
    initial_mass: Numeric
    ln_deaths: Numeric
    coldest: Numeric
    track_masses: Numeric


class _Reduced(NamedTuple):
    """One star's part of a `Population`."""

    mean: Numeric
    covariance: Numeric
    sensitivity: Numeric
    tables: _Tables

    @property
    def ln_cooling_age(self) -> tuple[float, float]:
        return self.mean[1], np.sqrt(self.covariance[1, 1])


def _sensitivity(model: ModelArrays, point: Numeric) -> Array:
    """At (mass, ln Teff)."""

    def on_tracks(point: Array) -> Array:
        state = state_at(model.tracks, *point)
        return jnp.stack([state.logg, jnp.log(state.age)])

    (g_m, g_t), (age_m, age_t) = jax.jacfwd(on_tracks)(point)
    return jnp.array([[-g_t / g_m, 1 / g_m], [age_t - age_m * g_t / g_m, age_m / g_m]])


def _tabulate(model: ModelArrays, feh: Numeric, knots: Numeric) -> _Tables:
    ends = jnp.log(jnp.minimum(lifetime_at(model.lifetimes, jnp.log(knots), feh), model.sfh.high))
    ln_lifetimes = jnp.linspace(ends[-1], ends[0], _FINER * (_LIFETIME_NODES - 1) + 1)
    ln_mass, steepness = progenitor_at(model.lifetimes, jnp.exp(ln_lifetimes), feh)
    ln_births = progenitor_terms(model, ln_mass, jnp.ones(()), feh).ln_births
    ln_deaths = ln_births - jnp.log(steepness)
    masses = jnp.stack(track_masses(model.tracks))
    return _Tables(ln_lifetimes, jnp.exp(ln_mass), ln_deaths, coldest_ages(model), masses)


@lru_cache(maxsize=256)
def _tables(model: Model, atmosphere: str, bands: tuple, feh: float, ends: tuple) -> _Tables:
    return run(
        request(_tabulate, model_arrays(model, atmosphere, bands), np.array(feh), np.array(ends))
    )


def _reduce(star: Star, model: Model, knots: np.ndarray) -> Task[_Reduced]:
    """A star's likelihood as a normal, with its lifetimes."""
    if star.atmosphere == "unknown":
        raise ValueError("A population needs each star's atmosphere; choose from DA, non-DA.")
    (screened,) = yield from screen_star(star, model)
    mass = screened.mass[0]
    if mass < SINGLE_STAR_MASSES[0] and all(origin.is_dated for origin in screened.tables.origins):
        raise UnfitError("It is below 0.45 Msun.", "outside_ifmr")
    # The draws hold any cooling_error. One factor for all stars would be set by their selection.
    data = rows_in(screened.data, 0)
    sample = yield from request(
        run_cooling, screened.tables, data, Seed.of(0, 0), count=FULL.evenly_spread
    )
    draws = sample.draws
    points = np.array([draws.final_mass[0], np.log(draws.cooling_age[0])])
    centre = np.array([mass, np.log(np.median(draws.teff))])
    sensitivity = yield from request(_sensitivity, screened.tables, centre)
    tables = _tables(
        model, screened.atmosphere, screened.bands, float(data.feh), (knots[0], knots[-1])
    )
    return _Reduced(points.mean(axis=1), np.cov(points), sensitivity, tables)


def _births_alone(star: _Reduced, ln_rate: np.ndarray, births: Births) -> np.ndarray:
    ln_lifetimes = star.tables.ln_lifetimes[::_FINER]
    edges = np.exp(
        np.r_[ln_lifetimes[0], (ln_lifetimes[1:] + ln_lifetimes[:-1]) / 2, ln_lifetimes[-1]]
    )
    born = births.between(edges + np.exp(star.mean[1]), births.apparent)
    return born * np.exp(ln_rate - ln_lifetimes)[:, None]


def _age_edges(star: _Reduced, low: float, high: float, count: int) -> np.ndarray:
    """Steps that are fine around a star's cooling age, and coarser above it."""
    centre = np.exp(star.mean[1])
    width = np.hypot(centre * np.sqrt(star.covariance[1, 1] + 0.04**2), 0.03)
    low = min(
        max(low, min(centre - 5 * width, high / 2), np.exp(star.tables.ln_lifetimes[0])),
        0.99 * high,
    )
    first, last = np.arcsinh((np.r_[low, high] - centre) / width)
    return centre + width * np.sinh(np.linspace(first, last, count + 1))


def _age_nodes(stars: list[_Reduced], prior: AgePrior, births: Births, count: int) -> tuple:
    """A system's ages, and the births around each, times the likelihood of any known ages."""
    oldest = max(stars, key=lambda star: star.mean[1])
    edges = _age_edges(oldest, prior.table.low, prior.table.high, count)
    ages = (edges[1:] + edges[:-1]) / 2
    ln_weights = sum((weight.ln_at(ages) for weight in prior.weights), np.zeros_like(ages))
    return ages, births.between(edges) * np.exp(ln_weights)[:, None]


def _mergers(stars: list[_Reduced], ages: np.ndarray, births: Births) -> Mergers | None:
    """`ages` are those of each star's system."""
    if not births.merger_fraction:
        return None
    each = zip(stars, ages[:, -1], strict=True)
    edges = np.array([_age_edges(star, 0, oldest, _AGES_FOR_A_PAIR) for star, oldest in each])
    kernel = -np.diff(delay_share(ages[..., None] - edges[:, None], births.model.max_age))
    return Mergers(births.merger_fraction, (edges[:, 1:] + edges[:, :-1]) / 2, kernel)


def _field(tables: _Tables, births: Births) -> Field:
    (epochs, born), ln_lifetimes = births.epochs, tables.ln_lifetimes[:, None]
    waits, steps = epochs[:, None] - np.exp(ln_lifetimes), np.diff(ln_lifetimes)[..., :1]
    is_dead = np.clip((np.log(epochs)[:, None] - ln_lifetimes) / steps + 0.5, 0, 1)
    if fraction := births.merger_fraction:
        is_dead += fraction * (delay_share(waits, births.model.max_age) - is_dead)
    return Field(epochs, born, is_dead, waits.clip(0), np.log(waits.clip(1e-6)), tables.coldest)


def _cluster(stars: list[_Reduced], sizes: list[int], births: Births, low_share: float) -> Cluster:
    lifetimes = (np.exp(star.tables.ln_lifetimes[[0, -1]]) for star in stars)
    each = np.array(
        [births.allow(s.ln_cooling_age, own) for s, own in zip(stars, lifetimes, strict=True)]
    )
    cooled = np.array([births.have_cooled(star.ln_cooling_age) for star in stars])
    each += low_share * (cooled - each)
    together = np.multiply.reduceat(each, np.cumsum([0, *sizes[:-1]]))
    return Cluster(*(chances @ births.in_steps for chances in (together, each, cooled)))


def _usable(
    systems: Mapping[int, Sequence],
    model: Model,
    knots: np.ndarray,
    depth: float,
    names: Sequence[str],
) -> tuple[dict[int, list[_Reduced]], list[str], list[str]]:
    kept: dict[int, list[_Reduced]] = {}
    notes, flags = [], []
    for index, given in systems.items():
        try:
            stars, _, at_odds = with_shared_values(calibrated(given, model), depth)
            weights = measured_weights(model, calibrated(given, model))
            AgePrior.of(model, weights)  # which refuses known ages that contradict each other
        except UnfitError as error:
            notes.append(f"system {names[index]}: {error}")
            continue
        flags += at_odds + [flag for weight in weights for flag in weight.flags]
        for number, star in enumerate(stars):
            try:
                reduced = run(_reduce(star, model, knots))
            except UnfitError as error:
                notes.append(f"system {names[index]}, {star.name or f'star {number}'}: {error}")
            else:
                kept.setdefault(index, []).append(reduced)
    if not kept:
        raise ValueError("No star can be used. " + " ".join(notes[:3]))
    return kept, notes, list(dict.fromkeys(flags))


def assemble(
    systems: Mapping[int, Sequence],
    model: Model,
    knots: np.ndarray,
    is_field: bool,
    depth: float,
    names: Sequence[str],
) -> tuple[Population, list[int], list[str], list[str]]:
    """The arrays, the systems that they hold, a line on each star left out, and any flags."""
    births = Births(model)
    kept, notes, flags = _usable(systems, model, knots, depth, names)
    sizes, members = list(map(len, kept.values())), [s for own in kept.values() for s in own]
    mean, covariance, sensitivity = map(np.array, zip(*(s[:3] for s in members), strict=True))
    marks = [np.r_[s.tables.ln_lifetimes[[0, -1]], s.tables.coldest] for s in members]
    _, distinct, table = np.unique(marks, return_index=True, return_inverse=True, axis=0)
    fine = _Tables(*map(np.array, zip(*(members[k].tables for k in distinct), strict=True)))
    fine_tables = np.array([fine.initial_mass, fine.ln_deaths if is_field else fine.ln_lifetimes])
    tables = fine._replace(ln_lifetimes=fine.ln_lifetimes[:, ::_FINER])
    initial_mass, ln_rate = fine_tables[..., ::_FINER]

    priors = [
        AgePrior.of(model, measured_weights(model, calibrated(systems[k], model))) for k in kept
    ]
    count = int(_AGES_FOR_A_PAIR * np.sqrt(max(*sizes, 2) / 2))
    nodes = (_age_nodes(*own, births, count) for own in zip(kept.values(), priors, strict=True))
    ages, at_ages = map(np.array, zip(*nodes, strict=True))
    known = [[births.times(weight) for weight in prior.weights] for prior in priors]
    whole = births.in_steps.sum(axis=0)
    known = [own + [whole] * (max(map(len, known)) - len(own)) for own in known]

    system, places = np.repeat(np.arange(len(sizes)), sizes), np.arange(max(sizes))
    low_share = births.low_mass_fraction
    data = Population(
        knots=knots,
        track_masses=tables.track_masses[0],
        system=system,
        mean=mean,
        covariance=covariance,
        sensitivity=sensitivity,
        births_alone=np.array(
            [_births_alone(s, ln_rate[k], births) for s, k in zip(members, table, strict=True)]
        ),
        table=table,
        ln_lifetimes=tables.ln_lifetimes[:, [0, -1]],
        initial_mass=initial_mass,
        ln_rate=ln_rate,
        fine_tables=fine_tables,
        members=np.where(
            places < np.c_[sizes], np.c_[np.cumsum(sizes) - sizes] + places, len(system)
        ),
        ages=ages,
        births=at_ages,
        known_ages=np.reshape(known, (len(known), len(known[0]), len(whole))),
        all_births=whole,
        max_age=model.max_age,
        low_mass_fraction=low_share or None,
        mergers=_mergers(members, ages[system], births),
        field=_field(tables, births) if is_field else None,
        cluster=None if is_field else _cluster(members, sizes, births, low_share),
    )
    return on_cpu(data), list(kept), notes, flags

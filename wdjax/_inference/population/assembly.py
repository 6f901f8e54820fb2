"""From a population's systems to the arrays that its model takes."""

from collections.abc import Mapping, Sequence

import jax
import numpy as np

from wdjax._inference.coeval.age_prior import AgePrior
from wdjax._inference.coeval.clocks import system_weights
from wdjax._inference.coeval.system import with_shared_values
from wdjax._inference.population.births import Births
from wdjax._inference.population.reducing import FINER, Reduced, Tables, reduce_star
from wdjax._inference.single.fit import own_flags
from wdjax._inputs.calibration import calibrated
from wdjax._inputs.model import Model
from wdjax._inputs.options import LARGEST_FIELD_SYSTEM
from wdjax._inputs.star import Star
from wdjax._model.origins.merger import delay_share
from wdjax._model.population_evidence import (
    Cluster,
    Field,
    Merged,
    Mergers,
    Mixture,
    Pairs,
    Population,
)
from wdjax._model.weights.weight import Members, Weight
from wdjax._numerics.grouping import members_of
from wdjax._runtime import notices
from wdjax._runtime.programs import cpu, on_cpu
from wdjax._runtime.trees import stacked
from wdjax._schema.flags import UnfitError

_AGES_FOR_A_PAIR = 32


def _births_alone(star: Reduced, ln_rate: np.ndarray, births: Births) -> np.ndarray:
    ln_lifetimes = star.tables.ln_lifetimes[::FINER]
    edges = np.exp(
        np.r_[ln_lifetimes[0], (ln_lifetimes[1:] + ln_lifetimes[:-1]) / 2, ln_lifetimes[-1]]
    )
    born = births.between(edges + np.exp(star.mean[1]), births.apparent(star.mean[0]))
    return born * np.exp(ln_rate - ln_lifetimes)[:, None]


def _age_edges(star: Reduced, low: float, high: float, count: int) -> np.ndarray:
    """Steps that are fine around a star's cooling age, and coarser above it."""
    centre = np.exp(star.mean[1])
    width = np.hypot(centre * np.sqrt(star.covariance[1, 1] + 0.04**2), 0.03)
    low = min(
        max(low, min(centre - 5 * width, high / 2), np.exp(star.tables.ln_lifetimes[0])),
        0.99 * high,
    )
    first, last = np.arcsinh((np.r_[low, high] - centre) / width)
    return centre + width * np.sinh(np.linspace(first, last, count + 1))


def _ln_age(star: Reduced) -> float:
    return star.mean[1]


def _age_nodes(stars: list[list[Reduced]], prior: AgePrior, births: Births, count: int) -> tuple:
    """A system's ages, and the births around each, times the likelihood of any known ages."""
    youngest_forms = (min(rows, key=_ln_age) for rows in stars)
    oldest = max(youngest_forms, key=_ln_age)
    edges = _age_edges(oldest, prior.table.low, prior.table.high, count)
    ages = (edges[1:] + edges[:-1]) / 2
    ln_weights = sum((weight.ln_at(ages) for weight in prior.weights), np.zeros_like(ages))
    return ages, births.between(edges) * np.exp(ln_weights)[:, None]


def _mergers(stars: list[Reduced], ages: np.ndarray, births: Births) -> Mergers | None:
    """`ages` are those of each star's system."""
    if not births.shares.merged.any():
        return None
    each = zip(stars, ages[:, -1], strict=True)
    edges = np.array([_age_edges(star, 0, oldest, _AGES_FOR_A_PAIR) for star, oldest in each])
    kernel = -np.diff(delay_share(ages[..., None] - edges[:, None], births.model.max_age))
    fractions = births.merger_share([star.mean[:1] for star in stars])
    return Mergers(fractions, (edges[:, 1:] + edges[:, :-1]) / 2, kernel)


def _pairs(rows: list[Reduced], fraction: float) -> Pairs | None:
    if not fraction:
        return None
    ln_gains, mean, covariance = stacked(row.as_a_pair for row in rows)
    return Pairs(fraction, np.exp(ln_gains), mean, covariance)


def _field(tables: Tables, births: Births, system: np.ndarray, table: np.ndarray) -> Field:
    """`system` and `table` give those of each star."""
    counts = np.zeros((system.max() + 1, len(tables.coldest)))
    np.add.at(counts, (system, table), 1)
    members, make_up = np.unique(counts, axis=0, return_inverse=True)

    (epochs, born), ln_lifetimes = births.epochs, tables.ln_lifetimes[:, None]
    waits, steps = epochs[:, None] - np.exp(ln_lifetimes), np.diff(ln_lifetimes)[..., :1]
    is_dead = np.clip((np.log(epochs)[:, None] - ln_lifetimes) / steps + 0.5, 0, 1)
    merged = None
    if births.shares.merged.any():
        merged = Merged(births.shares.merged, delay_share(waits, births.model.max_age))
    cooling_ages = waits.clip(0), np.log(waits.clip(1e-6))
    return Field(epochs, born, is_dead, merged, *cooling_ages, tables.coldest, members, make_up)


def _cluster(stars: list[Reduced], sizes: list[int], births: Births) -> Cluster:
    def allowing(star: Reduced) -> np.ndarray:
        lifetimes = np.exp(star.tables.ln_lifetimes[[0, -1]])
        return births.allow(star.mean[0], star.ln_cooling_age, lifetimes)

    each = np.array([allowing(star) for star in stars])
    cooled = np.array([births.have_cooled(star.ln_cooling_age) for star in stars])
    each += births.shares.undated * (cooled - each)
    together = np.multiply.reduceat(each, np.cumsum([0, *sizes[:-1]]))
    return Cluster(*(chances @ births.in_steps for chances in (together, each, cooled)))


def _usable(
    systems: Mapping[int, Sequence],
    model: Model,
    knots: np.ndarray,
    depths: Mapping[int, float],
    names: Sequence[str],
) -> tuple[dict[int, list[list[Reduced]]], list[str], list[str]]:
    kept: dict[int, list[list[Reduced]]] = {}
    notes, flags = [], []
    for done, (index, given) in enumerate(systems.items()):
        notices.stage(f"{done} reduced")
        try:
            stars, _, at_odds = with_shared_values(calibrated(given, model), depths[index])
            weights = _weights_of(given, model)
            AgePrior.of(model, weights)  # which refuses known ages that contradict each other
        except UnfitError as error:
            notes.append(f"system {names[index]}: {error}")
            continue
        flags += at_odds + [flag for weight in weights for flag in weight.flags]
        for number, star in enumerate(stars):
            try:
                reduced = reduce_star(star, model, knots)
            except UnfitError as error:
                notes.append(f"system {names[index]}, {star.name or f'star {number}'}: {error}")
            else:
                kept.setdefault(index, []).append(reduced)
                flags += [*reduced[0].flags, *own_flags(star, model)]
    if not kept:
        raise ValueError("No star can be used. " + " ".join(notes[:3]))
    return kept, notes, list(dict.fromkeys(flags))


def _weights_of(members: Members, model: Model) -> list[Weight]:
    """Return a system's weights. Here pairs may have the `cluster` selection, so its size tells."""
    is_large = sum(isinstance(member, Star) for member in members) > LARGEST_FIELD_SYSTEM
    return system_weights(model, calibrated(members, model), "cluster" if is_large else "field")


def assemble(
    systems: Mapping[int, Sequence],
    model: Model,
    knots: np.ndarray,
    is_field: bool,
    depths: Mapping[int, float],
    names: Sequence[str],
) -> tuple[Population, list[int], list[str], list[str]]:
    """The arrays, the systems that they hold, a line on each star left out, and any flags."""
    births = Births(model)
    kept, notes, flags = _usable(systems, model, knots, depths, names)
    sizes = list(map(len, kept.values()))
    by_star = [rows for own in kept.values() for rows in own]
    stars = [rows[0] for rows in by_star]
    # Each star's further rows come after the first of all the stars.
    members = stars + [row for rows in by_star for row in rows[1:]]
    star_of_row = np.array(
        [*range(len(stars)), *(k for k, rows in enumerate(by_star) for _ in rows[1:])]
    )
    mean, covariance, sensitivity = map(np.array, zip(*(s[:3] for s in members), strict=True))
    marks = [np.r_[s.tables.ln_lifetimes[[0, -1]], s.tables.coldest] for s in members]
    _, distinct, table = np.unique(marks, return_index=True, return_inverse=True, axis=0)
    fine = Tables(*map(np.array, zip(*(members[k].tables for k in distinct), strict=True)))
    fine_tables = np.array([fine.initial_mass, fine.ln_deaths if is_field else fine.ln_lifetimes])
    tables = fine._replace(ln_lifetimes=fine.ln_lifetimes[:, ::FINER])
    initial_mass, ln_rate = fine_tables[..., ::FINER]

    priors = [AgePrior.of(model, _weights_of(systems[k], model)) for k in kept]
    count = int(_AGES_FOR_A_PAIR * np.sqrt(max(*sizes, 2) / 2))
    nodes = (_age_nodes(*own, births, count) for own in zip(kept.values(), priors, strict=True))
    ages, at_ages = map(np.array, zip(*nodes, strict=True))
    known = [[births.times(weight) for weight in prior.weights] for prior in priors]
    whole = births.in_steps.sum(axis=0)
    known = [own + [whole] * (max(map(len, known)) - len(own)) for own in known]

    system = np.repeat(np.arange(len(sizes)), sizes)
    mixture = None
    if len(members) > len(stars):
        mixture = Mixture(
            np.array([row.share for row in members]), star_of_row, members_of(star_of_row)
        )
    data = Population(
        knots=knots,
        track_masses=tables.track_masses[0],
        system=system[star_of_row],
        mixture=mixture,
        mean=mean,
        covariance=covariance,
        sensitivity=sensitivity,
        births_alone=None,
        table=table,
        ln_lifetimes=tables.ln_lifetimes[:, [0, -1]],
        initial_mass=initial_mass,
        ln_rate=ln_rate,
        fine_tables=fine_tables,
        members=members_of(system),
        ages=ages,
        births=at_ages,
        known_ages=np.reshape(known, (len(known), len(known[0]), len(whole))),
        all_births=whole,
        max_age=model.max_age,
        low_mass_fraction=births.shares.stripped or None,
        pairs=_pairs(members, births.shares.unresolved),
        mergers=_mergers(members, ages[system[star_of_row]], births),
        field=_field(tables, births, system, table[: len(stars)]) if is_field else None,
        cluster=None if is_field else _cluster(stars, sizes, births),
    )
    alone = [_births_alone(own, ln_rate[k], births) for own, k in zip(members, table, strict=True)]
    births_alone = jax.device_put(np.array(alone, np.float32).T.copy(), cpu())
    return on_cpu(data)._replace(births_alone=births_alone), list(kept), notes, flags

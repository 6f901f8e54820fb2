"""Every origin's fast forms are the integrals of its rate."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.paper import paper
from wdjax._inference.coeval.members import system_arrays
from wdjax._inputs.measurement import Measurement
from wdjax._model.origins.origin import Remnant, life_edges
from wdjax._model.origins.registry import ORIGINS
from wdjax._model.weights.known_age import KnownAge
from wdjax._model.weights.table import STAR_NODES, flat, tabulate

pytestmark = pytest.mark.slow

MODELS = [
    paper(merger_fraction=0.1, low_mass_fraction=0.1),
    paper(ifmr="free", merger_fraction=0.1),
    paper(stalled_fraction=0.1, unresolved_fraction=0.1, ifmr="Cummings_2018_PARSEC"),
]
CASES = [
    pytest.param(model, index, id=f"{type(origin).__name__}-{model.ifmr}")
    for model in MODELS
    for index, origin in enumerate(system_arrays(model, "DA", (), 0.1).origins)
]
COOLING_AGE = 1.5
LIVES = np.r_[np.linspace(-COOLING_AGE, 0, 2000), np.geomspace(1e-3, 15 - COOLING_AGE, 20000)]


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def case(model, index):
    """Return the arrays, the origin, and masses across its range."""
    arrays = system_arrays(model, "DA", (), 0.1)
    origin = arrays.origins[index]
    lightest, heaviest = origin.masses(arrays)
    return arrays, origin, lightest + (heaviest - lightest) * jnp.array([0.13, 0.2, 0.4, 0.8])


def rates(arrays, origin, remnant, lives):
    ln_rate, violation = jax.jit(origin.ln_rate)(arrays, remnant.with_axes(1), jnp.asarray(lives))
    return np.where(violation > 0, 0, np.exp(ln_rate))


def test_every_origin_is_among_the_cases():
    found = {type(case(*parameters.values)[1]) for parameters in CASES}
    assert all(any(issubclass(own, kind) for own in found) for kind in ORIGINS)


@pytest.mark.parametrize(("model", "index"), [own for own in CASES if "Outlier" not in own.id])
@pytest.mark.parametrize("known_age", [None, Measurement(4.0, 0.5, 1.0)])
def test_the_integral_over_ages_and_its_draws(model, index, known_age):
    arrays, origin, masses = case(model, index)
    weight = flat(arrays.max_age)
    if known_age:
        weight = jax.tree.map(jnp.asarray, tabulate([KnownAge(known_age)], flat(15.0), STAR_NODES))
    remnant = Remnant(masses, jnp.array(-0.2))
    integrand = rates(arrays, origin, remnant, LIVES) * np.exp(
        weight.ln_inside(COOLING_AGE + LIVES)
    )
    integrand *= float(origin.cooling_weight(arrays, remnant, jnp.array(COOLING_AGE)))
    running = np.cumsum(integrand * np.gradient(LIVES), axis=-1)

    @jax.jit
    def integrate(remnant, quantiles):
        ages = jnp.full(remnant.mass.shape, COOLING_AGE)
        integral = origin.integrate(arrays, remnant, ages, origin.prepared(arrays, weight), 1)
        return integral.ln, integral.violation, integral.draw(*quantiles).life

    count = 2000
    quantiles = np.random.default_rng(0).random((2, len(masses), count))
    many = remnant._replace(mass=jnp.repeat(masses[:, None], count, axis=1))
    ln_total, violation, lives = map(np.asarray, integrate(many, quantiles))
    total = np.where(violation > 0, 0, np.exp(ln_total))[:, 0]
    assert total == pytest.approx(running[:, -1], rel=0.03, abs=1e-4 * running.max())
    for own, sums in zip(lives, running, strict=True) if origin.is_dated else ():
        if sums[-1] > 1e-3 * running.max():
            # With 3% for the cells, this is the bound of Kolmogorov's test at one in 10,000.
            ranks = np.interp(np.sort(own), LIVES, sums / sums[-1])
            assert abs(ranks - np.linspace(0, 1, count)).max() < 0.05 + 0.03


@pytest.mark.parametrize(("model", "index"), CASES)
@pytest.mark.parametrize("is_field", [True, False])
def test_the_counts_by_life(model, index, is_field):
    arrays, origin, masses = case(model, index)
    remnant = Remnant(masses, jnp.array(-0.2), is_field)
    edges = life_edges(15.0)
    lives = np.geomspace(1e-6, 15, 40000)
    running = np.cumsum(rates(arrays, origin, remnant, lives) * np.gradient(lives), axis=-1)
    rows = remnant._replace(mass=masses[:, None])
    counts = jax.jit(lambda: origin.count_lives(arrays, rows, jnp.asarray(edges)))()
    for own, sums in zip(np.cumsum(counts, axis=-1), running, strict=True):
        assert own == pytest.approx(np.interp(edges[1:], lives, sums), abs=0.02 * sums[-1])

"""The warm timings of benchmarks.speed: python -m benchmarks.cases NAME REPEATS [CATALOGUE]."""

import json
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import wdjax
from tests import references
from tests.paper import PAPER, paper

MAGNITUDES = {"G": (14.033, 0.003), "BP": (14.013, 0.003), "RP": (14.062, 0.003)}
PARALLAX = (31.0, 0.05)
Timing = tuple[str, float, str]


def median_time(fit: Callable, inputs: Sequence, warm_up: int = 1) -> tuple[float, list]:
    for one in inputs[:warm_up]:
        fit(one)
    seconds, results = [], []
    for one in inputs:
        start = time.perf_counter()
        results.append(fit(one))
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), results


def ess_rate(results: list, seconds: float) -> str:
    ess = statistics.median(result.attrs["ess"] for result in results)
    return f"ESS {ess:,.0f}, {ess / seconds:,.0f} a second" if np.isfinite(ess) else ""


def real_stars(count: int) -> list:
    return [references.star_of(row) for row in references.rows("single_star")[60 : 60 + count]]


def wdwarfdate(repeats: int) -> Timing:
    import wdwarfdate

    def fit(star: Any) -> None:
        data = (*star.teff[:2], *star.logg[:2])
        wdwarfdate.WhiteDwarf(*data, model_wd=star.atmosphere, display_plots=False).calc_wd_age()

    return "wdwarfdate, one star", median_time(fit, real_stars(repeats), 0)[0], ""


def single(method: str, repeats: int) -> Timing:
    seconds, results = median_time(
        partial(wdjax.fit, model=PAPER, method=method), real_stars(repeats)
    )
    return f"warm `wdjax.fit`, {method}", seconds, ess_rate(results, seconds)


def photometry(repeats: int) -> Timing:
    star = wdjax.Star(photometry=MAGNITUDES, parallax=PARALLAX)
    seconds, results = median_time(lambda seed: wdjax.fit(star, PAPER, seed=seed), range(repeats))
    return "warm `wdjax.fit`, nuts, three bands", seconds, ess_rate(results, seconds)


def wdphottools(repeats: int) -> Timing:
    from WDPhotTools.fitter import WDfitter

    values, errors = np.transpose(list(MAGNITUDES.values()))
    distance = 1e3 / PARALLAX[0]

    def fit(_: int) -> None:
        WDfitter().fit(
            atmosphere="H",
            filters=["G3", "G3_BP", "G3_RP"],
            photometry=values,
            photometry_errors=np.hypot(errors, 0.005),
            distance=distance,
            distance_err=distance * PARALLAX[1] / PARALLAX[0],
            independent=["Mbol", "logg"],
            initial_guess=[11.5, 8.0],
            method="emcee",
            progress=False,
        )

    return (
        "WDPhotTools, emcee, the same bands",
        median_time(fit, range(repeats), 0)[0],
        "its default chain",
    )


def pairs(repeats: int) -> Timing:
    systems = [stars for stars, _ in references.pairs()[:repeats]]
    seconds, results = median_time(partial(wdjax.fit_coeval, model=PAPER), systems)
    return "warm `wdjax.fit_coeval`, a pair", seconds, ess_rate(results, seconds)


def plain_mcmc(repeats: int) -> Timing:
    import jax
    from numpyro.diagnostics import effective_sample_size
    from numpyro.infer import MCMC, NUTS, init_to_value

    jax.config.update("jax_enable_x64", True)
    star = wdjax.Star((19250, 500), (8.16, 0.084))
    start = init_to_value(values={"initial_mass": 2.3, "cooling_age": 0.1, "delta_m": 0.0})

    def fit(seed: int) -> Any:
        kernel = NUTS(wdjax.numpyro_model(star, PAPER), init_strategy=start)
        chains = MCMC(
            kernel,
            num_warmup=500,
            num_samples=500,
            num_chains=4,
            chain_method="sequential",
            progress_bar=False,
        )
        chains.run(jax.random.key(seed))
        return np.asarray(
            chains.get_samples(group_by_chain=True)["total_age"]
        ), chains.get_extra_fields()["diverging"]

    seconds, ((ages, diverging), *_) = median_time(fit, range(repeats), 0)
    note = f"ESS {effective_sample_size(ages):,.0f}, {np.mean(diverging):.0%} divergent"
    return "`numpyro.infer.MCMC` on `numpyro_model`", seconds, note


def cluster(members: int, repeats: int) -> Timing:
    from tests import simulation

    at_once = min(members, 100)  # one simulation yields a few hundred at most
    clusters = [
        [
            simulation.observe(rng, truth)
            for _ in range(members // at_once)
            for truth in simulation.cluster(rng, at_once, 1.0)
        ]
        for rng in map(np.random.default_rng, range(repeats if members > 100 else 3 * repeats))
    ]
    seconds, results = median_time(
        partial(wdjax.fit_coeval, model=PAPER, selection="cluster"), clusters, members <= 100
    )
    failed = sum("not_converged" in result.attrs["flags"] for result in results)
    return (
        f"a cluster of {members}",
        seconds,
        f"{ess_rate(results, seconds)}; {failed} not converged",
    )


def cluster_table(_: int) -> Timing:
    """Run it with an empty cache."""
    from tests import simulation
    from wdjax._runtime import programs

    rng, stars = np.random.default_rng(0), []
    for size in (3, 4, 6, 9, 13, 19, 27, 40, 60):
        truths = simulation.cluster(rng, size, 1.0)
        stars += [replace(simulation.observe(rng, own), name=str(size)) for own in truths]
    seconds = median_time(
        partial(wdjax.fit_coeval_catalog, group="name", model=PAPER, selection="cluster"),
        [stars],
        0,
    )[0]
    samplers = sum(
        getattr(key[0], "__name__", "") == "run_coeval_nuts" for key in programs._programs
    )
    note = f"{samplers} samplers and {len(programs._programs) - samplers} smaller programs compiled"
    return "nine clusters of 3 to 60 in a table, first run", seconds, note


def predict(repeats: int) -> Timing:
    rng = np.random.default_rng(0)
    masses, ages = rng.uniform(0.5, 1.2, 10**6), rng.uniform(0.01, 8, 10**6)

    def run(count: int) -> Any:
        stars = {"final_mass": masses[:count], "cooling_age": ages[:count]}
        return wdjax.predict(model=PAPER, **stars, bands=["G", "BP", "RP"], distance=100)

    return "`wdjax.predict`, a million stars", median_time(run, [10] + [10**6] * 2 * repeats)[0], ""


def age_curves(_: int) -> Timing:
    """A made-up relation between rotation and age, from a table to NumPyro's draws."""
    import jax
    import numpyro
    import numpyro.distributions as dist
    from numpyro.infer import MCMC, NUTS

    table = wdjax.simulate(2000, model := paper(force_total_age=True))
    noise = np.random.default_rng(0).normal(0, 0.1, len(table))
    ln_periods = 2.4 + 0.55 * np.log(np.asarray(table["true_total_age"])) + noise
    start = time.perf_counter()
    curves = wdjax.ppl.AgeCurves(table, model)
    ages, ln_weights = curves.quadrature()

    def spin_down() -> None:
        power = numpyro.sample("power", dist.Normal(0.5, 0.5))
        expected = numpyro.sample("first", dist.Normal(2, 1)) + power * np.log(ages)
        scatter = numpyro.sample("scatter", dist.HalfNormal(0.3))
        ln_each = ln_weights + dist.Normal(expected, scatter).log_prob(ln_periods[curves.rows])
        numpyro.factor("pairs", jax.nn.logsumexp(ln_each, axis=0).sum())

    mcmc = MCMC(NUTS(spin_down), num_warmup=500, num_samples=1000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    powers = np.asarray(mcmc.get_samples()["power"])
    note = f"power {powers.mean():.3f} ± {powers.std():.3f}, truly 0.55"
    return "a relation from 2,000 age curves", time.perf_counter() - start, note


def budget(is_gaia: bool, _: int) -> Timing:
    model = wdjax.Model() if is_gaia else PAPER
    survey = {"bands": ["G", "BP", "RP"], "limit": 20} if is_gaia else {}
    table = wdjax.simulate(1000, model, **survey)
    seconds = median_time(partial(wdjax.error_budget, model=model, progress=False), [table], 0)[0]
    return f"an error budget of 1,000 {'Gaia rows, default' if is_gaia else 'stars'}", seconds, ""


def population(count: int, repeats: int) -> Timing:
    from tests import simulation

    systems = simulation.population(np.random.default_rng(0), count)
    fit = partial(wdjax.fit_population, model=PAPER, selection="field")
    seconds, results = median_time(fit, [systems] * repeats, 0)
    note = f"{ess_rate(results, seconds)}; {results[0].posterior.sizes['draw']} draws a chain"
    return f"a population of {count} pairs", seconds, note


CASES: dict[str, Callable[[int], Timing]] = {
    **{method: partial(single, method) for method in ("nuts", "grid", "fast")},
    **{
        f.__name__: f
        for f in (
            wdwarfdate,
            photometry,
            wdphottools,
            pairs,
            plain_mcmc,
            cluster_table,
            predict,
            age_curves,
        )
    },
    **{f"cluster_{n}": partial(cluster, n) for n in (25, 100, 1000)},
    **{f"population_{n}": partial(population, n) for n in (200, 2000)},
    "budget": partial(budget, False),
    "budget_gaia": partial(budget, True),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    timing = CASES[sys.argv[1]](int(sys.argv[2]))
    print(json.dumps(dict(zip(("case", "seconds", "note"), timing, strict=True))))

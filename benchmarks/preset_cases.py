"""The timings of benchmarks.preset, one to a process: preset_cases.py NAME FOLDER_OF_CATALOGUES

It uses public names alone, so that it runs on 0.1.0 too. There `Empirical_2027` stands in for the
default.
"""

import json
import logging
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import wdjax

IS_FIRST_RELEASE = wdjax.__version__ == "0.1.0"
BEST = wdjax.Model.preset("Empirical_2027") if IS_FIRST_RELEASE else wdjax.Model()
PAPER = wdjax.Model() if IS_FIRST_RELEASE else wdjax.Model.preset("Kiman_2022")
GAIA = {"G": (15.914, 0.003), "BP": (16.028, 0.005), "RP": (15.697, 0.005)}
PAIR = ((8434, 86), (8.344, 0.021)), ((7796, 79), (8.064, 0.021))


class Timing(NamedTuple):
    seconds: float
    stars: int  # that were dated in that time
    note: str = ""


def timed(fit: Callable, inputs: Sequence, warm_up: Sequence) -> tuple[list[float], list]:
    for one in warm_up:
        fit(one)
    seconds = []
    results = []
    for one in inputs:
        start = time.perf_counter()
        results.append(fit(one))
        seconds.append(time.perf_counter() - start)
    return seconds, results


def unconverged(flags: Sequence[str]) -> str:
    return f"{sum('not_converged' in own for own in flags)} not converged"


def catalogue(table: Any, warm_rows: int, **options: Any) -> Timing:
    fit = partial(wdjax.fit_catalog, progress=False, **options)
    (seconds,), (rows,) = timed(fit, [table], [table[:warm_rows]])
    return Timing(seconds / len(table), 1, f"{len(table):,} rows, {unconverged(rows['flags'])}")


def gaia_rows(method: str, folder: Path) -> Timing:
    from astropy.table import Table

    table = Table.read(folder / "gaia_100pc.csv")
    del table["spectype"]
    options = {"method": method, "bands": list(GAIA), "atmosphere": "unknown"}
    return catalogue(table[:2048], 512, model=BEST, **options)


def papers_catalogue(method: str, folder: Path) -> Timing:
    from astropy.table import Table

    table = Table.read(folder / "gf21_vizier_names.csv")
    return catalogue(table if method == "grid" else table[:2048], 512, model=PAPER, method=method)


def pairs(model: wdjax.Model, method: str, _: Path) -> Timing:
    from tests import references

    systems = [stars for stars, _ in references.pairs()]
    fit = partial(wdjax.fit_coeval, model=model, method=method)
    kinds = {tuple(sorted(star.atmosphere for star in stars)): stars for stars in systems}
    seconds, results = timed(fit, systems, list(kinds.values()))
    flags = [result.attrs["flags"] for result in results]
    note = f"slowest of {len(systems)} {max(seconds):.2g} s, {unconverged(flags)}"
    return Timing(statistics.median(seconds), 2, note)


def gaia_pairs(method: str, folder: Path) -> Timing:
    from astropy.table import Table

    table = Table.read(folder / "wide_pairs_100pc.csv")[:32]
    options = {"method": method, "atmosphere": "unknown", "progress": False}
    fit = partial(wdjax.fit_coeval_catalog, group="pair", model=BEST, **options)
    (seconds,), (rows,) = timed(fit, [table], [table[:2]])
    return Timing(seconds / len(rows), 2, f"{len(rows)} pairs, {unconverged(rows['flags'])}")


def star(model: wdjax.Model, method: str, _: Path) -> Timing:
    from tests import references

    stars = [references.star_of(row) for row in references.rows("single_star")[60:100]]
    stars = stars if model == PAPER else stars[:8]
    kinds = {own.atmosphere: own for own in stars}
    seconds, _ = timed(partial(wdjax.fit, model=model, method=method), stars, list(kinds.values()))
    return Timing(statistics.median(seconds), 1)


def ruprecht_147(folder: Path) -> Timing:
    from astropy.table import Table

    table = Table.read(folder / "cluster_white_dwarfs.csv")
    table = table[table["cluster"] == "Ruprecht147"]
    options = {"selection": "cluster", "method": "grid", "atmosphere": "unknown", "progress": False}
    fit = partial(wdjax.fit_coeval_catalog, group="cluster", model=BEST, **options)
    (seconds,), _ = timed(fit, [table], [table])
    return Timing(seconds, len(table))


def wide_hosts(changes: dict[str, Any], folder: Path) -> Timing:
    from astropy.table import Table

    table = Table.read(folder / "wide_hosts_edr3.csv")
    model = BEST if IS_FIRST_RELEASE else replace(BEST, **changes)
    fit = partial(wdjax.fit_coeval_catalog, model=model, method="grid", progress=False)
    (seconds,), _ = timed(fit, [table], [table[::-1]])
    return Timing(seconds / len(table), 1)


def population(_: Path) -> Timing:
    from tests import simulation

    systems = simulation.population(np.random.default_rng(0), 200)
    fit = partial(wdjax.fit_population, model=PAPER, selection="field")
    (seconds,), (result,) = timed(fit, [systems], [])
    return Timing(seconds, 400, f"ESS {result.attrs['ess']:.0f}")


def first_pair(_: Path) -> Timing:
    start = time.perf_counter()
    wdjax.fit_coeval([wdjax.Star(*own) for own in PAIR], BEST)
    return Timing(time.perf_counter() - start, 2)


def first_gaia_star(_: Path) -> Timing:
    start = time.perf_counter()
    row = wdjax.Star(photometry=GAIA, parallax=(33.96, 0.05), atmosphere="unknown")
    wdjax.fit(row, BEST)
    return Timing(time.perf_counter() - start, 1)


CASES: dict[str, Callable[[Path], Timing]] = {
    "a Gaia row, default, grid": partial(gaia_rows, "grid"),
    "a Gaia row, default, NUTS": partial(gaia_rows, "nuts"),
    "a pair, default, NUTS": partial(pairs, BEST, "nuts"),
    "a pair, default, grid": partial(pairs, BEST, "grid"),
    "a pair, the paper's model, NUTS": partial(pairs, PAPER, "nuts"),
    "two Gaia rows as a pair, grid": partial(gaia_pairs, "grid"),
    "two Gaia rows as a pair, NUTS": partial(gaia_pairs, "nuts"),
    "a star, default with an SFH, grid": partial(star, replace(BEST, sfh="exponential:5"), "grid"),
    "Ruprecht 147, default, grid": ruprecht_147,
    "a white dwarf and its host, grid": partial(wide_hosts, {}),
    "the same with no isochrones": partial(wide_hosts, {"isochrones": None}),
    "a population of 200 pairs": population,
    "a first pair, default, empty cache": first_pair,
    "a first Gaia star, default, empty cache": first_gaia_star,
    "a star, the paper's model, NUTS": partial(star, PAPER, "nuts"),
    "a row, the paper's model, grid": partial(papers_catalogue, "grid"),
    "a row, the paper's model, NUTS": partial(papers_catalogue, "nuts"),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.getLogger("wdjax").setLevel(logging.ERROR)
    print(json.dumps(CASES[sys.argv[1]](Path(sys.argv[2]))))

"""Time wdjax beside wdwarfdate and WDPhotTools, where those can be imported.

python -m benchmarks.speed [--catalog FILE] [--hierarchical] [--large FILE] [--binaries]
"""

import argparse
import importlib.metadata
import importlib.util
import json
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from tests.paper import PAPER_OPTIONS

STAR = ["--teff", "19250", "500", "--logg", "8.16", "0.084", *PAPER_OPTIONS]
WDWARFDATE = """from wdwarfdate import WhiteDwarf
WhiteDwarf(19250, 500, 8.16, 0.084, display_plots=False).calc_wd_age()"""
MEGABYTE = 2**20 if sys.platform == "darwin" else 2**10  # the unit of ru_maxrss differs


class Timing(NamedTuple):
    case: str
    seconds: float
    memory: float  # peak, in MB
    note: str = ""


def process(*arguments: object, **environment: object) -> tuple[float, float, str]:
    """Wall time, peak memory in MB and standard output of one Python process."""
    variables = os.environ | {"MPLBACKEND": "Agg"} | {k: str(v) for k, v in environment.items()}
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        start = time.perf_counter()
        child = subprocess.Popen(
            [sys.executable, *map(str, arguments)], stdout=out, stderr=err, env=variables
        )
        _, status, usage = os.wait4(child.pid, 0)
        elapsed, child.returncode = time.perf_counter() - start, status
        out.seek(0), err.seek(0)
        if status:
            raise RuntimeError(err.read()[-2000:])
        return elapsed, usage.ru_maxrss / MEGABYTE, out.read()


def shown(seconds: float) -> str:
    return f"{1e3 * seconds:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"


def report(timing: Timing, baseline: float | None = None) -> None:
    case, seconds, memory, note = timing
    ratio = f"{baseline / seconds:,.{0 if baseline > 20 * seconds else 2}f}" if baseline else ""
    print(f"| {case} | {shown(seconds)} | {ratio} | {memory:.0f} | {note} |", flush=True)


def warm(name: str, *arguments: object, **environment: object) -> Timing:
    """A case of benchmarks.cases, in a process of its own so that its memory is its own."""
    _, memory, out = process("-m", "benchmarks.cases", name, *arguments, **environment)
    return Timing(memory=memory, **json.loads(out.splitlines()[-1]))


def whole(case: str, arguments: list, cache: Path | None) -> Timing:
    """With no cache folder, the process gets an empty one."""
    with tempfile.TemporaryDirectory() as empty:
        return Timing(case, *process(*arguments, WDJAX_CACHE=cache or empty)[:2])


def in_rounds(cases: dict[str, Callable[[], Timing]], repeats: int) -> dict[str, Timing]:
    """Medians of cases that take turns, so that a machine's slow spells fall on all alike."""
    rounds = [[case() for case in cases.values()] for _ in range(repeats)]
    medians = {}
    for name, runs in zip(cases, zip(*rounds, strict=True), strict=True):
        seconds = sorted(run.seconds for run in runs)
        note = runs[0].note or f"{seconds[0]:.3g}-{seconds[-1]:.3g} s" * (repeats > 1)
        memory = max(run.memory for run in runs)
        medians[name] = Timing(runs[0].case, statistics.median(seconds), memory, note)
    return medians


def resampled(source: Path, rows: int, folder: Path) -> Path:
    import numpy as np

    # Most of Gaia's rows have no spectral type, and so are fitted with both atmospheres.
    header, *lines = source.read_text().splitlines(keepends=True)
    if header.rstrip().endswith(",spectype"):
        header, *lines = (line.rpartition(",")[0] + "\n" for line in (header, *lines))
    with (path := folder / f"{rows}.csv").open("w") as stream:
        stream.write(header)
        stream.writelines(
            lines[k] for k in np.random.default_rng(0).integers(len(lines), size=rows)
        )
    return path


def describe_machine() -> None:
    names = (
        [line for line in Path("/proc/cpuinfo").read_text().splitlines() if "model name" in line]
        if sys.platform == "linux"
        else []
    )
    processor = names[0].partition(": ")[2] if names else platform.processor()
    versions = [f"{n} {importlib.metadata.version(n)}" for n in ("jax", "numpyro", "arviz")]
    devices = process("-c", "import jax; print(jax.devices())")[2].strip()
    print(
        f"{processor}, {os.cpu_count()} cores, {devices};",
        f"Python {platform.python_version()}, {', '.join(versions)}\n",
    )


def count_rows(path: Path) -> int:
    return len(path.read_text().splitlines()) - 1


def catalog(path: Path, method: str, cache: Path | None, *options: str) -> Timing:
    case = f"`wdjax catalog`, {count_rows(path):,} rows, {method}"
    with tempfile.TemporaryDirectory() as folder:
        command = ["-m", "wdjax", "catalog", path, "--method", method, "-o", f"{folder}/ages.ecsv"]
        return whole(f"{case}, {'cached' if cache else 'first run'}", [*command, *options], cache)


def binaries(repeats: int, folder: Path) -> None:
    from benchmarks.binaries import write

    cases = {}
    for command, path in zip(("coeval", "catalog"), write(folder), strict=True):
        for method in ("grid", "nuts"):
            output = "-o", folder / "ages.fits", "--overwrite", "--method", method
            case = f"`wdjax {command} {path.name}`, {method}"
            cases[case] = partial(whole, case, ["-m", "wdjax", command, path, *output], folder)
            cases[case]()  # fills the cache
    for timing in in_rounds(cases, repeats).values():
        report(timing)


def table(source: Path | None, repeats: int, cache: Path) -> None:
    command = ["-m", "wdjax", "fit", *STAR]
    cases: dict[str, Callable[[], Timing]] = {}
    if importlib.util.find_spec("wdwarfdate"):
        cases["star"] = partial(warm, "wdwarfdate", 5)
        cases["process"] = partial(whole, "wdwarfdate, whole process", ["-c", WDWARFDATE], None)
    cases["fit first"] = partial(whole, "`wdjax fit`, first run", command, None)
    cases["fit cached"] = partial(whole, "`wdjax fit`, cached", command, cache)
    if source:
        cases["catalog first"] = partial(catalog, source, "grid", None, *PAPER_OPTIONS)
        cases["catalog cached"] = partial(catalog, source, "grid", cache, *PAPER_OPTIONS)
        cases["catalog nuts cached"] = partial(catalog, source, "nuts", cache, *PAPER_OPTIONS)
    for name, case in cases.items():
        if name.endswith("cached"):
            case()  # fills the cache

    found = in_rounds(cases, repeats)
    per_star, one_process = (found[n].seconds if n in found else None for n in ("star", "process"))
    baselines = {
        "fit": one_process,
        "catalog": source and per_star and per_star * count_rows(source),
    }
    for name, timing in found.items():
        report(timing, baselines.get(name.split()[0]))
    for name in ("nuts", "grid", "fast", "photometry", "pairs"):
        report(warm(name, 40), per_star)
    for name in ("predict", "age_curves", "budget", "budget_gaia"):
        report(warm(name, 1))
    report(warm("plain_mcmc", 1), per_star)
    if importlib.util.find_spec("WDPhotTools"):
        report(warm("wdphottools", 1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--catalog", type=Path, help="a CSV file with one header line")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--hierarchical", action="store_true", help="only clusters and populations")
    parser.add_argument(
        "--large", type=Path, help="only 359,000 rows, resampled from this Gaia table"
    )
    parser.add_argument("--binaries", action="store_true", help="only a table of wide binaries")
    options = parser.parse_args()
    describe_machine()
    print("| case | time | times wdwarfdate | peak MB | notes |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as name:
        if options.hierarchical:
            for case in (
                "cluster_25",
                "cluster_100",
                "cluster_1000",
                "population_200",
                "population_2000",
            ):
                report(warm(case, 1))
            report(warm("cluster_table", 1, WDJAX_CACHE="off"))
        if options.large:
            rows = resampled(options.large, 359_000, Path(name))
            report(catalog(rows, "grid", None, "--bands", "G,BP,RP"))
        if options.binaries:
            binaries(options.repeats, Path(name))
        if not (options.hierarchical or options.large or options.binaries):
            table(options.catalog, options.repeats, Path(name))


if __name__ == "__main__":
    main()

"""Check an accelerator's posteriors against the CPU's, and time both. It needs no data files.

python -m benchmarks.accelerator [--method grid] [--batch-size N] [--only stars]

Without a GPU, the CPU stands in for it on a few rows. That checks the path, and is no measure of
a GPU's speed. The exit status is 1 if the posteriors disagree. The host's part by NUTS needs 8 GB.
"""

import argparse
import logging
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from typing import Any, NamedTuple
from unittest import mock

import jax
import loky
import numpy as np
from astropy.table import Table

import wdjax
from benchmarks import host
from benchmarks.speed import MEGABYTE, describe_machine
from wdjax._catalog.running.run import LONG_TABLE
from wdjax._runtime import held
from wdjax._runtime.backends import cpu_only

ALL_OF_GAIA = 359_000  # white dwarfs
COMPARED = ("total_age", "cooling_age", "final_mass")
# Two runs of NUTS at the least ESS have medians that differ by about 0.1 of their errors.
MOST_SHIFT = 0.5
MOST_SHIFTED = 0.01  # of the rows; a median may jump between two modes
HOST_BATCH = 256  # an eighth of a large GPU's, which costs the host more for each row


class Sizes(NamedTuple):
    """How many stars or pairs a case has."""

    to_a_core: int
    on_a_gpu: int
    on_a_stand_in: int


SIZES = {
    ("stars", "grid"): Sizes(2048, 65_536, 64),
    ("stars", "nuts"): Sizes(256, 16_384, 8),
    ("pairs", "grid"): Sizes(32, 64, 8),
    ("pairs", "nuts"): Sizes(16, 16, 2),
}
STAND_IN_BATCH = 4


class Timed(NamedTuple):
    ages: Table
    seconds: float
    on_device: float  # seconds
    memory: float  # the peak of the main process, in MB
    device_memory: float | None

    @property
    def rate(self) -> float:
        return len(self.ages) / self.seconds


def in_a_process(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Call the function in a new process, so that its memory and its programs are its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments, **options).result()


def accelerator_name() -> str | None:
    devices = jax.local_devices()
    return None if devices[0].platform == "cpu" else f"{len(devices)} × {devices[0].device_kind}"


def simulated(kind: str, count: int) -> Table:
    """Return Gaia rows of unknown atmosphere, or pairs with a Teff and a log g."""
    with cpu_only():
        if kind == "pairs":
            return wdjax.simulate(count, kind="pairs")
        stars = wdjax.simulate(count, bands=["G", "BP", "RP"], limit=20)
    return stars[[name for name in stars.colnames if not name.startswith("true_")]]


def timed_fit(kind: str, table: Table, **options: Any) -> Timed:
    """Fit the table twice, so that the second time leaves the compiling out."""
    logging.getLogger("wdjax").setLevel(logging.ERROR)
    fit: Callable[..., Table] = wdjax.fit_catalog
    if kind == "pairs":
        fit = partial(wdjax.fit_coeval_catalog, group="system")
    fit(table, progress=False, **options)
    spells = []

    def run_on(*arguments: Any, plain: Callable[..., Any] = held.run_on) -> Any:
        start = time.perf_counter()
        results = plain(*arguments)
        spells.append((start, time.perf_counter()))
        return results

    with mock.patch.object(held, "run_on", run_on):
        start = time.perf_counter()
        ages = fit(table, progress=False, **options)
        seconds = time.perf_counter() - start
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / MEGABYTE
    stats = jax.local_devices()[0].memory_stats() if spells else None
    device_memory = stats["peak_bytes_in_use"] / 2**20 if stats else None
    return Timed(ages, seconds, covered(spells), memory, device_memory)


def covered(spells: list[tuple[float, float]]) -> float:
    """Return the time that lies within any of these spells, which may overlap."""
    total = latest = 0.0
    for start, end in sorted(spells):
        total += max(end - max(start, latest), 0)
        latest = max(latest, end)
    return total


def shifts(ages: Table, expected: Table) -> np.ndarray:
    """Return the greatest shift of each row's medians, in units of their errors.

    It is infinite where only one of the tables has a result.
    """
    count = min(len(ages), len(expected))

    def column(table: Table, name: str) -> np.ndarray:
        return np.ma.filled(table[name][:count], np.nan)

    by_quantity = []
    for name in COMPARED:
        if f"{name}_median" in expected.colnames:
            found, wanted = column(ages, f"{name}_median"), column(expected, f"{name}_median")
            error = (column(expected, f"{name}_err_low") + column(expected, f"{name}_err_high")) / 2
            shift = np.nan_to_num(np.abs(found - wanted) / error)
            by_quantity.append(np.where(np.isnan(found) == np.isnan(wanted), shift, np.inf))
    return np.max(by_quantity, axis=0)


def compare(kind: str, method: str, has_gpu: bool, batch_size: int | None) -> bool:
    """Print a case on the CPU and on the device, and return whether they agree."""
    sizes = SIZES[kind, method]
    on_cpu = sizes.to_a_core * loky.cpu_count()
    if kind == "stars":
        on_cpu = max(on_cpu, LONG_TABLE)
    on_device = sizes.on_a_gpu if has_gpu else sizes.on_a_stand_in
    if not has_gpu:
        batch_size = batch_size or STAND_IN_BATCH
    table = in_a_process(simulated, kind, max(on_cpu, on_device))
    members = 2 if kind == "pairs" else 1
    fit = partial(in_a_process, timed_fit, kind, method=method)
    cpu = fit(table[: members * on_cpu], device="cpu")
    device = fit(table[: members * on_device], device="accelerator", batch_size=batch_size)

    shift = shifts(device.ages, cpu.ages)
    do_agree = (shift > MOST_SHIFT).mean() <= MOST_SHIFTED
    device_memory = "" if device.device_memory is None else f"{device.device_memory:,.0f}"
    cells = (
        f"{kind}, {method}",
        f"{cpu.rate:,.1f} of {len(cpu.ages):,}",
        f"{device.rate:,.1f} of {len(device.ages):,}",
        f"{1 - device.on_device / device.seconds:.0%}",
        f"{cpu.memory:,.0f}; {device.memory:,.0f}",
        device_memory,
        f"{np.median(shift):.3f}; {shift.max():.3f}",
        "yes" if do_agree else "**no**",
    )
    print("|", " | ".join(cells), "|", flush=True)
    return bool(do_agree)


def host_alone(method: str) -> str:
    """Return a line on what all of Gaia's white dwarfs would cost the host."""
    logging.getLogger("wdjax").setLevel(logging.ERROR)
    chunk = simulated("stars", host.chunk_rows(HOST_BATCH))
    with cpu_only():
        repeats = -(-ALL_OF_GAIA // len(chunk))
        seconds, stragglers, ages = host.host_time(chunk, repeats, HOST_BATCH, method=method)
    return f"| {method} | {len(ages):,} | {seconds:.0f} | {stragglers:.0f} |"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--method", choices=["grid", "nuts"], help="only this one")
    parser.add_argument("--only", choices=["stars", "pairs", "host"], help="only this part")
    parser.add_argument("--batch-size", type=int, help="by default, that of a catalogue")
    options = parser.parse_args()
    methods = [options.method] if options.method else ["grid", "nuts"]
    describe_machine()

    agreements = []
    if kinds := [kind for kind in ("stars", "pairs") if options.only in (None, kind)]:
        name = in_a_process(accelerator_name)
        print(f"The device: {name or 'none, so the CPU stands in for it'}.\n")
        print(
            "| case | a second, CPU | a second, device | host's share | host's MB, CPU; device "
            "| device's MB | shift in errors, median; most | agree |\n" + "|---" * 8 + "|"
        )
        for kind, method in product(kinds, methods):
            agreements.append(compare(kind, method, name is not None, options.batch_size))
    if options.only in (None, "host"):
        print("\nThe host alone, from FITS to FITS, beside a device that costs nothing:\n")
        print("| method | Gaia rows | seconds | CPU seconds of stragglers |\n" + "|---" * 4 + "|")
        for method in methods:
            print(in_a_process(host_alone, method), flush=True)
    return 0 if all(agreements) else 1


if __name__ == "__main__":
    sys.exit(main())

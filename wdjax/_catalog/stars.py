"""Dating every star of a table."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from astropy.table import Table

from wdjax._catalog.dust import add_dust
from wdjax._catalog.fitting import fit_entries
from wdjax._catalog.reading.entries import Entries
from wdjax._catalog.reading.measuring import Reading
from wdjax._catalog.reading.reader import open_source
from wdjax._catalog.running.progress import Chunk
from wdjax._catalog.running.run import PathLike, Run, beside, indexed_like
from wdjax._catalog.running.workers import Placement
from wdjax._inference.single.report import Fits
from wdjax._inputs.model import Model
from wdjax._inputs.options import CATALOG, FitOptions, checked_options
from wdjax._results.rows import Row, blank_fit, from_levels, star_row
from wdjax._results.summary import as_columns, merged
from wdjax._schema.variables import POSTERIOR, VARIABLES, Draws, Fit

CHUNK_ROWS = 128  # at least; a long table's chunks are up to 8 times that


def _draws_shape(options: FitOptions) -> tuple[int, int]:
    if options.method == "nuts":
        return options.nuts.num_chains, options.nuts.num_samples
    return 1, options.size.evenly_spread


def _kept(options: FitOptions) -> tuple[str, ...]:
    delays = {"delay": options.model.merger_fraction, "stall": options.model.stalled_fraction}
    return POSTERIOR + tuple(name for name, fraction in delays.items() if fraction)


def _shuffled(draws: np.ndarray, options: FitOptions, row: int) -> np.ndarray:
    """Evenly spread draws come in order of mass."""
    return np.random.default_rng([options.seed, row]).permutation(draws, axis=1)


def _columns(fits: Fits, listed: np.ndarray) -> Row:
    """Return the summary columns. `listed` has the flags that the table itself gave."""
    kinds, bits = np.unique(listed, return_inverse=True)
    for _, applies in fits.flags:
        bits = 2 * bits + applies
    patterns, which = np.unique(bits, return_inverse=True)
    texts = []
    last = len(fits.flags) - 1
    for pattern in patterns.tolist():
        flags = [flag for k, (flag, _) in enumerate(fits.flags) if pattern >> (last - k) & 1]
        texts.append(",".join(dict.fromkeys(flags + kinds[pattern >> (last + 1)].split())))
    levels = {
        name: values.T
        for name, values in fits.columns.draws._asdict().items()
        if values is not None and name in (*VARIABLES, "undelayed_age")
    }
    ages = from_levels(levels) | {"total_age_lower_limit": fits.digested.measures.lower_limit}
    return ages | fits.columns.columns() | {"flags": np.array(texts)[which]}


def _fit_chunk(options: FitOptions, keep: bool, chunk: tuple[int, Entries]) -> Chunk:
    first, entries = chunk
    count = len(entries.corr)
    names = _kept(options) * keep
    shape = _draws_shape(options)
    outcome, atmospheres = fit_entries(entries, first, options, names)

    parts = []
    draws = np.full((count, len(names), np.prod(shape)), np.nan, np.float32)
    for fits in outcome.fits:
        rows = fits.numbers - first
        columns = _columns(fits, entries.flags[rows]) | {"atmosphere_used": atmospheres[rows]}
        parts.append((rows, columns))
        for row, kept in zip(rows, fits.digested.kept, strict=True) if keep else ():
            is_in_order = fits.columns.method != "nuts"
            draws[row] = _shuffled(kept, options, first + row) if is_in_order else kept
    if outcome.faults:
        rows = np.array(list(outcome.faults)) - first
        failed = []
        for row, error in zip(rows, outcome.faults.values(), strict=True):
            flags = [error.flag, *entries.flags[row].split()]
            fit = Fit(Draws(), "", flags, reason=str(error), atmosphere_used=str(atmospheres[row]))
            failed.append(fit.columns())
        parts.append((rows, as_columns(failed)))
    columns = {f"rows.{name}": column for name, column in merged(parts, count).items()}
    return columns | {f"draws.{n}": draws[:, k].reshape(-1, *shape) for k, n in enumerate(names)}


def fit_catalog(
    table: Any,
    model: Model | None = None,
    method: str = "nuts",
    seed: int = 0,
    *,
    output: PathLike | None = None,
    draws: PathLike | None = None,
    overwrite: bool = False,
    columns: Mapping[str, str] | None = None,
    errors: Mapping[str, float | str] | None = None,
    floors: Mapping[str, float | str] | None = None,
    atmosphere: str | None = None,
    use: str | None = None,
    bands: Sequence[str] | None = None,
    gaia_release: str | None = None,
    helium_solution: str | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    device: str = "auto",
    batch_size: int | None = None,
    progress: bool = True,
    units: Mapping[str, Any] | None = None,
    survey: str | None = None,
    extinction: Any = None,
    parallax: Any = None,
    total_age: Any = None,
    num_samples: int | None = None,
    num_warmup: int | None = None,
    num_chains: int | None = None,
    target_accept_prob: float | None = None,
) -> Table:
    """Date every white dwarf in a table. A bad row gets masked results and a reason.

    Args:
        table: A path, an astropy Table, a pandas DataFrame or a list of `Star` objects.
        model: What is assumed.
        method: "nuts", "grid" or "fast".
        seed: With the row's position, it fixes the row's numbers.
        output: A file for the result. With it, a run that is interrupted resumes.
        draws: A .nc or .zarr path for the posterior draws.
        overwrite: Replace outputs that exist.
        columns: Column names by role, as `{"teff": "T", "teff_err": "dT"}`. `mass`, `total_age`
            and `feh` are used only if named here.
        errors: Errors for rows that have none, as `{"teff": "2%", "logg": 0.05}`; also for
            "mass", "parallax" and "magnitude".
        floors: The same, added in quadrature to every row's errors.
        atmosphere: For rows that do not say: "DA", "non-DA" or, with photometry, "unknown". By
            default "unknown" for photometry, unless the model's helium is the paper's; else "DA".
        use: "teff", "photometry" or "both". By default Teff and log g if the table has them, and
            photometry for the rows that lack either.
        bands: The bands to use, in place of all that are recognised.
        gaia_release: "DR2" or "DR3": whose passbands the Gaia magnitudes are in. By default, what
            the table shows, or else DR3.
        helium_solution: "pure" or "mixed": which of a table's solutions its helium-rich rows take.
            By default the model's `helium`.
        workers: By default, one for each core. An accelerator takes two for each device at most.
        scheduler: A Dask client or scheduler address, to run there.
        device: "cpu" fits stars one by one, and "accelerator" in vectorised batches on JAX's
            devices. "auto" takes the latter if there is a GPU.
        batch_size: Stars in a batch on each device; by default sized to its memory.
        progress: Report the columns chosen, the progress and the counts by flag.
        units: Units by column name, as `{"e_G": "mmag"}`, in place of any that the table states.
            That of a band may be its system: "AB", "Vega" or "ST".
        survey: Whose bands columns such as `gmag`, `Jmag` or `F606W` are: "SDSS", "PS1", "LSST",
            "DECam", "VISTA", "UKIRT", "Euclid", "IRAC", "WFC3" or "ACS". By default, what the
            table shows.
        extinction: One A_V for every row, a number or a measurement, in place of any column.
        parallax: One parallax for every row, such as a cluster's, in place of any column.
        total_age: One known total age for every row, as a measurement.
        num_samples: NUTS's draws in each chain; by default 250.
        num_warmup: Its moves before those, in which the step is tuned; by default 25.
        num_chains: By default 4.
        target_accept_prob: By default 0.8. A higher one gives shorter steps.

    Returns:
        Every input row and column, in order, followed by the summary columns.
    """
    options = checked_options(
        model,
        method,
        seed,
        num_samples=num_samples,
        num_warmup=num_warmup,
        num_chains=num_chains,
        target_accept_prob=target_accept_prob,
    )
    placement = Placement.of(workers, scheduler, device, batch_size)
    run = Run({"rows": output}, draws, overwrite, placement, progress)
    reading = Reading(
        columns,
        errors,
        floors,
        atmosphere,
        use,
        bands,
        gaia_release,
        helium_solution,
        units,
        survey,
        extinction,
        parallax,
        total_age,
        model=options.model,
    )
    with run:
        source, read = open_source(table, reading)
        entries = read(source, reading)
        options = options._replace(
            size=CATALOG, bands=entries.bands, model=add_dust(entries, options.model)
        )
        has_unknown = str(atmosphere).lower() == "unknown" or "unknown" in entries.atmospheres
        blank = blank_fit(
            options.model, options.bands, p_da=np.nan if has_unknown else None, atmosphere_used=""
        )
        layout = star_row(blank.draws, blank.columns())
        run.begin(entries, options, int(np.clip(len(source) // 32, CHUNK_ROWS, 8 * CHUNK_ROWS)))
        run.check_writable({"rows": source}, len(layout))
        work = partial(_fit_chunk, options, draws is not None)
        run.fit(work, lambda rows: (rows.start, entries.part(rows)), np.ones(len(source)))
        joined = beside(source, results := run.collect("rows", layout))
        run.finish({"rows": joined}, np.asarray(results["flags"]), _draws_shape(options))
    return indexed_like(table, joined)

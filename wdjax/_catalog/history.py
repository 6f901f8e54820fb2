"""A star-formation history from a table of stars."""

import json
import warnings
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from wdjax._catalog.dust import add_dust
from wdjax._catalog.fitting import fit_entries
from wdjax._catalog.reading.entries import Entries
from wdjax._catalog.reading.measuring import reading_for_history
from wdjax._catalog.reading.reader import open_source
from wdjax._catalog.running.progress import Chunk
from wdjax._catalog.running.run import Run
from wdjax._catalog.running.workers import Placement
from wdjax._catalog.stars import CHUNK_ROWS
from wdjax._inference.history.census import COUNTED, census_of, census_options
from wdjax._inference.history.nuts import sample_history
from wdjax._inputs.hyperparameters import checked_history
from wdjax._inputs.model import Model
from wdjax._inputs.options import FitOptions, checked_options
from wdjax._model.history import Census
from wdjax._results.inference_data import from_history
from wdjax._schema.flags import FitWarning, warn_of

_BIASING = ("cool_atmosphere", "band_left_out")
_KEPT_BY_STAR = ("luminosity", "final_mass")  # for the luminosity and mass functions
_MANY = 0.02  # the share of stars whose flag the history takes


def _count_chunk(options: FitOptions, edges: tuple, chunk: tuple[int, Entries]) -> Chunk:
    """Return each row's part of the census, its biasing flags, and any flag that leaves it out."""
    first, entries = chunk
    count = len(entries.corr)
    shape = count, len(edges) - 1
    census = Census(np.zeros(shape), np.zeros(shape), np.zeros(count))
    faults = np.full(count, "", "U32")
    is_biasing = np.zeros((count, len(_BIASING)), bool)
    medians = np.full((count, len(_KEPT_BY_STAR)), np.nan)
    outcome, _ = fit_entries(entries, first, options, COUNTED)
    for fits in outcome.fits:
        rows = fits.numbers - first
        part, faults[rows] = census_of(fits, options, edges)
        for whole, values in zip(census, part, strict=True):
            whole[rows] = values
        is_biasing[rows] = np.column_stack([fits.have(flag) for flag in _BIASING])
        levels = (getattr(fits.columns.draws, name) for name in _KEPT_BY_STAR)
        medians[rows] = np.column_stack([values[:, 1] for values in levels])
    for number, error in outcome.faults.items():
        faults[number - first] = error.flag
    faults[np.char.count(entries.flags, "unresolved_binary") > 0] = "unresolved_binary"
    columns = census._asdict() | {"is_biasing": is_biasing, "medians": medians, "fault": faults}
    return {f"rows.{name}": values for name, values in columns.items()}


def fit_sfh(
    stars: Any,
    model: Model | None = None,
    bins: Sequence[float] | None = None,
    seed: int = 0,
    *,
    workers: int | None = None,
    progress: bool = True,
    num_samples: int | None = None,
    num_warmup: int | None = None,
    num_chains: int | None = None,
    target_accept_prob: float | None = None,
    **reading: Any,
) -> Any:
    """Learn the star-formation history from all the white dwarfs of a volume.

    It assumes that none is missing, however faint, and makes no correction for the disc's scale
    height: it is the history of the stars that are in the volume now.

    Args:
        stars: A path, an astropy Table, a pandas DataFrame or a list of `Star` objects.
        model: What is assumed, apart from the history.
        bins: The edges of the bins, in Gyr before now. By default 0, 2, 4, 7, 10 and `max_age`.
            Bins are added, with a notice, where those given do not reach 0 or `max_age`.
            A last edge up to 15 raises the default `max_age` to that.
        seed: The same seed gives the same numbers.
        workers: By default, one for each core.
        progress: Report the columns chosen and the progress.
        num_samples: As for `fit`.
        num_warmup: As for `fit`.
        num_chains: As for `fit`.
        target_accept_prob: As for `fit`.
        **reading: The options of `fit_catalog` from `columns` to `helium_solution`, and its
            `units`, `survey` and `extinction`.

    Returns:
        An ArviZ object with `birth_share` by `bin`, which `Model(sfh=...)` accepts, and with the
        stars for `luminosity_function`. A `FitWarning` counts the stars that were left out.
    """
    options = checked_options(
        model,
        "nuts",
        seed,
        num_samples=num_samples,
        num_warmup=num_warmup,
        num_chains=num_chains,
        target_accept_prob=target_accept_prob,
    )
    placement = Placement.of(workers, None, "cpu", None)
    model, edges = checked_history(options.model, bins)
    options = options._replace(model=model)
    run = Run({}, None, False, placement, progress)
    with run:
        source, read = open_source(stars, chosen := reading_for_history(reading, options.model))
        entries = read(source, chosen)
        options = options._replace(bands=entries.bands, model=add_dust(entries, options.model))
        run.begin(entries, options, CHUNK_ROWS)
        work = partial(_count_chunk, census_options(options), edges)
        run.fit(work, lambda rows: (rows.start, entries.part(rows)), np.ones(len(source)))
    chunks = [run.saved.load(number, "rows").values() for number in run.chunks]
    by_row = map(np.concatenate, zip(*chunks, strict=True))
    *parts, is_biasing, medians, faults = (
        np.delete(own, entries.repeats, axis=0) for own in by_row
    )
    is_used, left_out = faults == "", dict(Counter(faults[faults != ""].tolist()).most_common())
    reasons = ", ".join(f"{count} {flag}" for flag, count in left_out.items())
    if not is_used.any():
        raise ValueError(
            f"No star can be used ({reasons}); wdjax.fit_catalog gives each one's reason."
        )

    fit = sample_history(Census(*(part[is_used] for part in parts)), options)
    shares = is_biasing[is_used].mean(axis=0)
    fit.flags += [flag for flag, share in zip(_BIASING, shares, strict=True) if share > _MANY]
    warn_of(fit.flags)
    fit.stars_used, fit.stars_left_out = int(is_used.sum()), int((~is_used).sum())
    if left_out:
        fit.flags += ["bad_member"]
        text = f"{fit.stars_left_out} of {len(faults)} star(s) left out: {reasons}. [bad_member]"
        warnings.warn(text, FitWarning, 2)
    by_star = dict(zip(_KEPT_BY_STAR, medians[np.isfinite(medians[:, 0])].T, strict=True))
    attrs = run.metadata | {"left_out": json.dumps(left_out)}
    return from_history(fit, edges, by_star, options, attrs)

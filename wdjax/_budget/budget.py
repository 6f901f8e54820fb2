"""The public error budget."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from astropy.table import Table

from wdjax._budget.hosts import budget_of_hosts
from wdjax._budget.sets import Sets
from wdjax._budget.stars import budget_of_stars
from wdjax._catalog.reading.measuring import checked_reading
from wdjax._catalog.running.run import PathLike, Run
from wdjax._catalog.running.workers import Placement
from wdjax._inputs.model import Model, checked_model
from wdjax._inputs.options import whole_number
from wdjax._inputs.star import Star
from wdjax._schema.flags import warn_of


def error_budget(
    stars: Any,
    model: Model | None = None,
    seed: int = 0,
    *,
    ifmrs: Sequence[Any] | None = None,
    cooling: Sequence[Any] | None = None,
    lifetimes: Sequence[Any] | None = None,
    isochrones: Sequence[str] | None = None,
    hosts: bool = False,
    group: str | None = None,
    selection: str | None = None,
    depth: float | None = None,
    output: PathLike | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    progress: bool = True,
    **reading: Any,
) -> Table:
    """Date stars with error bars that hold the choice of models too, and say where they come from.

    Each star is fitted on the grid with every combination of the IFMRs, tracks and lifetimes that
    covers it, and those posteriors are pooled with equal weights. If there are several sets of
    tracks, their spread takes the place of the usual `cooling_error`, and any other is refused.

    Args:
        stars: A `Star`, or anything that `fit_catalog` takes.
        model: Gives every other assumption. Its own IFMR, tracks and lifetimes join the usual sets.
        seed: With the row's position, it fixes the row's numbers.
        ifmrs: The IFMRs to pool. By default all that are built in.
        cooling: The tracks to pool. By default the four C/O sets of solar metallicity.
        lifetimes: The lifetimes to pool. By default MIST and PARSEC.
        isochrones: Those to pool, for `hosts` with measurements of their own. By default both.
        hosts: Read a table of systems, and give the hosts' table of `fit_coeval_catalog`.
        group: With `hosts`, as for `fit_coeval_catalog`.
        selection: The same.
        depth: The same.
        output: A file for the result. With it, a run that is interrupted resumes.
        overwrite: Replace an output that exists.
        workers: By default, one for each core.
        progress: Report the columns chosen, the progress and the counts by flag.
        **reading: The options of `fit_catalog` from `columns` to `helium_solution`, and from
            `units` to `total_age`; with `hosts`, `marks` too.

    Returns:
        A Table with the pooled summary of each star. `total_age_sigma_data`, `_ifmr`, `_cooling`
        and `_lifetimes` are the parts of its total age's error, which add in quadrature. Hosts
        may have `_isochrones` too.
    """
    model = checked_model(model)
    sets = Sets.of(model, ifmrs, cooling, lifetimes)
    seed = whole_number("seed", seed, 0)
    if isochrones is not None:
        sets = sets.with_isochrones(isochrones)
    options = checked_reading(reading, replace(model, isochrones=sets.base.isochrones))
    if not hosts and (group is not None or depth is not None or selection not in (None, "field")):
        raise ValueError("group, selection and depth are for systems; add --hosts (hosts=True).")
    if isochrones is not None and not hosts:
        raise ValueError("isochrones are for companions; add --hosts (hosts=True).")
    is_one_star = isinstance(stars, Star)
    placement = Placement.of(workers, None, "cpu", None)
    with Run({"rows": output}, None, overwrite, placement, progress and not is_one_star) as run:
        if hosts:
            return budget_of_hosts(stars, sets, seed, options, run, group, selection, depth)
        table = budget_of_stars(stars, sets, seed, options, run)
    if is_one_star:
        if table["reason"][0]:
            raise ValueError(table["reason"][0])
        warn_of(filter(None, table["flags"][0].split(",")), stars.name)
    return table

"""The public fits of one star, one system and one population."""

import json
import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from wdjax._inference.single.fit import fit_star
from wdjax._inputs.calibration import calibrated
from wdjax._inputs.companion import Companion, are_a_cluster, clock_data
from wdjax._inputs.hyperparameters import USUAL_KNOTS, checked_hyperparameters
from wdjax._inputs.measurement import measurement
from wdjax._inputs.model import Model, checked_model, without_usual_sfh
from wdjax._inputs.options import (
    CATALOG,
    COEVAL_METHODS,
    checked_grouping,
    checked_options,
    checked_selection,
)
from wdjax._inputs.star import Star, bands_of, checked_star
from wdjax._runtime import notices
from wdjax._schema.flags import FitWarning, warn_of

# xarray, ArviZ, astropy and SciPy are imported where they are needed: `wdjax fit` uses none.


def _checked_members(given: Any, least: int) -> list[Star | Companion]:
    members = list(given) if isinstance(given, Iterable) else [given]
    stars = [checked_star(member) for member in members if not isinstance(member, Companion)]
    if not stars or len(members) < least:
        raise ValueError(
            f"A system needs at least {least} member(s), one of them a Star; this has "
            f"{len(members)}. For a star alone, use wdjax.fit."
        )
    return members


def _count_dwarfs(members: Sequence[Star | Companion]) -> int:
    return sum(isinstance(member, Star) for member in members)


def fit(
    star: Star,
    model: Model | None = None,
    method: str = "nuts",
    seed: int = 0,
    *,
    num_samples: int | None = None,
    num_warmup: int | None = None,
    num_chains: int | None = None,
    target_accept_prob: float | None = None,
) -> Any:
    """Date one white dwarf.

    Args:
        star: What is known of it.
        model: What is assumed; by default `Model()`, the best for real stars.
        method: "nuts" samples the posterior and "grid" integrates it. "fast" propagates the
            errors without the IMF and SFH priors.
        seed: The same seed gives the same numbers.
        num_samples: NUTS's draws in each chain; by default 500.
        num_warmup: Its moves before those, in which the step is tuned; by default 50.
        num_chains: By default 4.
        target_accept_prob: By default 0.8. A higher one gives shorter steps.

    Returns:
        An ArviZ object. Each of its flags is also issued as a `FitWarning`.

    Raises:
        ValueError: If the star lies off the cooling tracks, or an option is unknown.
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
    options = options._replace(bands=bands_of([checked_star(star)]))
    found = fit_star(star, options)
    warn_of(found.flags, star.name, [found])

    from wdjax._results.inference_data import from_star

    return from_star(found, star, options)


def fit_coeval(
    stars: Iterable[Star | Companion],
    model: Model | None = None,
    selection: str | None = None,
    method: str = "nuts",
    seed: int = 0,
    *,
    covariance: Any = None,
    outlier_fraction: float | None = None,
    depth: float | None = None,
    parallax: Any = None,
    num_samples: int | None = None,
    num_warmup: int | None = None,
    num_chains: int | None = None,
    target_accept_prob: float | None = None,
) -> Any:
    """Date stars that were born together.

    Args:
        stars: The white dwarfs, and any `Companion`.
        model: What is assumed.
        selection: "field" for a system found in a survey; "cluster" for members picked by
            brightness. By default more than three white dwarfs are a cluster.
        method: "nuts" or "grid".
        seed: The same seed gives the same numbers.
        covariance: Of (Teff, log g) of the first white dwarf, then of the second, and so on, in K
            and dex. It replaces their own errors. A correlation matrix keeps them.
        outlier_fraction: In a cluster, the prior chance that a member does not belong. By default
            0.05 for three white dwarfs or more.
        depth: With photometry, the standard deviation of members' distances about the system's,
            in pc. By default 10 for a cluster and 0 for a field system.
        parallax: With photometry, the known parallax of the system itself, as (value, error).
        num_samples: NUTS's draws in each chain; by default 500.
        num_warmup: Its moves before those, in which the step is tuned; by default 50.
        num_chains: By default 4.
        target_accept_prob: By default 0.8. A higher one gives shorter steps.

    Returns:
        An ArviZ object in which `total_age` is shared and the rest have a `star` dimension.
    """
    from wdjax._inference.coeval.fit import fit_system

    members = _checked_members(stars, 2)
    options = checked_options(
        model,
        method,
        seed,
        COEVAL_METHODS,
        num_samples=num_samples,
        num_warmup=num_warmup,
        num_chains=num_chains,
        target_accept_prob=target_accept_prob,
    )
    options = options._replace(bands=bands_of(members))
    dwarfs = _count_dwarfs(members)
    asked = checked_grouping(selection, outlier_fraction, depth, bool(options.bands), dwarfs)
    known = None if parallax is None else measurement("parallax", parallax)
    grouping = asked.for_system(dwarfs)._replace(covariance=covariance, parallax=known)
    with notices.working(f"{len(members)} members"):
        found = fit_system(members, grouping, options)
    warn_of(found.shared.flags, None, found.members)
    attrs = {"selection": grouping.selection, "depth": grouping.depth}
    if not are_a_cluster(members, grouping.selection):
        attrs["clock_data"] = ",".join(clock_data(members))
    companions = [m.name or "companion" for m in members if isinstance(m, Companion)]

    from wdjax._results.inference_data import from_system

    return from_system(found, options, attrs | {"companions": json.dumps(companions)})


def fit_population(
    systems: Any,
    model: Model | None = None,
    selection: str = "cluster",
    seed: int = 0,
    *,
    knots: Sequence[float] = USUAL_KNOTS,
    final_masses: Sequence[float | None] | None = None,
    ifmr_scatter: float | None = None,
    outlier_fraction: float | None = None,
    extra_teff_error: float | None = None,
    extra_logg_error: float | None = None,
    depth: float | None = None,
    group: str | None = None,
    num_samples: int | None = None,
    num_warmup: int | None = None,
    num_chains: int | None = None,
    target_accept_prob: float | None = None,
    **reading: Any,
) -> Any:
    """Learn the IFMR from many coeval systems. A hyperparameter given as a number is held fixed.

    Args:
        systems: Lists of stars, as for `fit_coeval`; or a table, as for `fit_coeval_catalog`.
        model: Gives the tracks, lifetimes and IMF. Its IFMR and scatter are not used. Unless it
            has an SFH other than "disc" or "constant", the systems' distribution of ages is
            learned too.
        selection: "cluster" takes the members' cooling ages as given, and suits any sample, pairs
            too. "field" is for a complete volume alone.
        seed: The same seed gives the same numbers.
        knots: The initial masses of the IFMR's knots, Msun. Progenitors lie between the outer two.
        final_masses: The IFMR at each knot, with None for those to learn.
        ifmr_scatter: Msun.
        outlier_fraction: The share of systems whose members are unrelated.
        extra_teff_error: A fraction of Teff, added in quadrature to every star's error.
        extra_logg_error: The same for log g, in dex.
        depth: As for `fit_coeval`. By default only a system of over three white dwarfs has any.
        group: The column of a table that is the same for the stars of one system.
        num_samples: NUTS's draws in each chain; by default 250.
        num_warmup: Its moves before those, in which the step is tuned; by default 25.
        num_chains: By default 4.
        target_accept_prob: By default 0.8. A higher one gives shorter steps.
        **reading: The options of `fit_coeval_catalog` from `columns` to `helium_solution`, and
            from `units` to `marks`.

    Returns:
        An ArviZ object, which `Model(ifmr=...)` accepts.
    """
    from wdjax._inference.population.assembly import assemble
    from wdjax._inference.population.fit import MOST_STARS, sample_population
    from wdjax._results.inference_data import from_population

    options = checked_options(
        without_usual_sfh(checked_model(model)),
        "nuts",
        seed,
        num_samples=num_samples,
        num_warmup=num_warmup,
        num_chains=num_chains,
        target_accept_prob=target_accept_prob,
    )._replace(size=CATALOG)
    selection = checked_selection(selection) or "cluster"
    others = (ifmr_scatter, outlier_fraction, extra_teff_error, extra_logg_error)
    masses, fixed = checked_hyperparameters(options.model, knots, final_masses, others)
    if isinstance(systems, str | os.PathLike | Mapping) or hasattr(systems, "columns"):
        from wdjax._catalog.population import gather

        given, notes, flags, names, record = gather(
            systems, group, reading, options, selection, depth
        )
    elif reading or group is not None:
        raise TypeError(f"{next(iter(reading), 'group')!r} is no argument for lists of stars.")
    else:
        given = {k: _checked_members(own, 1) for k, own in enumerate(systems)}
        notes, flags, names, record = [], [], list(map(str, given)), {}
    options = options._replace(bands=bands_of(star for own in given.values() for star in own))
    grouping = checked_grouping(selection, None, depth, bool(options.bands), 0)
    depths = {k: grouping.depth_in_population(_count_dwarfs(own)) for k, own in given.items()}
    if (count := sum(map(len, given.values()))) > MOST_STARS:
        raise ValueError(
            f"A population may have {MOST_STARS:,} stars, and this has {count:,}; fit a random "
            "part of its systems."
        )
    with notices.working(f"{len(given)} systems"):
        data, kept, unusable, at_odds = assemble(
            given, options.model, masses, selection == "field", depths, names
        )
        found = sample_population(data, fixed, options)
    notes += unusable
    flags += at_odds
    warn_of(found.flags + flags)
    found.flags += flags + ["bad_member"] * bool(notes)
    if notes:
        text = f"{len(notes)} star(s) left out: {' '.join(notes[:5])} [bad_member]"
        warnings.warn(text, FitWarning, 2)
    attrs = {"selection": selection, "depth": max(depths.values()), "left_out": "\n".join(notes)}
    attrs["clock_data"] = ",".join(clock_data([star for own in given.values() for star in own]))
    return from_population(found, data, kept, options, attrs | dict(record))


def numpyro_model(star: Star, model: Model | None = None) -> Callable[[], Any]:
    """The star's NumPyro model over (initial_mass, cooling_age, delta_m), to run or to extend.

    It is the function that `fit` samples. Where the atmosphere or the origin is not known, it is
    the sum of that function over them. Its limits are hard walls, so plain NUTS on it reports
    divergences; `fit` and `ppl.WhiteDwarfs` sample it in coordinates that avoid them. Enable JAX's
    double precision before using it.
    """
    import jax

    from wdjax._inference.single.fit import missing_age, screen_star
    from wdjax._model.mixture import any_white_dwarf
    from wdjax._model.origins.choice import Choice
    from wdjax._model.priors.helium import ln_atmosphere_priors
    from wdjax._model.single import white_dwarf
    from wdjax._model.weights.registry import measured_weights
    from wdjax._runtime.trees import rows_in

    model = checked_model(model)
    (star,) = calibrated([checked_star(star)], model)
    weights = measured_weights(model, [star])
    if error := missing_age(model, weights):
        raise error
    screened = screen_star(star, model, weights)
    arrays = [own.tables for own in screened], [rows_in(own.data, 0) for own in screened]
    tables, data = jax.tree.map(jax.numpy.asarray, jax.device_get(arrays))
    if len(screened) > 1:
        (ln_priors,) = ln_atmosphere_priors(model, screened[0].teff, screened[0].hints.prior_da)
        return partial(any_white_dwarf, tables, data, jax.numpy.asarray(ln_priors))
    if len(tables[0].origins) > 1:
        return partial(any_white_dwarf, tables, data, jax.numpy.zeros(1))
    return partial(white_dwarf, tables[0], data[0], Choice(tables[0].origins, 0))

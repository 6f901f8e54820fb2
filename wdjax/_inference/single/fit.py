"""The steps of one star's fit, shared by `fit` and by catalogues."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from wdjax._inference.convergence import judged
from wdjax._inference.single.evidence import evidences
from wdjax._inference.single.fast import run_cooling, run_fast
from wdjax._inference.single.flags import degrees_of_freedom, star_flags, three_sigma_chi2
from wdjax._inference.single.grid import run_grid
from wdjax._inference.single.misfit import examine_bands
from wdjax._inference.single.nuts import run_nuts
from wdjax._inference.single.origins import (
    ignores_fractions,
    is_stripped,
    report_origins,
    without_progenitor,
)
from wdjax._inference.single.prepare import PreparedStar, prepare
from wdjax._inference.single.tables import prior_volumes
from wdjax._inputs.calibration import calibrated
from wdjax._inputs.model import Model
from wdjax._inputs.options import CATALOG, FitOptions
from wdjax._inputs.star import Star
from wdjax._inputs.user_tables import ATMOSPHERES
from wdjax._model.arrays import ifmr_mass_range
from wdjax._numerics.quadrature import is_empty
from wdjax._numerics.sampler import Tuning
from wdjax._runtime.keys import Seed
from wdjax._runtime.programs import Task, request
from wdjax._schema.flags import UnfitError
from wdjax._schema.variables import OF_PROGENITOR, Draws, Fit

_FEWEST_SURVIVORS = 50
FIRST_TRY = (20, 1, 0.75, 1.0)
# Retries: longer chains while the tries merely mix too little, shorter steps once one diverges.
# The first is no longer, since one good run in six of 4 x 250 draws has R-hat over 1.01 by chance.
LONGER = [(20, 1, 0.78, 0.95), (20, 2, 0.78, 0.95), (50, 4, 0.9, 0.6), (200, 12, 0.99, 0.1)]
FINER = [(20, 2, 0.96, 0.27), (50, 3, 0.98, 0.15), (200, 10, 0.99, 0.06), (200, 12, 0.99, 0.05)]


@lru_cache(maxsize=16)
def without_low_masses(model: Model) -> Model:
    return replace(model, low_mass_fraction=0.0)


def _require_solution(is_found: Any, model: Model) -> None:
    if not is_found:
        raise UnfitError(
            "No white dwarf of this model has an allowed total age; check total_age against "
            f"max_age = {model.max_age:g} Gyr and the star-formation history.",
            "no_solution",
        )


def wants_table(options: FitOptions) -> bool:
    return options.size == CATALOG and options.method != "fast"


def are_enough(stars: PreparedStar, model: Model, survivors: Any, chi2: Any) -> Any:
    """The fast method has no scatter, so a star just inside the margin may leave it no draws."""
    reached = chi2 < 7 + three_sigma_chi2(degrees_of_freedom(stars.data))
    lightest, heaviest = ifmr_mass_range(model)
    return (survivors >= _FEWEST_SURVIVORS) & (
        reached | ((lightest < stars.mass) & (stars.mass < heaviest))
    )


def _propagate(prepared: PreparedStar, options: FitOptions, row: int) -> Task[Fit]:
    (model, data, star, *_), seed = prepared, Seed.of(options.seed, row)
    count = options.size.evenly_spread
    if prepared.has_progenitor:
        draws, survivors = yield from request(run_fast, model, data, seed, count=count)
        if star.total_age is not None and survivors >= 1:
            return Fit(draws, "fast", ["not_converged"] * bool(survivors < _FEWEST_SURVIVORS))
        if are_enough(prepared, options.model, survivors, draws.chi2.min()):
            return Fit(draws, "fast")
    found = yield from request(run_cooling, model, data, seed, count=count)
    _require_solution(not is_empty(found.ln_total), options.model)
    return Fit(found.draws, "fast", ["outside_ifmr"])


def _solve(prepared: PreparedStar, options: FitOptions, row: int) -> Task[Fit]:
    """By the grid, or by NUTS with growing effort until the diagnostics pass."""
    model, data, size, ladder = prepared.model, prepared.data, options.size, LONGER
    volumes = prior_volumes(options.model, prepared.atmosphere, prepared.star.feh)
    if options.method == "grid":
        seed = Seed.of(options.seed, row)
        found = yield from request(run_grid, model, data, seed, count=size.evenly_spread)
        _require_solution(not is_empty(found.ln_total), options.model)
        fit = Fit(found.draws, "grid")
    for k in range(1 + len(ladder)) if options.method == "nuts" else ():
        seed, tuning = Seed.of(options.seed, row, k), Tuning.of(*[FIRST_TRY, *ladder][k])
        found = yield from request(run_nuts, model, data, seed, tuning, count=size.per_chain)
        _require_solution(not is_empty(found.ln_total), options.model)
        unsampled = OF_PROGENITOR * is_stripped(found.p_low_mass)
        watched = [getattr(found.draws, name) for name in size.watched if name not in unsampled]
        if not (fit := judged(found.draws, found.sampler, watched, size.least_ess)).flags:
            break
        ladder = FINER if fit.divergences else ladder
    fit.ln_evidence, fit.p_low_mass = float(found.ln_total - volumes.result()[0]), found.p_low_mass
    return fit


def _fit_prepared(prepared: PreparedStar, options: FitOptions, row: int) -> Task[Fit]:
    has_priors = prepared.has_progenitor and options.method != "fast"
    fit = yield from (_solve if has_priors else _propagate)(prepared, options, row)
    if ignores_fractions(options):
        fit.flags.append("fractions_ignored")
    report_origins(fit, options.model, has_priors)
    flags = star_flags(prepared, options.model, fit.draws, has_priors)
    fit.flags = list(dict.fromkeys(fit.flags + flags))
    fit.observation, fit.ln_evidence = prepared.data, fit.ln_evidence if has_priors else np.nan
    yield from examine_bands(fit, prepared)
    return fit


def _mix(hydrogen: Fit, helium: Fit, p_da: float, model: Model, rng: np.random.Generator) -> Fit:
    """Draws from each atmosphere in proportion; flags and figures of the likelier one."""
    main, other = (hydrogen, helium) if p_da >= 0.5 else (helium, hydrogen)
    share, shape = min(p_da, 1 - p_da), main.draws.teff.shape
    low, other_low = np.nan_to_num([main.p_low_mass or 0, other.p_low_mass or 0])
    p_low_mass = float(low + share * (other_low - low))
    # The progenitor is given that the star is not of low mass, and so is its atmosphere.
    dated_share = share * (1 - other_low) / max(1 - p_low_mass, 1e-300)
    places, size = rng.permutation(np.prod(shape)).reshape(shape), np.prod(shape)
    chains, length = other.draws.teff.shape
    picks = np.divmod(rng.integers(chains * length, size=shape), length)
    draws = jax.tree.map(np.array, main.draws)
    for name, own, others in zip(Draws._fields, draws, other.draws, strict=True):
        swapped = places < round(size * (dated_share if name in OF_PROGENITOR else share))
        if own is not None:
            own[swapped] = others[picks[0][swapped], picks[1][swapped]]
    flags = main.flags + [flag for flag in other.flags if share > 0.16 and flag not in main.flags]
    fit = replace(main, draws=draws, flags=flags, p_da=p_da)
    if main.method == "fast":
        fit.draws = without_progenitor(draws) if "outside_ifmr" in main.flags else draws
    elif model.low_mass_fraction:
        fit.p_low_mass = p_low_mass
        fit.flags = [flag for flag in flags if flag != "outside_ifmr" or not max(low, other_low)]
    report_origins(fit, model, main.method != "fast")
    fit.flags = list(dict.fromkeys(fit.flags))
    return fit


def atmosphere_evidences(prepared: PreparedStar, model: Model) -> Task[tuple]:
    ln_volume = np.array(prior_volumes(model, prepared.atmosphere, prepared.star.feh).result()[0])
    return request(evidences, prepared.model, prepared.data, ln_volume)


def fit_star(star: Star, options: FitOptions, row: int = 0) -> Task[Fit]:
    return fit_calibrated(calibrated([star], options.model)[0], options, row)


def fit_calibrated(star: Star, options: FitOptions, row: int) -> Task[Fit]:
    model, fits, found = options.model, [], []
    if options.method == "fast":  # then it keeps the rule for stars outside the IFMR
        model = without_low_masses(model)
    for atmosphere in ATMOSPHERES if star.atmosphere == "unknown" else [""]:
        prepared = yield from prepare(star, model, options.bands, atmosphere, wants_table(options))
        fits.append((yield from _fit_prepared(prepared, options, row)))
        if not atmosphere:
            return fits[0]
        found.append((yield from atmosphere_evidences(prepared, model)))
    single, (hydrogen, helium) = np.transpose(found)
    p_da = float(np.exp(hydrogen - np.logaddexp(hydrogen, helium)))
    fit = _mix(fits[0], fits[1], p_da, model, np.random.default_rng([options.seed, row]))
    if fit.method != "fast":
        fit.ln_evidence = float(np.logaddexp(*single) - np.log(2))
    return fit

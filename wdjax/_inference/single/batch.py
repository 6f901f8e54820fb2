"""The steps of a stack's fit. A single star is a stack of one."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from wdjax._inference.single.digest import Digest, Digested
from wdjax._inference.single.drawing import Drawing, Rows
from wdjax._inference.single.flags import TAIL
from wdjax._inference.single.nuts import Weighed
from wdjax._inference.single.report import Fits, Flags, report
from wdjax._inference.single.screening import Screened, screen_stack
from wdjax._inference.single.stack import Stack
from wdjax._inference.single.weighing import Odds, weigh, weigh_for_nuts
from wdjax._inputs.model import Model
from wdjax._inputs.options import FULL, FitOptions
from wdjax._model.arrays import ifmr_mass_range
from wdjax._model.delays import chance_columns
from wdjax._model.likelihood import degrees_of_freedom, three_sigma_chi2
from wdjax._numerics.quadrature import is_empty
from wdjax._runtime.trees import rows_in
from wdjax._schema.flags import UnfitError

_FEWEST_SURVIVORS = 50


class Outcome(NamedTuple):
    fits: list[Fits]
    faults: dict[int, UnfitError]  # by the star's number


def no_solution(model: Model) -> UnfitError:
    return UnfitError(
        "No white dwarf of this model has an allowed total age; check total_age against "
        f"max_age = {model.max_age:g} Gyr and the star-formation history.",
        "no_solution",
    )


@lru_cache(maxsize=16)
def _fitted_model(model: Model, method: str) -> Model:
    """The fast method has no undated origins, and keeps the rule for stars outside the IFMR."""
    if method != "fast":
        return model
    return replace(model, low_mass_fraction=0.0, unresolved_fraction=0.0)


def _have_survived(stars: Screened, model: Model, digested: Digested) -> Bool[np.ndarray, " star"]:
    """The fast method has no scatter, so a star just inside the margin may leave it no draws."""
    assert digested.survivors is not None
    if stars.data.age_weight is not None:
        return digested.survivors >= 1
    lightest, heaviest = ifmr_mass_range(model)
    is_inside = (lightest < stars.mass) & (stars.mass < heaviest)
    is_reached = digested.chi2 < 7 + three_sigma_chi2(degrees_of_freedom(stars.data))
    return (digested.survivors >= _FEWEST_SURVIVORS) & (is_inside | is_reached)


def _flags_of_the_method(drawing: Drawing, digested: Digested) -> Flags:
    options = drawing.options
    flags: Flags = [("outside_ifmr", drawing.engine == "cooling")]
    if drawing.engine == "nuts":
        flags.append(("not_converged", ~drawing.has_converged(digested)))
    if drawing.engine == "fast":
        flags.append(("not_converged", digested.survivors < _FEWEST_SURVIVORS))
    has_fractions = chance_columns(options.model)
    return [*flags, ("fractions_ignored", options.method == "fast" and bool(has_fractions))]


def _reported(drawing: Drawing, rows: Rows, digested: Digested) -> Fits:
    odds = rows_in(drawing.odds, rows)
    are_outside = np.column_stack([stars.is_outside[rows] for stars in drawing.screened])
    stars = drawing.screened[drawing.main].part(rows)
    stars = stars._replace(is_outside=(odds.shares * are_outside).sum(axis=1) > TAIL)
    method = "fast" if drawing.engine == "cooling" else drawing.engine
    fits = report(stars, drawing.numbers[rows], digested, drawing.options.model, method)

    columns = fits.columns
    columns.ln_evidence = np.nan if method == "fast" else odds.ln_evidence
    if method == "nuts":
        columns.r_hat, columns.ess = digested.r_hat, digested.ess
        columns.divergences = digested.divergences
        columns.retries = digested.retries
    if len(drawing.screened) > 1:
        columns.p_da = odds.shares[:, 0]
    return fits._replace(flags=_flags_of_the_method(drawing, digested) + fits.flags)


def _fit_group(drawing: Drawing, rows: Rows, model: Model) -> list[Fits]:
    """Fit the rows that take one engine. Those that the fast method loses get cooling ages."""
    digested = drawing.draw(rows)
    if drawing.engine != "fast":
        return [_reported(drawing, rows, digested)]
    is_kept = _have_survived(drawing.screened[drawing.main].part(rows), model, digested)
    fits = []
    if is_kept.all():
        fits.append(_reported(drawing, rows, digested))
    elif is_kept.any():
        fits.append(_reported(drawing, rows[is_kept], rows_in(digested, is_kept)))
    if not is_kept.all():
        fits += _fit_group(drawing._replace(engine="cooling"), rows[~is_kept], model)
    return fits


def fit_screened(
    numbers: Rows, screened: list[Screened], options: FitOptions, kept: tuple[str, ...] | None
) -> tuple[Outcome, Odds]:
    """Fit stars that have passed the screening. `kept` is as for `Digest`."""
    model = _fitted_model(options.model, options.method)
    integrated, odds = weigh(screened, model, options.method != "fast")
    weighed: list[Weighed | None] = []
    if options.method == "nuts":
        weighed, odds = weigh_for_nuts(screened, integrated, odds)
    outcome = Outcome([], {})
    likeliest = odds.shares.argmax(axis=1)
    for main, stars in enumerate(screened):
        is_dated = (likeliest == main) & stars.has_progenitor
        if options.method != "fast":
            is_impossible = is_dated & is_empty(odds.ln_evidences[:, main])
            outcome.faults.update(
                dict.fromkeys(numbers[is_impossible].tolist(), no_solution(model))
            )
            is_dated &= ~is_impossible
        groups = (
            (options.method, is_dated),
            ("cooling", (likeliest == main) & ~stars.has_progenitor),
        )
        digest = Digest(model, stars.atmosphere, options.size.watched, kept)
        for engine, is_in_group in groups:
            if is_in_group.any():
                drawing = Drawing(
                    options, numbers, screened, integrated, weighed, odds, engine, main, digest
                )
                outcome.fits.extend(_fit_group(drawing, np.flatnonzero(is_in_group), model))
    return outcome, odds


def fit_stack(stack: Stack, options: FitOptions, kept: tuple[str, ...] | None) -> Outcome:
    """Screen a stack, and fit the stars that pass. `kept` is as for `Digest`."""
    model = _fitted_model(options.model, options.method)
    is_one_of_many = options.size != FULL and options.method != "fast"
    stack, screened, faults = screen_stack(stack, model, is_one_of_many)
    if not len(stack.numbers):
        return Outcome([], faults)
    outcome, _ = fit_screened(stack.numbers, screened, options, kept)
    return outcome._replace(faults=faults | outcome.faults)

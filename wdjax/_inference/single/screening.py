"""The checks of a stack against the tracks and the IFMR, which decide how each star is fitted."""

import enum
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from wdjax._inference.single import screen
from wdjax._inference.single.colours import check_white_dwarf
from wdjax._inference.single.misfit import Misfit, Refits, find_misfit, reweighted
from wdjax._inference.single.stack import Hints, Stack
from wdjax._inference.single.tables import ln_star_volumes, prior_tables, usual_volume
from wdjax._inputs.model import Model, has_helium_core
from wdjax._inputs.star import Star, mass_indicators
from wdjax._model.arrays import has_stalling_origins, model_arrays, unpadded_ifmr
from wdjax._model.data import ModelArrays, Observation
from wdjax._model.likelihood import count_measured, degrees_of_freedom, three_sigma_chi2
from wdjax._model.prior import can_use_tables
from wdjax._numerics.proposal import shares_of
from wdjax._runtime.batches import each, is_run_long
from wdjax._runtime.trees import rows_in
from wdjax._schema.flags import UnfitError
from wdjax._schema.measurements import MASS_INDICATORS

IFMR_MARGIN = 0.03  # Msun beyond the usual masses of every origin, past which no total age is given
_LEAST_STALLED = 1e-4  # of the likelihood; under the prior, it is less still


class Status(enum.IntEnum):
    FINE = 0
    OFF_TRACKS = 1
    MISFIT = 2  # no white dwarf fits its photometry well, so it may be some other kind of star


class Screened(NamedTuple):
    """A stack under one atmosphere."""

    tables: ModelArrays
    atmosphere: str
    bands: tuple[str, ...]
    data: Observation
    hints: Hints
    mass: Float[np.ndarray, " star"]  # what the measurements give before any prior
    teff: Float[np.ndarray, " star"]  # the same
    is_outside: Bool[np.ndarray, " star"]  # of the IFMR
    has_progenitor: Bool[np.ndarray, " star"]  # whether it is to be given one
    status: Int[np.ndarray, " star"]
    likelihood: Any  # a coarse `PackedGrid`, if there is photometry or several mass indicators
    ladder: Any  # a `Ladder`, if Teff and a mass indicator were measured
    misfit: Misfit | None = None  # if there is photometry; `data` has any weights that it changed

    def part(self, rows: np.ndarray | slice) -> "Screened":
        by_star: list[Any]
        tables, atmosphere, bands, *by_star = self
        return Screened(tables, atmosphere, bands, *rows_in(by_star, rows))

    def with_part(self, rows: np.ndarray, part: "Screened") -> "Screened":
        """Return it with these rows replaced."""

        def put(whole: np.ndarray, values: np.ndarray) -> np.ndarray:
            whole = np.array(whole)
            whole[rows] = values
            return whole

        return Screened(*self[:3], *jax.tree.map(put, self[3:], part[3:]))


def _placed(mass: np.ndarray, model: Model, tables: ModelArrays) -> tuple[np.ndarray, np.ndarray]:
    """Return whether each mass is outside the IFMR, and whether its star gets a progenitor."""
    has_ifmr = not has_helium_core(model)
    on_host = tables._replace(final_masses=np.asarray(tables.final_masses))
    is_inside = np.zeros(len(mass), bool)
    for origin in tables.origins if has_ifmr else ():
        lightest, heaviest = origin.usual_masses(on_host)
        is_inside |= (mass >= float(lightest) - IFMR_MARGIN) & (
            mass <= float(heaviest) + IFMR_MARGIN
        )
    return ~is_inside, is_inside | (model.force_total_age and has_ifmr)


def _shifted_to_3d(tables: ModelArrays, data: Observation) -> Observation:
    shifts = each(screen.shift_to_3d, tables, data)
    measured = jax.tree.map(np.array, data.measured)
    measured["teff"][:, 0] += shifts[0]
    measured["logg"][:, 0] += shifts[1]
    return data._replace(measured=measured)


def _screen(stack: Stack, atmosphere: str, model: Model) -> Screened:
    data = stack.data
    count = len(stack.numbers)
    try:
        tables = model_arrays(model, atmosphere, stack.bands)
    except ValueError as error:
        raise UnfitError(str(error)) from None

    has_teff = count_measured(data, ["teff"])[0]
    indicators = count_measured(data, MASS_INDICATORS)[0]
    if model.correct_3d and atmosphere == "DA" and has_teff and count_measured(data, ["logg"])[0]:
        data = _shifted_to_3d(tables, data)

    status = np.full(count, Status.FINE)
    teff = data.measured["teff"][:, 0]
    likelihood = ladder = None
    if has_teff and indicators:
        ladder = each(screen.measured_point, tables.without_prior(), data.without_prior())
        mass = ladder.mass
    if stack.bands or indicators > 1:
        best = each(screen.best_fit, tables.without_prior(), data.without_prior())
        mass = best.mass
        teff = best.teff
        likelihood = best.grid
    if stack.bands:
        status[~(best.chi2 < three_sigma_chi2(degrees_of_freedom(data)))] = Status.MISFIT
    if ladder is not None:
        status[np.isnan(ladder.mass)] = Status.OFF_TRACKS

    placed = _placed(mass, model, tables)
    return Screened(
        tables,
        atmosphere,
        stack.bands,
        data,
        stack.hints,
        mass,
        teff,
        *placed,
        status,
        likelihood,
        ladder,
    )


def _screen_each(stack: Stack, model: Model) -> list[Screened]:
    return [_screen(stack, own, model) for own in stack.atmospheres]


def _may_have_stalled(screened: list[Screened], model: Model) -> bool:
    """Return whether the measurements of any of the stars leave it open that it has stalled."""
    if not has_stalling_origins(model):
        return False
    tables = screened[0].tables.without_prior()._replace(origins=screened[0].tables.origins)
    if screened[0].likelihood is None:
        extremes = screened[0].ladder.extreme
        return bool(each(screen.has_stalled, tables, *extremes.T).any())
    shares = np.array([each(screen.stalled_share, tables, own.likelihood) for own in screened])
    odds = shares_of(np.column_stack([own.likelihood.ln_total for own in screened]))
    return bool(((odds * shares.T).sum(axis=1) > _LEAST_STALLED).any())


def _with_prior(stars: Screened, model: Model, may_stall: bool, is_one_of_many: bool) -> Screened:
    """Return the stars with the origins that they need, and with those tabulated and normalised."""
    data = stars.data
    tables = model_arrays(model, stars.atmosphere, stars.bands, may_stall)
    if is_run_long():
        tables = tables._replace(ifmr=unpadded_ifmr(model))
    if data.feh_errors is None and data.feh[0] == model.feh:
        ln_volume = np.full(len(data.feh), usual_volume(model, stars.atmosphere))
        if can_use_tables(data):
            tabulated = prior_tables(model, stars.atmosphere, may_stall, is_one_of_many)
            tables = tables._replace(prior_tables=tabulated)
    else:
        progenitors = Observation({}, None, data.feh, data.feh_errors, None, None, None)
        ln_volume = ln_star_volumes(model_arrays(model, stars.atmosphere), progenitors)
    return stars._replace(tables=tables, data=data._replace(ln_volume=ln_volume))


def _are_misfits(screened: list[Screened]) -> Bool[np.ndarray, " star"]:
    return np.all([own.status == Status.MISFIT for own in screened], axis=0)


def _off_tracks(star: Star, model: Model, ladder: screen.Ladder) -> UnfitError:
    tracks = f"the {model.cooling if isinstance(model.cooling, str) else 'given'} cooling tracks"
    teff = f"teff = {star.teff.value:g} K"
    name = mass_indicators(star)[0]
    if np.isfinite(ladder.allowed).all():
        span = "{:.2f} to {:.2f}".format(*ladder.allowed)
        text = (
            f"{name} = {getattr(star, name).value:g} is off {tracks}, which at {teff} span {span}."
        )
    else:
        text = "{} is off {}, which span {:.0f} to {:.0f} K.".format(teff, tracks, *ladder.teffs)
    return UnfitError(text, "off_tracks")


def _faults(stack: Stack, screened: list[Screened], model: Model) -> dict[int, UnfitError]:
    """Turn the statuses into messages."""
    faults = {}
    for number in stack.numbers[_are_misfits(screened)].tolist():
        try:
            check_white_dwarf(stack.star_at(number))
        except UnfitError as error:
            faults[number] = error
    for own in reversed(screened):
        for row in np.flatnonzero(own.status == Status.OFF_TRACKS):
            number = int(stack.numbers[row])
            faults[number] = _off_tracks(stack.star_at(number), model, rows_in(own.ladder, row))
    return faults


def _with_misfit(stack: Stack, screened: list[Screened], model: Model) -> list[Screened]:
    """Find what is wrong with the photometry, and screen again the stars whose weights change."""
    refits = Refits([own.tables for own in screened], [own.data for own in screened], stack.bands)
    misfit = find_misfit(refits, _are_misfits(screened), model.robust_photometry)
    rows = np.flatnonzero((misfit.factors != 1).any(axis=1))
    if len(rows):
        changed = stack._replace(data=reweighted(stack.data, refits.weights * misfit.factors))
        parts = _screen_each(changed.part(rows), model)
        screened = [own.with_part(rows, part) for own, part in zip(screened, parts, strict=True)]
    return [own._replace(misfit=misfit) for own in screened]


def screen_stack(
    stack: Stack, model: Model, is_one_of_many: bool = False
) -> tuple[Stack, list[Screened], dict[int, UnfitError]]:
    """Return the stars that can be fitted, those under each atmosphere, and the others' faults."""
    if not is_run_long():  # padding saves compiling, and costs time in each row
        stack = stack.with_usual_bands()
    try:
        screened = _screen_each(stack, model)
    except UnfitError as error:
        return stack.part(slice(0)), [], dict.fromkeys(stack.numbers.tolist(), error)
    faults = _faults(stack, screened, model)
    if faults:
        rows = np.flatnonzero(~np.isin(stack.numbers, list(faults)))
        stack = stack.part(rows)
        screened = [own.part(rows) for own in screened]
    if not len(stack.numbers):
        return stack, [], faults
    if stack.bands:
        screened = _with_misfit(stack, screened, model)
    # Nearly every table has a star that may have stalled, and one program then serves all its rows.
    may_stall = is_one_of_many or _may_have_stalled(screened, model)
    return stack, [_with_prior(own, model, may_stall, is_one_of_many) for own in screened], faults

"""From `Star`s to their fits, and from a status to an error."""

from collections.abc import Mapping, Sequence

import numpy as np

from wdjax._inference.single.batch import Outcome, fit_stack
from wdjax._inference.single.colours import atmosphere_of
from wdjax._inference.single.screening import Screened, screen_stack
from wdjax._inference.single.stack import Stack, stacks_of
from wdjax._inputs.calibration import calibrated
from wdjax._inputs.model import Model
from wdjax._inputs.options import FitOptions
from wdjax._inputs.star import Star
from wdjax._model.arrays import origins_in
from wdjax._model.weights.registry import measured_weights
from wdjax._model.weights.weight import Weight
from wdjax._schema.flags import UnfitError
from wdjax._schema.variables import Fit

Weights = Mapping[int, Sequence[Weight]]


def missing_age(model: Model, weights: Sequence[Weight]) -> UnfitError | None:
    """Return the error to raise if an origin needs a known age, and these weights give none."""
    needy = [origin for origin in origins_in(model) if origin.needs_known_age]
    if not needy or any(weight.is_known_age for weight in weights):
        return None
    return UnfitError(f"{needy[0].option} needs a known age; give total_age, or another model.")


def own_flags(star: Star, model: Model, weights: Sequence[Weight] = ()) -> list[str]:
    """Return the flags that a star has before it is fitted."""
    is_cool_dc = star.atmosphere == "DC" and atmosphere_of(star) == "DA"
    flags = ["assumed_atmosphere"] * is_cool_dc
    flags += ["velocity_unused"] * bool(star.proper_motion and not model.kinematics)
    return flags + [flag for own in weights for flag in own.flags]


def fit_weighted(
    stars: Mapping[int, Star], weights: Weights, options: FitOptions, kept: tuple[str, ...] | None
) -> Outcome:
    """Fit calibrated stars under these weights on their ages. Both are keyed by number."""
    stacks, faults = stacks_of(stars, options.model, options.bands, weights)
    whole = Outcome([], faults)
    for stack in stacks:
        outcome = fit_stack(stack, options, kept)
        whole.faults.update(outcome.faults)
        for fits in outcome.fits:
            numbers = fits.numbers.tolist()
            listed = [own_flags(stars[n], options.model, weights.get(n, ())) for n in numbers]
            names = dict.fromkeys(flag for flags in listed for flag in flags)
            flags = [(name, np.array([name in own for own in listed])) for name in names]
            whole.fits.append(fits._replace(flags=fits.flags + flags))
    return whole


def fit_stars(
    stars: Mapping[int, Star], options: FitOptions, kept: tuple[str, ...] | None
) -> Outcome:
    """Fit stars as they were given, keyed by number. `kept` is as for `Digest`."""
    model = options.model
    fitted = {}
    weights = {}
    faults = {}
    for number, star in stars.items():
        try:
            (star,) = calibrated([star], model)
            weights[number] = measured_weights(model, [star])
            if error := missing_age(model, weights[number]):
                raise error
            fitted[number] = star
        except UnfitError as fault:
            faults[number] = fault
    outcome = fit_weighted(fitted, weights, options, kept)
    return outcome._replace(faults=faults | outcome.faults)


def only_fit(outcome: Outcome) -> Fit:
    """Return the fit of an outcome's one star, or raise its fault."""
    for error in outcome.faults.values():
        raise error
    return outcome.fits[0].fit_at(0)


def fit_star(star: Star, options: FitOptions, row: int = 0) -> Fit:
    return only_fit(fit_stars({row: star}, options, None))


def screen_stars(
    stars: Mapping[int, Star],
    model: Model,
    bands: tuple[str, ...] = (),
    weights: Weights | None = None,
    is_one_of_many: bool = False,
) -> tuple[list[tuple[Stack, list[Screened]]], dict[int, UnfitError]]:
    """Return the stacks of calibrated stars that pass the screening, and the others' faults."""
    stacks, faults = stacks_of(stars, model, bands, weights or {})
    results = [screen_stack(stack, model, is_one_of_many) for stack in stacks]
    passed = []
    for stack, screened, stack_faults in results:
        faults |= stack_faults
        if len(stack.numbers):
            passed.append((stack, screened))
    return passed, faults


def screen_star(
    star: Star, model: Model, weights: Sequence[Weight] = (), bands: tuple[str, ...] = ()
) -> list[Screened]:
    """Return one calibrated star under each of its atmospheres, or raise its fault."""
    passed, faults = screen_stars({0: star}, model, bands, {0: weights})
    for error in faults.values():
        raise error
    return passed[0][1]

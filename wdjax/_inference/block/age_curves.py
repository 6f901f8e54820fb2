"""Each star's age curve as a table, on ages that are placed around its own."""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from wdjax._inference.coeval.alone import fit_alone
from wdjax._inference.coeval.curves import POINTS, age_curve
from wdjax._inference.coeval.members import Kind
from wdjax._inference.single.fit import own_flags
from wdjax._inputs.model import Model
from wdjax._inputs.options import FitOptions
from wdjax._inputs.star import Star, bands_of
from wdjax._model.arrays import prior_arrays
from wdjax._model.coeval import Setting, Shared
from wdjax._model.weights.registry import measured_weights
from wdjax._model.weights.time_to_cool import TimeToCool
from wdjax._numerics.interpolation import Numeric
from wdjax._numerics.proposal import ln_sum
from wdjax._runtime.batches import each
from wdjax._runtime.trees import repeated
from wdjax._schema.variables import Fit

NODES = 128
_YOUNGEST = 0.003  # Gyr
_REACH = 3.6  # sigma, of a nuisance
_FEH_NODES = 5
_SCALE_NODES = (7, 33)  # the fewest and the most
_STEEPEST = 3.0  # e-folds from one node to the next, where the curve is really zero
_FALL_BEYOND = 50.0  # e-folds to each node's spacing, past either end


class Axis(NamedTuple):
    """Ages that are even in arcsinh((ln age - centre) / width), which resolves peak and tails."""

    centre: Float[Numeric, " star"]
    width: Float[Numeric, " star"]
    first: Float[Numeric, " star"]
    step: Float[Numeric, " star"]

    @classmethod
    def around(cls, fits: Sequence[Fit], max_age: float) -> "Axis":
        levels = []
        for fit in fits:
            ages = fit.draws.total_age[np.isfinite(fit.draws.total_age)]
            levels.append(np.percentile(ages if len(ages) else fit.draws.cooling_age, [5, 30]))
        # A curve's young side is its sharpest.
        low, centre = np.log(levels).T
        width = np.maximum(centre - low, 1e-3)
        first, last = np.arcsinh((np.log([[_YOUNGEST], [max_age]]) - centre) / width)
        return cls(centre, width, first, (last - first) / (NODES - 1))

    def ages(self, positions: Float[np.ndarray, "node star"]) -> Float[np.ndarray, "node star"]:
        return np.exp(self.centre + self.width * np.sinh(self.first + self.step * positions))

    def ln_widths(
        self, positions: Float[np.ndarray, "node star"]
    ) -> Float[np.ndarray, "node star"]:
        """Return ln of the Gyr to one step, at these fractional nodes."""
        stretch = self.width * self.step * np.cosh(self.first + self.step * positions)
        return np.log(self.ages(positions) * stretch)

    def position(self, ages: Float[Array, "... star"]) -> Float[Array, "... star"]:
        offsets = (jnp.log(jnp.maximum(ages, 1e-9)) - self.centre) / self.width
        return (jnp.arcsinh(offsets) - self.first) / self.step


class CurveTable(NamedTuple):
    axis: Axis
    ln_values: Float[Numeric, "star node"]

    def at(self, position: Float[Array, "... star"]) -> Float[Array, "... star"]:
        """Return a quadratic B-spline of the nodes, which has a continuous slope."""
        inside = jnp.clip(position, 0, NODES - 1)
        nearest = jnp.round(inside).astype(jnp.int32)
        offset = inside - nearest
        padded = np.pad(self.ln_values, ((0, 0), (1, 1)), "reflect", reflect_type="odd")
        index = nearest + (NODES + 2) * np.arange(len(padded))
        before, middle, after = (jnp.take(padded.ravel(), index + k, mode="clip") for k in range(3))
        ln_curve = middle * (0.75 - offset**2)
        ln_curve += (before * (0.5 - offset) ** 2 + after * (0.5 + offset) ** 2) / 2
        beyond = jnp.abs(position - inside)
        return ln_curve - _FALL_BEYOND * beyond


def _nuisances(kind: Kind, fits: Sequence[Fit], model: Model) -> Float[np.ndarray, "node nuisance"]:
    """Return even steps of the standard normals, close enough that the curves do not ripple."""
    axes = []
    if kind.layers[0].stars.data.feh_errors is not None:
        axes.append(np.linspace(-2.4, 2.4, _FEH_NODES))
    if model.cooling_error:
        sharpest = min(
            np.log(fit.draws.cooling_age / fit.draws.cooling_scale).std() for fit in fits
        )
        count = np.clip(_REACH * model.cooling_error / sharpest + 2, *_SCALE_NODES)
        axes.append(np.linspace(-_REACH, _REACH, int(count)))
    return np.array(list(product(*axes)))


def _curves_of(
    kind: Kind, ages: Float[np.ndarray, "member node"], normals: np.ndarray, model: Model
) -> Float[np.ndarray, "member node"]:
    """Sum the members' curves over their atmospheres, their origins and the nuisances."""
    kind = kind.with_grids()
    count = len(kind.numbers)
    setting = Setting(np.array(True), np.array(prior_arrays(model).births.ln_integral()), None)
    padded = np.pad(ages, ((0, 0), (0, POINTS - NODES)), "edge")
    ln_weights = -0.5 * (normals**2).sum(axis=1)
    ln_weights -= ln_sum(ln_weights)

    def at(layer: Any, normal: np.ndarray) -> np.ndarray:
        shared = Shared(padded, np.tile(normal, (count, POINTS, 1)))
        arguments = layer.data, layer.grids, repeated(setting, count), shared, np.full(count, NODES)
        ln_by_origin = each(age_curve, layer.stars.tables, *arguments)
        return ln_sum(ln_by_origin[:, :NODES]) - layer.stars.data.ln_volume[:, None]

    ln_curves = [at(layer, normal) for layer in kind.layers for normal in normals]
    first_components = kind.in_layers[1] == 0
    ln_by_layer = kind.ln_priors.T[kind.components[0][first_components]]
    ln_priors = (ln_by_layer[:, None] + ln_weights[:, None]).reshape(-1, count, 1)
    return ln_sum(np.array(ln_curves) + ln_priors, axis=0)


def _with_slopes(ln_values: Float[np.ndarray, "star node"]) -> Float[np.ndarray, "star node"]:
    """Replace each cliff by a slope, which leads a sampler back to the ages that are allowed."""
    ramp = _STEEPEST * np.arange(NODES)
    from_below = np.maximum.accumulate(ln_values + ramp, axis=1) - ramp
    from_above = np.maximum.accumulate((ln_values - ramp)[:, ::-1], axis=1)[:, ::-1] + ramp
    return np.maximum(from_below, from_above)


def tabulate_curves(stars: Sequence[Star], model: Model) -> tuple[CurveTable, list[Fit]]:
    """Return the curves of calibrated stars that pass the screening, and each one's own fit."""
    options = FitOptions(model, "grid", 0, bands=bands_of(stars))
    members = fit_alone(stars, np.zeros((len(stars), 2)), options, 0.0)
    fits = [members.alone[number] for number in range(len(stars))]
    axis = Axis.around(fits, model.max_age)
    ages = axis.ages(np.arange(NODES)[:, None]).T

    ln_values = np.zeros_like(ages)
    for kind in members.kinds:
        normals = _nuisances(kind, [fits[number] for number in kind.numbers], model)
        ln_values[kind.numbers] = _curves_of(kind, ages[kind.numbers], normals, model)
    for number, star in enumerate(stars):
        weights = measured_weights(model, [star])
        if number in members.undated:
            weights.append(TimeToCool(fits[number].draws.cooling_age, 0.0))
        for weight in weights:
            ln_values[number] += weight.ln_at(ages[number])
        fits[number].flags += own_flags(star, model, weights)
    return CurveTable(axis, _with_slopes(ln_values)), fits

"""Weights on the total age, in the form that compiled code reads."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from wdjax._model.weights.weight import Ages, Weight
from wdjax._numerics.density import WALL_DEPTH
from wdjax._numerics.interpolation import Numeric, clamp, even_interp
from wdjax._schema.flags import UnfitError

MODEL_NODES = 2048
STAR_NODES = 512
_YOUNGEST = 1e-6  # Gyr; a weight is never asked about an age of zero
_FALL = 50.0  # e-folds beyond a table's end, over a distance as long as the table
_MOST_FALL = 3.0  # e-folds across a smooth weight
_STEEPEST = 2.0  # e-folds to a Gyr, of the same


class AgeWeight(Protocol):
    """A weight that is zero outside the ages from `low` to `high`."""

    @property
    def low(self) -> Numeric: ...

    @property
    def high(self) -> Numeric: ...

    @property
    def is_plain(self) -> bool:
        """Return whether it begins at zero and is flat."""

    @property
    def is_smooth(self) -> bool:
        """Return whether it begins at zero and varies so little that few nodes resolve it."""

    def ln_at(self, age: Array) -> Numeric:
        """Return ln of the weight, for an age between the limits."""


class AgeTable(NamedTuple):
    """A weight at nodes that are evenly spaced in the square root of the age."""

    low: Numeric
    high: Numeric
    ln_values: Float[Numeric, " node"] | None  # None for a flat weight that begins at zero

    @property
    def is_plain(self) -> bool:
        return self.ln_values is None

    @property
    def is_smooth(self) -> bool:
        return self.is_plain

    def ages(self, count: int) -> Numeric:
        """Return so many ages with the table's own spacing, on the host or in compiled code."""
        xp: Any = jnp if isinstance(self.high, Array) else np
        roots = xp.linspace(xp.sqrt(self.low), xp.sqrt(self.high), count)
        return xp.clip(roots**2, xp.maximum(self.low, _YOUNGEST), self.high)

    def ln_at(self, age: Array) -> Numeric:
        if self.ln_values is None:
            return 0.0
        root = jnp.sqrt(jnp.maximum(age, _YOUNGEST))
        low, high, ln_values = (jnp.asarray(part, root.dtype) for part in self)
        return even_interp(root, jnp.sqrt(low), jnp.sqrt(high), ln_values)

    def ln_inside(self, age: Array) -> Array:
        """Return ln of the weight, which is minus infinity beyond the limits."""
        return jnp.where((age >= self.low) & (age <= self.high), self.ln_at(age), -jnp.inf)

    def ln_walled(self, age: Array) -> Array:
        """Return ln of the weight, with a wall at each limit and a slope that leads back."""
        beyond = self.beyond(age) / (self.high - self.low)
        return self.ln_at(age) - WALL_DEPTH * (beyond > 0) - _FALL * beyond

    def beyond(self, age: Array) -> Array:
        """Return how far the age is outside the limits."""
        return jnp.abs(age - clamp(age, self.low, self.high))

    def on_host(self, ages: Ages) -> Ages:
        """Return `ln_at` for a table of NumPy arrays."""
        if self.ln_values is None:
            return np.zeros_like(ages)
        return np.interp(np.sqrt(ages), np.sqrt(self.ages(len(self.ln_values))), self.ln_values)

    def ln_integral(self) -> float:
        """Return ln of the integral over age, for a table of NumPy arrays."""
        if self.ln_values is None:
            return float(np.log(self.high - self.low))
        peak = self.ln_values.max()
        total = np.trapezoid(np.exp(self.ln_values - peak), self.ages(len(self.ln_values)))
        return float(peak + np.log(total))


class BroadTable(AgeTable):
    """A table of weights that are all `is_broad`."""


class _SmoothTable(AgeTable):
    is_smooth = True


def simplest(table: AgeTable) -> AgeTable:
    """Return a table of NumPy arrays in the form that costs compiled code the least."""
    assert table.ln_values is not None
    steps = np.diff(table.ages(len(table.ln_values)))
    is_steep = (np.abs(np.diff(table.ln_values)) > _STEEPEST * steps).any()
    if table.low > 0 or is_steep or np.ptp(table.ln_values) > _MOST_FALL:
        return table
    return _SmoothTable(*table) if np.any(table.ln_values) else table._replace(ln_values=None)


class Product(NamedTuple):
    """Two weights as one."""

    first: AgeTable
    second: AgeTable

    @property
    def low(self) -> Array:
        return jnp.maximum(self.first.low, self.second.low)

    @property
    def high(self) -> Array:
        return jnp.minimum(self.first.high, self.second.high)

    @property
    def is_plain(self) -> bool:
        return self.first.is_plain and self.second.is_plain

    @property
    def is_smooth(self) -> bool:
        return self.first.is_smooth and self.second.is_smooth

    def ln_at(self, age: Array) -> Numeric:
        return self.first.ln_at(age) + self.second.ln_at(age)


def flat(max_age: Numeric) -> AgeTable:
    """Return the weight under which all ages count alike."""
    return AgeTable(0 * max_age, max_age, None)


def tabulate(weights: Sequence[Weight], base: AgeTable, nodes: int) -> AgeTable:
    """Return the product of the weights and of a table, over the ages that they all allow."""
    low = max(float(base.low), *(weight.span[0] for weight in weights), 0.0)
    high = min(float(base.high), *(weight.span[1] for weight in weights), np.inf)
    if low >= high:
        raise UnfitError(
            "The known ages have no age in common with each other and with the prior "
            f"({base.low:g} to {base.high:g} Gyr); check total_age and its unit, max_age and the "
            "star-formation history.",
            "no_solution",
        )
    table = AgeTable(np.array(low), np.array(high), None)
    ages = table.ages(nodes)
    ln_values = sum((weight.ln_at(ages) for weight in weights), base.on_host(ages))
    return table._replace(ln_values=ln_values)


def ln_mean_weight(weight: Weight, births: AgeTable) -> float:
    """Return ln of a weight's average over the ages at which stars are born."""
    return tabulate([weight], births, MODEL_NODES).ln_integral() - births.ln_integral()

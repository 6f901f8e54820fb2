"""A broad weight on a star's age, as a factor on the table of the prior.

The factor is the weight's mean over the lives that a star of each mass and cooling age may have
had. It is smooth, so a coarse table holds it, and that is one product of matrices. The integrals
that it replaces cost a hundred times as much.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from wdjax._model.data import Lives, ModelArrays
from wdjax._model.origins.origin import Origin, Remnant, life_edges
from wdjax._model.weights.table import AgeTable, flat
from wdjax._numerics.interpolation import Numeric, bilinear
from wdjax._numerics.quadrature import Range
from wdjax._runtime.fusing import computed, matrix_product

_MASSES = 128
_TIMES = 128  # even in the square root of the cooling age
_BINS_AS_ONE = 2
_SCALE_NORMALS = np.linspace(-4, 4, 13)
_LN_BEYOND = -14.0  # of the births beyond their limits, so that the mean has a value there too


def _ln_sums(
    model: ModelArrays, counts: Float[Array, "mass life"], weight: AgeTable, over_scales: bool
) -> Float[Array, "mass time"]:
    """Return ln of the sum over lives of the births times the weight."""
    lives = life_edges(model.max_age)[_BINS_AS_ONE // 2 :: _BINS_AS_ONE]
    cooling_ages = model.max_age * np.linspace(0, 1, _TIMES) ** 2
    normals = _SCALE_NORMALS if over_scales else np.zeros(1)

    def at_scale(normal: Array) -> Float[Array, "life time"]:
        ln_scale = model.cooling_error * normal if over_scales else 0.0
        ages = lives[:, None] + jnp.exp(ln_scale) * cooling_ages
        ln_births = model.births.ln_at(ages) + _LN_BEYOND * (model.births.beyond(ages) > 0)
        return jnp.exp(ln_births + weight.ln_at(ages) + ln_scale - normal**2 / 2)

    by_life = computed(jax.lax.map(at_scale, normals).sum(axis=0))
    return jnp.log(matrix_product(counts, by_life))


def count_lives(
    model: ModelArrays, origins: Sequence[Origin], feh: Numeric, masses: Range
) -> Lives:
    """Return what the mean of any weight needs, across this range of final masses."""
    remnant = Remnant(jnp.linspace(masses[0] + 1e-6, masses[1] - 1e-6, _MASSES)[:, None], feh)
    edges = life_edges(model.max_age)
    by_origin = [
        own.share_at(remnant.mass) * own.count_lives(model, remnant, edges) for own in origins
    ]
    counts = jnp.stack(by_origin).sum(axis=0).reshape(_MASSES, -1, _BINS_AS_ONE).sum(axis=-1)
    counts = jnp.maximum(counts, 1e-60)
    any_age = flat(model.max_age)
    has_scales = model.cooling_error is not None
    return Lives(
        counts,
        _ln_sums(model, counts, any_age, False),
        _ln_sums(model, counts, any_age, has_scales),
    )


class MeanWeight(NamedTuple):
    masses: Float[Numeric, "2"]  # the first and the last
    max_age: Numeric
    ln_values: Float[Array, "mass time"]

    @classmethod
    def of(
        cls, model: ModelArrays, masses: Array, lives: Lives, weight: AgeTable, over_scales: bool
    ) -> "MeanWeight":
        """Return it by the true cooling age, or by that of the tracks if it is `over_scales`."""
        ln_sums = _ln_sums(model, lives.counts, weight, over_scales)
        ln_births = lives.ln_births_over_scales if over_scales else lives.ln_births
        return cls(masses, model.max_age, computed(ln_sums - ln_births))

    def ln_at(self, mass: Array, cooling_age: Array) -> Array:
        lightest, heaviest = self.masses
        row = (mass - lightest) * ((_MASSES - 1) / (heaviest - lightest))
        column = jnp.sqrt(jnp.maximum(cooling_age, 1e-12) / self.max_age) * (_TIMES - 1)
        return bilinear(self.ln_values, *jnp.broadcast_arrays(row, column))

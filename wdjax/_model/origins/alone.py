"""The paper's origin: a star that evolved alone, and left a remnant near the IFMR."""

import jax.numpy as jnp
from jax import Array

from wdjax._inputs.model import Model
from wdjax._model.data import ModelArrays
from wdjax._model.origins.evolved import Evolved
from wdjax._model.priors.scatter import SCATTER_CUT, ln_scatter
from wdjax._numerics.interpolation import Numeric, polyline
from wdjax._numerics.quadrature import Range
from wdjax._physics.ifmr import nearest_roots
from wdjax._physics.tracks import track_masses


class Alone(Evolved):
    """Its delta_m is a normal that is cut."""

    has_ifmr = True

    @classmethod
    def fraction(cls, model: Model, arrays: ModelArrays) -> float:
        return 1.0

    def scatter_range(self, model: ModelArrays, ifmr_mass: Array) -> Range:
        return -SCATTER_CUT * model.scatter, SCATTER_CUT * model.scatter

    def ln_scatter(self, model: ModelArrays, delta_m: Array) -> Array:
        return ln_scatter(delta_m, model.scatter)

    def masses(self, model: ModelArrays) -> Range:
        reach = SCATTER_CUT * model.scatter
        lightest, heaviest = track_masses(model.tracks)
        at_knots = polyline(jnp.clip(model.ifmr.knots[0], *model.initial_masses), *model.ifmr.knots)
        return jnp.maximum(at_knots.min() - reach, lightest), jnp.minimum(
            at_knots.max() + reach, heaviest
        )

    def usual_masses(self, model: ModelArrays) -> tuple[Numeric, Numeric]:
        return model.final_masses[0], model.final_masses[1]

    def progenitors(self, model: ModelArrays, mass: Array) -> tuple[Array, Array]:
        reach = SCATTER_CUT * model.scatter
        roots = nearest_roots(model.ifmr, mass - reach), nearest_roots(model.ifmr, mass + reach)
        return jnp.minimum(*roots), jnp.maximum(*roots)

    def offset(self, model: ModelArrays, mass: Array, initial_mass: Array) -> Array:
        return mass - polyline(initial_mass, *model.ifmr.knots)

    def within_reach(self, model: ModelArrays, mass: Array, initial_mass: Array) -> tuple:
        delta_m = self.offset(model, mass, initial_mass)
        excess = jnp.maximum(jnp.abs(delta_m) / model.scatter - SCATTER_CUT, 0)
        # Past the cut the density is zero, and what is computed there only steers NUTS back.
        return mass - jnp.sign(delta_m) * model.scatter * (excess - jnp.log1p(excess)), excess

"""Any smooth density as a NumPyro distribution."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution, constraints

from wdjax._numerics.interpolation import Numeric
from wdjax._numerics.quadrature import ln_integral


class Bounded(Distribution):
    """From a ln density, to a constant, and its interval."""

    pytree_data_fields, pytree_aux_fields = ("_ends",), ("ln_density",)

    def __init__(self, ln_density: Callable[[Array], Array], low: Numeric, high: Numeric) -> None:
        self.ln_density, self._ends = ln_density, (jnp.asarray(low), jnp.asarray(high))
        super().__init__()

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> Any:
        return constraints.interval(*self._ends)

    def log_prob(self, value: Numeric, intermediates: Any = None) -> Array:
        return self.ln_density(value) - ln_integral(self.ln_density, *self._ends)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        edges = jnp.linspace(self._ends[0], self._ends[1], 4097)
        shares = jax.nn.softmax(self.ln_density((edges[1:] + edges[:-1]) / 2))
        return jnp.interp(jax.random.uniform(key, sample_shape), jnp.r_[0, shares.cumsum()], edges)

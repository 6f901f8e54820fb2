"""The origin that the NumPyro model is run for, which compiled code chooses among the model's."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from wdjax._model.data import ModelArrays
from wdjax._model.origins.origin import Origin

if TYPE_CHECKING:
    from wdjax._numerics.distribution import Bounded

Value = TypeVar("Value")
Values = Float[Array, "..."]


class Choice(NamedTuple):
    """One of these origins, or each of them in turn, so that the model is compiled once for all.

    Attributes:
        origins: The model's.
        which: Its index. With None, the first axis of every array is split evenly between them.
    """

    origins: tuple[Origin, ...]
    which: Int[Array, ""] | int | None

    def apply(self, function: Callable[..., Value], *arrays: Any) -> Value:
        """Return `function(origin, *arrays)`, with the shape to which the arrays broadcast."""
        arrays = tuple(jnp.broadcast_arrays(*arrays))

        def of_one(origin: Origin, *arrays: Array) -> Value:
            result = function(origin, *arrays)
            return jax.tree.map(lambda values: values + jnp.zeros(arrays[0].shape), result)

        if len(self.origins) == 1:
            return of_one(self.origins[0], *arrays)
        if self.which is None:
            parts = [jnp.split(array, len(self.origins)) for array in arrays]
            results = map(of_one, self.origins, *parts)
            return jax.tree.map(lambda *values: jnp.concatenate(values), *results)
        branches = [partial(of_one, origin) for origin in self.origins]
        return jax.lax.switch(self.which, branches, *arrays)

    def meets(self, condition: Callable[[Origin], bool], like: Values) -> Bool[Array, "..."]:
        """Return whether the origin meets a condition, in a shape that broadcasts with `like`."""
        by_origin = np.array([condition(origin) for origin in self.origins])
        if self.which is None:
            return jnp.repeat(by_origin, len(like) // len(by_origin))
        return jnp.asarray(by_origin)[self.which]

    def scatter(self, model: ModelArrays, ifmr_mass: Values) -> "Bounded":
        """Return the distribution of delta_m, for a progenitor whose IFMR gives this mass."""
        from wdjax._numerics.distribution import Bounded

        ends = self.apply(lambda origin, mass: origin.scatter_range(model, mass), ifmr_mass)
        return Bounded(partial(self.apply, lambda origin, at: origin.ln_scatter(model, at)), *ends)

    def sample_delay(self, model: ModelArrays, ms_age: Values) -> Values:
        """Return the part of the life that is not the progenitor's, inside a NumPyro model."""
        import numpyro

        if not has_delay_site(self.origins):
            return jnp.zeros_like(ms_age)
        quantile = numpyro.sample("delay_quantile", numpyro.distributions.Uniform(0.0, 1.0))
        return self.apply(lambda origin, *at: origin.delay(model, *at), ms_age, quantile)


def has_delay_site(origins: tuple[Origin, ...]) -> bool:
    """Return whether the life of any of these origins is more than a progenitor's lifetime."""
    return any(origin.has_delay or not origin.has_progenitor for origin in origins)

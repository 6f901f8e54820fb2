"""The origin that the NumPyro model is run for, which compiled code chooses among the model's."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from wdjax._model.data import ModelArrays
from wdjax._model.origins.origin import Origin
from wdjax._model.partner import NO_PARTNER, Partner
from wdjax._numerics.interpolation import Numeric
from wdjax._physics.tracks import LostTime

if TYPE_CHECKING:
    from wdjax._numerics.distribution import Bounded

Value = TypeVar("Value")
Values = Float[Array, "..."]


def selected(index: Numeric, options: Sequence[Value]) -> Value:
    """Return, element by element, the option that the index names."""
    return jax.tree.map(
        lambda *parts: jax.lax.select_n(
            index.astype(jnp.int32), *jnp.broadcast_arrays(index, *parts)[1:]
        ),
        *options,
    )


class Choice(NamedTuple):
    """One of these origins, or each of them in turn, so that the model is compiled once for all.

    Attributes:
        origins: The model's.
        which: Its index, or one for each element. With None, the first axis of every array is split
            evenly between them.
    """

    origins: tuple[Origin, ...]
    which: Int[Array, "..."] | int | None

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
        if jnp.ndim(self.which):
            return selected(self.which, [of_one(origin, *arrays) for origin in self.origins])
        branches = [partial(of_one, origin) for origin in self.origins]
        return jax.lax.switch(self.which, branches, *arrays)

    def attribute(self, read: Callable[[Origin], float], like: Values) -> Array:
        """Return a constant of the origin, in a shape that broadcasts with `like`."""
        by_origin = np.array([read(origin) for origin in self.origins])
        if self.which is None:
            return jnp.repeat(by_origin, len(like) // len(by_origin))
        return jnp.asarray(by_origin)[self.which]

    def partner(self, like: Values) -> Partner | None:
        """Return the origin's partner in the same shape, or None if no origin has one."""
        if not any(origin.partner for origin in self.origins):
            return None
        least = self.attribute(lambda origin: (origin.partner or NO_PARTNER).least, like)
        most = self.attribute(lambda origin: (origin.partner or NO_PARTNER).most, like)
        return Partner(least, most)

    @property
    def lost_time(self) -> LostTime | None:
        """Return the origin's stall, or None if no origin has one."""

        def lost_by(origin: Origin, mass: Array, ln_teff: Array) -> Array:
            return origin.lost_time(mass, ln_teff) if origin.lost_time else jnp.zeros_like(mass)

        has_any = any(origin.lost_time for origin in self.origins)
        return partial(self.apply, lost_by) if has_any else None

    def marks(self, like: Values) -> dict[str, Values]:
        """Return the variables that are 1 in the draws of each undated origin."""
        names = [origin.reported_as for origin in self.origins if origin.reported_as]
        own = self.attribute(lambda origin: ["", *names].index(origin.reported_as), like)
        return {name: jnp.zeros_like(like) + (own == k) for k, name in enumerate(names, 1)}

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

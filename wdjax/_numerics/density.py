"""The log density of a NumPyro model, term by term, with its limits kept apart from its value."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

Value = TypeVar("Value")

# Where minus infinity would stop a sampler or a search, zero density stands this many e-folds down.
WALL_DEPTH = 50.0


class Density(NamedTuple):
    """A density that is zero where `is_allowed` is false. `ln` stays finite there."""

    ln: Float[Array, "..."]
    is_allowed: Bool[Array, "..."]

    @classmethod
    def of(cls, ln_exact: Float[Array, "..."]) -> "Density":
        is_allowed = ln_exact != -jnp.inf
        return cls(jnp.where(is_allowed, ln_exact, 0), is_allowed)

    @property
    def ln_exact(self) -> Float[Array, "..."]:
        return jnp.where(self.is_allowed, self.ln, -jnp.inf)

    def times(self, ln_factor: Float[Array, "..."]) -> "Density":
        return self._replace(ln=self.ln + ln_factor)

    def _ln_terms(self) -> Float[Array, "term ..."]:
        counts = self.is_allowed | ~self.is_allowed.any(axis=0)
        return jnp.where(counts, self.ln, -jnp.inf)

    def summed(self) -> "Density":
        """Return the sum over the first axis."""
        return Density(jax.nn.logsumexp(self._ln_terms(), axis=0), self.is_allowed.any(axis=0))

    def shares(self) -> Float[Array, "... term"]:
        """Return each term's share of that sum."""
        return jnp.moveaxis(jax.nn.softmax(jax.lax.stop_gradient(self._ln_terms()), axis=0), 0, -1)


def product(factors: Iterable[Density]) -> Density:
    """Return the product of densities, element by element."""
    ln_values, conditions = zip(*factors, strict=True)
    is_allowed = functools.reduce(jnp.logical_and, conditions)
    return Density(*jnp.broadcast_arrays(sum(ln_values), is_allowed))


def _density_of(site: Mapping[str, Any]) -> Density:
    distribution = site["fn"]
    # A `Bounded` is left without its constant. A prior that is cut jointly is normalised whole.
    density = Density.of(getattr(distribution, "ln_density", distribution.log_prob)(site["value"]))
    if site["is_observed"]:
        return density
    return density._replace(is_allowed=density.is_allowed & distribution.support(site["value"]))


def terms_of(
    model: Callable[..., Value], values: Mapping[str, Any], *arguments: Any
) -> tuple[dict[str, Density], Value]:
    """Run a model at these values of its sites, unseen by any enclosing model.

    Return the term of each site and factor, not summed, and what the model returned.
    """
    from numpyro import handlers

    with handlers.block(), handlers.trace() as sites, handlers.substitute(data=dict(values)):
        returned = model(*arguments)
    terms = {name: _density_of(site) for name, site in sites.items() if site["type"] == "sample"}
    return terms, returned


def density_of(
    model: Callable[..., Value], values: Mapping[str, Any], *arguments: Any
) -> tuple[Density, Value]:
    """Return the product of those terms. Values may be arrays, over which the model broadcasts."""
    terms, returned = terms_of(model, values, *arguments)
    return product(terms.values()), returned


def require(name: str, condition: Bool[Array, "..."]) -> None:
    """Inside a NumPyro model, make the density zero where the condition fails."""
    import numpyro

    numpyro.factor(name, jnp.where(condition, 0.0, -jnp.inf))

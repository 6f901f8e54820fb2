"""A linear map of a sampler's coordinates, which does what a mass matrix would."""

from typing import NamedTuple, TypeVar, cast

import numpy as np
from jax import Array
from jaxtyping import Float

Coordinates = TypeVar("Coordinates", bound=np.ndarray | Array)
Points = Float[np.ndarray, "point dimension"]

_MOST_DENSE = 32  # dimensions
_STRETCHES = (0.45, 2.2)  # the most that the gradients may change the draws' own spread by


class Metric(NamedTuple):
    """It takes z to `centre + scale @ z`. With many dimensions, `scale` is only the diagonal."""

    centre: Float[np.ndarray | Array, " dimension"]
    scale: Float[np.ndarray | Array, "dimension ..."]

    @classmethod
    def unit(cls, dimensions: int) -> "Metric":
        scale = np.eye(dimensions) if dimensions <= _MOST_DENSE else np.ones(dimensions)
        return cls(np.zeros(dimensions), scale)

    @classmethod
    def balanced(cls, draws: Points, gradients: Points) -> "Metric":
        """Return the map under which the draws and their gradients have the same covariance.

        It is exact for a normal from few draws, and for a skewed density it heeds the steep side
        too. The idea is that of the sampler nutpie.
        """
        centre = draws.mean(axis=0)
        if len(centre) > _MOST_DENSE:
            return cls(centre, np.sqrt((draws.std(axis=0) + 1e-4) / (gradients.std(axis=0) + 1e-4)))
        scale = np.linalg.cholesky(np.atleast_2d(np.cov(draws.T)) + 1e-8 * np.eye(len(centre)))
        values, vectors = np.linalg.eigh(np.atleast_2d(np.cov((gradients @ scale).T)))
        stretches = np.clip(np.maximum(values, 1e-9) ** -0.25, *_STRETCHES)
        return cls(centre, scale @ vectors * stretches)

    def followed_by(self, outer: "Metric") -> "Metric":
        """Return the map that applies this one and then the other."""
        scale = outer.scale * self.scale if self.scale.ndim == 1 else outer.scale @ self.scale
        return Metric(outer(self.centre), scale)

    def inverse(self, points: Points) -> Points:
        offsets = points - np.asarray(self.centre)
        if self.scale.ndim == 1:
            return offsets / np.asarray(self.scale)
        return np.linalg.solve(self.scale, offsets.T).T

    def __call__(self, z: Coordinates) -> Coordinates:
        if self.scale.ndim == 1:
            return cast(Coordinates, self.centre + self.scale * z)
        return cast(Coordinates, self.centre + (self.scale * z[..., None, :]).sum(axis=-1))

"""A normal that is fitted to a posterior, so that a lattice drawn from it integrates that."""

from functools import cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_STEPS = np.array([(5**0.5 - 1) / 2, 2**0.5 - 1, 3**0.5 - 1, 7**0.5 - 2, 11**0.5 - 3, 13**0.5 - 3])
_WIDENING = 1.1  # a proposal that is too narrow does more harm than one that is too wide


def ln_sum(ln_values: np.ndarray, axis: int = -1) -> np.ndarray:
    peak = ln_values.max(axis=axis, keepdims=True)
    return (peak + np.log(np.exp(ln_values - peak).sum(axis=axis, keepdims=True))).squeeze(axis)


def shares_of(ln_values: np.ndarray) -> np.ndarray:
    values = np.exp(ln_values - ln_values.max(axis=-1, keepdims=True))
    return values / values.sum(axis=-1, keepdims=True)


def effective_share(ln_weights: np.ndarray) -> float:
    """Return the effective number of weighted points, as a share of their number."""
    return float(1 / (shares_of(ln_weights) ** 2).sum() / len(ln_weights))


def resampled(ln_weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return indices that follow the weights as evenly as they can."""
    levels = (np.arange(count) + rng.random()) / count
    return np.searchsorted(np.cumsum(shares_of(ln_weights))[:-1], levels)


@cache
def _midpoints(count: int) -> Float[np.ndarray, " point"]:
    return np.array([NormalDist().inv_cdf((k + 0.5) / count) for k in range(count)])


def normal_lattice(count: int, dimensions: int, rng: np.random.Generator) -> np.ndarray:
    """Return standard normals of the shape (count, dimensions) that are spread evenly."""
    unit = (np.arange(count)[:, None] * _STEPS[:dimensions] + rng.random(dimensions)) % 1
    # The midpoints of even steps keep a chance shift from putting a point far out in a tail.
    return _midpoints(count)[unit.argsort(axis=0).argsort(axis=0)]


def ln_normal(values: Float[np.ndarray, "... dimension"]) -> np.ndarray:
    return -0.5 * (values**2 + np.log(2 * np.pi)).sum(axis=-1)


class Proposal(NamedTuple):
    centre: Float[np.ndarray, " dimension"]
    scale: Float[np.ndarray, "dimension dimension"]  # lower triangular

    @classmethod
    def unit(cls, dimensions: int) -> "Proposal":
        return cls(np.zeros(dimensions), np.eye(dimensions))

    def after_unit(self, count: int) -> "Proposal":
        """Return it with so many standard normals before its own dimensions."""
        scale = np.eye(count + len(self.centre))
        scale[count:, count:] = self.scale
        return Proposal(np.r_[np.zeros(count), self.centre], scale)

    def at(self, normals: Float[np.ndarray, "... dimension"]) -> np.ndarray:
        return self.centre + normals @ self.scale.T

    def ln_density(self, normals: Float[np.ndarray, "... dimension"]) -> np.ndarray:
        """Return its density at the points that these standard normals give."""
        return ln_normal(normals) - np.log(np.diag(self.scale)).sum()

    def refitted(self, normals: np.ndarray, ln_weights: np.ndarray) -> "Proposal":
        """Return the normal with the moments of weighted points.

        Where a few points hold all the weight, the weights are softened until enough of them
        count. The proposal then moves towards the posterior over several rounds.
        """
        dimensions = len(self.centre)
        if not dimensions:
            return self
        ln_weights = np.maximum(ln_weights - ln_weights.max(), -1e4)
        while effective_share(ln_weights) * len(ln_weights) < 4 * (dimensions + 1):
            ln_weights = 0.7 * ln_weights
        weights = shares_of(ln_weights)
        mean = weights @ normals
        covariance = (weights * (normals - mean).T) @ (normals - mean)
        # Far from the centre the points are those of one tail, which is narrower than the whole.
        covariance += (0.01 + 0.05 * min(mean @ mean, 9)) * np.eye(dimensions)
        return Proposal(self.at(mean), _WIDENING * self.scale @ np.linalg.cholesky(covariance))

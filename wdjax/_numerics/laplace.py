"""The normal that fits a density, which gives NUTS its start and its mass matrix."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from wdjax._numerics.metric import Metric

_SETTLING_ROUNDS = 8
_DRAWS_TO_A_ROUND = 64


def laplace(slope: Callable[[np.ndarray], tuple], start: np.ndarray) -> Metric:
    """`slope` gives the potential and its gradient."""

    def plain(position: np.ndarray) -> tuple[float, np.ndarray]:
        potential, gradient = slope(position)
        return float(potential), gradient.copy()

    mode = minimize(plain, start, jac=True, method="BFGS", options={"gtol": 0.5, "maxiter": 60}).x
    steps = 0.05 * np.eye(len(mode))
    curvature = np.array([plain(mode + h)[1] - plain(mode - h)[1] for h in steps]) / 0.1
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    return Metric(mode, vectors / np.sqrt(np.maximum(values, 0.5)))


def settled(
    gradients_at: Callable[[np.ndarray], np.ndarray], metric: Metric, rng: np.random.Generator
) -> Metric:
    """Move a normal from a density's mode towards its bulk, which is elsewhere if it is skewed.

    Each round takes half of a Newton's step, with the mean gradient and curvature over draws of
    the normal (Opper & Archambeau 2009, Neural Computation 21, 786).
    """
    dimensions = len(metric.centre)
    for _ in range(_SETTLING_ROUNDS):
        half = rng.normal(size=(_DRAWS_TO_A_ROUND // 2, dimensions))
        normals = np.vstack([half, -half])
        gradients = gradients_at(metric(normals)) @ metric.scale
        misses = np.nan_to_num(gradients - normals, posinf=0, neginf=0)
        # One draw on a cliff would otherwise decide the step.
        sizes = np.linalg.norm(misses, axis=1, keepdims=True) + 1e-12
        misses *= np.minimum(1, 2 * np.median(sizes) / sizes)

        excess = misses.T @ normals / len(normals)
        values, vectors = np.linalg.eigh((excess + excess.T) / 2)
        curvatures = np.maximum(1 + values / 2, 0.5)
        step = vectors @ (vectors.T @ misses.mean(axis=0) / curvatures) / 2
        metric = Metric(
            metric.centre - metric.scale @ step, metric.scale @ vectors / np.sqrt(curvatures)
        )
    return metric

"""Smooth, strictly falling lifetimes, and the effect of rotation on them."""

import json
from pathlib import Path

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.optimize import least_squares, lsq_linear
from scipy.special import expit

ROTATION = Path(__file__).parent / "rotation.json"
_HEAVIEST = 10.0
_NODES = 160
_FLATTEST = -0.6  # d ln lifetime / d ln mass; the published curves rise for a step near 2 Msun
_STIFFNESS = 1.5


def _without_outliers(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Which rows continue the run of those before them; some tracks stopped early."""
    kept = [0]
    for k in range(1, len(x)):
        step = x[k] - x[kept[-1]]
        if abs(y[k] - y[kept[-1]] + 2.7 * step) < 0.12 + 1.5 * step:
            kept.append(k)
    return np.array(kept)


def falling(curve: np.ndarray, lightest: float) -> np.ndarray:
    """The least-squares smooth curve through (mass, lifetime) that falls everywhere."""
    x, y = np.log(curve[(curve[:, 0] > 0.3) & (curve[:, 0] < 10.1)]).T
    keep = _without_outliers(x, y)
    nodes = np.linspace(np.log(lightest), np.log(_HEAVIEST), _NODES)
    # The unknowns are the first value and then the steps, which makes falling a simple bound.
    to_values = np.tril(np.ones((_NODES, _NODES)))
    design = np.vstack([to_values, _STIFFNESS * np.diff(to_values, 3, axis=0)])
    target = np.r_[make_interp_spline(x[keep], y[keep], k=1)(nodes), np.zeros(_NODES - 3)]
    upper = np.r_[np.inf, _FLATTEST * np.diff(nodes)]
    steps = lsq_linear(design, target, bounds=(-np.inf, upper), method="bvls").x
    return np.exp(np.column_stack([nodes, np.cumsum(steps)]))


def _ln_ratio(c: np.ndarray, mass: np.ndarray, feh: np.ndarray | float) -> np.ndarray:
    """Rotation acts only above the mass where MIST lets stars spin."""
    level = c[2] + c[3] * feh + c[4] * feh**2 + (c[5] + c[6] * feh + c[7] * feh**2) * np.log(mass)
    return expit((mass - c[0]) / c[1]) * level


def rotating(curve: np.ndarray, feh: float) -> np.ndarray:
    c = np.array(json.loads(ROTATION.read_text())["coefficients"])
    return np.column_stack([curve[:, 0], curve[:, 1] * np.exp(_ln_ratio(c, curve[:, 0], feh))])


def fit_rotation(still: dict[float, np.ndarray], spinning: dict[float, np.ndarray]) -> None:
    points = []
    for feh, curve in spinning.items():
        mass, age = curve[(curve[:, 0] > 0.45) & (curve[:, 0] < 9.5)].T
        ratio = np.log(age) - np.interp(np.log(mass), *np.log(still[feh]).T)
        points.append([mass, np.full_like(mass, feh), ratio])
    mass, fehs, ratio = np.hstack(points)
    start = [1.5, 0.1, 0.02, 0, 0, 0, 0, 0]
    fit = least_squares(
        lambda c: _ln_ratio(c, mass, fehs) - ratio, start, loss="cauchy", f_scale=0.01
    )
    summary = {
        "coefficients": np.round(fit.x, 6).tolist(),
        "absolute_residual_median_p95": np.percentile(np.abs(fit.fun), [50, 95]).round(4).tolist(),
    }
    ROTATION.write_text(json.dumps(summary, indent=2) + "\n")

"""Each measurement drawn again, and its own likelihood, at every posterior draw."""

from collections.abc import Iterator, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from wdjax._inputs.options import FitOptions
from wdjax._inputs.star import Star
from wdjax._model.likelihood import PREDICTIONS, ln_peak, pull
from wdjax._physics.tracks import State
from wdjax._schema.bands import COLOURS
from wdjax._schema.variables import Fit

Arrays = dict[str, np.ndarray]


class _Term(NamedTuple):
    expected: np.ndarray  # (chain, draw), and by band for magnitudes
    measured: np.ndarray  # the value and its two errors, on the last axis
    offset: float = 0.0  # as given, minus as fitted

    @property
    def pull(self) -> np.ndarray:
        return pull(self.expected, self.measured)

    @property
    def ln_peak(self) -> np.ndarray:
        return ln_peak(self.measured[..., 1:].mean(axis=-1))


def _terms(fit: Fit, star: Star, bands: Sequence[str], zero_point: float) -> dict[str, _Term]:
    draws, data = fit.draws, fit.observation
    state = State(draws.final_mass, np.log(draws.teff), draws.logg, draws.cooling_age, draws.teff)
    expected = {name: np.asarray(PREDICTIONS[name](state)) for name in sorted(data.measured)}
    if draws.predicted is not None:
        expected = dict(zip(expected, np.moveaxis(draws.predicted, -1, 0), strict=True))
    terms = {
        name: _Term(expected[name], data.measured[name], given.value - data.measured[name][0])
        for name in PREDICTIONS
        if (given := getattr(star, name))
    }
    if star.total_age:
        terms["total_age"] = _Term(draws.total_age, data.total_age)
    if star.photometry:
        modulus = 5 * np.log10(draws.distance / 10)[..., None] * [b not in COLOURS for b in bands]
        seen = draws.absolute_magnitude + modulus + draws.reddening * draws.extinction[..., None]
        errors = np.where(data.photometry.weights > 0, data.photometry.weights, np.nan) ** -0.5
        terms["magnitude"] = _Term(seen, np.c_[data.photometry.magnitudes, errors, errors])
        parallax = np.array([star.parallax.value, star.parallax.error, star.parallax.error])
        terms["parallax"] = _Term(1e3 / draws.distance + zero_point, parallax)
    return terms


def _replicate(term: _Term, normal: np.ndarray) -> np.ndarray:
    """A truth below the measured value meets the lower error, so that is the error upwards."""
    up, down = term.measured[..., 1], term.measured[..., 2]
    if not np.array_equal(up, down, equal_nan=True):
        from scipy.special import ndtr, ndtri

        area = ndtr(normal) * (up + down) - down
        up = np.where(area > 0, up, down)
        normal = ndtri(np.clip(0.5 + area / (2 * up), 1e-15, 1 - 1e-15))
    return term.expected + term.offset + up * normal


def _ln_pairs(pulls: np.ndarray, correlation: np.ndarray) -> Iterator[np.ndarray]:
    """The density of each member's (Teff, log g) pulls, given all the others', to a constant."""
    precision = np.linalg.inv(correlation)
    slopes = pulls @ precision
    for k in range(0, len(precision), 2):
        own, block = slopes[..., k : k + 2], precision[k : k + 2, k : k + 2]
        yield (np.linalg.slogdet(block)[1] - (own @ np.linalg.inv(block) * own).sum(axis=-1)) / 2


def predictive(
    fits: Sequence[Fit], stars: Sequence[Star], correlation: Any, options: FitOptions
) -> tuple[list[Arrays], list[Arrays]]:
    """For each star: its replicated data by name, and the ln likelihood of each separate part."""
    rng, zero_point = np.random.default_rng([options.seed, 2]), options.model.parallax_zero_point
    bands = options.bands
    terms = [_terms(*pair, bands, zero_point) for pair in zip(fits, stars, strict=True)]
    normals = [{n: rng.standard_normal(t.expected.shape) for n, t in own.items()} for own in terms]
    points = [{n: t.ln_peak - t.pull**2 / 2 for n, t in own.items()} for own in terms]

    linked = [k for k, star in enumerate(stars) if star.corr or correlation is not None]
    if linked:
        if correlation is None:
            own_parts = np.kron(np.diag([stars[k].corr for k in linked]), [[0, 1], [1, 0]])
            correlation = np.eye(len(own_parts)) + own_parts
        each = [(k, name) for k in linked for name in ("teff", "logg")]
        mixed = np.dstack([normals[k][n] for k, n in each]) @ np.linalg.cholesky(correlation).T
        for column, (k, name) in enumerate(each):
            normals[k][name] = mixed[..., column]
            del points[k][name]
        joint = _ln_pairs(np.dstack([terms[k][name].pull for k, name in each]), correlation)
        for k, ln_pair in zip(linked, joint, strict=True):
            ln_peaks = terms[k]["teff"].ln_peak + terms[k]["logg"].ln_peak
            points[k] = {"teff,logg": ln_pair + ln_peaks} | points[k]

    counted = set()  # members at one distance have one parallax between them
    for own, star, fit in zip(points, stars, fits, strict=True):
        if star.photometry:
            by_band = own.pop("magnitude")
            fitted = compress(enumerate(bands), fit.observation.photometry.weights > 0)
            own |= {band: by_band[..., k] for k, band in fitted}
            if star.parallax in counted:
                del own["parallax"]
            counted.add(star.parallax)
    pairs = zip(terms, normals, strict=True)
    return [{n: _replicate(t, normal[n]) for n, t in own.items()} for own, normal in pairs], points

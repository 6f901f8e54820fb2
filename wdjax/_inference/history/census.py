"""What each star says of each bin of a star-formation history."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from jax import Array
from jaxtyping import Float

from wdjax._inference.single.report import Fits
from wdjax._inputs.model import Model
from wdjax._inputs.options import CATALOG, FitOptions
from wdjax._model.arrays import model_arrays, prior_arrays
from wdjax._model.data import ModelArrays, Observation
from wdjax._model.history import Census
from wdjax._model.prior import MOST_UNDATED
from wdjax._model.volume import AGES, remnants_of
from wdjax._runtime.batches import call

COUNTED = ("total_age",)  # the draws that a census needs


def census_options(options: FitOptions) -> FitOptions:
    """Stars just outside the IFMR count too: they are the oldest, scattered out by their errors."""
    model = replace(options.model, force_total_age=True)
    return options._replace(model=model, method="grid", size=CATALOG)


def _ln_seen(model: ModelArrays, star: Observation) -> Float[Array, "feh age"]:
    return remnants_of(model, star, are_seen=True).ln_dated(model)


def _by_bin(ages: np.ndarray, values: np.ndarray, edges: tuple) -> Float[np.ndarray, " bin"]:
    running = np.r_[0, np.cumsum(np.diff(ages) * (values[1:] + values[:-1]) / 2)]
    return np.diff(np.interp(edges, ages, running))


@lru_cache(maxsize=16)
def _births(model: Model, edges: tuple) -> Float[np.ndarray, " bin"]:
    """Return each bin's births under the model's own prior, which is flat unless it is extended."""
    births = prior_arrays(model).births
    ages = births.ages(AGES)
    return _by_bin(ages, np.exp(births.on_host(ages)), edges)


@lru_cache(maxsize=4096)
def _remnants(
    model: Model, atmosphere: str, bands: tuple, feh: float, edges: tuple
) -> Float[np.ndarray, " bin"]:
    """Return the white dwarfs of each bin per birth, as a share of those of all bins."""
    star = Observation({}, None, np.array(feh), None, None, None)
    (ln_counts,) = call(_ln_seen, model_arrays(model, atmosphere, bands), star)
    births = prior_arrays(model).births
    ages = births.ages(AGES)
    counts = _by_bin(ages, np.exp(ln_counts + births.on_host(ages)), edges)
    return counts / counts.sum() / _births(model, edges)


def census_of(fits: Fits, options: FitOptions, edges: tuple) -> tuple[Census, np.ndarray]:
    """Return these stars' part of the census, and for each any flag that leaves it out.

    A star's posterior under a constant rate is its likelihood.
    """
    count = len(fits.numbers)
    assert fits.digested.kept is not None
    ages = fits.digested.kept[:, 0]
    counts = np.array([np.histogram(own[np.isfinite(own)], edges)[0] for own in ages])
    likelihoods = (
        counts
        / np.isfinite(ages).sum(axis=1, keepdims=True).clip(1)
        / _births(options.model, edges)
    )
    bands = () if fits.data.photometry is None else options.bands
    remnants = [
        _remnants(options.model, fits.atmosphere, bands, feh, edges)
        for feh in fits.data.feh.tolist()
    ]
    p_undated = np.zeros(count) if fits.digested.p_undated is None else fits.digested.p_undated

    is_unexplained = fits.have("outside_ifmr") & fits.have("poor_fit")
    is_outside = is_unexplained | (p_undated > MOST_UNDATED) | (fits.columns.method == "fast")
    faults = np.select([is_outside, ~counts.any(axis=1)], ["outside_ifmr", "no_solution"], "")
    return Census(likelihoods, np.array(remnants), p_undated), faults

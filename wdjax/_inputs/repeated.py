"""Several members' measurements of one quantity."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from wdjax._inputs.measurement import Measurement


def distinct_values(values: Iterable[Any]) -> list:
    """Return each value once. One that several members repeat is one measurement."""
    return list(dict.fromkeys(value for value in values if value is not None))


def pooled(values: Iterable[Any]) -> tuple[Any, bool]:
    """The weighted mean of measurements, and whether one lies over 3 sigma from it.

    Exact numbers outweigh measurements, and are averaged.
    """
    given = distinct_values(values)
    measured = [value for value in given if isinstance(value, Measurement)]
    exact = [value for value in given if not isinstance(value, Measurement)]
    if len(given) < 2:
        return (given or [None])[0], False
    weights = np.array([m.error**-2 for m in measured])
    mean = float(np.mean(exact) if exact else np.average([m[0] for m in measured], weights=weights))
    conflict = any(abs(m.value - mean) > 3 * m.error for m in measured)
    return (mean if exact else (mean, float(weights.sum() ** -0.5))), conflict
